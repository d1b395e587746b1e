"""The right-hand side on the submeshes: a linear form and point sources."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from mh2m_dolfinx.elements.element import Element
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.forms.local_form import ALL_TERMS, CELL_TERMS, CELLS_PER_TILE, FormSnapshot, Terms
from mh2m_dolfinx.forms.motions import Motions
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.layout import DofLayout
from mh2m_dolfinx.submeshes.locate import locate
from mh2m_dolfinx.submeshes.partition import Partition
from mh2m_dolfinx.support.arrays import Floats, Ints, unrolled
from mh2m_dolfinx.support.parallel.collective import require, shared_errors

type PointSource = tuple[npt.ArrayLike, npt.ArrayLike | fem.Constant]


class PointSources:
    """Wells or point forces. Collective.

    One on the skeleton is shared equally by the elements that meet there.
    """

    def __init__(self, partition: Partition, element: Element, sources: Sequence[PointSource]):
        self._element = element
        with shared_errors(partition.comm):
            try:
                sources = list(sources)
                points = [point for point, _ in sources]
                self._rates: list[Any] = [rate for _, rate in sources]
                self._current()
            except (TypeError, ValueError):
                wanted = "(point, rate), each rate a real number or a scalar fem.Constant"
                if element.value_shape:
                    wanted = f"(point, force), each force {element.block_size} real numbers"
                raise InputError(f"point_sources must be a list of {wanted}.") from None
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
        dofs = unrolled(hits.nodes, self._element.block_size)
        amounts = hits.weights[..., None] * rates[hits.points, None]
        return PointLoads(hits.elements, hits.cells, dofs, amounts.reshape(dofs.shape))

    def _checked_rates(self) -> Floats:
        rates = self._current()
        same = rates.tobytes() == self._comm.bcast(rates.tobytes())
        require(
            self._comm, same, "Give the same point_sources, with the same rates, on every rank."
        )
        return rates

    def _current(self) -> Floats:
        """The rates, of shape ``(source, component)``."""
        size = self._element.block_size
        rates = [rate if size == 1 else getattr(rate, "value", rate) for rate in self._rates]
        rows = [[float(rate)] if size == 1 else list(map(float, rate)) for rate in rates]
        return np.array(rows).reshape(len(rows), size) + 0.0


@dataclass(frozen=True)
class PointLoads:
    """For each pair of a point source and an element of this rank, what some dofs get."""

    elements: Ints
    cells: Ints
    dofs: Ints
    amounts: Floats


@dataclass(frozen=True)
class GivenVectors:
    """A load that is given by its vectors F, by batch as ``(element, dof)``, and not by a form.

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
        """The vector F of each element, ``(element, dof)``. All but ``data`` count as cell terms.

        Args:
            batch: Some elements of one batch.
            layout: Their dofs.
            terms: The integrals to take.
        """
        F = self.data.assemble(batch, layout.dofmap, layout.size, terms)
        if (points := self.points) is not None and terms.cells:
            rows, here = self._points_in(batch, points)
            np.add.at(F, (rows[:, None], points.dofs[here]), points.amounts[here])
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

    def source_sums(self, motions: Motions) -> Floats:
        """The work on each motion, with the scales of its quadrature error and of its round-off.

        The terms that differentiate v count only for the rotations, as a stress that is not
        symmetric has a moment. A symmetric one has none, whatever the quadrature.

        Args:
            motions: Z.

        Returns:
            ZᵀF; |Z|ᵀ|F| with only the net work of those terms; and |Z|ᵀ|F|. Together they have the
            shape ``(3, element, k)``.
        """
        partition = self.data.form.partition
        given = self.given and replace(self.given, whole=self.given.sources)
        sources = Load(self.data.with_orders(0), self.points, given)
        is_rotation = np.arange(len(motions)) >= motions.element.block_size
        sums = np.zeros((3, partition.size, len(motions)))
        for batch in partition.batches:
            layout = batch.submesh.layout(motions.element)
            for _, part in batch.split(1 + CELLS_PER_TILE // batch.submesh.num_cells):
                Z = motions.on(part)
                F = sources.vectors(part, layout)
                work = Z * F[:, None]
                size = np.abs(work).sum(axis=2)
                own = np.array([work.sum(axis=2), size, size])
                if motions.has_rotations and self.has_gradient_terms:
                    work = Z * (self.vectors(part, layout) - F)[:, None] * is_rotation[:, None]
                    own += work.sum(axis=2), np.abs(work.sum(axis=2)), np.abs(work).sum(axis=2)
                sums[:, partition.local_indices(part)] = own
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
