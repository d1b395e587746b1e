"""Coarse elements that are the cells of the user's mesh, as in ``subdivide`` and ``remesh``."""

from dataclasses import dataclass, replace
from typing import Any

import basix
import numpy as np
from basix.finite_element import FiniteElement
from dolfinx import mesh

from mh2m_dolfinx.meshes.dolfinx_meshes import cell_vertices, exterior_bits, global_vertices
from mh2m_dolfinx.meshes.reference_cells import facets_of, tabulate
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.partition import Partition, Restriction
from mh2m_dolfinx.submeshes.reference_submesh import CutCell
from mh2m_dolfinx.support.arrays import Floats, Ints, Keys, scramble
from mh2m_dolfinx.support.parallel.exchange import Exchange


class CellPartition(Partition):
    """Each element has one parent, and the user's functions are interpolated on its submesh."""

    @property
    def has_nodes_inside_facets(self) -> bool:
        """Whether the submeshes may cut the coarse facets."""
        return True

    def aligned_segments(self, most: int) -> int:
        """The most trace segments that follow the fine cells, with at least two cells in each.

        Args:
            most: An upper limit on the result. The lower limit is 1.
        """
        return 1

    def face_keys(self, batch: Batch) -> Keys:
        corners = facets_of(self.cell_type).vertices
        return scramble(batch.anchors)[:, corners].sum(axis=2, dtype=np.uint64)

    def restriction(self, element: Any) -> Restriction | None:
        if element.is_mixed or element.is_quadrature or element.map_type != basix.MapType.identity:
            return None
        if not element.basix_element.interpolation_is_identity:
            return None
        points = np.asarray(element.basix_element.points)
        bases = []
        for batch in self.batches:
            in_parent = batch.submesh.cell_sites(points).points.reshape(-1, self.dim)
            bases.append(tabulate(element.basix_element, in_parent))

        def restrict(batch: Batch, dofs: Floats) -> Floats:
            return self._basis_on(batch, element.basix_element, bases[batch.number]) @ dofs[:, 0]

        return restrict

    def _basis_on(self, batch: Batch, element: FiniteElement, on_reference: Floats) -> Floats:
        """The coarse basis at the nodes of all fine cells, given that on the reference submesh."""
        return on_reference


@dataclass(frozen=True)
class CoarseCells:
    """Cells of the user's mesh that are coarse elements. Each array has a row for each.

    Attributes:
        indices: Their global indices.
        vertices: The global indices of their vertices.
        x: The coordinates of those, of shape ``(cell, vertex, 3)``.
        exterior: A bit for each facet on the boundary.
    """

    indices: Ints
    vertices: Ints
    x: Floats
    exterior: Ints

    @staticmethod
    def owned_by(coarse: mesh.Mesh) -> "CoarseCells":
        """The cells of a mesh that this rank owns. Collective."""
        topology = coarse.topology
        nodes = cell_vertices(coarse)
        return CoarseCells(
            np.arange(*topology.index_map(topology.dim).local_range),
            global_vertices(coarse)[nodes],
            coarse.geometry.x[nodes],
            exterior_bits(coarse),
        )

    def moved(self, exchange: Exchange) -> "CoarseCells":
        """Send the cells to other ranks, and return those that arrive here. Collective.

        Args:
            exchange: Has a destination for each cell.
        """
        return CoarseCells(
            *map(exchange.send, (self.indices, self.vertices, self.x, self.exterior))
        )

    def batch(self, submesh: CutCell, number: int, which: Ints) -> Batch:
        """A batch of some of the cells, all filled with one submesh.

        Args:
            submesh: Their fine cells.
            number: The position of the batch in ``Partition.batches``.
            which: The rows of the chosen cells.
        """
        batch = Batch(
            submesh,
            number,
            rows=np.arange(len(which)),
            parents=self.indices[which, None],
            anchors=self.vertices[which],
            anchor_x=self.x[which],
            exterior=np.empty((len(which), 0), bool),
        )
        return replace(batch, exterior=batch.boundary_bits(self.exterior[which, None]))
