"""The ``mh2m`` command. It imports nothing heavy until there is work to do."""

import argparse
import io
import math
import os
import re
import signal
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable, Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import Any, NoReturn, TextIO

from mh2m_dolfinx.errors import ConvergenceError, InputError


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def _positive(kind: type, most: float = math.inf) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if 0 < (value := kind(text)) < most:
                return value
        except ValueError:
            pass
        wanted = "a positive whole number" if kind is int else "a positive number"
        limit = f" below {most:g}" if most < math.inf else ""
        raise argparse.ArgumentTypeError(f"expected {wanted}{limit}, not '{text}'")

    return parse


def _by_axis(kind: type) -> Callable[[str], tuple[Any, ...]]:
    def parse(text: str) -> tuple[Any, ...]:
        parts = re.split("[xX,×]", text)
        if len(parts) not in (2, 3):
            raise argparse.ArgumentTypeError(f"expected a form like 10x10 or 5x5x5, not '{text}'")
        return tuple(map(_positive(kind), parts))

    return parse


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="mh2m", description="Darcy flow by the multiscale method MH²M.")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{demo,darcy}")

    about = "solve a built-in rough medium, and compare with plain DOLFINx"
    demo = commands.add_parser("demo", help=about, description=about, allow_abbrev=False)
    demo.add_argument(
        "-o", "--output", type=Path, default=Path("output"), metavar="DIR", help="default: output"
    )
    demo.set_defaults(file=None, layer=None, refine=6, block=(8, 8), direction="y")
    demo.set_defaults(segments=None, rtol=0.01, compare=True, json=False, gap=None, bounds=True)

    about = "find the effective permeability of a file, at a unit pressure drop"
    darcy = commands.add_parser("darcy", help=about, description=about, allow_abbrev=False)
    add = darcy.add_argument
    add(
        "file",
        type=Path,
        help="SPE10, a table of numbers, .npy, .npz, an Eclipse deck, "
        "a MODFLOW array, NPF file or name file, an ESRI ASCII grid or a GSLIB grid",
    )
    add(
        "--shape",
        type=_by_axis(int),
        metavar="NXxNY[xNZ]",
        help="the numbers of cells, if the file does not give them",
    )
    add("--spacing", type=_by_axis(float), metavar="DXxDY[xDZ]", help="the widths of the cells")
    add("--layer", type=int, metavar="N", help="solve one layer in 2D; layers count from 1")
    add(
        "--refine",
        type=_positive(int),
        default=1,
        metavar="R",
        help="cut each cell R times an axis",
    )
    add(
        "--block",
        type=_by_axis(int),
        metavar="BXxBY[xBZ]",
        help="the coarse element, in data cells (default: 10 an axis, fewer when refined)",
    )
    accuracy = darcy.add_mutually_exclusive_group()
    accuracy.add_argument(
        "--segments",
        type=_positive(int),
        metavar="S",
        help="a P1 trace on S segments, a P0 flux on 2S",
    )
    accuracy.add_argument(
        "--rtol",
        type=_positive(float, 1),
        default=0.01,
        metavar="T",
        help="the relative energy error to reach (default: 0.01)",
    )
    bounds = darcy.add_mutually_exclusive_group()
    bounds.add_argument(
        "--gap",
        type=_positive(float),
        metavar="G",
        help="refine until the upper bound is within this share of the lower one, such as 0.05",
    )
    bounds.add_argument(
        "--no-bounds",
        dest="bounds",
        action="store_false",
        help="skip the second solve, which gives the range of the true value",
    )
    add("--direction", choices=["x", "y", "z"], type=str.lower, default="y", help="default: y")
    add("--compare", action="store_true", help="also solve the same cells with plain DOLFINx")
    add("--json", action="store_true", help="print one JSON object and nothing else")
    add(
        "-o",
        "--output",
        type=Path,
        metavar="DIR",
        help="write a picture, a ParaView file, the flow through each face, and the JSON",
    )
    return parser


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
        options = _parser().parse_args(arguments)
        _world()
        with ExitStack() as stack:
            if not os.path.isabs(os.path.expanduser("~")):  # DOLFINx fails to import without one.
                os.environ["HOME"] = stack.enter_context(tempfile.TemporaryDirectory())
            from mh2m_dolfinx.command.darcy import run

            _ignore_sigpipe()
            run(options)
    except (InputError, ConvergenceError, ImportError) as error:
        if _world().rank == 0:
            print(f"mh2m: error: {error}", file=sys.stderr)
        return 1 if isinstance(error, RuntimeError | ImportError) else 2
    except KeyboardInterrupt:
        return _stop_all_ranks(130)
    except MemoryError:
        print("mh2m: error: Out of memory. Use a smaller --refine or --block.", file=sys.stderr)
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
