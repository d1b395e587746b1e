"""What a solution does in each fine cell of a lattice."""

import functools

import numpy as np

from mh2m_dolfinx.elements.element import Element
from mh2m_dolfinx.media.material import Material
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.nodal_field import NodalField
from mh2m_dolfinx.submeshes.voxels.partition import VoxelPartition
from mh2m_dolfinx.support.arrays import Floats, by_node


class Cells:
    """The fine cells of some like elements. Their 2^dim Gauss points integrate energies exactly.

    Args:
        partition: The coarse elements.
        material: That of the whole grid.
        batch: The chosen elements.
        first: The number of this rank's cells before theirs.

    Attributes:
        places: Where they lie among this rank's cells.
        voxels: The flat index of the voxel of each.
        slices: For each axis, the slice of each.
        widths: Of shape ``(cell, dim)``.
        constants: The rows of :attr:`Material.table`.
    """

    def __init__(self, partition: VoxelPartition, material: Material, batch: Batch, first: int):
        self.batch = batch
        self.places = slice(first, first + batch.parents.size)
        self.voxels = batch.parents.ravel()
        self.slices = [own.ravel() for own in partition.slices(batch)]
        pairs = zip(partition.lattice.axes, self.slices, strict=True)
        self.widths = np.column_stack([axis.widths[own] for axis, own in pairs])
        self.volumes = self.widths.prod(axis=1)
        self.constants = material.at(self.voxels)

    def dofs(self, u: NodalField) -> Floats:
        """Those of a solution, of shape ``(cell, dof)``."""
        return u.by_cell(self.batch).reshape(len(self.voxels), -1)

    def means(self, element: Element, dofs: Floats) -> Floats:
        """The mean of a function, of shape ``(cell, component)``."""
        weights = _at_gauss_points(element)[0].mean(axis=0)
        return weights @ by_node(dofs, element.block_size)

    def gradients(self, element: Element, dofs: Floats) -> Floats:
        """Those of a function, of shape ``(cell, component, axis, point)``."""
        values = by_node(dofs, element.block_size).swapaxes(1, 2)
        # An offset would cost digits.
        differences = (values - values[..., :1]).reshape(-1, element.num_nodes)
        slopes = _at_gauss_points(element)[1:]
        found = differences @ slopes.reshape(-1, element.num_nodes).T
        return found.reshape(*values.shape[:2], *slopes.shape[:2]) / self.widths[:, None, :, None]

    def energies(self, gradients: Floats) -> Floats:
        """∫ K g · g in each cell of a conductor, for some g that are laid out as gradients."""
        by_axis = np.einsum("ciap,ciap->ca", gradients, gradients) / gradients.shape[-1]
        return self.volumes * (self.constants * by_axis).sum(axis=1)

    def variations(self, gradients: Floats) -> list[Floats]:
        """For each axis, the energy of a gradient less its mean along that axis."""
        dim = self.widths.shape[1]
        on_grid = gradients.reshape(*gradients.shape[:3], *(2,) * dim)
        halves = (np.diff(on_grid, axis=3 + axis) / 2 for axis in range(dim))
        return [self.energies(own.reshape(*gradients.shape[:3], -1)) for own in halves]

    def von_mises(self, gradients: Floats) -> Floats:
        """That of the mean stress in each cell of a solid: 2 μ sqrt(3/2 |dev ε|²)."""
        G = gradients.mean(axis=-1)
        strain = (G + G.mT) / 2
        deviator = (strain**2).sum(axis=(1, 2)) - np.einsum("cii->c", strain) ** 2 / 3
        return 2 * self.constants[:, 1] * np.sqrt(1.5 * np.maximum(deviator, 0))


@functools.cache
def _at_gauss_points(element: Element) -> Floats:
    """The basis and its derivatives, ``(1 + dim, point, node)``. The points are in C order."""
    dim = element.node_points.shape[1]
    points = 0.5 + (np.indices((2,) * dim).reshape(dim, -1).T - 0.5) / np.sqrt(3)
    return np.asarray(element.basix_element.tabulate(1, np.ascontiguousarray(points)))[..., 0]
