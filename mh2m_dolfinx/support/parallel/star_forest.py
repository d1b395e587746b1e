"""Ghost updates through PETSc's SF, for NumPy arrays of any type and row shape.

DOLFINx's ``IndexMap`` and ``la.Vector`` would each take MPI communicators of their own, and have
neither a minimum nor a maximum.
"""

import functools
import math
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from mh2m_dolfinx.support.arrays import Ints

_OPERATIONS: dict[Any, MPI.Op] = {np.add: MPI.SUM, np.minimum: MPI.MIN, np.maximum: MPI.MAX}
# PETSc has its own loops only for these types, not for copies of them.
_NAMED_TYPES = {"float64": MPI.DOUBLE, "int32": MPI.INT, "uint8": MPI.UNSIGNED_CHAR}


class StarForest:
    """Ties each *leaf* of this rank to a *root* of some rank. All methods are collective.

    See Zhang et al., "The PetscSF scalable communication layer", IEEE Trans. Parallel Distrib.
    Syst. 33 (2022).

    Args:
        comm: The ranks.
        num_roots: The number of roots on this rank.
        ranks: The rank of each leaf's root.
        roots: The index of each leaf's root on that rank.
    """

    def __init__(self, comm: MPI.Intracomm, num_roots: int, ranks: Ints, roots: Ints):
        self._forest = None
        if comm.size > 1:
            PETSc.garbage_cleanup(comm)
            self._forest = PETSc.SF().create(comm)
            remote = np.column_stack([ranks, roots]).astype(PETSc.IntType)
            self._forest.setGraph(num_roots, None, remote)

    def broadcast(self, roots: npt.NDArray[Any], leaves: npt.NDArray[Any]) -> None:
        """Copy the row of each root to its leaves."""
        if self._forest is not None and (unit := _row_type(roots)):
            self._forest.bcastBegin(unit, roots, leaves, MPI.REPLACE)
            self._forest.bcastEnd(unit, roots, leaves, MPI.REPLACE)

    def reduce(self, leaves: npt.NDArray[Any], roots: npt.NDArray[Any], op: np.ufunc) -> None:
        """Combine the rows of the leaves into that of their root.

        Args:
            leaves: A row for each leaf.
            roots: A row for each root, which is updated in place.
            op: ``np.add``, ``np.minimum`` or ``np.maximum``.
        """
        if self._forest is None or not (unit := _row_type(roots)):
            return
        if roots.ndim == 1 or roots.dtype.name in _NAMED_TYPES:
            self._forest.reduceBegin(unit, leaves, roots, _OPERATIONS[op])
            self._forest.reduceEnd(unit, leaves, roots, _OPERATIONS[op])
            return
        # PETSc leaves other types to MPI, whose operations take no rows.
        for entry in np.ndindex(roots.shape[1:]):
            column = roots[:, *entry].copy()
            self.reduce(leaves[:, *entry].copy(), column, op)
            roots[:, *entry] = column


def _row_type(array: npt.NDArray[Any]) -> MPI.Datatype | None:
    width = math.prod(array.shape[1:])
    return _contiguous_type(array.dtype, width) if width else None


@functools.cache
def _contiguous_type(dtype: np.dtype[Any], width: int) -> MPI.Datatype:
    entry = _NAMED_TYPES.get(dtype.name) or MPI.Datatype.fromcode(dtype.char)
    return entry if width == 1 else entry.Create_contiguous(width).Commit()
