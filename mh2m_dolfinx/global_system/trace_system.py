"""The global system as a distributed PETSc matrix.

This is step (iv) of the algorithm in section 7 of the paper.
"""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from mh2m_dolfinx.global_system.linear_solver import LinearSolver
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints, unflatten
from mh2m_dolfinx.support.parallel.collective import first_index, require_indices
from mh2m_dolfinx.support.parallel.shared_index import SharedIndex


class TraceSystem:
    """The sum of the element matrices on the free dofs. All methods are collective.

    Args:
        index: The dofs of each element.
        free: Which local dofs are unknowns.
        solver: The solver, to which the matrix is attached.

    Attributes:
        size: The number of unknowns on all ranks.
        iterations: The number of iterations of the last solve.
    """

    def __init__(self, index: SharedIndex, free: Bools, solver: LinearSolver):
        comm = index.comm
        self.index = index
        self.solver = solver
        self.iterations = 0
        self._is_unfinished = False
        holds = index.incidence()
        self._owned = _banded_order(holds, np.flatnonzero(free[: index.num_owned]))
        size = len(self._owned)
        self.size: int = comm.allreduce(size)
        lengths = np.minimum(
            _row_lengths(index, holds, free)[self._owned], [size, self.size - size]
        )
        require_indices(comm, self.size, "The global system's rows", PETSc.IntType)
        require_indices(comm, lengths.sum(), "The global matrix's entries", PETSc.IntType)

        numbers = np.full(index.num_owned, -1)
        numbers[self._owned] = first_index(comm, size) + np.arange(size)
        self._dofs = index.spread(numbers.astype(PETSc.IntType))[index.flat]
        nonzeros = tuple(lengths.T.astype(PETSc.IntType, order="C")) if size else (0, 0)
        self.A = PETSc.Mat().createAIJ(((size, None), (size, None)), nnz=nonzeros, comm=comm)
        self._x, self._b = self.A.createVecs()
        solver.attach(self.A)

    def assemble(
        self,
        matrices: list[Floats],
        diagonals: list[Floats] | None = None,
        scales: Floats | None = None,
        near_null: Floats | None = None,
    ) -> None:
        """Take new element matrices, and set up the solver.

        Args:
            matrices: Arrays ``(element, dof, dof)``, which follow the rows of ``index.local``.
            diagonals: What to add to their diagonals, of shape ``(element, dof)``.
            scales: A factor for the row and the column of each local dof.
            near_null: For a positive definite system, the vectors of least energy, of shape
                ``(local dof, k)``. Multigrid builds its levels from them.
        """
        if self._is_unfinished:
            # PETSc can clear a matrix only after an interrupted assembly has been completed.
            self._add(matrices)
        self._is_unfinished = True
        self.A.zeroEntries()
        self._add(matrices)
        self._is_unfinished = False
        if not self.size:
            return
        if diagonals is not None:
            self._x.array[:] = self.index.sum(diagonals)[self._owned]
            self.A.setDiagonal(self._x, PETSc.InsertMode.ADD_VALUES)
        if scales is not None:
            self._x.array[:] = scales[self._owned]
            self.A.diagonalScale(self._x, self._x)
        if near_null is not None:
            self.A.setOption(PETSc.Mat.Option.SPD, True)
            self.A.setNearNullSpace(self._orthonormal(near_null[self._owned]))
        self.solver.set_up()

    def _orthonormal(self, columns: Floats) -> PETSc.NullSpace:
        basis: list[PETSc.Vec] = []
        for column in columns.T:
            vector = self._x.duplicate()
            vector.array[:] = column
            size = vector.norm()
            for earlier in basis:
                vector.axpy(-vector.dot(earlier), earlier)
            # Few free dofs may not tell the vectors apart.
            if vector.normalize() > 1e-8 * size:
                basis.append(vector)
        return PETSc.NullSpace().create(vectors=basis, comm=self.index.comm)

    def _add(self, matrices: list[Floats]) -> None:
        places = unflatten(self._dofs, [blocks[:, 0] for blocks in matrices])
        for dofs, blocks in zip(places, matrices, strict=True):
            values = blocks.reshape(len(dofs), -1)
            self.A.setValuesRCV(dofs, dofs, values, PETSc.InsertMode.ADD_VALUES)
        self.A.assemble()

    def solve(self, load: Floats, rtol: float | None = None) -> Floats:
        """The solution on all local dofs, which is zero on the fixed ones.

        Args:
            load: On the owned dofs. If the matrix is factored, it may have the shape ``(owned dof,
                load)``.
            rtol: The tolerance for this solve, in place of the KSP's own.
        """
        if load.ndim == 2:
            values = np.zeros(load.shape)
            values[self._owned] = self.solver.solve_block(load[self._owned])
            self.iterations = 1
            return self.index.spread(values)
        values = np.zeros(self.index.num_owned)
        load = load[self._owned]
        largest = self.index.comm.allreduce(np.abs(load).max(initial=0), MPI.MAX)
        self.iterations = 0
        if largest > 0:
            # Scaled, so that PETSc's absolute tolerances do not depend on the units.
            self._b.array[:] = load / largest
            self._x.zeroEntries()
            self.iterations = self.solver.solve(self._b, self._x, rtol)
            values[self._owned] = self._x.array_r * largest
        return self.index.spread(values)


def _banded_order(holds: sparse.csr_array, dofs: Ints) -> Ints:
    """The dofs in the order of their elements.

    Those of one face end up side by side, and PETSc multiplies rows of equal pattern together.
    """
    elements = holds.T.tocsr()[dofs]
    first = elements.indices[elements.indptr[:-1]]
    last = elements.indices[elements.indptr[1:] - 1]
    return dofs[np.lexsort((np.diff(elements.indptr), last, first))]


def _row_lengths(index: SharedIndex, holds: sparse.csr_array, free: Bools) -> Ints:
    """For each owned dof, at most how many free dofs it meets: of this rank, and of others."""
    pattern = holds.T.tocsr() @ holds
    owned = np.arange(index.size) < index.num_owned
    counts = pattern @ np.column_stack([free & owned, free & ~owned]).astype(np.int32)
    counts[~owned] = counts[~owned].sum(axis=1, keepdims=True)
    return index.collect(counts).astype(np.int64)
