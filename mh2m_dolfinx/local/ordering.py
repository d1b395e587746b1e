"""Orders of elimination that keep a Cholesky factor sparse."""

import numpy as np
from petsc4py import PETSc

from mh2m_dolfinx.support.arrays import Ints
from mh2m_dolfinx.support.native import library, pattern_struct

# METIS takes as long as some twenty factorisations of a small element. It pays when many elements
# share the order, or when one is large.
_MANY_ELEMENTS = 16
_MANY_UNKNOWNS = 4000


def candidate_orders(starts: Ints, columns: Ints, num_elements: int) -> list[Ints]:
    """The orders that are worth trying, for a symmetric pattern that some elements share."""
    size = len(starts) - 1
    orders = []
    if size < _MANY_UNKNOWNS:
        orders.append(np.empty(size, np.int64))
        library().order_by_degree(pattern=pattern_struct(starts, columns), order=orders[0])
    if size >= _MANY_UNKNOWNS or (num_elements >= _MANY_ELEMENTS and size >= 8):
        orders.append(_nested_dissection(starts, columns))
    return orders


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
