"""Block Jacobi on the globs of the fine skeleton, with MH²M as its coarse level.

In the terms of Tang, Nabben, Vuik and Erlangga, J. Sci. Comput. 39 (2009), the preconditioner is
A-DEF2. Its symmetric form is the balancing one of Mandel, Commun. Numer. Methods Eng. 9 (1993).
"""

import numpy as np

from mh2m_dolfinx.coarse.galerkin import GalerkinSolver
from mh2m_dolfinx.coarse.spectral.space import SpectralProblem
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.global_system.grounding import Grounding
from mh2m_dolfinx.global_system.ksp import applies_once
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.system.timing import step

# The eigenvalues behind the lower bound have round-off of their own.
_MARGIN = 0.95
_INEXACT = 0.02


class TwoLevelPreconditioner:
    """z = J r + Q (r - S J r), with block Jacobi J and the coarse solve Q = P (PᵀSP)⁻¹ Pᵀ.

    On residuals with Pᵀr = 0 this is symmetric, and CG keeps them so. Pᵀ S J r comes from the
    stored forces S P where it can, so that a step takes one product with S. All is collective.

    Args:
        schur: The global operator S.
        grounding: What ties down its null space.
        problem: The coarse level, and the blocks of J.

    Attributes:
        lower_bound: No eigenvalue of the preconditioned matrix lies below this.
        free: Which owned dofs are unknowns.
        is_iterative: Whether the coarse level is solved by iteration.
    """

    def __init__(self, schur: SchurComplement, grounding: Grounding, problem: SpectralProblem):
        self.schur = schur
        self.grounding = grounding
        self.free = schur.skeleton.free[: schur.index.num_owned]
        self.lower_bound = _MARGIN * problem.lower_bound
        self.is_iterative = not applies_once(problem.system.solver.ksp)
        self._problem = problem
        self._split = problem.split
        self.coarse = GalerkinSolver(schur, grounding, problem)
        with step("coarse system"):
            self.coarse.calibrate(1e-4 if self.is_iterative else 1e-7)

    @property
    def uses_forces(self) -> bool:
        """Whether the stored forces stand in for a product. A high contrast rules that out."""
        return self._problem.has_forces and self.coarse.is_plain

    def multiply(self, traces: list[Floats]) -> list[Floats]:
        """Each S x on the free owned dofs, and zero on the fixed ones.

        Args:
            traces: Each x, on the local dofs.
        """
        return [self.free * forces for forces in self.schur.apply_to_all(traces)]

    def multiply_roughly(self, traces: list[Floats]) -> list[Floats]:
        """As :meth:`multiply`, but faster, with about the round-off of a coarse solve."""
        return [self.free * own for own in self.schur.apply_to_all(traces, self.coarse.is_plain)]

    def _left_by(self, load: Floats, trace: Floats) -> Floats:
        return load - self.multiply_roughly([trace])[0]

    def smooth(self, residual: Floats) -> Floats:
        """J r on the local dofs, for r on the owned dofs."""
        return self.grounding.centred(self.schur.index.spread(self._split.smooth(residual)))

    def complete(self, residuals: list[Floats], smooths: list[Floats]) -> list[Floats]:
        """Each z on the local dofs, given r and J r."""
        problem = self._problem
        if not self.uses_forces:
            rests = list(map(np.subtract, residuals, self.multiply_roughly(smooths)))
            coarse = self.coarse.corrections(rests)
        elif len(residuals) > 1 and problem.system.solver.is_direct:
            coarse = list(problem.solve(np.column_stack(residuals), less=np.array(smooths)).T)
        else:
            coarse = [problem.solve(r, less=x) for r, x in zip(residuals, smooths, strict=True)]
        return list(map(np.add, smooths, coarse))

    def apply_symmetrically(self, load: Floats) -> Floats:
        """Q r + (I - Q S) J (I - S Q) r, which is linear, symmetric and definite for any load r.

        Here S has its diagonal shifts.

        Args:
            load: r, on the owned dofs. The result is on the local dofs.
        """

        def less_forces(trace: Floats) -> Floats:
            return self._left_by(load, trace) - self.coarse.shift_forces(trace)

        rest = less_forces(self.coarse.with_shifts(load))
        smooth = self.schur.index.spread(self._split.smooth(rest))
        return smooth + self.coarse.with_shifts(less_forces(smooth))

    def apply_inexactly(self, residual: Floats) -> Floats:
        """An approximation of z, with few steps of the coarse solver. It is not linear in r.

        The coarse level must need no refinement: see :attr:`GalerkinSolver.is_plain`.
        """
        smooth = self.smooth(residual)
        if self._problem.has_forces:
            return smooth + self._problem.solve(residual, _INEXACT, smooth)
        return smooth + self._problem.solve(self._left_by(residual, smooth), _INEXACT)

    def error_of(self, residual: Floats, coarse: Floats, negligible: float = 0.0) -> float:
        """A bound on the energy norm of S⁻¹r, without iterating.

        With the rest t = r - S Q r, its square is at most  rᵀQr + tᵀJt / lower_bound.

        Args:
            residual: r, on the owned dofs.
            coarse: Q r.
            negligible: A bound below this need not be sharp. No eigenvalue of J S exceeds the
                number n of dofs in a cell, so  tᵀJt ≤ 2 rᵀJr + 2 n rᵀQr  saves a product.
        """
        coarse_energy = abs(self.schur.dot(residual, coarse))

        def bound(rest_energy: float) -> float:
            return float(np.sqrt(coarse_energy + rest_energy / self.lower_bound))

        n = self.schur.skeleton.element.dim
        crude = bound(2 * self._smoothed_energy(residual) + 2 * n * coarse_energy)
        if crude <= negligible:
            return crude
        return bound(self._smoothed_energy(self._left_by(residual, coarse)))

    def _smoothed_energy(self, residual: Floats) -> float:
        return abs(self.schur.dot(residual, self._split.smooth(residual)))
