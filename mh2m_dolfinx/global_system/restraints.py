"""Sorting the motions without energy by what restrains them.

On each connected component there is a basis z = Z q of them in which each is one of:

- *fixed*: it moves a dof that has a Dirichlet value, or it is not periodic;
- *held*, by a reaction, mass or Robin term of weight m = zᵀS z > 0;
- *floating*, so that the solution is unique only up to a multiple of z.

Those that are not fixed vanish on all fixed dofs, and S does not couple them. So each can be
treated on its own, as the one constant of a scalar problem is.
"""

from dataclasses import dataclass

import numpy as np

from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.support.arrays import Bools, Floats

# What is left of a sum below this share of its terms is round-off.
_CANCELLED = 1e-12
# Supports that lie this close together, as a share of the mesh's diameter, count as one point.
_LEAST_SPAN = 1e-6
# The same for springs. Their weights may be many orders of magnitude apart.
_LEAST_LEVER = 1e-10


@dataclass(frozen=True)
class Restraints:
    """The basis on each component. All arrays but the first have the shape ``(component, k)``.

    Attributes:
        basis: The coefficients q as columns, of shape ``(component, k, k)``.
        is_fixed: Which of them are fixed.
        weights: m for the held ones, and zero for the others.
    """

    basis: Floats
    is_fixed: Bools
    weights: Floats

    @property
    def is_floating(self) -> Bools:
        return ~self.is_fixed & (self.weights == 0)


def find_restraints(schur: SchurComplement) -> Restraints:
    """The restraints of the Dirichlet conditions and of today's form. Collective.

    Args:
        schur: The global operator S, with the motions Z.
    """
    components = schur.skeleton.components
    Z = schur.null_space.vectors[: schur.index.num_owned]
    fixed = np.flatnonzero(~schur.skeleton.free[: len(Z)])
    on_fixed = components.sum(np.einsum("di,dj->dij", Z[fixed], Z[fixed]), fixed)
    if schur.local.a.motions.has_rotations and schur.skeleton.conditions.is_periodic:
        dofs = schur.index.flat
        jumps = schur.motions_by_element() - schur.null_space.vectors[dofs]
        torn = np.flatnonzero(np.abs(jumps).max(axis=1) > 1e-3 * _LEAST_SPAN)
        on_fixed += components.sum(np.einsum("di,dj->dij", jumps[torn], jumps[torn]), dofs[torn])
    basis = np.tile(np.eye(Z.shape[1]), (len(on_fixed), 1, 1))
    is_fixed = _orthogonalise(basis, on_fixed, np.ones(basis.shape[:2], bool), _LEAST_SPAN) != 0

    weights = np.zeros(is_fixed.shape)
    if schur.has_reaction:
        energies = components.products(Z, schur.null_loads)
        # A column has round-off in proportion to its own load, so the weaker one is trusted.
        sizes = np.abs(np.einsum("cii->ci", energies))
        energies = np.where(sizes[:, None, :] <= sizes[:, :, None], energies, energies.mT)
        weights = _orthogonalise(basis, energies, ~is_fixed, _LEAST_LEVER)
    return Restraints(basis, is_fixed, weights)


def _orthogonalise(basis: Floats, gram: Floats, is_open: Bools, least_length: float) -> Floats:
    """Gram-Schmidt with pivoting, in place, in an inner product that is only semi-definite.

    Args:
        basis: Its columns q, of shape ``(component, k, k)``.
        gram: The matrix G of the inner product, of the same shape.
        is_open: Which columns take part, of shape ``(component, k)``.
        least_length: Columns that are shorter than this, beside the longest, have length zero.

    Returns:
        qᵀG q for those columns, and zero for the others.
    """
    rows = np.arange(len(basis))
    is_open = is_open.copy()
    squares = np.zeros(is_open.shape)
    floor = least_length**2 * np.abs(np.einsum("cii->ci", gram)).max(axis=1, keepdims=True)
    for _ in range(basis.shape[2]):
        products = basis.mT @ gram @ basis
        own = np.einsum("cii->ci", products)
        noise = _CANCELLED * np.einsum(
            "cji,cjk,cki->ci", np.abs(basis), np.abs(gram), np.abs(basis)
        )
        has_length = is_open & (np.abs(own) > noise + floor * (basis**2).sum(axis=1))
        pivots = np.where(has_length, np.abs(own), -1).argmax(axis=1)
        is_pivot = has_length & (np.arange(basis.shape[2]) == pivots[:, None])
        squares[is_pivot] = own[is_pivot]
        is_open &= ~is_pivot
        lengths = np.where(has_length.any(axis=1), own[rows, pivots], np.inf)
        shares = is_open * products[rows, pivots] / lengths[:, None]
        basis -= basis[rows, :, pivots, None] * shares[:, None]
    return squares
