"""The global system: a distributed PETSc matrix and its solver."""

import uuid
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from mh2m_dolfinx.arrays import Bools, Floats, Ints
from mh2m_dolfinx.errors import ConvergenceError, InputError
from mh2m_dolfinx.parallel.collective import first_index
from mh2m_dolfinx.parallel.shared_index import SharedIndex


def multigrid_options(threshold: float) -> dict[str, Any]:
    """CG with BoomerAMG where PETSc has hypre, else with GAMG."""
    options: dict[str, Any] = {"ksp_type": "cg", "ksp_rtol": 1e-12, "ksp_max_it": 2000}
    if PETSc.Sys.hasExternalPackage("hypre"):
        return options | {"pc_type": "hypre", "pc_hypre_type": "boomeramg"}
    return options | {
        "pc_type": "gamg",
        "pc_gamg_threshold": threshold,
        "pc_gamg_aggressive_coarsening": 0,
        "pc_gamg_reuse_interpolation": False,
        "pc_gamg_coarse_eq_limit": 800,
        # The default is an absolute size, which would make the answer depend on the units.
        "mg_coarse_sub_pc_factor_zeropivot": 0.0,
    }


def direct_options(kind: str = "cholesky") -> dict[str, Any]:
    options = {"ksp_type": "preonly", "pc_type": kind, "pc_factor_zeropivot": 0.0}
    if PETSc.Sys.hasExternalPackage("mumps"):
        return options | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 60}
    return options


@dataclass(frozen=True)
class SolverOptions:
    """The user's PETSc options, which go on top of the defaults."""

    options: dict[str, Any] = field(default_factory=dict)
    prefix: str | None = None


def _banded_order(holds: sparse.csr_array, dofs: Ints) -> Ints:
    """The dofs in the order of their elements.

    Those of one face end up side by side, and PETSc multiplies rows of equal pattern together.
    """
    elements = holds.T.tocsr()[dofs]
    starts, ends = elements.indptr[:-1], elements.indptr[1:]
    return dofs[np.lexsort((ends - starts, elements.indices[ends - 1], elements.indices[starts]))]


def _row_lengths(index: SharedIndex, holds: sparse.csr_array, free: Bools) -> Ints:
    """For each owned dof, at most how many free dofs it meets: of this rank, and of others."""
    pattern = holds.T.tocsr() @ holds
    owned = np.arange(index.size) < index.num_owned
    counts = pattern @ np.column_stack([free & owned, free & ~owned]).astype(np.int32)
    counts[~owned] = counts[~owned].sum(axis=1, keepdims=True)
    return index.collect(counts)


