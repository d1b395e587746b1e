"""The pattern of an element's matrix K."""

import numpy as np

from mh2m_dolfinx.submeshes.layout import DofLayout
from mh2m_dolfinx.support.arrays import Ints
from mh2m_dolfinx.support.native.bindings import Struct, contiguous, library


class NodeGraph:
    """The nodes of a submesh, with an *edge* between each two that share a cell.

    K is stored as a square block for each node, followed by one for each edge. The edges between
    interior nodes come first, then those to one interface node, then those between two.

    Args:
        layout: The nodes of each cell of the submesh, and the size of the blocks.
        interface: The interface nodes.

    Attributes:
        num_entries: The numbers in K.
        ends: The nodes of each edge, of shape ``(edge, 2)``.
        starts: With ``neighbours``, the pattern of the blocks by rows.
        struct: The ``NodeGraph`` of ``native.h``.
    """

    def __init__(self, layout: DofLayout, interface: Ints):
        cell_nodes = contiguous(layout.cell_nodes, np.int32)
        num_cells, num_dofs = cell_nodes.shape
        self.block_size = layout.element.block_size
        self.num_nodes = layout.num_nodes
        self.is_interface = np.zeros(layout.num_nodes, bool)
        self.is_interface[interface] = True
        positions = np.empty((num_cells, num_dofs * (num_dofs + 1) // 2), np.int32)
        ends = np.empty((positions.size, 2), np.int32)
        first_edge = np.empty(4, np.int64)
        library().find_edges(
            num_cells=num_cells,
            num_dofs=num_dofs,
            dofmap=cell_nodes,
            num_nodes=layout.num_nodes,
            is_interface=self.is_interface.view(np.uint8),
            positions=positions,
            ends=ends,
            first_edge=first_edge,
        )
        _, first_mixed_edge, self.first_interface_edge, num_edges = first_edge.tolist()
        self.num_entries: int = (layout.num_nodes + num_edges) * self.block_size**2
        self.ends = ends[:num_edges].copy()
        self.starts = np.zeros(layout.num_nodes + 1, np.int32)
        self.neighbours = np.empty(layout.num_nodes + 2 * num_edges, np.int32)
        rows = {
            "num_nodes": layout.num_nodes,
            "num_edges": num_edges,
            "ends": self.ends,
            "starts": self.starts,
            "neighbours": self.neighbours,
            "entries": np.empty_like(self.neighbours),
        }
        library().list_neighbours(**rows)
        sizes = {
            "block_size": self.block_size,
            "num_dofs": layout.size,
            "num_entries": self.num_entries,
            "first_mixed_edge": first_mixed_edge,
            "first_interface_edge": self.first_interface_edge,
        }
        self.struct = Struct(
            "NodeGraph", rows | sizes | {"cell_nodes": cell_nodes, "positions": positions}
        )

    def forget_rows(self) -> None:
        """Drop the pattern by rows, which takes more room than K. Factoring lists it anew."""
        del self.starts, self.neighbours
        self.struct.set(starts=None, neighbours=None, entries=None)
