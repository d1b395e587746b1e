"""Points of a submesh, and the layout of a space's dofs on it."""

from dataclasses import dataclass
from typing import Any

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


@dataclass(frozen=True, eq=False)
class DofLayout:
    """The dofs of a space on a submesh. As in DOLFINx, node n has the dofs from n × block size on.

    Attributes:
        cell_nodes: The nodes of each cell.
        sites: Where each node lies.
        boundary: The nodes on the boundary, in rising order.
        on_facet: For each boundary facet, its nodes as positions in ``boundary``.
        facet_dofs: For each boundary facet, its nodes as numbers within its cell.
    """

    element: Element
    cell_nodes: Ints
    sites: Sites
    boundary: Ints
    on_facet: Ints
    facet_dofs: Ints

    @property
    def num_nodes(self) -> int:
        return len(self.sites.cells)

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
