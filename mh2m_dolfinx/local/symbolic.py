"""The symbolic factorisation that like elements share."""

import numpy as np
from scipy import sparse

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.local.graph import NodeGraph
from mh2m_dolfinx.local.ordering import candidate_orders
from mh2m_dolfinx.support.arrays import Ints, ranges
from mh2m_dolfinx.support.memory import require_memory
from mh2m_dolfinx.support.native import Struct, contiguous, library, pattern_struct, sparse_struct

# Wider panels would store more zeros above their diagonal, and fall out of the first cache.
_MAX_WIDTH = 24


class SymbolicFactor:
    """The pattern of the partial Cholesky factor of TᵀKT, in *panels* of like columns.

    Entry (i, j) of the factor is non-zero if j lies on the path up the elimination tree from some
    k < i with (TᵀKT)_ik ≠ 0. See Liu, "The role of elimination trees in sparse factorization",
    SIAM J. Matrix Anal. Appl. 11 (1990). A walk along these paths counts the entries, and a
    second one lists the rows of each panel.

    Args:
        basis: T as a ``Sparse``, of shape ``(node, unknown)``, in the order of elimination.
        transposed: Tᵀ.
        size: The number of unknowns.
        num_eliminated: How many of the first are eliminated. The rest form a dense block.

    Attributes:
        struct: The ``SymbolicFactor`` of ``native.h``.
        factor_size: The numbers that one element's factor takes.
    """

    def __init__(
        self, graph: NodeGraph, basis: Struct, transposed: Struct, size: int, num_eliminated: int
    ):
        native = library()
        self.graph = graph
        self.num_eliminated = n = num_eliminated
        matrix = {
            "graph": graph.struct,
            "basis": basis,
            "basis_transposed": transposed,
            "num_eliminated": n,
        }
        tree = {"parent": np.full(n, -1, np.int32), "counts": np.zeros(n, np.int32)}
        native.walk_factor(**matrix, **tree, first_row=None, rows=None)

        bounds = np.empty((3, size + 1), np.int64)
        num_panels = native.find_supernodes(
            size=size,
            num_eliminated=n,
            max_width=_MAX_WIDTH,
            **tree,
            first_column=bounds[0],
            first_row=bounds[1],
            first_value=bounds[2],
        )
        first_column, first_row, first_value = bounds[:, : num_panels + 1].copy()
        num_factored = int(np.searchsorted(first_column, n))
        self.factor_size = int(first_value[num_factored])
        require_room(int(first_value[-1]), graph.num_nodes)

        # A panel's rows are those of its first column. The dense block's are consecutive.
        rows = contiguous(ranges(first_column[:-1], np.diff(first_row)), np.int32)
        list_from = np.full(n, -1)
        list_from[first_column[:num_factored]] = first_row[:num_factored]
        tree["counts"][:] = 0
        native.walk_factor(**matrix, **tree, first_row=list_from, rows=rows)

        first_update = np.zeros(num_panels + 1, np.int64)
        panels = {
            "num_factored": num_factored,
            "num_supernodes": num_panels,
            "first_column": first_column,
            "first_row": first_row,
            "rows": rows,
            "first_update": first_update,
        }
        native.list_updates(**panels, updates=None)
        updates = np.empty((first_update[-1], 3), np.int32)
        native.list_updates(**panels, updates=updates)
        others = {"size": size, "first_value": first_value, "updates": updates}
        self.struct = Struct("SymbolicFactor", matrix | panels | others)


def factor_with_basis(
    graph: NodeGraph, T: sparse.csr_array, kept: int, num_elements: int
) -> SymbolicFactor:
    """The elimination of all but the last ``kept`` unknowns of a basis ``(node, unknown)``."""
    size = T.shape[1]
    n = size - kept
    require_room(kept**2, graph.num_nodes)
    K = sparse.csr_array((np.ones(len(graph.neighbours)), graph.neighbours, graph.starts))
    eliminated = abs(T[:, :n])
    pattern = (eliminated.T @ K @ eliminated).tocsr()
    factors = []
    for order in candidate_orders(pattern.indptr, pattern.indices, num_elements):
        ordered = T[:, np.concatenate([order, np.arange(n, size)])].tocsr()
        basis = (sparse_struct(ordered), sparse_struct(ordered.T.tocsr()))
        factors.append(SymbolicFactor(graph, *basis, size, n))
    return min(factors, key=lambda factor: factor.factor_size)


def factor_of_interior(graph: NodeGraph, num_elements: int) -> tuple[SymbolicFactor, Ints]:
    """The factor of K on the nodes that are no ports, and those nodes in its order."""
    is_interior = ~graph.is_port
    interior = np.flatnonzero(is_interior)
    n = len(interior)
    interior_before = np.concatenate([[0], np.cumsum(is_interior)])
    # The rows and columns of the interior nodes.
    is_inside = np.repeat(is_interior, np.diff(graph.starts)) & is_interior[graph.neighbours]
    inside_before = np.concatenate([[0], np.cumsum(is_inside)])
    starts = np.append(inside_before[graph.starts[interior]], inside_before[-1])
    columns = interior_before[graph.neighbours[is_inside]]
    factors = []
    for order in candidate_orders(starts, columns, num_elements):
        # T picks these nodes. It is built by hand, as SciPy would take as long as the ordering.
        place = np.empty(n, np.int32)
        place[order] = np.arange(n)
        basis = pattern_struct(interior_before, place, np.ones(n))
        transposed = pattern_struct(np.arange(n + 1), interior[order], np.ones(n))
        factors.append((SymbolicFactor(graph, basis, transposed, n, n), interior[order]))
    return min(factors, key=lambda pair: pair[0].factor_size)


def require_room(entries: int, num_nodes: int) -> None:
    """Refuse an element whose factor is too large."""
    what = f"One coarse element with {num_nodes:,} nodes"
    advice = "Use smaller coarse elements."
    require_memory(24 * entries, what, advice)
    if entries >= 2**31:
        raise InputError(f"{what} has a factor with more than 2^31 entries. {advice}")
