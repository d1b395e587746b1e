"""The motions without energy, found from the form itself.

They are the affine fields z = t + G x on which the diffusion term vanishes. All translations t are
such. The gradients G depend on the form: elasticity has the rotations, and a vector Laplacian none.
Other terms may still hold a motion, as a mass term does, or the hoop strain of axisymmetry.
"""

from dataclasses import dataclass

import numpy as np

from mh2m_dolfinx.elements.element import Element
from mh2m_dolfinx.errors import NotSupportedError
from mh2m_dolfinx.forms.local_form import CELL_TERMS, FormSnapshot
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.parallel.collective import shared_errors

# As shares of the most energy that a cell's matrix can give a field: round-off, and surely more.
_NO_ENERGY = 1e-15
_SOME_ENERGY = 1e-14
_SAMPLED_CELLS = 512


@dataclass(frozen=True, eq=False)
class Motions:
    """k affine fields: a translation of each component, and then  z = G (x - centre)  for some G.

    For a scalar, k = 1 and the field is the constant.

    Attributes:
        element: The finite element of u.
        gradients: Each G, of shape ``(k - block size, block size, 3)``.
        centre: That of the mesh.
        length: The diameter of the mesh. The fields are divided by it, so all are of order one.
    """

    element: Element
    gradients: Floats
    centre: Floats
    length: float

    def __len__(self) -> int:
        return self.element.block_size + len(self.gradients)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Motions) or len(self) != len(other):
            return False
        return np.allclose(self.gradients, other.gradients, 0, 1e-9)

    @property
    def has_rotations(self) -> bool:
        """Whether some motion is not a translation."""
        return len(self.gradients) > 0

    @property
    def are_rigid(self) -> bool:
        """Whether these are the rigid motions, with the rotations about x, y and z in turn."""
        rigid = _rotations(self.element)
        return len(rigid) > 0 and np.array_equal(self.gradients, rigid)

    def at(self, x: Floats) -> Floats:
        """All motions at some nodes, of shape ``(..., k, dof)``.

        Args:
            x: The nodes, of shape ``(..., node, 3)``.
        """
        block_size = self.element.block_size
        *leading, num_nodes, _ = x.shape
        Z = np.empty((*leading, len(self), num_nodes, block_size))
        Z[..., :block_size, :, :] = np.eye(block_size)[:, None]
        if self.has_rotations:
            arms = (x[..., None, :, :] - self.centre) / self.length
            Z[..., block_size:, :, :] = arms @ self.gradients.mT
        return Z.reshape(*leading, len(self), num_nodes * block_size)

    def on(self, batch: Batch) -> Floats:
        """All motions at the fine nodes of some elements, of shape ``(element, k, dof)``."""
        if self.has_rotations:
            return self.at(batch.node_positions(self.element))
        num_nodes = batch.submesh.layout(self.element).num_nodes
        return self.at(np.broadcast_to(0.0, (len(batch), num_nodes, 3)))

    def affine(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """t and G of  Z c = t + G x.  G has a column for each axis of the mesh.

        Args:
            coefficients: c, of shape ``(k,)``.
        """
        translation, rest = np.split(coefficients, [self.element.block_size])
        G = np.tensordot(rest, self.gradients, 1) / self.length
        return translation - G @ self.centre, G[:, : self.element.node_points.shape[1]].copy()

    def combination(self, coefficients: Floats, batch: Batch) -> Floats:
        """Z c at the fine nodes of some elements. It broadcasts to ``(element, node, component)``.

        Args:
            coefficients: c, of shape ``(element, k)``.
            batch: The elements.
        """
        translations, rest = np.split(coefficients, [self.element.block_size], axis=1)
        if not rest.any():
            return translations[:, None]
        arms = (batch.node_positions(self.element) - self.centre) / self.length
        return translations[:, None] + arms @ np.tensordot(rest, self.gradients, 1).mT


def find_motions(diffusion: FormSnapshot, element: Element) -> Motions:
    """The motions without energy in a sample of the cells. Collective.

    ``Factors`` checks later that they have none in any cell, and that no cell has others.

    Args:
        diffusion: The terms of a with derivatives of both u and v.
        element: The finite element of u.
    """
    partition = diffusion.form.partition
    low, high = partition.bounding_box
    centre = np.pad((low + high) / 2, (0, 3 - partition.dim))
    gradients = np.zeros((0, element.block_size, 3))
    if element.block_size > 1 and (1, 1) in diffusion.form.orders:
        with shared_errors(partition.comm):
            samples = [_energies(diffusion, element, b[:1]) for b in partition.batches[:1]]
        found = [cells for own in partition.comm.allgather(samples) for cells in own if len(cells)]
        if found:
            gradients = _without_energy(np.concatenate(found).mean(axis=0), element)
    return Motions(element, gradients, centre, float(np.linalg.norm(high - low)))


def _energies(diffusion: FormSnapshot, element: Element, batch: Batch) -> Floats:
    """For some cells, XᵀA X of the linear fields X, over the scale of their round-off.

    The result has the shape ``(cell, field, field)``. Field (i, j) has u_i = x_j. Cells without
    stiffness, or with data that are not finite, are left out.
    """
    n = element.dim
    sample = slice(None, None, 1 + batch.submesh.num_cells // _SAMPLED_CELLS)
    A = diffusion.cell_tensors(batch, n * n, CELL_TERMS)[0, sample].reshape(-1, n, n)
    x = batch.cell_positions(element.node_points)[0, sample, :, : batch.submesh.dim]
    x -= x.mean(axis=1, keepdims=True)
    X = np.einsum("cnj,ki->cnkij", x, np.eye(element.block_size)).reshape(len(x), n, -1)
    scales = np.einsum("cii->c", A) * (x**2).sum(axis=(1, 2))
    is_usable = np.isfinite(A).all(axis=(1, 2)) & (scales != 0)
    return X[is_usable].mT @ A[is_usable] @ X[is_usable] / scales[is_usable, None, None]


def _without_energy(energies: Floats, element: Element) -> Floats:
    """A basis ``(motion, block size, 3)`` of the null space of a matrix from :func:`_energies`."""
    dim = element.node_points.shape[1]
    values, vectors = np.linalg.eigh((energies + energies.T) / 2)
    is_null = np.abs(values) <= _NO_ENERGY
    if (np.abs(values[~is_null]) < _SOME_ENERGY).any():
        raise NotSupportedError(
            "Some motions have so little energy that they cannot be told from rigid ones. Make "
            "the cells less thin, or the material less extreme."
        )
    # The rotations are known exactly, and users know them by their axes.
    rigid = _rotations(element)
    if len(rigid) and len(rigid) == np.count_nonzero(is_null):
        flat = rigid[..., :dim].reshape(len(rigid), -1)
        if (np.abs(np.diag(flat @ energies @ flat.T)) <= 2 * _NO_ENERGY).all():
            return rigid
    basis = vectors[:, is_null].T.reshape(-1, element.block_size, dim)
    return np.pad(basis, ((0, 0), (0, 0), (0, 3 - dim)))


def _rotations(element: Element) -> Floats:
    """The gradients of the rotations about the axes, if u has a component for each axis."""
    dim = element.node_points.shape[1]
    if element.block_size != dim:
        return np.zeros((0, element.block_size, 3))
    about_axes = np.zeros((3, 3, 3))
    for axis, first, second in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        about_axes[axis, second, first] = 1
        about_axes[axis, first, second] = -1
    return about_axes if dim == 3 else about_axes[2:, :2]
