"""The paper's route: every free dof of the skeleton is a global unknown."""

from collections.abc import Callable
from functools import cached_property

from mpi4py import MPI

import numpy as np

from mh2m_dolfinx.condensation.explicit import ExplicitSolver
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.engine.fixed_space import FixedSpaceSolver
from mh2m_dolfinx.engine.route import Earlier
from mh2m_dolfinx.global_system.grounding import Constants
from mh2m_dolfinx.global_system.linear_solver import (
    REUSED_SYSTEM,
    SMALL_SYSTEM,
    LinearSolver,
    SolverOptions,
    multigrid_options,
)
from mh2m_dolfinx.global_system.trace_system import TraceSystem
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.support.system.timing import step


class PolynomialRoute:
    """CG with algebraic multigrid on Σ S. Collective.

    Args:
        skeleton: Builds the skeleton, when it is first needed.
        has_bubbles: Whether the source's local solutions are part of u, as they are in MH²M.
    """

    local_solver = ExplicitSolver

    def __init__(
        self, skeleton: Callable[[], Skeleton], options: SolverOptions, has_bubbles: bool = True
    ):
        self._build_skeleton = skeleton
        self._options = options
        self._has_bubbles = has_bubbles

    @cached_property
    def skeleton(self) -> Skeleton:
        return self._build_skeleton()

    @property
    def size(self) -> int:
        return self._system.size

    @cached_property
    def _system(self) -> TraceSystem:
        index = self.skeleton.index
        widest = max((dofs.shape[1] for dofs in index.local), default=1)
        # Each element couples all its dofs. The threshold cuts only what a high contrast has
        # made weak: with the usual 0.02, aggregates stay tiny and the coarse levels fill in.
        defaults = multigrid_options(0.005 / index.comm.allreduce(widest, MPI.MAX))
        dim = self.skeleton.partition.dim
        solver = LinearSolver(
            index.comm, defaults, self._options, SMALL_SYSTEM[dim], REUSED_SYSTEM[dim]
        )
        return TraceSystem(index, self.skeleton.free, solver, np.ones(index.size))

    def set_up(
        self, schur: SchurComplement[ExplicitSolver], earlier: Earlier | None
    ) -> FixedSpaceSolver:
        with step("global set-up"):
            constants = Constants(schur)
            system = self._system
            system.assemble(schur.local.matrices, constants.springs)
        return FixedSpaceSolver(
            schur, constants, system, system.solve, has_bubbles=self._has_bubbles
        )
