"""The DOLFINx meshes, the spaces and the gauges of the results, which all solutions share.

A mesh takes several MPI communicators, and under ``mpirun`` so does a new ``fem.Function``. MPICH
has only 2,048, but a copy of a function takes none.
"""

import hashlib
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem, mesh

from mh2m_dolfinx.meshes.dolfinx_meshes import build_mesh
from mh2m_dolfinx.meshes.reference_cells import lagrange
from mh2m_dolfinx.results.gauge import Gauge
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.submeshes.agglomerated.node_dofs import NodeDofs
from mh2m_dolfinx.submeshes.partition import Partition
from mh2m_dolfinx.support.arrays import Ints, flatten
from mh2m_dolfinx.support.memo import Memo, Same
from mh2m_dolfinx.support.parallel.collective import require_indices

BROKEN = "broken_fine_mesh"
_GAUGES_REMEMBERED = 16


class ResultSpaces:
    """Builds each mesh and space on first use. All methods are collective.

    Args:
        partition: The coarse elements, whose submeshes make up the meshes.
    """

    def __init__(self, partition: Partition):
        self._partition = partition
        self._zeros: Memo[fem.Function] = Memo()
        self._fine_spaces: Memo[fem.FunctionSpace] = Memo()
        self._node_dofs: Memo[NodeDofs] = Memo(1)
        self._gauges: Memo[list[Gauge]] = Memo(_GAUGES_REMEMBERED)

    @cached_property
    def broken_mesh(self) -> mesh.Mesh:
        """All submeshes side by side, batch after batch, with no vertex shared."""
        partition = self._partition
        corners = sum(len(batch) * batch.submesh.cells.size for batch in partition.batches)
        require_indices(partition.comm, corners, "The vertices of one rank's fine cells")
        cells = []
        x = []
        start = 0
        for batch in partition.batches:
            submesh = batch.submesh
            firsts = start + np.arange(len(batch), dtype=np.int32) * submesh.num_vertices
            cells.append(firsts[:, None, None] + submesh.cells)
            x.append(batch.vertices()[..., : partition.dim])
            start += len(batch) * submesh.num_vertices
        table = flatten(cells, np.int32).reshape(-1, lagrange(partition.cell_type, 1).dim)
        points = flatten(x, np.float64).reshape(-1, partition.dim)
        domain = build_mesh(partition.comm, partition.cell_type, table, points)
        domain.name = BROKEN
        return domain

    def new_function(self, key: Hashable, space: Callable[[], fem.FunctionSpace]) -> fem.Function:
        """A zero function. Its space is built only the first time that this key is used."""
        return self._zeros.get(key, lambda: fem.Function(space())).copy()

    def on_fine_mesh(self, element: Any) -> fem.FunctionSpace:
        """A space on the conforming fine mesh.

        Args:
            element: An element, as ``fem.functionspace`` takes it.
        """
        fine = self._partition.fine_mesh
        return self._fine_spaces.get(element, lambda: fem.functionspace(fine, element))

    def like(self, V: fem.FunctionSpace) -> fem.FunctionSpace:
        """The forms' space V itself if it lies on the fine mesh, and else its element there."""
        is_fine = self._partition.fine_mesh is self._partition.mesh
        return V if is_fine else self.on_fine_mesh(V.ufl_element())

    def node_dofs(self, V: fem.FunctionSpace) -> NodeDofs:
        """The map from the submeshes' nodes to the dofs of V. The latest is remembered.

        V must have the forms' element, on the mesh that was given to ``agglomerate``.
        """
        return self._node_dofs.get(Same(V._cpp_object), lambda: NodeDofs(self._partition, V))

    def gauges(self, skeleton: Skeleton, facets: Ints) -> list[Gauge]:
        """For each component, the gauge for its flow through some facets. The latest are kept.

        Args:
            skeleton: The skeleton of the solution.
            facets: This rank's chosen facets of the forms' mesh.
        """
        # A rank with none of the facets cannot tell one set from another, so all ranks name it.
        names = self._partition.comm.allgather(hashlib.sha256(facets.tobytes()).digest())
        components = range(skeleton.block_size)
        return self._gauges.get(
            (skeleton, *names), lambda: [Gauge(skeleton, facets, i) for i in components]
        )

    def on_broken_mesh(self, element: Any) -> fem.Function:
        """A new zero function on the broken mesh.

        Args:
            element: An element, as ``fem.functionspace`` takes it.
        """
        return self.new_function(element, lambda: fem.functionspace(self.broken_mesh, element))
