"""The operator of the global problem, S = Σ S_τ, applied element by element."""

from functools import cached_property

import numpy as np

from mh2m_dolfinx.local.solver import LocalSolver
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.collective import any_rank
from mh2m_dolfinx.support.native import library


class SchurComplement:
    """Products and energies of traces. All methods are collective.

    A *trace* has a value for each local dof of the skeleton, and a *load* for each owned dof.
    With the row sums s = S 1, every product is taken as::

        (S x)_i = s_i x_i + Σ_j S_ij (x_j - x_i)

    A stiff region on which x is nearly constant then causes no round-off, at any contrast.
    """

    def __init__(self, local: LocalSolver):
        self.local = local
        self.skeleton = local.skeleton
        self.index = local.skeleton.index
        self.comm = self.index.comm
        self.has_reaction = any_rank(self.comm, any(s.any() for s in local.row_sums))
        self.row_sums = self.index.sum(local.row_sums)

    @cached_property
    def diagonal(self) -> Floats:
        """The diagonal of S, on the owned dofs."""
        return self.index.sum([np.einsum("eii->ei", S) for S in self.local.matrices])

    def dot(self, load: Floats, trace: Floats) -> float:
        """The work of a load on a trace."""
        return self.comm.allreduce(float(load @ trace[: len(load)]))

    def apply(self, trace: Floats) -> Floats:
        """The load S x, on free and fixed dofs alike."""
        if not any_rank(self.comm, trace.any()):
            return np.zeros(self.index.num_owned)
        pairs = zip(self.local.matrices, self.index.at_occurrences(trace), strict=True)
        exchanged = self.index.sum([_exchange(S, x) for S, x in pairs])
        return exchanged + self.row_sums * trace[: self.index.num_owned]

    def energies(self, traces: list[Floats], levels: list[Floats]) -> list[Floats]:
        """By coupling, ρᵀSρ for each element. Not collective.

        Args:
            traces: By coupling, ρ less its level, of shape ``(element, dof)``.
            levels: By coupling, a constant for each element.
        """
        local = self.local
        energies = []
        for S, s, x, level in zip(local.matrices, local.row_sums, traces, levels, strict=True):
            # The exchange sums to zero, so any constant can be taken from its partner.
            exchange = np.einsum("ei,ei->e", x - x[:, :1], _exchange(S, x))
            reaction = np.einsum("ei,ei->e", s, (x + level[:, None]) ** 2)
            energies.append(np.abs(exchange + reaction))
        return energies

    def total(self, by_element: list[Floats]) -> float:
        """The sum over the elements of all ranks."""
        return self.comm.allreduce(sum((float(values.sum()) for values in by_element), 0.0))


def _exchange(S: Floats, x: Floats) -> Floats:
    """Σ_j S_ij (x_j - x_i), for S of shape ``(element, dof, dof)`` and x of ``(element, dof)``."""
    product = np.empty(x.shape)
    library().multiply_differences(
        num_elements=len(x),
        n=x.shape[1],
        matrices=S,
        traces=np.ascontiguousarray(x),
        products=product,
    )
    return product
