"""Points of a submesh, and the layout of a space's dofs on it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mh2m_dolfinx.elements.element import Element
from mh2m_dolfinx.support.arrays import Floats, Ints, unrolled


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
        arrays = (None if array is None else array[index] for array in vars(self).values())
        return Sites(*arrays)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Nodes:
    """All nodes of a submesh, in a few bytes each. Indexing them gives their :class:`Sites`.

    Attributes:
        cells: One of the cells of each node.
        dofs: Its number in that cell.
        points: Its coordinates in the parent; ``None`` if each cell is its own parent.
    """

    element: Element
    cells: Ints
    dofs: Ints
    points: Floats | None

    def __getitem__(self, index: Any) -> Sites:
        cells, dofs = self.cells[index], self.dofs[index]
        if self.points is not None:
            return Sites(cells, self.points[index], None, dofs)
        anchors = np.arange(len(self.cells))[index] if self.element.has_vertex_nodes else None
        return Sites(cells, np.take(self.element.node_points, dofs, axis=0), anchors, dofs)


@dataclass(frozen=True, eq=False)
class DofLayout:
    """The dofs of a space on a submesh. As in DOLFINx, node n has the dofs from n × block size on.

    Attributes:
        cell_nodes: The nodes of each cell.
        facets: For each boundary facet, its cell and its number in that cell.
        in_parent: :meth:`ReferenceSubmesh.in_parent`; ``None`` if each cell is its own parent.
    """

    element: Element
    cell_nodes: Ints
    num_nodes: int
    facets: tuple[Ints, Ints]
    in_parent: Callable[[Ints, Floats], Sites] | None

    @cached_property
    def sites(self) -> Nodes:
        """Where each node lies. It is found in any one of its cells."""
        width = self.element.num_nodes
        entries = np.empty(self.num_nodes, np.int32)
        flat = self.cell_nodes.ravel().astype(np.int64)
        entries[flat] = np.arange(len(flat), dtype=np.int32)
        cells = entries // width
        dofs = entries - cells * width
        points = None
        if self.in_parent is not None:
            points = self.in_parent(cells, np.take(self.element.node_points, dofs, axis=0)).points
        return Nodes(self.element, cells, dofs.astype(np.int16), points)

    def forget(self) -> None:
        """Drop the tables that are built on demand."""
        for name in ("sites", "boundary", "on_facet"):
            vars(self).pop(name, None)

    @property
    def facet_dofs(self) -> Ints:
        """For each boundary facet, its nodes as numbers within its cell."""
        return self.element.facet_nodes[self.facets[1]]

    @property
    def facet_nodes(self) -> Ints:
        """For each boundary facet, its nodes."""
        return self.cell_nodes[self.facets[0][:, None], self.facet_dofs]

    @cached_property
    def boundary(self) -> Ints:
        """The nodes on the boundary, in rising order."""
        is_boundary = np.zeros(self.num_nodes, bool)
        is_boundary[self.facet_nodes] = True
        return np.flatnonzero(is_boundary).astype(np.int32)

    @cached_property
    def on_facet(self) -> Ints:
        """For each boundary facet, its nodes as positions in ``boundary``."""
        return np.searchsorted(self.boundary, self.facet_nodes)

    @property
    def size(self) -> int:
        """The number of dofs."""
        return self.num_nodes * self.element.block_size

    @property
    def dofmap(self) -> Ints:
        """The dofs of each cell, in the order of FFCx's kernels."""
        return self.dofs_at(self.cell_nodes)

    def dofs_at(self, nodes: Ints) -> Ints:
        """The dofs of some nodes. The last axis grows by the block size.

        Args:
            nodes: Node numbers, of shape ``(..., node)``.
        """
        return unrolled(nodes, self.element.block_size)
