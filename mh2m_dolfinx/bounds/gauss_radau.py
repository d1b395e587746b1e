"""An upper bound on the energy error of CG, from a lower bound on the spectrum."""

import math


class GaussRadau:
    """The Gauss-Radau rule, as a recurrence on the scalars of preconditioned CG.

    Let μ be below all eigenvalues of the preconditioned matrix. In step k, CG has the residual
    product ρ_k = r_kᵀz_k, the direction p_k, and the step length γ_k = ρ_k / p_kᵀSp_k. Then::

        φ_0 = 1 / μ
        φ_{k+1} = (φ_k - γ_k) / (μ (φ_k - γ_k) + ρ_{k+1} / ρ_k)
        γ_k ρ_k  ≤  |x - x_k|²  ≤  φ_k ρ_k

    in the energy norm. This is the CGQ algorithm of Meurant and Tichý, "On computing
    quadrature-based bounds for the A-norm of the error in conjugate gradients", Numerical
    Algorithms 62 (2013). If φ_k ≤ γ_k, the two bounds cross, so an eigenvalue lies below μ.

    Args:
        lower_bound: μ.
        product: ρ_0.
    """

    def __init__(self, lower_bound: float, product: float):
        self._lower_bound = lower_bound
        self._first_product = product
        self._product = product
        self._factor = 1 / lower_bound

    @property
    def error_bound(self) -> float:
        """sqrt(φ_k ρ_k)."""
        return math.sqrt(self._factor * self._product)

    @property
    def reduction(self) -> float:
        """sqrt(ρ_k / ρ_0), the factor by which the residual has shrunk."""
        return math.sqrt(self._product / self._first_product) if self._first_product else 0.0

    def advance(self, curvature: float, product: float) -> bool:
        """Go from step k to k + 1. Returns false, and stays at k, if μ is no lower bound.

        Args:
            curvature: p_kᵀSp_k.
            product: ρ_{k+1}.
        """
        step_length = self._product / curvature
        gap = self._factor - step_length
        if not (step_length > 0 and gap > 0):
            return False
        self._factor = gap / (self._lower_bound * gap + product / self._product)
        self._product = product
        return True
