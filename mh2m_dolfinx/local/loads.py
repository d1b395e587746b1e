"""The right-hand side on the submeshes: a linear form and point sources."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
from basix.finite_element import FiniteElement
from dolfinx import fem

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.local.forms import ALL_TERMS, FormData, Terms
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.locate import Hits, locate
from mh2m_dolfinx.submeshes.partition import Partition
from mh2m_dolfinx.submeshes.reference_submesh import Nodes
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.collective import require, shared_errors

type PointSource = tuple[npt.ArrayLike, float | fem.Constant]


class PointSources:
    """Wells. One on the skeleton is shared equally by the elements that meet there. Collective."""

    def __init__(
        self, partition: Partition, element: FiniteElement, sources: Sequence[PointSource]
    ):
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
        self.rates()
        self.hits: list[Hits] = locate(partition, element, points)[1] if points else []

    def rates(self) -> Floats:
        """Today's rates. Collective."""
        rates = self._current()
        same = np.array_equal(rates, self._comm.bcast(rates), equal_nan=True)
        require(
            self._comm, same, "Give the same point_sources, with the same rates, on every rank."
        )
        return rates

    def _current(self) -> Floats:
        return np.array([float(rate) for rate in self._rates])


@dataclass(frozen=True)
class Load:
    """The right-hand side at the time of one solve."""

    data: FormData
    hits: list[Hits]
    rates: Floats

    def vectors(self, batch: Batch, nodes: Nodes, terms: Terms = ALL_TERMS) -> Floats:
        """The vector F of each element. Point sources count as cell terms."""
        F = self.data.assemble(batch, nodes.dofmap, nodes.size, terms)
        if self.hits and terms.cells:
            hits = self.hits[batch.number]
            here = np.isin(hits.rows, batch.rows)
            rows = np.searchsorted(batch.rows, hits.rows[here])
            amounts = hits.weights[here] * self.rates[hits.points[here], None]
            np.add.at(F, (rows[:, None], hits.nodes[here]), amounts)
        return F
