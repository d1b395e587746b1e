"""A PETSc KSP with the package's defaults and the user's options, whose failures are raised."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from mh2m_dolfinx.errors import ConvergenceError, InputError, warn
from mh2m_dolfinx.global_system.options import SolverOptions
from mh2m_dolfinx.support.callbacks import unwrapped_errors
from mh2m_dolfinx.support.parallel.collective import any_rank

_REASONS = PETSc.KSP.ConvergedReason
FACTORISATIONS = ("lu", "cholesky", "redundant")
# GAMG estimates eigenvalues with a few steps of CG. The rows of a penalty can mislead that, and on
# a tiny matrix it can break down. These settings are slower, but need no estimate.
_CAUTIOUS_GAMG = {
    "pc_gamg_agg_nsmooths": 0,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "jacobi",
    "mg_levels_pc_jacobi_type": "rowl1",
}
# MUMPS guesses its work space, and stops with one of these codes if the guess was too low.
_LACK_OF_SPACE = (-8, -9)
_PERCENT_MORE_SPACE = (200, 1000)


def applies_once(ksp: PETSc.KSP) -> bool:
    """Whether a KSP only applies its preconditioner. PETSc has two names for that.

    Args:
        ksp: The solver, whose type has been set.
    """
    return ksp.getType() in ("preonly", "none")


def reason_name(reason: int) -> str:
    """PETSc's name for why a KSP has stopped, such as ``DIVERGED_MAX_IT``.

    Args:
        reason: From ``getConvergedReason``.
    """
    names = {value: name for name, value in vars(_REASONS).items()}
    return names.get(reason, str(reason))


class AdjustableKSP(PETSc.KSP):
    """A KSP that notes whether its holder has set anything on it, or has taken its PC."""

    is_adjusted = False

    def __getattribute__(self, name: str) -> Any:
        if name.startswith("set") or name in ("getPC", "pc"):
            self.is_adjusted = True
        return super().__getattribute__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__("is_adjusted", True)
        super().__setattr__(name, value)


class ConfiguredKSP:
    """A KSP, with the options that it will be set up with. All methods are collective.

    The user's options override those in PETSc's database, which override the defaults.

    Args:
        comm: The matrix's communicator.
        defaults: The package's options.
        user: The user's options, and their prefix.
    """

    def __init__(self, comm: MPI.Intracomm, defaults: dict[str, Any], user: SolverOptions):
        # petsc4py puts off destroying parallel objects until someone asks for this.
        PETSc.garbage_cleanup(comm)
        self._comm = comm
        self._defaults = defaults
        self._user = user
        self._has_options = False
        self.ksp = AdjustableKSP().create(comm)
        self.ksp.setOptionsPrefix(user.prefix)

    def option(self, key: str) -> Any:
        """The value that an option will have.

        Args:
            key: The option's name, without the prefix.
        """
        return self._user.get(key) or self._defaults.get(key)

    def attach(self, A: PETSc.Mat) -> None:
        """Take another matrix, which may have another size."""
        self.ksp.reset()
        self.ksp.setOperators(A)

    def set_up(self) -> None:
        """Build the preconditioner, unless it was built from the matrix's present values.

        Raises:
            InputError: PETSc cannot set it up with these options.
        """
        prefix = self.ksp.getOptionsPrefix()
        is_first = not self._has_options
        with self._options_in_database():
            try:
                with unwrapped_errors():
                    if is_first:
                        self.ksp.setFromOptions()
                    self.ksp.setUp()
                    self.ksp.getPC().setUpOnBlocks()
            except PETSc.Error as error:
                if not self._fall_back():
                    raise InputError(
                        "PETSc could not set up the solver with the petsc_options "
                        f"{self._user.options}:\n{error}"
                    ) from None
                is_first = False
            unused = [
                key
                for key in self._user.options
                if not any_rank(self._comm, PETSc.Options().used(prefix + key))
            ]
        self._has_options = True
        self._retry_with_more_space()
        if unused and is_first:
            warn(f"PETSc did not use the petsc_options {unused}. Check their spelling.")

    def has_failed(self) -> bool:
        """Whether the set-up has stopped short, as at a zero pivot."""
        return any_rank(self._comm, self.ksp.getPC().getFailedReason())

    def has_negative_pivots(self) -> bool:
        """Whether MUMPS has factored the matrix, and found it indefinite."""
        return self.ksp.getPC().getType() == "cholesky" and self._mumps_info(12) > 0

    def _mumps_info(self, number: int) -> int:
        """An entry of MUMPS's INFOG, which all ranks share; 0 with any other solver."""
        pc = self.ksp.getPC()
        if pc.getType() not in ("cholesky", "lu") or pc.getFactorSolverType() != "mumps":
            return 0
        return pc.getFactorMatrix().getMumpsInfog(number)

    def _retry_with_more_space(self) -> None:
        for percent in _PERCENT_MORE_SPACE:
            if self._mumps_info(1) not in _LACK_OF_SPACE:
                return
            self._defaults = self._defaults | {"mat_mumps_icntl_14": percent}
            self.attach(self.ksp.getOperators()[0])
            with self._options_in_database():
                self.ksp.setUp()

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

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, rtol: float | None = None) -> int:
        """Solve A x = b, and return the number of iterations.

        Args:
            b: The right-hand side.
            x: Gets the solution.
            rtol: For this solve, in place of the KSP's own.
        """
        ksp = self.ksp
        own_rtol = ksp.rtol
        try:
            ksp.rtol = rtol or own_rtol
            with unwrapped_errors():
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
            raise ConvergenceError(
                f"The global solver did not converge ({reason_name(reason)} after "
                f"{iterations} iterations). In petsc_options, raise ksp_max_it, or use a direct "
                "solver: {'ksp_type': 'preonly', 'pc_type': 'lu'}."
            )
        pc = ksp.getPC().getType()
        if reason == _REASONS.CONVERGED_ITS and pc not in FACTORISATIONS:
            residual = b.duplicate()
            ksp.getOperators()[0].mult(x, residual)
            residual.axpy(-1, b)
            if not residual.norm() <= 1e-6 * b.norm():
                raise ConvergenceError(
                    f"The global solver did not converge: '{ksp.getType()}' with '{pc}' "
                    "stopped without a test. In petsc_options, use ksp_type 'cg' or pc_type 'lu'."
                )
        return iterations
