"""The paper's coarse space: every free dof of the skeleton is a global unknown.

This is the space Γ_H of the trace in section 4.1 of the paper.
"""

from functools import cached_property

from mpi4py import MPI

from mh2m_dolfinx.coarse.space import CoarseProblem, CoarseSpace, Earlier
from mh2m_dolfinx.condensation.explicit import ExplicitSolver
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.global_system.grounding import Grounding
from mh2m_dolfinx.global_system.linear_solver import POLYNOMIAL_TRACE, VECTOR_TRACE, LinearSolver
from mh2m_dolfinx.global_system.options import multigrid_options
from mh2m_dolfinx.global_system.trace_system import TraceSystem
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.system.timing import step


class PolynomialProblem(CoarseProblem):
    """The system with the matrix Σ S_τ itself, as the basis P is the identity."""

    def __init__(self, system: TraceSystem):
        self.system = system

    def solve(self, load: Floats) -> Floats:
        return self.system.solve(load)


class PolynomialSpace(CoarseSpace[PolynomialProblem]):
    """The whole trace space of a skeleton. One PETSc matrix serves all data of a."""

    @property
    def size(self) -> int:
        return self._system.size

    @cached_property
    def _system(self) -> TraceSystem:
        skeleton = self.skeleton
        index = skeleton.index
        widest = max((dofs.shape[1] for dofs in index.local), default=1)
        # Each element couples all its dofs. The threshold cuts only what a high contrast has
        # made weak: with the usual 0.02, aggregates stay tiny and the coarse levels fill in.
        defaults = multigrid_options(
            0.005 / index.comm.allreduce(widest, MPI.MAX), skeleton.block_size
        )
        limits = (POLYNOMIAL_TRACE if skeleton.block_size == 1 else VECTOR_TRACE)[
            skeleton.partition.dim
        ]
        solver = LinearSolver(index.comm, defaults, self.options, limits)
        return TraceSystem(index, skeleton.free, solver)

    def coarse_problem(
        self,
        schur: SchurComplement[ExplicitSolver],
        grounding: Grounding,
        earlier: Earlier[PolynomialProblem] | None,
        rtol: float | None,
    ) -> PolynomialProblem:
        with step("global set-up"):
            self._system.assemble(
                schur.local.matrices, grounding.shifts, near_null=schur.null_space.vectors
            )
        return PolynomialProblem(self._system)
