"""A PETSc KSP with the package's defaults and the user's options, whose failures are raised."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from mh2m_dolfinx.errors import ConvergenceError, InputError, warn
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.callbacks import unwrapped_errors
from mh2m_dolfinx.support.parallel.collective import any_rank

_REASONS = PETSc.KSP.ConvergedReason
_COARSE = "coarse_"
# By dimension, the most trace unknowns for which a factorisation is clearly faster than multigrid.
SMALL_SYSTEM = {2: 100_000, 3: 0}
# The same for a matrix that is solved with many times, and how many those are.
REUSED_SYSTEM = {2: 500_000, 3: 50_000}
_MANY_SOLVES = 8
# For small ones, METIS takes longer than it saves over AMF.
QUICK_ORDERING = {"mat_mumps_icntl_7": 2}
# GAMG estimates eigenvalues with a few steps of CG. The rows of a penalty can mislead that, and on
# a tiny matrix it can break down. These settings are slower, but need no estimate.
_CAUTIOUS_GAMG = {
    "pc_gamg_agg_nsmooths": 0,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "jacobi",
    "mg_levels_pc_jacobi_type": "rowl1",
}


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


def multigrid_for_modes() -> dict[str, Any]:
    """The same for modes that follow the coefficient, whose rows are long and uneven."""
    options = multigrid_options(0.02)
    if options["pc_type"] == "hypre":
        boomeramg = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "no_CF": True}
        boomeramg["strong_threshold"] = 0.5
        return options | {f"pc_hypre_boomeramg_{key}": value for key, value in boomeramg.items()}
    # Without aggressive coarsening, the coarse levels fill in.
    smoother = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}
    options["pc_gamg_aggressive_coarsening"] = 1
    return options | {f"mg_levels_{key}": value for key, value in smoother.items()}


def applies_once(ksp: PETSc.KSP) -> bool:
    """Whether a KSP only applies its preconditioner. PETSc has two names for that."""
    return ksp.getType() in ("preonly", "none")


def has_parallel_factorisation() -> bool:
    return PETSc.Sys.hasExternalPackage("mumps")


def direct_options(comm: MPI.Intracomm, kind: str = "cholesky") -> dict[str, Any]:
    """A factorisation, by MUMPS where PETSc has it. Else each rank factors a whole copy."""
    options: dict[str, Any] = {"ksp_type": "preonly"}
    factorisation = {"pc_type": kind, "pc_factor_zeropivot": 0.0}
    if has_parallel_factorisation():
        mumps = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 60}
        return options | factorisation | mumps
    factorisation["pc_factor_mat_ordering_type"] = "nd"
    if comm.size == 1:
        return options | factorisation
    copies = {f"redundant_{key}": value for key, value in factorisation.items()}
    return options | {"pc_type": "redundant"} | copies


@dataclass(frozen=True)
class SolverOptions:
    """The user's PETSc options, which go on top of the defaults."""

    options: dict[str, Any] = field(default_factory=dict)
    prefix: str = "mh2m_"

    def get(self, key: str) -> Any:
        """The user's value, from here or else from PETSc's database; ``None`` if there is none."""
        return self.options.get(key, PETSc.Options(self.prefix).getString(key, "") or None)

    def of_trace_system(self) -> "SolverOptions":
        """All but those for the coarse level of ``rtol``."""
        own = {key: value for key, value in self.options.items() if not key.startswith(_COARSE)}
        return SolverOptions(own, self.prefix)

    def of_coarse_level(self) -> "SolverOptions":
        """Those that start with ``coarse_``, less that prefix."""
        own = {k.removeprefix(_COARSE): v for k, v in self.options.items() if k.startswith(_COARSE)}
        return SolverOptions(own, self.prefix + _COARSE)


