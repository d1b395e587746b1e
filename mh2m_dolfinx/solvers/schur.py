"""The operator of the global problem, S = Σ S_τ, applied element by element."""

from functools import cached_property
from typing import Any

import numpy as np

from mh2m_dolfinx.local.solver import LocalSolver
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.collective import any_rank
from mh2m_dolfinx.support.gather import gather


class SchurComplement[Local: LocalSolver[Any]]:
    """Sums over the elements of all ranks. All methods are collective.

    A *trace* has a value for each local dof of the skeleton, and a *load* for each owned dof.

    Attributes:
        row_sums: The load S 1.
    """

    def __init__(self, local: Local):
        self.local = local
        self.skeleton = local.skeleton
        self.index = local.skeleton.index
        self.comm = self.index.comm
        self.has_reaction = any_rank(self.comm, local.row_sums.any())
        self.row_sums = self.index.sum([local.row_sums])

    @cached_property
    def diagonal(self) -> Floats:
        """The diagonal of S or an upper bound, on the owned dofs."""
        return self.index.sum([self.local.diagonals])

    def dot(self, load: Floats, trace: Floats) -> float:
        """The work of a load on a trace."""
        return self.comm.allreduce(float(load @ trace[: len(load)]))

    def apply(self, trace: Floats, is_rough: bool = False) -> Floats:
        """The load S x, on free and fixed dofs alike. See :meth:`LocalSolver.multiply`."""
        if not any_rank(self.comm, trace.any()):
            return np.zeros(self.index.num_owned)
        products = self.local.multiply(gather(trace, self.index.flat)[None], is_rough)
        return self.index.sum([products])

    def apply_to_all(self, traces: list[Floats]) -> list[Floats]:
        """The same for several traces, in one pass over the elements."""
        if len(traces) == 1:
            return [self.apply(traces[0])]
        entries = np.stack([gather(trace, self.index.flat) for trace in traces])
        return [self.index.sum([products]) for products in self.local.multiply(entries, False)]

    def total(self, values: Floats) -> float:
        """The sum over all ranks."""
        return self.comm.allreduce(float(values.sum()))
