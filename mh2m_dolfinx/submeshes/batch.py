"""Coarse elements that share a reference submesh."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mh2m_dolfinx.elements.element import Element
from mh2m_dolfinx.errors import format_point
from mh2m_dolfinx.meshes.reference_cells import (
    facets_of,
    vertex_weights,
)
from mh2m_dolfinx.submeshes.layout import Sites
from mh2m_dolfinx.submeshes.reference_submesh import ReferenceSubmesh
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints, Keys, point_keys, scramble, weight_keys

_WHOLE = weight_keys(np.ones(1))


@dataclass(frozen=True)
class Batch:
    """Coarse elements with one fine topology. Every array has a row for each element.

    A *parent* is a cell of the user's mesh: a coarse cell, or with ``agglomerate`` a fine one.

    Attributes:
        number: The position of the whole batch in ``Partition.batches``.
        rows: The rows of the whole batch that this one holds, if it is a slice.
        parents: The global indices of the parents: one, or one for each fine cell.
        anchors: The global indices of the parents' vertices.
        anchor_x: Their coordinates, always three.
        exterior: Which of the submesh's boundary facets lie on the domain's boundary.
    """

    submesh: ReferenceSubmesh
    number: int
    rows: Ints
    parents: Ints
    anchors: Ints
    anchor_x: Floats
    exterior: Bools

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> "Batch":
        arrays = (self.rows, self.parents, self.anchors, self.anchor_x, self.exterior)
        return Batch(self.submesh, self.number, *(array[index] for array in arrays))

    def split(self, size: int) -> list[tuple[slice, "Batch"]]:
        """Cut the batch into consecutive slices, each with its rows in this one.

        Args:
            size: The most elements in a slice.
        """
        parts = [slice(start, start + size) for start in range(0, len(self), size)]
        return [(part, self[part]) for part in parts]

    def vertices(self, which: Any = slice(None)) -> Floats:
        """The coordinates of the fine vertices, of shape ``(element, vertex, 3)``.

        Args:
            which: An index into the submesh's vertices. By default, all of them.
        """
        return self.submesh.place_vertices(self.anchor_x, which)

    def boundary_corners(self) -> Floats:
        """The vertices of the boundary facets, shaped ``(element, facet, vertex, 3)``."""
        corners = self.submesh.boundary_vertices
        return self.vertices(corners.ravel()).reshape(len(self), *corners.shape, 3)

    def keys(self, sites: Sites) -> Keys:
        """Keys ``(element, *sites)`` that are equal in all coarse elements that share a point.

        Args:
            sites: Points of the submesh.
        """
        anchors, weights = self.submesh.combinations(sites)
        vertices = np.take(self.anchors, anchors, axis=1)
        if weights.shape == (1,):
            return scramble(vertices[..., 0]) * _WHOLE
        return point_keys(vertices, weights)

    def facet_keys(self) -> Keys:
        """Names for the boundary facets of agglomerated elements."""
        corners = self.submesh.boundary_vertices.T
        return np.take(scramble(self.anchors), corners, axis=1).sum(axis=1, dtype=np.uint64)

    def positions(self, sites: Sites) -> Floats:
        """The coordinates of points in each element, of shape ``(element, *sites, 3)``.

        Args:
            sites: Points of the submesh.
        """
        anchors, weights = self.submesh.combinations(sites)
        corners = np.take(self.anchor_x, anchors, axis=1)
        if weights.shape[-1] == 1:
            return corners[..., 0, :]
        return (weights[..., None, :] @ corners)[..., 0, :]

    def cell_positions(self, points: Floats) -> Floats:
        """The coordinates of points in every fine cell, shaped ``(element, cell, point, 3)``.

        Args:
            points: Reference coordinates, of shape ``(point, dim)``.
        """
        weights = vertex_weights(self.submesh.cell_type, points)
        corners = np.take(self.vertices(), self.submesh.cells, axis=1)
        return np.tensordot(corners, weights, (2, 1)).swapaxes(2, 3)

    def node_positions(self, element: Element) -> Floats:
        """The coordinates of the fine nodes, of shape ``(element, node, 3)``.

        Args:
            element: The finite element of the fine cells.
        """
        if element.has_vertex_nodes:
            return self.vertices()
        layout = self.submesh.layout(element)
        return self.cell_positions(element.node_points)[:, layout.sites.cells, layout.sites.dofs]

    def boundary_bits(self, parent_bits: Ints) -> Bools:
        """Which boundary facets lie on chosen facets of the parents: ``(element, facet)``.

        Args:
            parent_bits: Of shape ``(element, parent)``. Bit i is set if the parent's facet i is
                chosen.
        """
        cells = self.submesh.parent_of(self.submesh.boundary[0])
        return (parent_bits[:, cells] >> self.submesh.parent_facets & 1).astype(bool)

    def cell_bits(self, on_boundary: Bools) -> Ints:
        """Bytes ``(element, cell)``, whose bit i tells whether a fine cell's facet i is chosen.

        Args:
            on_boundary: Which boundary facets are chosen, of shape ``(element, facet)``.
        """
        cells, facets = self.submesh.boundary
        bits = np.zeros((len(self), self.submesh.num_cells), np.uint8)
        for facet in range(len(facets_of(self.submesh.cell_type).vertices)):
            chosen = facets == facet
            bits[:, cells[chosen]] |= on_boundary[:, chosen].astype(np.uint8) << facet
        return bits

    def describe(self, row: int = 0) -> str:
        """Words that let a user find one of the elements.

        Args:
            row: The element's row in this batch.
        """
        return (
            f"the coarse element near {format_point(self.anchor_x[row].mean(0), self.submesh.dim)}"
        )
