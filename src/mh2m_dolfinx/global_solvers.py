"""From condensed loads to the trace."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from mh2m_dolfinx.arrays import Floats
from mh2m_dolfinx.local.solver import LocalSolver
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.trace_system import SolverOptions, TraceSystem, multigrid_options


class GlobalSolver(Protocol):
    """A global system, and how a method uses it. All methods are collective."""

    system: TraceSystem

    def assemble(self, local: LocalSolver, floating: bool) -> None:
        """Take the element matrices of a new coefficient."""

    def solve(self, local: LocalSolver, loads: list[Floats], boundary: Floats) -> Floats:
        """The trace on the local dofs, given the elements' loads and the Dirichlet values."""

    def reaction_map(self) -> Callable[[Floats], Floats]:
        """From the owned residual to the flux against the test function of each fixed dof."""


def residual(skeleton: Skeleton, local: LocalSolver, loads: list[Floats], trace: Floats) -> Floats:
    """The load that a trace leaves unbalanced, on the owned dofs. Collective."""
    if trace.any():
        loads = [g - Sx for g, Sx in zip(loads, skeleton.apply(local.matrices, trace), strict=True)]
    return skeleton.index.sum(loads)


def reaction_loads(skeleton: Skeleton, local: LocalSolver) -> Floats | None:
    """The load of the trace 1 on the owned dofs; ``None`` with no reaction term. Collective."""
    if not local.any_reaction():
        return None
    pairs = zip(local.matrices, local.has_reaction, strict=True)
    return skeleton.index.sum([S.sum(axis=2) * reacts[:, None] for S, reacts in pairs])


class NodalSolver:
    """Every free dof of the skeleton is a global unknown."""

    def __init__(self, skeleton: Skeleton, options: SolverOptions):
        self._skeleton, index = skeleton, skeleton.index
        ones = np.ones(index.size)
        widest = max(index.comm.allgather(max((at.shape[1] for at in index.local), default=1)))
        # Each element couples all its dofs. The threshold cuts only what a high contrast has
        # made weak: with the usual 0.02, aggregates stay tiny and the coarse levels fill in.
        defaults = multigrid_options(0.005 / widest)
        self.system = TraceSystem(index, skeleton.free, defaults, options, ones)

    def assemble(self, local: LocalSolver, floating: bool) -> None:
        self.system.assemble(local.matrices, floating)

    def solve(self, local: LocalSolver, loads: list[Floats], boundary: Floats) -> Floats:
        return boundary + self.system.solve(residual(self._skeleton, local, loads, boundary))

    def reaction_map(self) -> Callable[[Floats], Floats]:
        return np.negative
