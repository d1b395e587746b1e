"""The solver of a global system: a factorisation if that is faster, and else CG with multigrid."""

import copy
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from mh2m_dolfinx.errors import ConvergenceError, InputError
from mh2m_dolfinx.global_system.ksp import FACTORISATIONS, AdjustableKSP, ConfiguredKSP
from mh2m_dolfinx.global_system.options import (
    SolverOptions,
    direct_options,
    has_parallel_factorisation,
)
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.parallel.collective import any_rank

_HAS_CHOLMOD = PETSc.Sys.hasExternalPackage("cholmod")
_MANY_SOLVES = 8
# Without MUMPS, each rank factors the whole matrix, and far more slowly.
_SHARE_WITHOUT_MUMPS = 0.05
# For small matrices, METIS takes longer than it saves over AMF.
_QUICK_ORDERING = {"mat_mumps_icntl_7": 2}
_METIS_ORDERING = {"mat_mumps_icntl_7": 5, "mat_mumps_icntl_58": 2}


@dataclass(frozen=True)
class DirectLimits:
    """Up to how many unknowns a matrix is factored.

    Attributes:
        once: The limit for a matrix that serves a few solves.
        reused: The limit for a matrix that serves many.
        quick_ordering: Up to this size, it gets a cheap ordering.
        is_shortcut: Whether the factorisation only stands in for the documented CG with multigrid.
            It then needs MUMPS, and is dropped if it fails or if the user sets anything. Otherwise
            the user's options apply to it, and a ``pc_type`` among them overrules the limits.
        is_for_many: Whether the solves cost more than the factorisation. CHOLMOD then does them on
            one rank, in half the time that MUMPS takes.
    """

    once: int = 0
    reused: int = 0
    quick_ordering: int = 0
    is_shortcut: bool = True
    is_for_many: bool = False


_NEVER = DirectLimits()
# By dimension. An adapted trace is built for many solves. The coarse level of rtol has one in
# every iteration.
POLYNOMIAL_TRACE = {2: DirectLimits(100_000, 500_000, 100_000), 3: DirectLimits(0, 50_000, 0)}
# Multigrid is far slower for a solid.
VECTOR_TRACE = {
    2: DirectLimits(2_000_000, 2_000_000, 100_000),
    3: DirectLimits(200_000, 200_000, 0),
}
ADAPTED_TRACE = {
    2: DirectLimits(500_000, 500_000, 500_000),
    3: DirectLimits(50_000, 50_000, 50_000),
}
COARSE_LEVEL = {
    2: DirectLimits(2_000_000, 2_000_000, 100_000, is_shortcut=False),
    3: DirectLimits(200_000, 200_000, 30_000, is_shortcut=False),
}

WHOLE_SKELETON = {
    2: DirectLimits(2_000_000, 2_000_000, 100_000, is_for_many=True),
    3: DirectLimits(400_000, 400_000, 0, is_for_many=True),
}


