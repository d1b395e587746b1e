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
    """Every array has one row for each coarse element.

    Attributes:
        number: The position of the whole batch in ``Partition.batches``.
        rows: The rows of the whole batch that this part of it holds.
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
        """Consecutive parts of at most ``size`` elements, each with its rows in this one."""
        parts = [slice(start, start + size) for start in range(0, len(self), size)]
        return [(part, self[part]) for part in parts]

    def vertices(self, which: Any = slice(None)) -> Floats:
        """The coordinates of the fine vertices, of shape ``(element, vertex, 3)``."""
        return self.submesh.place_vertices(self.anchor_x, which)

    def boundary_corners(self) -> Floats:
        """The vertices of the boundary facets, shaped ``(element, facet, vertex, 3)``."""
        corners = self.submesh.boundary_vertices
        return self.vertices(corners.ravel()).reshape(len(self), *corners.shape, 3)

    def keys(self, sites: Sites) -> Keys:
        """Names for the sites, equal in all coarse elements that share the point."""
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
        """The coordinates of the sites."""
        anchors, weights = self.submesh.combinations(sites)
        corners = np.take(self.anchor_x, anchors, axis=1)
        if weights.shape[-1] == 1:
            return corners[..., 0, :]
        return (weights[..., None, :] @ corners)[..., 0, :]

    def cell_positions(self, points: Floats) -> Floats:
        """The same reference points in every fine cell, shaped ``(element, cell, point, 3)``."""
        weights = vertex_weights(self.submesh.cell_type, points)
        corners = np.take(self.vertices(), self.submesh.cells, axis=1)
        return np.tensordot(corners, weights, (2, 1)).swapaxes(2, 3)

    def node_positions(self, element: Element) -> Floats:
        """The coordinates of the fine nodes."""
        if element.has_vertex_nodes:
            return self.vertices()
        layout = self.submesh.layout(element)
        return self.cell_positions(element.node_points)[:, layout.sites.cells, layout.sites.dofs]

    def boundary_bits(self, parent_bits: Ints) -> Bools:
        """Which boundary facets lie on the parent facets whose bits are set."""
        cells = self.submesh.parent_of(self.submesh.boundary[0])
        return (parent_bits[:, cells] >> self.submesh.parent_facets & 1).astype(bool)

    def cell_bits(self, on_boundary: Bools) -> Ints:
        """For each fine cell, a bit for each of its facets among the chosen boundary facets."""
        cells, facets = self.submesh.boundary
        bits = np.zeros((len(self), self.submesh.num_cells), np.uint8)
        for facet in range(len(facets_of(self.submesh.cell_type).vertices)):
            chosen = facets == facet
            bits[:, cells[chosen]] |= on_boundary[:, chosen].astype(np.uint8) << facet
        return bits

    def describe(self, row: int = 0) -> str:
        """Words that let a user find one of the elements."""
        return (
            f"the coarse element near {format_point(self.anchor_x[row].mean(0), self.submesh.dim)}"
        )
