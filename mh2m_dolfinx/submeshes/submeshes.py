"""The user's view of the coarse elements."""

import operator
from typing import Any

from mpi4py import MPI

import dolfinx.mesh

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.meshes.dolfinx_meshes import build_mesh
from mh2m_dolfinx.submeshes.partition import Partition
from mh2m_dolfinx.support.attributes import FixedAttributes
from mh2m_dolfinx.support.parallel.collective import require


class Submeshes(FixedAttributes):
    """This rank's coarse elements, each with its own fine mesh.

    Made by :func:`subdivide`, :func:`remesh` or :func:`agglomerate`. ``len(submeshes)`` counts
    the elements of this rank, and ``submeshes[i]`` builds the DOLFINx mesh of one.

    Args:
        partition: The solver's own description of the elements. Users call one of the three
            functions above instead of this constructor.

    Example:
        >>> from mpi4py import MPI
        >>> from dolfinx import mesh
        >>> from mh2m_dolfinx import subdivide
        >>> coarse = mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
        >>> submeshes = subdivide(coarse, 4)
        >>> len(submeshes), submeshes.mesh is coarse
        (8, True)
        >>> submeshes.fine_mesh.topology.index_map(2).size_global
        128
    """

    _fixed_names = "mesh fine_mesh coarse fine n size labels"
    _how_to_change = "Call subdivide(), remesh() or agglomerate() again."

    def __init__(self, partition: Partition):
        self._partition = partition

    @property
    def mesh(self) -> dolfinx.mesh.Mesh:
        """The mesh on which the forms are written."""
        return self._partition.mesh

    @property
    def fine_mesh(self) -> dolfinx.mesh.Mesh:
        """All fine cells as one conforming mesh. After :func:`subdivide` it is built on first use.

        Collective.
        """
        return self._partition.fine_mesh

    def fine_tags(self, tags: dolfinx.mesh.MeshTags) -> dolfinx.mesh.MeshTags:
        """Carry tags over to ``fine_mesh``. Collective.

        Args:
            tags: Tags of the cells or the facets of ``mesh``.

        Returns:
            Tags that give each fine cell or facet the value of the one that it lies in.
        """
        topology = self.mesh.topology
        is_own = isinstance(tags, dolfinx.mesh.MeshTags) and tags.topology is topology._cpp_object
        require(
            self._partition.comm,
            is_own and tags.dim >= topology.dim - 1,
            "fine_tags takes tags of the cells or of the facets of submeshes.mesh.",
        )
        return self._partition.fine_tags(tags)

    def __len__(self) -> int:
        return self._partition.size

    def __getitem__(self, index: int) -> dolfinx.mesh.Mesh:
        """A new mesh on ``MPI.COMM_SELF``. MPI allows only a few hundred to be alive at once."""
        batch = self._partition.element(range(len(self))[operator.index(index)])
        submesh = batch.submesh
        x = batch.vertices()[0, :, : submesh.dim]
        return build_mesh(MPI.COMM_SELF, submesh.cell_type, submesh.cells, x)


def partition_of(submeshes: Any) -> Partition:
    """The solver's view of the user's coarse elements.

    Args:
        submeshes: What the user passed as ``submeshes``. Its type is checked here.
    """
    if not isinstance(submeshes, Submeshes):
        raise InputError("submeshes must come from subdivide(), remesh() or agglomerate().")
    return submeshes._partition
