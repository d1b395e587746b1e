"""The fine topology that like coarse elements share."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from basix import CellType
from basix.finite_element import FiniteElement

from mh2m_dolfinx.meshes.adjacency import find_neighbours, find_pieces
from mh2m_dolfinx.meshes.reference_cells import (
    facets_of,
    has_vertex_nodes,
    midpoint,
    node_points,
    number_nodes,
    on_facets,
    vertex_weights,
)
from mh2m_dolfinx.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Sites:
    """Points of a submesh. Each has a fine cell, and reference coordinates in its parent.

    The parent of a fine cell is the cell of the user's mesh that holds it: the coarse cell,
    or with ``agglomerate`` the fine cell itself.

    Attributes:
        anchors: Which anchor each point is, if they are all known to be anchors.
        dofs: Which dof of its cell each point is, if they are the nodes of the forms' space.
    """

    cells: Ints
    points: Floats
    anchors: Ints | None = None
    dofs: Ints | None = None

    def __getitem__(self, index: Any) -> "Sites":
        return Sites(*(None if part is None else part[index] for part in vars(self).values()))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Nodes:
    """The nodes of a Lagrange space on a submesh.

    Attributes:
        dofmap: The nodes of each cell.
        sites: Where each node lies.
        boundary: The nodes on the boundary, in rising order.
        on_facet: For each boundary facet, its nodes as positions in ``boundary``.
        facet_dofs: For each boundary facet, its nodes as dofs of its cell.
    """

    element: FiniteElement
    dofmap: Ints
    sites: Sites
    boundary: Ints
    on_facet: Ints
    facet_dofs: Ints

    @property
    def size(self) -> int:
        return len(self.sites.cells)


class ReferenceSubmesh:
    """Fine cells without a place in space, each its own parent, as ``agglomerate`` has them.

    An element is this submesh together with the coordinates of its *anchors*, the vertices of its
    parents. Here those are all its vertices.

    Args:
        cells: The vertices of each cell.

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
        self._nodes: dict[Any, Nodes] = {}

    def parent_of(self, cells: Ints) -> Ints:
        """The parent of each of these cells."""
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
        """The sites with the given reference coordinates in the given fine cells."""
        if cells.shape == points.shape[:-1]:
            return Sites(cells, points)
        shape = np.broadcast_shapes(cells.shape, points.shape[:-1])
        return Sites(np.broadcast_to(cells, shape), np.broadcast_to(points, (*shape, self.dim)))

    def cell_sites(self, points: Floats) -> Sites:
        """The same reference points in every fine cell, shaped ``(cell, point)``."""
        return self.in_parent(np.arange(self.num_cells)[:, None], np.asarray(points))

    @cached_property
    def _neighbours(self) -> Ints:
        return find_neighbours(self.cell_type, self.cells, self.num_vertices)

    @cached_property
    def boundary(self) -> tuple[Ints, Ints]:
        """For each boundary facet, its cell and its number in that cell."""
        return np.divmod(np.flatnonzero(self._neighbours < 0), self._neighbours.shape[1])

    @cached_property
    def boundary_vertices(self) -> Ints:
        """The vertices of each boundary facet."""
        cells, facets = self.boundary
        return self.cells[cells[:, None], facets_of(self.cell_type).vertices[facets]]

    def on_boundary(self, facets: Ints, points: Floats) -> Floats:
        """Reference points of boundary facets, in the reference cell of each facet's cell."""
        kind = facets_of(self.cell_type)
        corners = kind.corners[self.boundary[1][facets]]
        return (vertex_weights(kind.cell, points)[..., None, :] @ corners)[..., 0, :]

    def boundary_sites(self, points: Floats) -> Sites:
        """The same reference points on every boundary facet, shaped ``(facet, point)``."""
        facets = np.arange(len(self.boundary[0]))[:, None]
        return self.in_parent(self.boundary[0][facets], self.on_boundary(facets, points))

    @cached_property
    def parent_facets(self) -> Ints:
        """For each boundary facet, the facet of the parent that it lies on."""
        centres = self.boundary_sites(midpoint(facets_of(self.cell_type).cell)[None])
        return on_facets(self.cell_type, centres.points[:, 0]).argmax(axis=-1)

    def pieces(self) -> tuple[int, Ints]:
        """The number of parts that are joined through facets, and the part of each cell."""
        return find_pieces(self._neighbours)

    def nodes(self, element: FiniteElement) -> Nodes:
        """The nodes of a continuous Lagrange element, or of the conservative one."""
        for known in self._nodes.values():
            if known.element is element:
                return known
        key = (
            element.family,
            element.degree,
            element.lagrange_variant,
            tuple(element.dof_ordering),
        )
        if key not in self._nodes:
            self._nodes[key] = self._find_nodes(element)
        return self._nodes[key]

    def _find_nodes(self, element: FiniteElement) -> Nodes:
        dof_points, dofs_by_facet = _layout(element)
        dofmap = number_nodes(self.cell_type, self.cells, element)
        # Nodes are found in any one of their cells.
        places = np.empty(dofmap.max() + 1, np.int32)
        places[dofmap.ravel().astype(np.int64)] = np.arange(dofmap.size, dtype=np.int32)
        cells = places // dofmap.shape[1]
        dofs = places - cells * dofmap.shape[1]
        points = self.in_parent(cells, np.take(dof_points, dofs, axis=0)).points
        are_anchors = has_vertex_nodes(element) and self.weights is None
        sites = Sites(cells, points, np.arange(len(cells)) if are_anchors else None, dofs)

        facet_dofs = dofs_by_facet[self.boundary[1]]
        on_facet = dofmap[self.boundary[0][:, None], facet_dofs]
        is_boundary = np.bincount(on_facet.ravel(), minlength=len(places)) > 0
        on_facet = (np.cumsum(is_boundary) - 1)[on_facet]
        return Nodes(element, dofmap, sites, np.flatnonzero(is_boundary), on_facet, facet_dofs)


@lru_cache(16)
def _layout(element: FiniteElement) -> tuple[Floats, Ints]:
    """The points of the dofs, and the dofs on each facet. Basix builds them anew for each call."""
    return node_points(element), np.array(element.entity_closure_dofs[-2])


class CutCell(ReferenceSubmesh):
    """Fine cells that fill the reference cell of their one parent.

    Args:
        points: The vertices, in that reference cell.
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