class TraceSystem:
    """The sum of the element matrices on the free dofs. All methods are collective.

    Args:
        index: The dofs of each element.
        free: Which local dofs are unknowns.
        constant: The constant function on the local dofs, for a positive definite system.
    """

    def __init__(
        self,
        index: SharedIndex,
        free: Bools,
        defaults: dict[str, Any],
        user: SolverOptions,
        constant: Floats | None = None,
    ):
        self.index, comm = index, index.comm
        # petsc4py puts off destroying parallel objects until someone asks for this.
        PETSc.garbage_cleanup(comm)
        holds = index.incidence()
        self._owned = _banded_order(holds, np.flatnonzero(free[: index.num_owned]))
        size = len(self._owned)
        numbers = np.full(index.num_owned, -1)
        numbers[self._owned] = first_index(comm, size) + np.arange(size)
        self._dofs = index.at_occurrences(index.spread(numbers.astype(PETSc.IntType)))
        counts = _row_lengths(index, holds, free)[self._owned]
        limits = [size, comm.allreduce(size) - size]
        nonzeros = tuple(np.minimum(counts, limits).T.astype(PETSc.IntType, order="C"))
        self.A = PETSc.Mat().createAIJ(
            ((size, None), (size, None)), nnz=nonzeros if size else (0, 0), comm=comm
        )
        self._x, self._b = self.A.createVecs()
        self.size: int = self.A.getSize()[0]
        self._constant = None if constant is None else constant[self._owned]
        self.solver = PETSc.KSP().create(comm)
        self.solver.setOperators(self.A)
        prefix = user.prefix or comm.bcast(f"mh2m_{uuid.uuid4().hex[:8]}_")
        self.solver.setOptionsPrefix(prefix)
        self.A.setOptionsPrefix(prefix)
        self._defaults, self._user = (
            (defaults, user.options) if self.size else ({"pc_type": "none"}, {})
        )
        self._constant_load, self._constant_energy = np.zeros(size), 0.0
        self._is_configured = False
        self.iterations = 0

    def assemble(self, matrices: list[Floats], floating: bool = False) -> None:
        """Take new element matrices, and set up the solver.

        Args:
            floating: Whether the constant is a null vector. A spring at one dof then holds it.
        """
        self.A.zeroEntries()
        for dofs, blocks in zip(self._dofs, matrices, strict=True):
            self.A.setValuesRCV(
                dofs, dofs, blocks.reshape(len(dofs), -1), PETSc.InsertMode.ADD_VALUES
            )
        self.A.assemble()
        if self._constant is not None and self.size:
            self._describe(self._constant, floating)
        self._set_up()

    def _describe(self, constant: Floats, floating: bool) -> None:
        if floating:
            diagonal = self.A.getDiagonal()
            self._x.array[:] = diagonal.array_r * constant**2
            row, first = self._x.max()[0], self._x.owner_range[0]
            if first <= row < self._x.owner_range[1]:
                diagonal.array[row - first] += abs(diagonal.array[row - first]) or 1.0
            self.A.setDiagonal(diagonal)
        self.A.setOption(PETSc.Mat.Option.SPD, True)
        vector = self._x.duplicate()
        vector.array[:] = constant
        self.A.mult(vector, self._b)
        self._constant_load, self._constant_energy = self._b.array_r.copy(), self._b.dot(vector)
        vector.normalize()
        self.A.setNearNullSpace(PETSc.NullSpace().create(vectors=[vector], comm=self.index.comm))

    def _set_up(self) -> None:
        database = PETSc.Options(self.solver.getOptionsPrefix())
        # Options from the command line beat the defaults, and outlive this problem.
        options = {key: value for key, value in self._defaults.items() if not database.hasName(key)}
        options |= self._user
        for key, value in options.items():
            database[key] = value
        try:
            if not self._is_configured:
                self.solver.setFromOptions()
                self._is_configured = True
            self.solver.setUp()
            self.solver.getPC().setUpOnBlocks()
        except PETSc.Error as error:
            raise InputError(
                f"PETSc could not set up the solver with the petsc_options {self._user}:\n{error}"
            ) from None
        finally:
            for key in options:
                del database[key]

    def solve(self, load: Floats) -> Floats:
        """The solution on all local dofs, zero on fixed ones, for a load on the owned dofs."""
        values = np.zeros(self.index.num_owned)
        load = load[self._owned]
        if self._constant is not None and self._constant_energy > 0:
            # Without the best constant, the tolerance does not depend on a common offset.
            level = self.index.comm.allreduce(self._constant @ load) / self._constant_energy
            values[self._owned] = level * self._constant
            load = load - level * self._constant_load
        largest = self.index.comm.allreduce(np.abs(load).max(initial=0), MPI.MAX)
        self.iterations = 0
        if largest > 0:
            # Scaled, so that PETSc's absolute tolerances do not depend on the units.
            self._b.array[:] = load / largest
            try:
                self.solver.solve(self._b, self._x)
            except PETSc.Error as error:
                raise ConvergenceError(f"The global solver failed:\n{error}") from None
            self.iterations = self.solver.getIterationNumber()
            self._check()
            values[self._owned] += self._x.array_r * largest
        return self.index.spread(values)

    def _check(self) -> None:
        reason, iterations = self.solver.getConvergedReason(), self.iterations
        if reason < 0:
            names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items()}
            raise ConvergenceError(
                f"The global solver did not converge ({names.get(reason, reason)} after "
                f"{iterations} iterations). In petsc_options, raise ksp_max_it, or use a direct "
                "solver: {'ksp_type': 'preonly', 'pc_type': 'lu'}."
            )
        pc = self.solver.getPC().getType()
        if reason == PETSc.KSP.ConvergedReason.CONVERGED_ITS and pc not in ("lu", "cholesky"):
            residual = self._b.duplicate()
            self.A.mult(self._x, residual)
            residual.axpy(-1, self._b)
            if not residual.norm() <= 1e-6 * self._b.norm():
                raise ConvergenceError(
                    f"The global solver did not converge: '{self.solver.getType()}' with '{pc}' "
                    "stopped without a test. In petsc_options, use ksp_type 'cg' or pc_type 'lu'."
                )
