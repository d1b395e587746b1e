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

from mh2m_dolfinx.arrays import Floats, Ints, scramble
from mh2m_dolfinx.reference_cells import (
    facets_of,
    midpoint,
    number_nodes,
    on_facets,
    vertex_weights,
)


@dataclass(frozen=True)
class Sites:
    """Points of a template. Each has a fine cell, and reference coordinates in its parent.

    The parent of a fine cell is the cell of the user's mesh that holds it: the coarse cell,
    or with ``agglomerate`` the fine cell itself.
    """

    cells: Ints
    points: Floats

    def __getitem__(self, index: Any) -> "Sites":
        return Sites(self.cells[index], self.points[index])


@dataclass(frozen=True)
class Nodes:
    """The nodes of a Lagrange space on a template.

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


class Template:
    """Fine cells, without a place in space.

    Args:
        cells: The vertices of each cell.
        reference: The vertices in the reference cell of the one parent; ``None`` if each
            cell is its own parent.
    """

    def __init__(self, cell_type: CellType, cells: Ints, reference: Floats | None = None):
        self.cell_type = cell_type
        self.cells = np.ascontiguousarray(cells, np.int32)
        self.reference = reference
        self.num_cells = len(cells)
        self.num_vertices = int(cells.max()) + 1
        self.dim = len(basix.topology(cell_type)) - 1
        self._nodes: dict[Any, Nodes] = {}

    @cached_property
    def weights(self) -> Floats | None:
        """Each vertex as a combination of the vertices of the one parent."""
        if self.reference is None:
            return None
        return np.ascontiguousarray(vertex_weights(self.cell_type, self.reference))

    def in_parent(self, cells: Ints, points: Floats) -> Sites:
        """The sites with the given reference coordinates in the given fine cells."""
        shape = np.broadcast_shapes(cells.shape, points.shape[:-1])
        if self.reference is not None:
            weights = vertex_weights(self.cell_type, points)[..., None, :]
            points = (weights @ self.reference[self.cells[cells]])[..., 0, :]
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