class LinearSolver:
    """One KSP for the life of a problem, so that settings made on it last. Collective.

    The user's options beat those in PETSc's database, which beat the defaults.

    Args:
        most_for_direct: Up to this size the matrix is factored, unless that fails, or the user
            sets any option or asks for the KSP.
        most_if_reused: The same, once there have been many solves with one matrix.

    Attributes:
        is_direct: Whether the matrix has been factored for one of those two reasons.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        defaults: dict[str, Any],
        user: SolverOptions,
        most_for_direct: int = 0,
        most_if_reused: int = 0,
    ):
        # petsc4py puts off destroying parallel objects until someone asks for this.
        PETSc.garbage_cleanup(comm)
        self._comm = comm
        self._defaults = defaults
        self._user = user
        self._is_configured = False
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOptionsPrefix(user.prefix)
        in_database = [key for key in PETSc.Options().getAll() if key.startswith(user.prefix)]
        is_left_to_us = not any_rank(comm, user.options or in_database)
        self._may_factor = is_left_to_us and has_parallel_factorisation()
        self._most_for_direct = most_for_direct
        self._most_if_reused = most_if_reused
        self._size = 0
        self._num_solves = 0
        self.is_direct = False

    def exposed(self) -> PETSc.KSP:
        """The KSP with its documented defaults, for the user to adjust."""
        self._give_up_direct()
        return self.ksp

    def option(self, key: str) -> Any:
        """The value that an option will have."""
        return self._user.get(key) or self._defaults.get(key)

    def attach(self, A: PETSc.Mat) -> None:
        """Take another matrix, which may have another size."""
        PETSc.garbage_cleanup(self._comm)
        A.setOptionsPrefix(self.ksp.getOptionsPrefix())
        self.ksp.reset()
        self.ksp.setOperators(A)
        self._size = A.getSize()[0]

    def set_up(self) -> None:
        """Build the preconditioner for the matrix's present values.

        If the last values served many solves, these are likely to do so too.
        """
        self._choose()
        self._num_solves = 0
        self._configure()

    def expect(self, num_solves: int) -> None:
        """Factor the matrix, if with these solves to come that pays."""
        self._num_solves += num_solves
        if not self.is_direct:
            self._choose()
        if self._size and not self._is_configured:
            self._configure()

    def _choose(self) -> bool:
        """Between a factorisation and the defaults. Returns whether that is a change."""
        most = self._most_if_reused if self._num_solves >= _MANY_SOLVES else self._most_for_direct
        was_direct = self.is_direct
        self.is_direct = self._may_factor and 0 < self._size <= most
        self._is_configured &= self.is_direct == was_direct
        return self.is_direct != was_direct

    def _configure(self) -> None:
        prefix = self.ksp.getOptionsPrefix()
        with self._options_in_database():
            try:
                with unwrapped_errors():
                    if not self._is_configured:
                        self.ksp.setFromOptions()
                    self.ksp.setUp()
                    self.ksp.getPC().setUpOnBlocks()
            except PETSc.Error as error:
                if self._give_up_direct() or self._fall_back():
                    self._is_configured = True
                    return
                raise InputError(
                    "PETSc could not set up the solver with the petsc_options "
                    f"{self._user.options}:\n{error}"
                ) from None
            unused = [
                key
                for key in self._user.options
                if not any_rank(self._comm, PETSc.Options().used(prefix + key))
            ]
        if self.is_direct and not self._is_definite():
            self._give_up_direct()
        was_configured = self._is_configured
        self._is_configured = True
        if unused and not was_configured:
            warn(f"PETSc did not use the petsc_options {unused}. Check their spelling.")

    def _is_definite(self) -> bool:
        """Whether MUMPS has finished, and met no negative pivot."""
        has_failed = any_rank(self._comm, self.ksp.getPC().getFailedReason())
        return not has_failed and not self.has_negative_pivots()

    def has_negative_pivots(self) -> bool:
        """Whether MUMPS has factored the matrix, and found it indefinite."""
        pc = self.ksp.getPC()
        if not self._size or pc.getType() != "cholesky" or pc.getFactorSolverType() != "mumps":
            return False
        return pc.getFactorMatrix().getMumpsInfog(12) > 0

    def _give_up_direct(self) -> bool:
        """Use the defaults from now on. Returns whether that is a change."""
        self._may_factor = False
        if not self._choose():
            return False
        self._configure()
        return True

    def _fall_back(self) -> bool:
        """Set up the default GAMG anew with cautious settings. Returns whether it could."""
        pc = self.ksp.getPC()
        is_default = not any(key.startswith(("pc_", "mg_")) for key in self._user.options)
        if (
            pc.getType() != "gamg"
            or not is_default
            or self._defaults.items() >= _CAUTIOUS_GAMG.items()
        ):
            return False
        self._defaults = self._defaults | _CAUTIOUS_GAMG
        with self._options_in_database():
            pc.setType("none")
            pc.setFromOptions()
            pc.setUp()
            pc.setUpOnBlocks()
        return True

    @contextmanager
    def _options_in_database(self) -> Iterator[None]:
        """Put the options in PETSc's database, and leave it as it was afterwards."""
        database = PETSc.Options(self.ksp.getOptionsPrefix())
        options = {key: value for key, value in self._defaults.items() if key not in database}
        options |= self._user.options
        if self.is_direct:
            options |= direct_options(self._comm)
            options |= QUICK_ORDERING if self._size <= self._most_for_direct else {}
        previous = {key: database.getString(key) for key in options if key in database}
        try:
            for key, value in options.items():
                database[key] = value
            yield
        finally:
            for key in options:
                del database[key]
            for key, value in previous.items():
                database[key] = value or None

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

        Args:
            rtol: For this solve, in place of the KSP's own.
        """
        ksp = self.ksp
        own_rtol = ksp.rtol
        try:
            ksp.rtol = rtol or own_rtol
            with unwrapped_errors():
                ksp.solve(b, x)
                if ksp.getConvergedReason() < 0 and self._give_up_direct():
                    ksp.solve(b, x)
                is_indefinite = ksp.getConvergedReason() == _REASONS.DIVERGED_INDEFINITE_PC
                if is_indefinite and self._fall_back():
                    ksp.solve(b, x)
        except PETSc.Error as error:
            raise ConvergenceError(f"The global solver failed:\n{error}") from None
        finally:
            ksp.rtol = own_rtol
        reason = ksp.getConvergedReason()
        iterations = ksp.getIterationNumber()
        if reason < 0:
            names = {value: name for name, value in vars(_REASONS).items()}
            raise ConvergenceError(
                f"The global solver did not converge ({names.get(reason, reason)} after "
                f"{iterations} iterations). In petsc_options, raise ksp_max_it, or use a direct "
                "solver: {'ksp_type': 'preonly', 'pc_type': 'lu'}."
            )
        pc = ksp.getPC().getType()
        if reason == _REASONS.CONVERGED_ITS and pc not in ("lu", "cholesky", "redundant"):
            residual = b.duplicate()
            ksp.getOperators()[0].mult(x, residual)
            residual.axpy(-1, b)
            if not residual.norm() <= 1e-6 * b.norm():
                raise ConvergenceError(
                    f"The global solver did not converge: '{ksp.getType()}' with '{pc}' "
                    "stopped without a test. In petsc_options, use ksp_type 'cg' or pc_type 'lu'."
                )
        return iterations
