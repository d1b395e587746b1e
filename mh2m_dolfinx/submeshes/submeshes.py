"""The user's view of the coarse elements."""

import operator

from mpi4py import MPI

from dolfinx import mesh

from mh2m_dolfinx.submeshes.meshes import build_mesh
from mh2m_dolfinx.submeshes.partition import Partition


class Submeshes:
    """This rank's coarse elements, each with its own fine mesh.

    Made by :func:`subdivide`, :func:`remesh` or :func:`agglomerate`. ``len(submeshes)`` counts
    the elements of this rank, and ``submeshes[i]`` builds the DOLFINx mesh of one.

    Attributes:
        mesh: The mesh on which the forms are written.
    """

    def __init__(self, partition: Partition):
        self.mesh = partition.mesh
        self._partition = partition

    def __len__(self) -> int:
        return self._partition.size

    def __getitem__(self, index: int) -> mesh.Mesh:
        """A new mesh on ``MPI.COMM_SELF``. MPI allows only a few hundred to be alive at once."""
        batch = self._partition.element(range(len(self))[operator.index(index)])
        submesh = batch.submesh
        x = batch.vertices()[0, :, : submesh.dim]
        return build_mesh(MPI.COMM_SELF, submesh.cell_type, submesh.cells, x)
