"""Orders of elimination that keep a Cholesky factor sparse."""

import numpy as np
from petsc4py import PETSc

from mh2m_dolfinx.support.arrays import Ints

# METIS takes as long as some twenty factorisations of a small element, and makes each about a
# quarter cheaper than PETSc's own nested dissection does.
_MANY_ELEMENTS = 16
_MANY_UNKNOWNS = 4000


def fill_reducing_order(starts: Ints, columns: Ints, num_elements: int) -> Ints:
    """Nested dissection of a symmetric pattern, given by rows, that some elements share."""
    size = len(starts) - 1
    if size < 8:
        return np.arange(size)
    is_worth_metis = num_elements >= _MANY_ELEMENTS or size >= _MANY_UNKNOWNS
    method = "metisnd" if is_worth_metis and PETSc.Sys.hasExternalPackage("metis") else "nd"
    csr = (starts.astype(PETSc.IntType), columns.astype(PETSc.IntType))
    matrix = PETSc.Mat().createAIJ((size, size), csr=csr, comm=PETSc.COMM_SELF)
    row_order, column_order = matrix.getOrdering(method)
    order = row_order.array.astype(np.int64)
    for handle in (row_order, column_order, matrix):
        handle.destroy()
    return order
