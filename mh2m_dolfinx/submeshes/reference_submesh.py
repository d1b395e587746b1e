"""The fine topology that like coarse elements share."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix
import numpy as np
from basix import CellType
from basix.finite_element import FiniteElement
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mh2m_dolfinx.submeshes.reference_cells import (
    facets_of,
    midpoint,
    number_nodes,
    on_facets,
    vertex_weights,
)
from mh2m_dolfinx.support.arrays import Floats, Ints, scramble


@dataclass(frozen=True)
class Sites:
    """Points of a submesh. Each has a fine cell, and reference coordinates in its parent.

    The parent of a fine cell is the cell of the user's mesh that holds it: the coarse cell,
    or with ``agglomerate`` the fine cell itself.
    """

    cells: Ints
    points: Floats

    def __getitem__(self, index: Any) -> "Sites":
        return Sites(self.cells[index], self.points[index])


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
        self.dim = len(basix.topology(cell_type)) - 1
        self._nodes: dict[Any, Nodes] = {}

    def parent_of(self, cells: Ints) -> Ints:
        """The parent of each of these cells."""
        return cells

    def anchors_of(self, cells: Ints) -> Ints:
        """The vertices of each cell's parent, broadcastable to ``(*cells, vertex)``."""
        return self.cells[cells]

    def place_vertices(self, anchor_x: Floats, which: Any) -> Floats:
        """The coordinates of some vertices, for anchors of shape ``(element, anchor, 3)``."""
        return anchor_x[:, which]

    def in_parent(self, cells: Ints, points: Floats) -> Sites:
        """The sites with the given reference coordinates in the given fine cells."""
        shape = np.broadcast_shapes(cells.shape, points.shape[:-1])
        return Sites(np.broadcast_to(cells, shape), np.broadcast_to(points, (*shape, self.dim)))

    def cell_sites(self, points: Floats) -> Sites:
        """The same reference points in every fine cell, shaped ``(cell, point)``."""
        return self.in_parent(np.arange(self.num_cells)[:, None], np.asarray(points))

    @cached_property
    def _facet_pairs(self) -> tuple[Ints, Ints]:
        """Facets as ``cell * facets per cell + facet``: the lone ones, and the matched pairs."""
        hashes = scramble(np.arange(self.num_vertices))
        keys = hashes[self.cells[:, facets_of(self.cell_type).vertices]].sum(axis=-1).ravel()
        order = np.argsort(keys)
        first = np.flatnonzero(keys[order][1:] == keys[order][:-1])
        pairs = np.stack([order[first], order[first + 1]])
        return np.flatnonzero(np.bincount(pairs.ravel(), minlength=len(keys)) == 0), pairs

    @cached_property
    def boundary(self) -> tuple[Ints, Ints]:
        """For each boundary facet, its cell and its number in that cell."""
        return np.divmod(self._facet_pairs[0], len(facets_of(self.cell_type).vertices))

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
        pairs = self._facet_pairs[1] // len(facets_of(self.cell_type).vertices)
        graph = sparse.coo_array((np.ones(pairs.shape[1]), pairs), (self.num_cells,) * 2)
        return connected_components(graph, directed=False)

    def nodes(self, element: FiniteElement) -> Nodes:
        """The nodes of a continuous Lagrange element."""
        key = (element.degree, element.lagrange_variant, tuple(element.dof_ordering))
        if key not in self._nodes:
            dofmap = number_nodes(self.cell_type, self.cells, element)
            cells, dofs = np.divmod(np.unique(dofmap, return_index=True)[1], element.dim)
            sites = self.in_parent(cells, np.asarray(element.points)[dofs])
            facet_dofs = np.array(element.entity_closure_dofs[-2])[self.boundary[1]]
            on_facet = dofmap[self.boundary[0][:, None], facet_dofs]
            boundary = np.unique(on_facet)
            on_facet = np.searchsorted(boundary, on_facet)
            self._nodes[key] = Nodes(element, dofmap, sites, boundary, on_facet, facet_dofs)
        return self._nodes[key]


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
