"""The ``mh2m`` command. It imports nothing heavy until there is work to do."""

import io
import os
import signal
import sys
import tempfile
import threading
import traceback
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout, suppress
from typing import Any, TextIO

from mh2m_dolfinx.command.parser import command_line
from mh2m_dolfinx.errors import OUT_OF_MEMORY, ConvergenceError, InputError


class _Stream:
    """Standard output or error. A failed write is noted, so that no rank drops out of the work.

    Attributes:
        error: Of the write that failed.
    """

    def __init__(self, stream: TextIO | None):
        self._stream = stream or io.StringIO()
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except OSError as error:
            self.error = error.with_traceback(None)
            # Python would fail again on what is left in the buffer, as it exits.
            with suppress(OSError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
        return len(text)

    def flush(self) -> None:
        """Each write has done so."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 on success, 2 for a mistake in the input, and 1 if a solver fell short."""
    _ignore_sigpipe()
    output: Any = _Stream(sys.stdout)
    messages: Any = _Stream(sys.stderr)
    with redirect_stdout(output), redirect_stderr(messages):
        try:
            status = _run(arguments)
        except SystemExit:  # After --help.
            if output.error is None:
                raise
            status = 0
        if isinstance(output.error, BrokenPipeError):
            return status or 128 + signal.SIGPIPE
        if output.error is not None:
            reason = output.error.strerror
            print(f"mh2m: error: Cannot write to standard output: {reason}.", file=sys.stderr)
            return status or 2
    return status


def _ignore_sigpipe() -> None:
    """Once imported, PETSc takes this signal for a crash. Ignored, it is an error of the write."""
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)


def _run(arguments: Sequence[str] | None) -> int:
    try:
        options = command_line().parse_args(arguments)
        _world()
        with ExitStack() as stack:
            if not os.path.isabs(os.path.expanduser("~")):  # DOLFINx fails to import without one.
                os.environ["HOME"] = stack.enter_context(tempfile.TemporaryDirectory())
            from mh2m_dolfinx.command.run import run

            _ignore_sigpipe()
            run(options)
    except (InputError, ConvergenceError, ImportError) as error:
        if _world().rank == 0:
            print(f"mh2m: error: {error}", file=sys.stderr)
        return 1 if isinstance(error, RuntimeError | ImportError) else 2
    except KeyboardInterrupt:
        return _stop_all_ranks(130)
    except MemoryError:
        print(f"mh2m: error: {OUT_OF_MEMORY}", file=sys.stderr)
        return _stop_all_ranks(2)
    except Exception:
        traceback.print_exc()
        return _stop_all_ranks(1)
    return 0


def _world() -> Any:
    from mpi4py import MPI

    return MPI.COMM_WORLD


def _stop_all_ranks(status: int) -> int:
    """The other ranks would wait for this one for ever."""
    if _world().size > 1:
        _world().Abort(status)
    return status
