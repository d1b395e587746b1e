"""The coarse space of ``rtol``."""

from weakref import ref

from mh2m_dolfinx.coarse.space import CoarseSpace, Earlier
from mh2m_dolfinx.coarse.spectral.glob_energies import (
    CellEnergySolver,
    ChainEnergySolver,
    GlobEnergySolver,
    SlabEnergySolver,
)
from mh2m_dolfinx.coarse.spectral.low_modes import SpectralSplit
from mh2m_dolfinx.coarse.subspace import Subspace
from mh2m_dolfinx.condensation.local_solver import LocalSolver
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.errors import NotPositiveError
from mh2m_dolfinx.global_system.grounding import Grounding
from mh2m_dolfinx.global_system.linear_solver import COARSE_LEVEL, LinearSolver
from mh2m_dolfinx.global_system.options import SolverOptions, multigrid_for_modes
from mh2m_dolfinx.support.system.timing import step

# The iteration measures what an iterative coarse solve leaves, and adds it to the bound.
_RTOL = 1e-7
_TIGHT = 1e-5


class SpectralProblem(Subspace):
    """The Galerkin system of the low modes. Collective.

    Args:
        schur: The global operator S.
        grounding: Gives the diagonal shifts, if the system would be singular.
        options: The user's, for the coarse level.
        lower_bound: No eigenvalue of the deflated and smoothed matrix is to lie below this.
        earlier: The problem for an earlier form, whose unchanged element matrices are reused.

    Attributes:
        split: The modes, and the smoother for what they leave.
    """

    def __init__(
        self,
        schur: SchurComplement[GlobEnergySolver],
        grounding: Grounding,
        options: SolverOptions,
        lower_bound: float,
        earlier: "Earlier[SpectralProblem] | None" = None,
    ):
        skeleton = schur.skeleton
        defaults = multigrid_for_modes(skeleton.block_size) | {"ksp_rtol": _RTOL}
        solver = LinearSolver(schur.comm, defaults, options, COARSE_LEVEL[skeleton.partition.dim])
        self.lower_bound = lower_bound
        self._local = ref(schur.local)
        old = None if earlier is None else earlier.problem
        if old is not None and old._local() is schur.local and old.lower_bound == lower_bound:
            self.split: SpectralSplit = old.split
        else:
            with step("coarse modes"):
                self.split = SpectralSplit(schur, lower_bound)
        with step("coarse system"):
            most = schur.local.most_forces
            super().__init__(schur, self.split.modes, grounding.shifts, solver, earlier, most)
        # A negative reaction fades in small or thin cells, but not on the coarse level.
        if schur.has_negative_reaction and solver.has_negative_pivots():
            raise NotPositiveError(
                "a is not positive definite. Reaction and Robin coefficients must not be negative."
            )


class SpectralSpace(CoarseSpace[SpectralProblem]):
    """The low modes of each glob of the fine skeleton."""

    @property
    def local_solver(self) -> type[LocalSolver]:
        if self.skeleton.block_size > 1:
            return SlabEnergySolver
        return CellEnergySolver if self.skeleton.element.is_continuous else ChainEnergySolver

    def coarse_problem(
        self,
        schur: SchurComplement,
        grounding: Grounding,
        earlier: Earlier[SpectralProblem] | None,
        rtol: float | None,
    ) -> SpectralProblem:
        loose, tight = schur.local.lower_bounds[self.skeleton.partition.dim]
        lower_bound = tight if rtol is not None and rtol < _TIGHT else loose
        return SpectralProblem(
            schur, grounding, self.options.of_coarse_level(), lower_bound, earlier
        )
