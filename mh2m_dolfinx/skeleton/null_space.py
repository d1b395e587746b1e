"""The traces that have no energy without a reaction term or a Dirichlet condition."""

from typing import NamedTuple

import numpy as np

from mh2m_dolfinx.skeleton.components import Components
from mh2m_dolfinx.support.arrays import Bools, Floats
from mh2m_dolfinx.support.native.gather import gather


class Offset(NamedTuple):
    """A member Z c of the null space.

    Attributes:
        coefficients: c, of shape ``(component, k)``.
        trace: Z c, on the local dofs.
    """

    coefficients: Floats
    trace: Floats


class NullSpace:
    """k vectors on each connected component of the domain. All methods are collective.

    For a scalar problem that is the constant, and for a solid the rigid motions. *Coefficients*
    have the shape ``(component, k)``, with a row for each component that holds an element of this
    rank.

    Args:
        components: The connected components.
        vectors: Z on the local dofs, of shape ``(dof, k)``. Each component has its own rows.
    """

    def __init__(self, components: Components, vectors: Floats):
        self.components = components
        self.vectors = vectors

    def combination(self, coefficients: Floats) -> Floats:
        """The combination Z c of the vectors, on the local dofs.

        Args:
            coefficients: c, of shape ``(component, k)``.
        """
        if len(coefficients) == 1:
            return self.vectors @ coefficients[0]
        by_dof = gather(coefficients, self.components.of_dofs)
        return np.einsum("dk,dk->d", self.vectors, by_dof)

    def offset(self, coefficients: Floats) -> Offset:
        """The :meth:`combination`, together with its coefficients."""
        return Offset(coefficients, self.combination(coefficients))

    def work(self, load: Floats) -> Floats:
        """The coefficients Zᵀ load: the net source or force on each connected component.

        Args:
            load: A value for each owned dof.
        """
        return self.components.products(self.vectors[: len(load)], load[:, None])[..., 0]

    def balanced(self, load: Floats, is_chosen: Bools) -> Floats:
        """The nearest load that does no work on some of the vectors.

        Each entry changes in proportion to its size. With W = diag |load|, the result is::

            load - W Z (ZᵀW Z)⁻¹ Zᵀ load

        Args:
            load: On the owned dofs.
            is_chosen: The vectors that make up Z, of shape ``(component, k)``.
        """
        weights = np.abs(load)
        Z = self.vectors[: len(load)]
        gram = self.components.products(Z * weights[:, None], Z)
        gram *= is_chosen[:, :, None] & is_chosen[:, None, :]
        # A load that is not finite must pass, to be found where there is a message for it.
        inverse = np.linalg.pinv(np.nan_to_num(gram), hermitian=True)
        excess = np.einsum("cij,cj->ci", inverse, self.work(load))
        return load - weights * self.combination(excess)[: len(load)]
