"""Orders of elimination that keep a Cholesky factor sparse."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from mh2m_dolfinx.support.arrays import Bools, Floats, Ints, quantise
from mh2m_dolfinx.support.native.bindings import library, pattern_struct

# METIS takes as long as some twenty factorisations of a small element. It pays when many elements
# share the order, or when one is large.
_MANY_ELEMENTS = 16
_MANY_UNKNOWNS = 8000


def candidate_orders(
    starts: Ints, columns: Ints, is_left_out: Bools, num_elements: int
) -> list[Ints]:
    """The orders that are worth trying, for a symmetric pattern that some elements share.

    These are minimum degree, by ``ordering.c``, and nested dissection, by METIS if PETSc has it
    (Karypis and Kumar, SIAM J. Sci. Comput. 20, 1998).

    Args:
        starts: The row pointers of the pattern, in CSR form.
        columns: Its column indices.
        is_left_out: Which rows are not eliminated, and so are in no order.
        num_elements: How many elements share the pattern.
    """
    size = len(is_left_out) - np.count_nonzero(is_left_out)
    orders: list[Ints] = []
    if size < _MANY_UNKNOWNS:
        order = np.empty(size + 1, np.int32)
        pattern = pattern_struct(starts, columns)
        library().order_by_degree(pattern=pattern, is_left_out=is_left_out.view("u1"), order=order)
        orders.append(order[:size])
    if size >= _MANY_UNKNOWNS or (num_elements >= _MANY_ELEMENTS and size >= 8):
        kept = np.flatnonzero(~is_left_out)
        matrix = sparse.csr_array((np.ones(len(columns)), columns, starts), (len(is_left_out),) * 2)
        matrix = matrix[kept][:, kept]
        orders.append(kept[_nested_dissection(matrix.indptr, matrix.indices)])
    return orders


def banded_order(starts: Ints, columns: Ints, is_left_out: Bools) -> Ints:
    """The Cuthill-McKee order, which keeps the entries of a symmetric pattern near its diagonal."""
    size = len(is_left_out) - np.count_nonzero(is_left_out)
    order = np.empty(size + 1, np.int32)
    pattern = pattern_struct(starts, columns)
    library().order_by_levels(pattern=pattern, is_left_out=is_left_out.view("u1"), order=order)
    return order[:size]


def order_by_bisection(centres: Floats, dofmap: Ints, is_left_out: Bools) -> Ints:
    """Nested dissection for nodes on facets and in cells, by halving the cells again and again.

    The facets between two halves separate them exactly. METIS, which sees only the graph, finds
    separators that fill the factor of a cube by a third more.

    Nested dissection is due to George, SIAM J. Numer. Anal. 10 (1973).

    Args:
        centres: The centres of the cells, of shape ``(cell, dim)``.
        dofmap: The nodes of each cell, of shape ``(cell, dof)``.
        is_left_out: Which nodes are not eliminated.

    Returns:
        The other nodes, in the order of elimination.
    """
    count = len(centres)
    # Cells side by side get equal steps, whatever the round-off.
    extent = np.ptp(centres, axis=0)
    steps = quantise((centres - centres.min(axis=0)) / np.where(extent > 0, extent, 1), 2.0**20)
    paths = np.zeros(count, np.int64)
    for _ in range(2 * count.bit_length() + 2):
        _, parts, sizes = np.unique(paths, return_inverse=True, return_counts=True)
        if len(sizes) == count:
            break
        starts = np.cumsum(sizes) - sizes
        # Each part is cut across the axis along which it has the most layers of cells.
        layers = [np.bincount(np.unique(parts << 21 | along) >> 21) for along in steps.T]
        along = steps[np.arange(count), np.argmax(layers, axis=0)[parts]]
        rising = along[np.lexsort((along, parts))]
        middle = np.maximum(rising[starts + sizes // 2], rising[starts] + 1)
        paths = 2 * paths + (along >= middle[parts])
    first = np.full(len(is_left_out), paths.max())
    last = np.zeros(len(is_left_out), np.int64)
    np.minimum.at(first, dofmap, paths[:, None])
    np.maximum.at(last, dofmap, paths[:, None])
    # A node comes after both halves of the least part that holds its cells.
    height = np.frexp(first ^ last)[1].astype(np.int64)
    order = np.lexsort((height, last | (1 << height) - 1))
    return order[~is_left_out[order]]


def _nested_dissection(starts: Ints, columns: Ints) -> Ints:
    size = len(starts) - 1
    csr = (starts.astype(PETSc.IntType), columns.astype(PETSc.IntType))
    matrix = PETSc.Mat().createAIJ((size, size), csr=csr, comm=PETSc.COMM_SELF)
    method = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
    row_order, column_order = matrix.getOrdering(method)
    order = row_order.array.astype(np.int64)
    for handle in (row_order, column_order, matrix):
        handle.destroy()
    return order
