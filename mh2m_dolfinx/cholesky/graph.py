"""The pattern of an element's matrix K."""

import numpy as np

from mh2m_dolfinx.support.arrays import Ints, unrolled
from mh2m_dolfinx.support.native.bindings import Struct, contiguous, library


class NodeGraph:
    """A graph whose nodes are the dofs of a submesh. Two that share a cell have an *edge*.

    K is stored as its diagonal, followed by an entry for each edge. The edges between interior
    nodes come first, then those to one interface dof, then those between two interface dofs.

    Args:
        cell_nodes: The nodes of each cell of the submesh.
        interface: The interface nodes.
        block_size: The dofs at each of those nodes.

    Attributes:
        ends: The nodes of each edge, of shape ``(edge, 2)``.
        starts: With ``neighbours``, the pattern of K by rows.
        struct: The ``NodeGraph`` of ``native.h``.
    """

    def __init__(self, cell_nodes: Ints, interface: Ints, block_size: int = 1):
        dofmap = unrolled(cell_nodes, block_size)
        num_cells, num_dofs = dofmap.shape
        self.num_nodes = size = int(dofmap.max()) + 1
        self.block_size = block_size
        self.is_interface = np.zeros(size, bool)
        self.is_interface[unrolled(interface, block_size)] = True
        positions = np.empty((num_cells, num_dofs * (num_dofs + 1) // 2), np.int32)
        ends = np.empty((positions.size, 2), np.int32)
        first_edge = np.empty(4, np.int64)
        library().find_edges(
            num_cells=num_cells,
            num_dofs=num_dofs,
            dofmap=contiguous(dofmap, np.int32),
            num_nodes=size,
            is_interface=self.is_interface.view(np.uint8),
            positions=positions,
            ends=ends,
            first_edge=first_edge,
        )
        _, first_mixed_edge, self.first_interface_edge, num_edges = first_edge.tolist()
        self.num_entries: int = size + num_edges
        self.ends = ends[:num_edges].copy()
        self.starts = np.zeros(size + 1, np.int32)
        self.neighbours = np.empty(size + 2 * num_edges, np.int32)
        rows = {
            "num_nodes": size,
            "num_edges": num_edges,
            "ends": self.ends,
            "starts": self.starts,
            "neighbours": self.neighbours,
            "entries": np.empty_like(self.neighbours),
        }
        library().list_neighbours(**rows)
        stretches = {
            "block_size": block_size,
            "first_mixed_edge": first_mixed_edge,
            "first_interface_edge": self.first_interface_edge,
        }
        self.struct = Struct("NodeGraph", rows | stretches | {"positions": positions})
