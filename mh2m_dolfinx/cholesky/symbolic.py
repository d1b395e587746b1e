"""The symbolic factorisation that like elements share."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from mh2m_dolfinx.cholesky.graph import NodeGraph
from mh2m_dolfinx.cholesky.ordering import banded_order, candidate_orders
from mh2m_dolfinx.errors import NotSupportedError
from mh2m_dolfinx.support.arrays import Ints, inverse_permutation, unrolled
from mh2m_dolfinx.support.native.bindings import (
    Struct,
    library,
    library_for,
    pattern_struct,
    sparse_struct,
)
from mh2m_dolfinx.support.system.memory import require_memory

# Wider panels would store more zeros above their diagonal, and fall out of the first cache.
_MAX_WIDTH = 24
# A band has more entries than a sparse factor, but needs no search and few branches. That wins for
# an element that shares its pattern with few others, up to this many entries in a column.
_MOST_BAND_HEIGHT = 64


class SymbolicFactor:
    """The pattern of the partial Cholesky factor of TᵀKT, in *panels* of like columns.

    Column j of the factor has the rows of that column of the matrix, and those of its children in
    the elimination tree. See Liu, "The role of elimination trees in sparse factorization", SIAM J.
    Matrix Anal. Appl. 11 (1990). ``symbolic.c`` forms these unions.

    Args:
        graph: The pattern of K.
        basis: T as a ``Sparse``, of shape ``(node, unknown)``, in the order of elimination.
        transposed: Tᵀ, in the same form.
        size: The number of unknowns. Later columns of T are left out.
        num_eliminated: How many of the first are eliminated. The rest form a dense block.
        is_band: Store a band in place of the exact pattern. T must be a permutation.

    Attributes:
        struct: The ``SymbolicFactor`` of ``native.h``.
        factor_size: How many floats one element's factor takes.
    """

    def __init__(
        self,
        graph: NodeGraph,
        basis: Struct,
        transposed: Struct,
        size: int,
        num_eliminated: int,
        is_band: bool = False,
    ):
        self.graph = graph
        self.num_eliminated = num_eliminated
        first_column, first_row, first_value, first_update = np.zeros((4, size + 1), np.int64)
        fields = {
            "graph": graph.struct,
            "basis": basis,
            "basis_transposed": transposed,
            "size": size,
            "num_eliminated": num_eliminated,
            "is_band": is_band,
            "first_column": first_column,
            "first_row": first_row,
            "first_value": first_value,
            "first_update": first_update,
        }
        unknown = {"num_factored": 0, "num_supernodes": 0, "rows": None, "updates": None}
        self.struct = Struct("SymbolicFactor", fields | unknown)
        rows = np.empty(0, np.int32)
        num_panels = 0
        while size and not num_panels:
            rows = np.empty(max(32 * size, 4 * len(rows)), np.int32)
            self.struct.set(rows=rows)
            room = {"symbolic": self.struct, "capacity": len(rows)}
            if is_band:
                num_panels = library().find_band(**room)
            else:
                num_panels = library().find_panels(max_width=_MAX_WIDTH, **room)
        num_factored = int(first_column[:num_panels].searchsorted(num_eliminated))
        self.factor_size = int(first_value[num_factored])
        require_room(int(first_value[num_panels]), graph.num_nodes)

        rows = rows[: first_row[num_panels]].copy()
        updates = np.empty((len(rows), 3), np.int32)
        self.struct.set(
            num_factored=num_factored, num_supernodes=num_panels, rows=rows, updates=updates
        )
        self.struct.set(updates=updates[: library().list_updates(symbolic=self.struct)].copy())


def factor_with_basis(
    graph: NodeGraph, T: sparse.csr_array, kept: int, num_elements: int
) -> SymbolicFactor:
    """The partial factor of TᵀKT, in the candidate order that gives the fewest entries.

    Args:
        graph: The pattern of K.
        T: The basis, of shape ``(node, unknown)``.
        kept: How many unknowns, at the end, are not eliminated.
        num_elements: How many elements share the pattern.
    """
    size = T.shape[1]
    n = size - kept
    require_room(kept**2, graph.num_nodes)
    K = sparse.csr_array((np.ones(len(graph.neighbours)), graph.neighbours, graph.starts))
    eliminated = abs(T[:, :n])
    pattern = (eliminated.T @ K @ eliminated).tocsr()
    factors = []
    for order in candidate_orders(pattern.indptr, pattern.indices, np.zeros(n, bool), num_elements):
        ordered = T[:, np.concatenate([order, np.arange(n, size)])].tocsr()
        basis = (sparse_struct(ordered), sparse_struct(ordered.T.tocsr()))
        factors.append(SymbolicFactor(graph, *basis, size, n))
    return min(factors, key=lambda factor: factor.factor_size)


def factor_of_interior(
    graph: NodeGraph,
    of_nodes: NodeGraph,
    interface: Ints,
    num_elements: int,
    other_orders: Callable[[], list[Ints]],
) -> tuple[SymbolicFactor, Ints]:
    """The factor of K on the interior dofs. Those of one node stay side by side.

    Args:
        graph: The pattern of K.
        of_nodes: The same with one dof at each node, for which the orders are found.
        interface: The dofs that are not eliminated.
        num_elements: How many elements share the pattern.
        other_orders: Gives orders to try besides those that the pattern suggests.

    Returns:
        The factor; and the interior dofs in its order, followed by the interface dofs.
    """
    starts = np.arange(graph.num_nodes + 1, dtype=np.int32)

    def in_order(order: Ints, is_band: bool = False) -> tuple[SymbolicFactor, Ints]:
        order = unrolled(order, graph.block_size)
        nodes = np.concatenate([order, interface], dtype=np.int32)
        basis = pattern_struct(starts, inverse_permutation(nodes))
        transposed = pattern_struct(starts, nodes)
        return SymbolicFactor(graph, basis, transposed, len(order), len(order), is_band), nodes

    pattern = (of_nodes.starts, of_nodes.neighbours, of_nodes.is_interface)
    size = graph.num_nodes - len(interface)
    if library_for(num_elements).lanes == 1 and size <= _MOST_BAND_HEIGHT**2:
        band, nodes = in_order(banded_order(*pattern), is_band=True)
        if band.factor_size <= _MOST_BAND_HEIGHT * size:
            return band, nodes
    factors = map(in_order, candidate_orders(*pattern, num_elements) + other_orders())
    return min(factors, key=lambda pair: pair[0].factor_size)


def require_room(entries: int, num_nodes: int) -> None:
    """Refuse an element whose factor is too large."""
    what = f"One coarse element with {num_nodes:,} nodes"
    advice = "Use smaller coarse elements."
    require_memory(24 * entries, what, advice)
    if entries >= 2**31:
        raise NotSupportedError(f"{what} has a factor with more than 2^31 entries. {advice}")
