"""Failures that may strike any rank at any point, such as running out of memory."""

import errno
import time
import traceback

from mpi4py import MPI

from petsc4py import PETSc

from mh2m_dolfinx.errors import OUT_OF_MEMORY, ConvergenceError, InputError
from mh2m_dolfinx.support.native.build import BuildError
from mh2m_dolfinx.support.system.form_cache import advice_on_forms

# Failed ranks meet here, apart from the collective calls in which the others may be waiting.
_ROLL_CALL = MPI.COMM_WORLD.Dup()
_SECONDS_TO_ANSWER = 5.0
_PETSC_ERR_MEM = 55
# MUMPS, PETSc under DOLFINx, Python's threads and the loader tell of it only in words.
_SHORTAGES = ("INFOG(1)=-13", "Out of memory", "can't start new thread", "failed to map segment")

# The kind is None for a failure that we have no advice on.
type _Verdict = tuple[type[InputError] | None, str]


class Stranded(BaseException):
    """Other ranks cannot be reached. This one must report, and then abort them all.

    Attributes:
        status: For the command to end with.
    """

    def __init__(self, message: str, status: int):
        super().__init__(message)
        self.status = status


def reason(error: Exception) -> str:
    """Why a step failed, the same on all ranks. Raises ``Stranded`` unless all of them call it."""
    if isinstance(error, InputError | ConvergenceError):
        return str(error)
    return _agreed(error)[1]


def raise_advice(error: Exception) -> None:
    """Raise a foreign error as one of our own, if the user can do something about it.

    As with :func:`reason`, all ranks must call it, or it raises ``Stranded``.
    """
    if not isinstance(error, InputError | ConvergenceError):
        kind, text = _agreed(error)
        if kind is not None:
            raise kind(text) from None


def _agreed(error: Exception) -> _Verdict:
    comm = _ROLL_CALL
    verdicts = {comm.rank: _verdict(error)}
    others = [rank for rank in range(comm.size) if rank != comm.rank]
    sent = [comm.isend(verdicts[comm.rank], rank) for rank in others]
    deadline = time.monotonic() + _SECONDS_TO_ANSWER
    while len(verdicts) < comm.size and time.monotonic() < deadline:
        time.sleep(0.001)
        verdicts |= {r: comm.recv(source=r) for r in others if r not in verdicts and comm.iprobe(r)}
    kind, text = verdicts[min(verdicts, key=lambda rank: (verdicts[rank][0] is None, rank))]
    if len(verdicts) == comm.size:
        MPI.Request.waitall(sent)
        return kind, text
    if comm.rank != min(verdicts):
        time.sleep(4 * _SECONDS_TO_ANSWER)  # The lowest rank speaks for all.
    if kind is None:
        traceback.print_exception(error)
    raise Stranded(text, 2 if kind is InputError else 1)


def _verdict(error: Exception) -> _Verdict:
    if _is_out_of_memory(error):
        return InputError, OUT_OF_MEMORY
    modules = {
        frame.f_globals.get("__name__") for frame, _ in traceback.walk_tb(error.__traceback__)
    }
    if "dolfinx.jit" in modules:
        return BuildError, advice_on_forms(error)
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return InputError, f"Cannot write: {error.strerror}. Free some space, or give -o another."
    return None, " ".join(f"{type(error).__name__}: {error}".split())


def _is_out_of_memory(error: BaseException | None) -> bool:
    return error is not None and (
        isinstance(error, MemoryError)
        or (isinstance(error, OSError) and error.errno == errno.ENOMEM)
        or (isinstance(error, PETSc.Error) and error.ierr == _PETSC_ERR_MEM)
        or any(words in str(error) for words in _SHORTAGES)
        or _is_out_of_memory(error.__cause__)
    )
