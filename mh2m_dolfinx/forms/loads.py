"""The right-hand side on the submeshes: a linear form and point sources."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from mh2m_dolfinx.elements.element import Element
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.forms.local_form import ALL_TERMS, CELL_TERMS, CELLS_PER_TILE, FormSnapshot, Terms
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.layout import DofLayout
from mh2m_dolfinx.submeshes.locate import locate
from mh2m_dolfinx.submeshes.partition import Partition
from mh2m_dolfinx.support.arrays import Floats, Ints
from mh2m_dolfinx.support.parallel.collective import require, shared_errors

type PointSource = tuple[npt.ArrayLike, float | fem.Constant]


class PointSources:
    """Wells. One on the skeleton is shared equally by the elements that meet there. Collective."""

    def __init__(self, partition: Partition, element: Element, sources: Sequence[PointSource]):
        with shared_errors(partition.comm):
            try:
                sources = list(sources)
                points = [point for point, _ in sources]
                self._rates = [rate for _, rate in sources]
                self._current()
            except (TypeError, ValueError):
                raise InputError(
                    "point_sources must be a list of (point, rate), each rate a real number or a "
                    "scalar fem.Constant."
                ) from None
        self._comm = partition.comm
        self._checked_rates()
        self._hits = locate(partition, element, points) if points else None
        if self._hits is not None:
            self._hits = replace(self._hits, weights=element.source_weights(self._hits.weights))

    def snapshot(self) -> "PointLoads | None":
        """The loads of today's rates, if there are any. Collective."""
        rates = self._checked_rates()
        if (hits := self._hits) is None:
            return None
        return PointLoads(
            hits.elements, hits.cells, hits.nodes, hits.weights * rates[hits.points, None]
        )

    def _checked_rates(self) -> Floats:
        rates = self._current()
        same = rates.tobytes() == self._comm.bcast(rates.tobytes())
        require(
            self._comm, same, "Give the same point_sources, with the same rates, on every rank."
        )
        return rates

    def _current(self) -> Floats:
        return np.array([float(rate) for rate in self._rates]) + 0.0


@dataclass(frozen=True)
class PointLoads:
    """For each pair of a point source and an element of this rank, what some nodes get."""

    elements: Ints
    cells: Ints
    nodes: Ints
    amounts: Floats


@dataclass(frozen=True)
class GivenVectors:
    """A load that is given by its vectors F, by batch as ``(element, node)``, and not by a form.

    Attributes:
        whole: All terms.
        sources: Those that do not differentiate v. They are ``whole`` itself if none does.
        has_facet_terms: Whether some term is an integral over ``ds``.
    """

    whole: list[Floats]
    sources: list[Floats]
    has_facet_terms: bool = False


@dataclass(frozen=True)
class Load:
    """The right-hand side at the time of one solve: the sum of its three attributes."""

    data: FormSnapshot
    points: PointLoads | None = None
    given: GivenVectors | None = None

    def vectors(self, batch: Batch, layout: DofLayout, terms: Terms = ALL_TERMS) -> Floats:
        """The vector F of each element, ``(element, node)``. All but ``data`` count as cell terms.

        Args:
            batch: Some elements of one batch.
            layout: Their dofs.
            terms: The integrals to take.
        """
        F = self.data.assemble(batch, layout.dofmap, layout.size, terms)
        if (points := self.points) is not None and terms.cells:
            rows, here = self._points_in(batch, points)
            np.add.at(F, (rows[:, None], points.nodes[here]), points.amounts[here])
        if self.given is not None and terms.cells:
            F += self.given.whole[batch.number][batch.rows]
        return F

    def require_facets_apart(self, result: str) -> None:
        """Refuse a result that must tell the ``ds`` terms from the others, if it cannot.

        Args:
            result: Its name, for the message.
        """
        if self.given is not None and self.given.has_facet_terms:
            raise InputError(
                f"{result} is not known, as DOLFINx has assembled the ds terms of L. Interpolate "
                "their data into a Lagrange or a DG space on the same mesh."
            )

    @property
    def has_gradient_terms(self) -> bool:
        """Whether some term differentiates v, as gravity does. It adds only round-off to L(1)."""
        is_given = self.given is not None and self.given.sources is not self.given.whole
        return is_given or (1,) in self.data.form.orders

    def source_sums(self, element: Element) -> Floats:
        """Σ F and Σ |F| without those terms, for each of this rank's elements: ``(2, element)``.

        Args:
            element: The finite element of v.
        """
        partition = self.data.form.partition
        given = self.given and replace(self.given, whole=self.given.sources)
        sources = Load(self.data.with_orders(0), self.points, given)
        sums = np.zeros((2, partition.size))
        for batch in partition.batches:
            for _, part in batch.split(1 + CELLS_PER_TILE // batch.submesh.num_cells):
                F = sources.vectors(part, batch.submesh.layout(element))
                sums[:, partition.local_indices(part)] = F.sum(axis=1), np.abs(F).sum(axis=1)
        return sums

    def cell_vectors(self, batch: Batch, size: int) -> Floats:
        """Each cell's share of the cell terms, of shape ``(element, cell, size)``.

        Args:
            batch: Some elements of one batch.
            size: The number of dofs in a cell.
        """
        F = self.data.cell_tensors(batch, size, CELL_TERMS)
        if (points := self.points) is not None:
            rows, here = self._points_in(batch, points)
            np.add.at(F, (rows, points.cells[here]), points.amounts[here])
        return F

    def _points_in(self, batch: Batch, points: PointLoads) -> tuple[Ints, ...]:
        return np.nonzero(self.data.form.partition.local_indices(batch)[:, None] == points.elements)
