"""A material on the fine cells of a lattice: its coarse elements, and its bilinear form."""

from collections.abc import Iterator, Sequence

from mpi4py import MPI

import ufl
from dolfinx import fem

from mh2m_dolfinx.elements.conservative import conservative_element
from mh2m_dolfinx.forms.data.fine_field import field_with_dofs
from mh2m_dolfinx.media.material import Material
from mh2m_dolfinx.properties.cells import Cells
from mh2m_dolfinx.submeshes.submeshes import partition_of
from mh2m_dolfinx.submeshes.voxels.lattice import Lattice
from mh2m_dolfinx.submeshes.voxels.partition import VoxelPartition
from mh2m_dolfinx.submeshes.voxels.voxel_submeshes import even_box, voxel_submeshes
from mh2m_dolfinx.support.arrays import Floats

# The fine cells along the edge of a coarse element, by dimension and by whether it is a solid.
_EDGES = {(2, False): 32, (2, True): 22, (3, False): 7, (3, True): 7}
_CELLS_AT_ONCE = 2**13


class Sample:
    """This rank's share of the fine cells, with their constants. All methods are collective.

    Args:
        comm: The ranks.
        material: That of the whole grid.
        lattice: The fine cells.
        box: Their number along each axis of a coarse element. By default a rule chooses it.
        joins_holed: As for :func:`voxel_submeshes`.
        units: For each sample of the lattice, what its constants are divided by in the form.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        material: Material,
        lattice: Lattice,
        box: Sequence[int] | None = None,
        joins_holed: bool = True,
        units: Floats | None = None,
    ):
        self.material = material
        self.lattice = lattice
        box = box or even_box(lattice, _EDGES[lattice.dim, material.is_solid])
        self.submeshes = voxel_submeshes(comm, lattice, box, joins_holed)
        partition = partition_of(self.submeshes)
        assert isinstance(partition, VoxelPartition)
        self.partition = partition
        arrays = [material.at(batch.parents) for batch in partition.batches]
        for batch, values in zip(partition.batches, arrays, strict=True):
            values /= 1.0 if units is None else units[partition.samples(batch), None, None]
        width = material.table.shape[1]
        self._constants = field_with_dofs(self.submeshes, 0, (width,) * (width > 1), arrays)

    def form(self, is_conservative: bool = False) -> ufl.Form:
        """The energy, on bilinear or trilinear cells or with the conservative element."""
        box = self.partition.mesh
        shape = (self.lattice.dim,) * self.material.is_solid
        element = conservative_element(box) if is_conservative else ("Lagrange", 1, shape)
        V = fem.functionspace(box, element)
        return elasticity(V, self._constants) if shape else diffusion(V, self._constants)

    def cells(self) -> Iterator[Cells]:
        """This rank's fine cells in the order of the batches, a few at a time. Not collective."""
        first = 0
        for whole in self.partition.batches:
            for _, batch in whole.split(1 + _CELLS_AT_ONCE // whole.submesh.num_cells):
                yield Cells(self.partition, self.material, batch, first)
                first += batch.parents.size


def diffusion(V: fem.FunctionSpace, k: ufl.Coefficient) -> ufl.Form:
    """The form for one conductivity, or one for each axis. Two Gauss points an axis are exact."""
    gradient = ufl.grad(ufl.TrialFunction(V))
    flux = ufl.elem_mult(k, gradient) if k.ufl_shape else k * gradient
    return ufl.inner(flux, ufl.grad(ufl.TestFunction(V))) * ufl.dx(degree=2)


def elasticity(V: fem.FunctionSpace, lame: ufl.Coefficient) -> ufl.Form:
    """The form for the constants (λ, μ). In 2D it is plane strain."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    shear = 2 * lame[1] * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
    return (shear + lame[0] * ufl.div(u) * ufl.div(v)) * ufl.dx(degree=2)
