"""The fine topology that like coarse elements share."""

from functools import cached_property
from typing import Any

import numpy as np
from basix import CellType

from mh2m_dolfinx.elements.element import Element
from mh2m_dolfinx.meshes.adjacency import find_neighbours, find_pieces
from mh2m_dolfinx.meshes.reference_cells import (
    facets_of,
    midpoint,
    on_facets,
    vertex_weights,
)
from mh2m_dolfinx.submeshes.layout import DofLayout, Sites
from mh2m_dolfinx.support.arrays import Floats, Ints
from mh2m_dolfinx.support.memo import Memo


class ReferenceSubmesh:
    """Fine cells without a place in space, each its own parent, as ``agglomerate`` has them.

    An element is this submesh together with the coordinates of its *anchors*, the vertices of its
    parents. Here those are all its vertices.

    Args:
        cell_type: The type of the fine cells.
        cells: The vertices of each cell, of shape ``(cell, vertex)``.

    Attributes:
        weights: Each vertex as a combination of the anchors; ``None`` if it is one itself.
    """

    weights: Floats | None = None

    def __init__(self, cell_type: CellType, cells: Ints):
        self.cell_type = cell_type
        self.cells = np.ascontiguousarray(cells, np.int32)
        self.num_cells = len(cells)
        self.num_vertices = int(cells.max()) + 1
        self.dim = facets_of(cell_type).corners.shape[-1]
        self._layouts: Memo[DofLayout] = Memo()

    def parent_of(self, cells: Ints) -> Ints:
        """The parent of each of some fine cells, as a column of ``Batch.parents``.

        Args:
            cells: Numbers of fine cells, of any shape.
        """
        return cells

    def anchors_of(self, cells: Ints) -> Ints:
        """The vertices of each cell's parent, broadcastable to ``(*cells, vertex)``."""
        return self.cells[cells]

    def combinations(self, sites: Sites) -> tuple[Ints, Floats]:
        """Each site as a combination of anchors: which, and their weights, ``(*sites, term)``."""
        if sites.anchors is not None:
            return sites.anchors[..., None], np.ones(1)
        return self.anchors_of(sites.cells), vertex_weights(self.cell_type, sites.points)

    def place_vertices(self, anchor_x: Floats, which: Any) -> Floats:
        """The coordinates of some vertices, for anchors of shape ``(element, anchor, 3)``."""
        return anchor_x[:, which]

    def in_parent(self, cells: Ints, points: Floats) -> Sites:
        """Turn points of fine cells into sites, whose coordinates are those of the parent.

        Args:
            cells: The fine cell of each point.
            points: Reference coordinates in those cells, ``(..., dim)``. They broadcast with
                ``cells``.
        """
        if cells.shape == points.shape[:-1]:
            return Sites(cells, points)
        shape = np.broadcast_shapes(cells.shape, points.shape[:-1])
        return Sites(np.broadcast_to(cells, shape), np.broadcast_to(points, (*shape, self.dim)))

    def cell_sites(self, points: Floats) -> Sites:
        """The sites of given points in every fine cell, shaped ``(cell, point)``.

        Args:
            points: Reference coordinates, of shape ``(point, dim)``.
        """
        return self.in_parent(np.arange(self.num_cells)[:, None], np.asarray(points))

    @cached_property
    def _by_neighbours(self) -> tuple[tuple[Ints, Ints], int]:
        """The boundary, and the number of pieces. The table behind them is too large to keep."""
        neighbours = find_neighbours(self.cell_type, self.cells, self.num_vertices)
        boundary = np.divmod(np.flatnonzero(neighbours < 0).astype(np.int32), neighbours.shape[1])
        return boundary, find_pieces(neighbours)[0]

    @property
    def boundary(self) -> tuple[Ints, Ints]:
        """For each boundary facet, its cell and its number in that cell."""
        return self._by_neighbours[0]

    @property
    def boundary_vertices(self) -> Ints:
        """The vertices of each boundary facet."""
        cells, facets = self.boundary
        return self.cells[cells[:, None], facets_of(self.cell_type).vertices[facets]]

    def on_boundary(self, facets: Ints, points: Floats) -> Floats:
        """Map points of boundary facets to the reference coordinates of each facet's cell.

        Args:
            facets: The boundary facet of each point.
            points: Coordinates in the reference facet, of shape ``(..., dim - 1)``.
        """
        kind = facets_of(self.cell_type)
        corners = kind.corners[self.boundary[1][facets]]
        return (vertex_weights(kind.cell, points)[..., None, :] @ corners)[..., 0, :]

    def boundary_sites(self, points: Floats) -> Sites:
        """The sites of given points on every boundary facet, shaped ``(facet, point)``.

        Args:
            points: Coordinates in the reference facet, of shape ``(point, dim - 1)``.
        """
        facets = np.arange(len(self.boundary[0]))[:, None]
        return self.in_parent(self.boundary[0][facets], self.on_boundary(facets, points))

    @cached_property
    def parent_facets(self) -> Ints:
        """For each boundary facet, the facet of the parent that it lies on."""
        centres = self.boundary_sites(midpoint(facets_of(self.cell_type).cell)[None])
        return on_facets(self.cell_type, centres.points[:, 0]).argmax(axis=-1)

    def pieces(self) -> Ints | None:
        """For each cell, its set of cells that are joined through facets; ``None`` if all are."""
        if self._by_neighbours[1] == 1:
            return None
        return find_pieces(find_neighbours(self.cell_type, self.cells, self.num_vertices))[1]

    def layout(self, element: Element) -> DofLayout:
        """The dofs of a space on this submesh. They are numbered once, and then remembered.

        Args:
            element: The finite element of the fine cells.
        """
        return self._layouts.get(element, lambda: self._find_layout(element))

    def _find_layout(self, element: Element) -> DofLayout:
        cell_nodes = element.number_nodes(self.cells)
        in_parent = None if self.weights is None else self.in_parent
        return DofLayout(element, cell_nodes, int(cell_nodes.max()) + 1, self.boundary, in_parent)


class CutCell(ReferenceSubmesh):
    """Fine cells that fill the reference cell of their one parent.

    Args:
        cell_type: The type of the parent and of the fine cells.
        cells: The vertices of each fine cell, of shape ``(cell, vertex)``.
        points: The vertices in the parent's reference cell, of shape ``(vertex, dim)``.
    """

    weights: Floats

    def __init__(self, cell_type: CellType, cells: Ints, points: Floats):
        super().__init__(cell_type, cells)
        self._points = points
        self.weights = np.ascontiguousarray(vertex_weights(cell_type, points))

    def parent_of(self, cells: Ints) -> Ints:
        return np.zeros_like(cells)

    def anchors_of(self, cells: Ints) -> Ints:
        return np.arange(self.cells.shape[1]).reshape((1,) * cells.ndim + (-1,))

    def place_vertices(self, anchor_x: Floats, which: Any) -> Floats:
        return self.weights[which] @ anchor_x

    def in_parent(self, cells: Ints, points: Floats) -> Sites:
        weights = vertex_weights(self.cell_type, points)[..., None, :]
        return super().in_parent(cells, (weights @ self._points[self.cells[cells]])[..., 0, :])
