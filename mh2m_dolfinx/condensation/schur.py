"""The operator of the global problem, S = Σ S_τ, applied element by element."""

from functools import cached_property
from typing import Any

import numpy as np

from mh2m_dolfinx.condensation.local_solver import LocalSolver
from mh2m_dolfinx.skeleton.null_space import NullSpace, Offset
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.native.gather import gather
from mh2m_dolfinx.support.parallel.collective import any_rank


class SchurComplement[Local: LocalSolver[Any]]:
    """The Schur complement S, as a sum over the elements of all ranks. All methods are collective.

    A *trace* has a value for each local dof of the skeleton, and a *load* for each owned dof.

    Args:
        local: The factored local problems.
        skeleton: Theirs, or one from its :meth:`Skeleton.switched_on`.

    Attributes:
        null_space: The motions Z on the skeleton.
        null_loads: The loads S Z for the null vectors Z, of shape ``(owned dof, k)``.
    """

    def __init__(self, local: Local, skeleton: Skeleton | None = None):
        self.local = local
        self.skeleton = skeleton or local.skeleton
        self.index = local.skeleton.index
        self.comm = self.index.comm
        self.has_reaction = any_rank(self.comm, local.null_loads.any())
        self.null_loads = np.column_stack([self.index.sum([row]) for row in local.null_loads])
        motions = local.a.motions
        x = np.broadcast_to(0.0, (self.index.size // self.skeleton.block_size, 3))
        Z = motions.at(self.skeleton.positions if motions.has_rotations else x)
        self.null_space = NullSpace(self.skeleton.components, np.ascontiguousarray(Z.T))

    def motions_by_element(self) -> Floats:
        """Z on the dofs of all elements end to end, of shape ``(dof, k)``.

        A rotation differs between the periodic copies of a dof.
        """
        return self.local.a.motions.at(self.skeleton.site_positions()).T

    def forces_of(self, offset: Offset) -> Floats:
        """The load S Z c, to full relative accuracy.

        Args:
            offset: Z c.
        """
        owners = self.skeleton.components.of_dofs[: self.index.num_owned]
        return np.einsum("dk,dk->d", self.null_loads, gather(offset.coefficients, owners))

    @cached_property
    def diagonal(self) -> Floats:
        """The diagonal of S or an upper bound, on the owned dofs."""
        return self.index.sum([self.local.diagonals])

    def dot(self, load: Floats, trace: Floats) -> float:
        """The work of a load on a trace: their inner product over all ranks.

        Args:
            load: On the owned dofs.
            trace: On the local dofs, of which only the owned ones are read.
        """
        return self.comm.allreduce(float(load @ trace[: len(load)]))

    def apply(self, trace: Floats, is_rough: bool = False) -> Floats:
        """The load S x, on free and fixed dofs alike.

        Args:
            trace: x, on the local dofs.
            is_rough: Allow the round-off that :meth:`LocalSolver.multiply` otherwise avoids.
        """
        return self.apply_to_all([trace], is_rough)[0]

    def apply_to_all(self, traces: list[Floats], is_rough: bool = False) -> list[Floats]:
        """The loads S x for several traces, in one pass over the elements.

        Args:
            traces: Each x, on the local dofs.
            is_rough: As for :meth:`apply`.
        """
        if not any_rank(self.comm, any(trace.any() for trace in traces)):
            return [np.zeros(self.index.num_owned) for _ in traces]
        block = traces[0][None] if len(traces) == 1 else np.array(traces)
        return [self.index.collect(load) for load in self.local.apply(block, is_rough)]

    @cached_property
    def stiffness(self) -> float:
        """The sum of :attr:`Inspection.stiffness` over all elements."""
        return self.total(self.local.stiffness)

    @cached_property
    def reaction(self) -> float:
        """Σ |S_τ Z| over all elements."""
        return self.total(np.abs(self.local.null_loads))

    @cached_property
    def has_negative_reaction(self) -> bool:
        """Whether translations have a negative energy on some element."""
        if not self.has_reaction:
            return False
        block_size = self.skeleton.block_size
        starts = self.index.row_starts[:-1] // block_size
        rows = (self.local.null_loads[i, i::block_size] for i in range(block_size))
        return any_rank(self.comm, any((np.add.reduceat(row, starts) < 0).any() for row in rows))

    @cached_property
    def worst(self) -> Floats:
        """The largest factorisation error and the largest anisotropy of any element."""
        own = [
            values.max(initial=0) for values in (self.local.factor_errors, self.local.anisotropy)
        ]
        return np.max(self.comm.allgather(own), axis=0)

    def total(self, values: Floats) -> float:
        """The sum of an array's entries over all ranks.

        Args:
            values: This rank's terms.
        """
        return self.comm.allreduce(float(values.sum()))
