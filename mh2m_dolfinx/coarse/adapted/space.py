"""The coarse space of ``Trace.adapted()``."""

from functools import cached_property

import numpy as np

from mh2m_dolfinx.coarse.adapted.basis import AdaptedBasis, PatchLayout
from mh2m_dolfinx.coarse.space import CoarseSpace, Earlier
from mh2m_dolfinx.coarse.subspace import Subspace
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.global_system.grounding import Grounding
from mh2m_dolfinx.global_system.linear_solver import ADAPTED_TRACE, LinearSolver
from mh2m_dolfinx.global_system.options import SolverOptions, multigrid_for_modes
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.skeleton.spaces import AdaptedTrace
from mh2m_dolfinx.support.system.timing import step


class AdaptedProblem(Subspace):
    """The Galerkin system of an adapted basis, which it keeps for the next a to start from."""

    def __init__(
        self,
        schur: SchurComplement,
        grounding: Grounding,
        basis: AdaptedBasis,
        solver: LinearSolver,
        earlier: "Earlier[AdaptedProblem] | None",
    ):
        super().__init__(schur, basis.modes(), grounding.shifts, solver, earlier)
        self.basis = basis
        self.lift_boundary = basis.lift_boundary
        self.lift_loads = basis.lift_loads


class AdaptedSpace(CoarseSpace[AdaptedProblem]):
    """A subspace of the fine skeleton that follows the coefficient.

    Args:
        skeleton: The fine skeleton.
        options: The user's options for the global solver.
        trace: The user's choice of modes.
    """

    def __init__(self, skeleton: Skeleton, options: SolverOptions, trace: AdaptedTrace):
        super().__init__(skeleton, options)
        self._trace = trace
        limits = ADAPTED_TRACE[skeleton.partition.dim]
        self._solver = LinearSolver(skeleton.index.comm, multigrid_for_modes(), options, limits)

    @cached_property
    def layout(self) -> PatchLayout:
        """The patches."""
        return PatchLayout(self.skeleton)

    def coarse_problem(
        self,
        schur: SchurComplement,
        grounding: Grounding,
        earlier: Earlier[AdaptedProblem] | None,
        rtol: float | None,
    ) -> AdaptedProblem:
        old = None if earlier is None else earlier.problem.basis
        is_changed = np.empty(0, bool) if earlier is None else earlier.is_changed
        with step("coarse modes"):
            basis = AdaptedBasis(schur, self.layout, self._trace, old, is_changed)
        with step("global set-up"):
            return AdaptedProblem(schur, grounding, basis, self._solver, earlier)
