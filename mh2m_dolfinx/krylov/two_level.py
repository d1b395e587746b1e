"""Block Jacobi on the globs of the fine skeleton, with MH²M as its coarse level."""

import numpy as np

from mh2m_dolfinx.coarse.galerkin import GalerkinSolver
from mh2m_dolfinx.coarse.spectral.low_modes import SpectralSplit
from mh2m_dolfinx.coarse.subspace import Subspace
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.engine.route import Earlier
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.global_system.coarse_solver import coarse_solver
from mh2m_dolfinx.global_system.grounding import Constants
from mh2m_dolfinx.global_system.linear_solver import SolverOptions, applies_once
from mh2m_dolfinx.meshes.reference_cells import has_facet_means
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.system.timing import step

# By dimension. A larger bound gives fewer iterations and more coarse unknowns.
LOWER_BOUNDS = {2: 0.05, 3: 0.005}
# The bound of chains is further from the truth.
_WITH_FACET_MEANS = {2: 0.02, 3: 0.0015}
# The eigenvalues behind the lower bound have round-off of their own.
_MARGIN = 0.95
_LOOSE = 0.02


class TwoLevelPreconditioner:
    """z = J r + Q (r - S J r), with block Jacobi J and the coarse solve Q = P (PᵀSP)⁻¹ Pᵀ.

    On residuals with Pᵀr = 0 this is symmetric, and CG keeps them so. All methods are collective.

    Attributes:
        lower_bound: No eigenvalue of the preconditioned matrix lies below this.
        free: Which owned dofs are unknowns.
        is_iterative: Whether the coarse solve is.
    """

    def __init__(
        self, schur: SchurComplement, options: SolverOptions, earlier: Earlier | None = None
    ):
        skeleton = schur.skeleton
        self.schur = schur
        self.constants = Constants(schur)
        self.free = skeleton.free[: schur.index.num_owned]
        bounds = _WITH_FACET_MEANS if has_facet_means(skeleton.element) else LOWER_BOUNDS
        lower_bound = bounds[skeleton.partition.dim]
        self.lower_bound = _MARGIN * lower_bound
        with step("coarse modes"):
            self._split = SpectralSplit(schur, lower_bound)
        with step("coarse system"):
            solver = coarse_solver(skeleton.partition, len(self._split.modes.keys), options)
            self.subspace = Subspace(
                schur, self._split.modes, self.constants.springs, solver, earlier
            )
            # A negative reaction fades in small or thin cells, but not on the coarse level.
            if schur.has_negative_reaction and solver.has_negative_pivots():
                raise InputError(
                    "a is not positive definite. Reaction and Robin coefficients must not be "
                    "negative."
                )
            self.coarse = GalerkinSolver(schur, self.constants, self.subspace.solve)
            self.is_iterative = not applies_once(solver.ksp)
            self.coarse.calibrate(1e-4 if self.is_iterative else 1e-7)

    def multiply(self, trace: Floats) -> Floats:
        """S x on the free owned dofs, and zero on the fixed ones."""
        return self.free * self.schur.apply(trace)

    def multiply_roughly(self, trace: Floats) -> Floats:
        """The same, with about as much round-off as a coarse solve has."""
        return self.free * self.schur.apply(trace, is_rough=self.coarse.is_plain)

    def smooth(self, residual: Floats) -> Floats:
        """J r on the local dofs, for r on the owned dofs."""
        return self.constants.centred(self.schur.index.spread(self._split.smooth(residual)))

    def complete(self, residual: Floats, smooth: Floats) -> Floats:
        """z on the local dofs, given J r."""
        return smooth + self.coarse.correction(residual - self.multiply_roughly(smooth))

    def apply_symmetrically(self, load: Floats) -> Floats:
        """Q r + (I - Q S) J (I - S Q) r, which is linear, symmetric and definite for any load r.

        Here S has its springs.
        """

        def less_forces(trace: Floats) -> Floats:
            return load - self.multiply_roughly(trace) - self.coarse.spring_forces(trace)

        rest = less_forces(self.coarse.with_springs(load))
        smooth = self.schur.index.spread(self._split.smooth(rest))
        return smooth + self.coarse.with_springs(less_forces(smooth))

    def apply_loosely(self, residual: Floats) -> Floats:
        """About z for a plain coarse level, with few steps of its solver. Not linear."""
        smooth = self.smooth(residual)
        return smooth + self.subspace.solve(residual - self.multiply_roughly(smooth), _LOOSE)

    def error_of(self, residual: Floats, negligible: float = 0.0) -> float:
        """A bound on the energy norm of S⁻¹r, without iterating.

        With the rest t = r - S Q r, its square is at most  rᵀQr + tᵀJt / lower_bound.

        Args:
            negligible: A bound below this need not be sharp. No eigenvalue of J S exceeds the
                number n of dofs in a cell, so  tᵀJt ≤ 2 rᵀJr + 2 n rᵀQr  saves a product.
        """
        coarse = self.coarse.correction(residual)
        coarse_energy = abs(self.schur.dot(residual, coarse))

        def bound(rest_energy: float) -> float:
            return float(np.sqrt(coarse_energy + rest_energy / self.lower_bound))

        n = self.schur.skeleton.element.dim
        crude = bound(2 * self._smoothed_energy(residual) + 2 * n * coarse_energy)
        if crude <= negligible:
            return crude
        return bound(self._smoothed_energy(residual - self.multiply_roughly(coarse)))

    def _smoothed_energy(self, residual: Floats) -> float:
        return abs(self.schur.dot(residual, self._split.smooth(residual)))
