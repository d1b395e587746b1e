"""The symbolic factorisation that like elements share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from mh2m_dolfinx.cholesky.graph import NodeGraph
from mh2m_dolfinx.cholesky.ordering import banded_order, candidate_orders
from mh2m_dolfinx.errors import NotSupportedError
from mh2m_dolfinx.support.arrays import Ints, Keys, inverse_permutation, unrolled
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
        basis: T for one component, of shape ``(node, unknown)``, in the order of elimination. A
            permutation is given as the node of each unknown.
        size: The number of unknowns of one component. Later columns of T are left out.
        num_eliminated: How many of the first are eliminated. The rest form a dense block.
        is_band: Store a band in place of the exact pattern. T must be a permutation, of a scalar.

    Attributes:
        struct: The ``SymbolicFactor`` of ``native.h``.
        num_eliminated: Those of all components.
        factor_size: How many floats one element's factor takes.
    """

    def __init__(
        self,
        graph: NodeGraph,
        basis: sparse.csr_array | Ints,
        size: int,
        num_eliminated: int,
        is_band: bool = False,
    ):
        self.graph = graph
        self.is_band = is_band
        block_size = graph.block_size
        self.num_eliminated = num_eliminated * block_size
        first_column, first_row, first_value, first_update = np.zeros((4, size + 1), np.int64)
        fields: dict[str, Any] = {
            "graph": graph.struct,
            **_basis_fields(basis, 1),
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
                num_panels = library().find_panels(
                    max_width=max(_MAX_WIDTH // block_size, 1), **room
                )
        num_factored = int(first_column[:num_panels].searchsorted(num_eliminated))
        rows = unrolled(rows[: first_row[num_panels]].copy(), block_size)
        if block_size > 1:
            # The pattern was found for the nodes. Each of its entries is a block.
            first_column *= block_size
            first_row *= block_size
            first_value *= block_size**2
            self.struct.set(size=size * block_size, num_eliminated=self.num_eliminated)
            self.struct.set(**_basis_fields(basis, block_size))
        self.factor_size = int(first_value[num_factored])
        require_room(int(first_value[num_panels]), graph.num_nodes)

        updates = np.empty((len(rows), 3), np.int32)
        self.struct.set(
            num_factored=num_factored, num_supernodes=num_panels, rows=rows, updates=updates
        )
        self.struct.set(updates=updates[: library().list_updates(symbolic=self.struct)].copy())
        by_panel = (name for name in fields if name.startswith("first_"))
        self.struct.set(**{name: fields[name][: num_panels + 1].copy() for name in by_panel})

    @property
    def symbolic(self) -> "SymbolicFactor":
        """As a ``Pattern`` of ``condensation/tile.py``, it holds itself."""
        return self


def _basis_fields(basis: sparse.csr_array | Ints, block_size: int) -> dict[str, Struct]:
    """T and Tᵀ for all components."""
    if isinstance(basis, np.ndarray):
        order = unrolled(basis, block_size)
        starts = np.arange(len(order) + 1, dtype=np.int32)
        pair = [pattern_struct(starts, columns) for columns in (inverse_permutation(order), order)]
    else:
        if block_size > 1:
            basis = sparse.kron(basis, sparse.eye_array(block_size, format="csr"), format="csr")
        pair = [sparse_struct(basis), sparse_struct(basis.T.tocsr())]
    return dict(zip(("basis", "basis_transposed"), pair, strict=True))


def factor_with_basis(
    graph: NodeGraph, T: sparse.csr_array, kept: int, num_elements: int
) -> SymbolicFactor:
    """The partial factor of TᵀKT, in the candidate order that gives the fewest entries.

    Args:
        graph: The pattern of K.
        T: The basis of one component, of shape ``(node, unknown)``.
        kept: How many of those unknowns, at the end, are not eliminated.
        num_elements: How many elements share the pattern.
    """
    size = T.shape[1]
    n = size - kept
    require_room((kept * graph.block_size) ** 2, graph.num_nodes)
    K = sparse.csr_array((np.ones(len(graph.neighbours)), graph.neighbours, graph.starts))
    eliminated = abs(T[:, :n])
    pattern = (eliminated.T @ K @ eliminated).tocsr()
    factors = []
    for order in candidate_orders(pattern.indptr, pattern.indices, np.zeros(n, bool), num_elements):
        ordered = T[:, np.concatenate([order, np.arange(n, size)])].tocsr()
        factors.append(SymbolicFactor(graph, ordered, size, n))
    return min(factors, key=lambda factor: factor.factor_size)


def factor_of_interior(
    graph: NodeGraph,
    interface: Ints,
    members: Keys | None,
    num_elements: int,
    other_orders: Callable[[], list[Ints]],
    may_be_band: bool,
) -> tuple[SymbolicFactor, Ints]:
    """The factor of K on the interior dofs. Those of one node stay side by side.

    Args:
        graph: The pattern of K.
        interface: The nodes that are not eliminated.
        members: By node, a bit for each substructure that holds it. They are eliminated in turn.
        num_elements: How many elements share the pattern.
        other_orders: Gives orders to try besides those that the pattern suggests.
        may_be_band: Whether a band is worth trying.

    Returns:
        The factor; and the interior nodes in its order, followed by the interface nodes.
    """

    def in_order(order: Ints, is_band: bool = False) -> tuple[SymbolicFactor, Ints]:
        if members is not None:
            order = order[np.argsort(np.bitwise_count(members[order] - 1), kind="stable")]
        nodes = np.concatenate([order, interface], dtype=np.int32)
        return SymbolicFactor(graph, nodes, len(order), len(order), is_band), nodes

    pattern = (graph.starts, graph.neighbours)
    size = graph.num_nodes - len(interface)
    may_be_band &= library_for(num_elements).lanes == 1 and graph.block_size == 1
    if may_be_band and (members is not None or size <= _MOST_BAND_HEIGHT**2):
        band, nodes = in_order(banded_order(*pattern, graph.is_interface), is_band=True)
        if band.factor_size <= _MOST_BAND_HEIGHT * size:
            return band, nodes
    if members is not None:
        bits = np.uint64(1) << np.arange(int(members.max()).bit_length(), dtype=np.uint64)
        others = (graph.is_interface | (members != bit) for bit in bits)
        return in_order(np.concatenate([candidate_orders(*pattern, out, 1)[0] for out in others]))
    orders = candidate_orders(*pattern, graph.is_interface, num_elements) + other_orders()
    return min(map(in_order, orders), key=lambda pair: pair[0].factor_size)


def require_room(entries: int, num_nodes: int) -> None:
    """Refuse an element whose factor is too large."""
    what = f"One coarse element with {num_nodes:,} nodes"
    advice = "Use smaller coarse elements."
    require_memory(24 * entries, what, advice)
    if entries >= 2**31:
        raise NotSupportedError(f"{what} has a factor with more than 2^31 entries. {advice}")