class LinearSolver:
    """Solves with a PETSc matrix, directly or by multigrid. All methods are collective.

    It can serve one matrix after another, and keeps the user's settings.

    Args:
        comm: The matrices' communicator.
        defaults: The options for a matrix that is beyond the limits.
        user: The user's options, which go on top.
        limits: Which matrices to factor instead.

    Attributes:
        is_direct: Whether the present matrix has been factored by those limits.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        defaults: dict[str, Any],
        user: SolverOptions,
        limits: DirectLimits = _NEVER,
    ):
        self._comm = comm
        self._user = user
        self._limits = limits
        self._default = ConfiguredKSP(comm, defaults, user)
        self._direct: ConfiguredKSP | None = None
        self._users_ksp: AdjustableKSP | None = None
        is_left_to_us = not any_rank(comm, user.has_any()) and has_parallel_factorisation()
        self._may_factor = is_left_to_us or not limits.is_shortcut
        self._size = 0
        self._num_solves = 0

    @property
    def is_direct(self) -> bool:
        return self._direct is not None

    @property
    def ksp(self) -> PETSc.KSP:
        """The KSP that solves at present."""
        return (self._direct or self._default).ksp

    def users_ksp(self) -> PETSc.KSP:
        """The KSP with the default options. Once the user adjusts it, it does all solves."""
        if self._size:
            self._default.set_up()
        if self._users_ksp is None:
            # Another handle on the same PETSc object, so that our own calls do not count.
            self._users_ksp = copy.copy(self._default.ksp)
        return self._users_ksp

    def may_use_boomeramg(self, size: int) -> bool:
        """Whether BoomerAMG could come to solve a matrix.

        Args:
            size: The matrix's number of rows on all ranks.
        """
        is_settled = not self._limits.is_shortcut and self._is_within_limits(size)
        return not is_settled and self._default.option("pc_type") == "hypre"

    def attach(self, A: PETSc.Mat) -> None:
        """Take another matrix, which may have another size."""
        PETSc.garbage_cleanup(self._comm)
        A.setOptionsPrefix(self._default.ksp.getOptionsPrefix())
        self._size = A.getSize()[0]
        self._default.attach(A)
        if self._direct is not None:
            self._direct.attach(A)

    def set_up(self) -> None:
        """Prepare for the matrix's present values.

        If the last values served many solves, these are likely to do so too.
        """
        self._use(self._should_factor())
        self._num_solves = 0

    def expect(self, num_solves: int) -> None:
        """Choose anew between the factorisation and multigrid.

        Args:
            num_solves: How many more solves are about to use the present matrix.
        """
        self._num_solves += num_solves
        should_factor = self._should_factor() or (self.is_direct and self._may_factor)
        if self._size and should_factor != self.is_direct:
            self._use(should_factor)

    def _should_factor(self) -> bool:
        if self._may_factor and self._users_ksp is not None:
            self._may_factor = not any_rank(self._comm, self._users_ksp.is_adjusted)
        return self._may_factor and self._is_within_limits(self._size)

    def _is_within_limits(self, size: int) -> bool:
        if chosen := self._user.get("pc_type"):
            return chosen in FACTORISATIONS
        most = self._limits.reused if self._num_solves >= _MANY_SOLVES else self._limits.once
        return 0 < size <= most * (has_parallel_factorisation() or _SHARE_WITHOUT_MUMPS)

    def _use(self, is_direct: bool) -> None:
        if is_direct and self._factor():
            return
        self._may_factor &= not is_direct
        self._direct = None
        self._default.set_up()

    def _factor(self) -> bool:
        """Factor the matrix, and return whether the factors will serve."""
        if self._direct is None:
            options = direct_options(self._comm)
            is_small = self._size <= self._limits.quick_ordering
            options |= _QUICK_ORDERING if is_small else _METIS_ORDERING
            if self._limits.is_for_many and self._comm.size == 1 and _HAS_CHOLMOD:
                options |= {"pc_factor_mat_solver_type": "cholmod"}
            self._direct = ConfiguredKSP(self._comm, options, self._user)
            self._direct.attach(self._default.ksp.getOperators()[0])
        try:
            self._direct.set_up()
        except InputError:
            if not self._limits.is_shortcut:
                raise
            return False
        if not self._limits.is_shortcut:
            return True
        return not self._direct.has_failed() and not self._direct.has_negative_pivots()

    def has_negative_pivots(self) -> bool:
        """Whether MUMPS has factored the matrix, and found it indefinite."""
        return self._direct is not None and self._direct.has_negative_pivots()

    def solve_block(self, loads: Floats) -> Floats:
        """A⁻¹ loads, for this rank's rows and several columns, if ``is_direct``."""
        shape = ((len(loads), self._size), (PETSc.DECIDE, loads.shape[1]))
        B, X = (PETSc.Mat().createDense(shape, comm=self._comm).setUp() for _ in range(2))
        try:
            B.getDenseArray()[:] = loads
            B.assemble()
            X.assemble()
            self.ksp.matSolve(B, X)
            return np.array(X.getDenseArray(readonly=True))
        finally:
            B.destroy()
            X.destroy()

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, rtol: float | None = None) -> int:
        """Solve A x = b, and return the number of iterations.

        If a factorisation that is only a shortcut fails, multigrid takes over.

        Args:
            b: The right-hand side.
            x: Receives the solution.
            rtol: The tolerance for this solve, in place of the KSP's own.
        """
        if self._direct is not None:
            try:
                iterations = self._direct.solve(b, x, rtol)
            except ConvergenceError:
                if not self._limits.is_shortcut:
                    raise
                self._may_factor = False
                self._use(is_direct=False)
            else:
                self._default.ksp.setIterationNumber(iterations)
                self._default.ksp.setConvergedReason(self._direct.ksp.getConvergedReason())
                return iterations
        return self._default.solve(b, x, rtol)
