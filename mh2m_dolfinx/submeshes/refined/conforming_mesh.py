"""The fine cells of ``subdivide`` as one DOLFINx mesh."""

import basix
import basix.ufl
import numpy as np
from dolfinx import mesh

from mh2m_dolfinx.elements.kinds import lagrange_element
from mh2m_dolfinx.meshes.dolfinx_meshes import num_owned_cells
from mh2m_dolfinx.meshes.reference_cells import facets_of
from mh2m_dolfinx.submeshes.partition import Partition
from mh2m_dolfinx.support.arrays import Floats, Ints, flatten
from mh2m_dolfinx.support.parallel.exchange import Lookup
from mh2m_dolfinx.support.parallel.shared_index import SharedIndex


class ConformingMesh:
    """All fine cells as one mesh, which DOLFINx distributes and gives ghost cells. Collective."""

    def __init__(self, partition: Partition):
        comm = partition.comm
        linear = lagrange_element(partition.cell_type, 1)
        batches = partition.batches
        vertices = SharedIndex(comm, [b.keys(b.submesh.layout(linear).sites[:]) for b in batches])
        x = np.empty((vertices.size, partition.dim))
        cells = []
        for batch, numbers in zip(batches, vertices.local, strict=True):
            x[numbers] = batch.vertices()[..., : partition.dim]
            cells.append(vertices.global_indices[numbers][:, batch.submesh.cells])
        table = flatten(cells, np.int64).reshape(-1, linear.dim)
        element = basix.ufl.element("Lagrange", partition.cell_type, 1, shape=(partition.dim,))
        partitioner = mesh.create_cell_partitioner(mesh.GhostMode.shared_facet, 2)  # type: ignore
        self.mesh = mesh.create_mesh(comm, table, element, x[: vertices.num_owned], partitioner)
        self._lookup = Lookup(comm, len(table), np.array(self.mesh.topology.original_cell_index))

    def by_cell(self, values: list[Floats], width: int) -> Floats:
        """Move data to this mesh, with a row for each owned cell and then each ghost.

        Args:
            values: By batch, of shape ``(element, cell, width)``.
            width: The numbers in each cell.
        """
        return self._lookup.fetch(flatten(values, np.float64).reshape(-1, width))

    def tags(self, partition: Partition, coarse: mesh.MeshTags) -> mesh.MeshTags:
        """Give each fine cell or facet the tag of the coarse one that it lies in.

        Args:
            partition: The partition that this mesh was built from.
            coarse: Tags of the cells or the facets of the coarse mesh.
        """
        # The place of each coarse entity's tag, or -1. Doubles would not hold all tags.
        values = np.unique(np.concatenate(partition.comm.allgather(np.unique(coarse.values))))
        entities = _entities_of_cells(partition.mesh, coarse.dim)[: num_owned_cells(partition.mesh)]
        index_map = partition.mesh.topology.index_map(coarse.dim)
        known = np.full(index_map.size_local + index_map.num_ghosts, -1.0)
        known[coarse.indices] = np.searchsorted(values, coarse.values)
        by_batch = []
        for batch, of_parent in zip(
            partition.batches, partition.from_parents(known[entities]), strict=True
        ):
            submesh = batch.submesh
            by_batch.append(np.full((len(batch), submesh.num_cells, entities.shape[1]), -1.0))
            if coarse.dim == partition.dim:
                by_batch[-1][:] = of_parent
            else:
                by_batch[-1][:, *submesh.boundary] = of_parent[:, 0, submesh.parent_facets]
        places = self.by_cell(by_batch, entities.shape[1]).astype(np.int64)
        is_tagged = places >= 0
        fine = _entities_of_cells(self.mesh, coarse.dim)[is_tagged]
        tagged, first = np.unique(fine, return_index=True)
        tags = mesh.meshtags(self.mesh, coarse.dim, tagged, values[places[is_tagged][first]])
        tags.name = coarse.name
        return tags


def _entities_of_cells(domain: mesh.Mesh, dim: int) -> Ints:
    """Each local cell itself, or its facets."""
    topology = domain.topology
    topology.create_entities(dim)
    topology.create_connectivity(topology.dim, dim)
    topology.create_connectivity(dim, topology.dim)
    width = 1 if dim == topology.dim else len(facets_of(domain.basix_cell()).vertices)
    return topology.connectivity(topology.dim, dim).array.reshape(-1, width)
