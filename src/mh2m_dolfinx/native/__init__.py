"""The C loops of the local stage, compiled for this processor on first use.

FFCx needs a C compiler in any case. Compiling here, not at install time, keeps the wheel pure
and lets the vector width follow the machine.
"""

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from mh2m_dolfinx.parallel.collective import shared_errors
from mh2m_dolfinx.parallel.threads import announced

_SOURCES = Path(__file__).parent
_FLAGS = ["-O3", "-std=gnu11", "-shared", "-fPIC", "-fno-math-errno", "-ffp-contract=fast"]


class Library:
    """The compiled loops, for packs of ``lanes`` elements."""

    def __init__(self, path: Path):
        self._library = ctypes.CDLL(str(path))
        self.lanes: int = self._library.num_lanes()

    def call(self, name: str, *arguments: Any) -> None:
        """Call a function on integers, C-ordered arrays and ``None``, without the GIL."""
        if self._library[name](*(ctypes.c_int64(_word(a)) for a in arguments)) != 0:
            raise MemoryError("The local problems do not fit in memory.")


class Record:
    """A C struct, or array of structs, of 64-bit integers and pointers. Keeps its arrays alive."""

    def __init__(self, *fields: Any):
        self._fields = fields
        self.words = np.array([_word(field) for field in fields], np.int64)


def _word(value: Any) -> int:
    if isinstance(value, Record):
        value = value.words
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        return value.ctypes.data
    return int(value or 0)


def contiguous(array: npt.ArrayLike, dtype: npt.DTypeLike = np.int64) -> npt.NDArray[Any]:
    """The array as C expects it."""
    return np.ascontiguousarray(array, dtype)


def load_library(comm: MPI.Intracomm) -> None:
    """Compile the loops if need be, and raise a failure on every rank. Collective."""
    for my_turn in (comm.rank == 0, comm.rank > 0):
        with shared_errors(comm):
            if my_turn:
                library()


def library(packed: bool = True) -> Library:
    """The loops over full vector registers, or over one element at a time."""
    return _library(packed)


@functools.cache
def _library(packed: bool) -> Library:
    compiler = shlex.split(os.environ.get("CC", "cc"))
    flags = _FLAGS if packed else [*_FLAGS, "-DLANES=1"]
    digest = hashlib.sha256(repr((compiler, flags, _processor())).encode())
    for source in sorted(_SOURCES.glob("*.[ch]")):
        digest.update(source.read_bytes())
    name = f"{digest.hexdigest()[:24]}.so"
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mh2m_dolfinx"
    if (cache / name).exists():
        return Library(cache / name)
    try:
        cache.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(dir=cache)
    except OSError:
        with tempfile.TemporaryDirectory() as folder:
            return Library(_compile([*compiler, *flags], Path(folder) / name))
    with scratch as folder:
        # Ranks may race here. The rename is atomic, and all build the same file.
        return Library(_compile([*compiler, *flags], Path(folder) / name).replace(cache / name))


def _processor() -> str:
    """Tells apart the processors that may share one cache folder."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    except OSError:
        return platform.machine() + platform.node()


def _compile(command: list[str], target: Path) -> Path:
    files = [*map(str, sorted(_SOURCES.glob("*.c"))), "-o", str(target), "-lm"]
    for tuning in (["-march=native"], []):
        try:
            with announced("Compiling the local solver"):
                run = subprocess.run([*command, *tuning, *files], capture_output=True, text=True)
        except FileNotFoundError:
            raise RuntimeError(
                f"No C compiler '{command[0]}' was found. Install one (Debian and Ubuntu: "
                "apt-get install gcc), or name it in the variable CC."
            ) from None
        if run.returncode == 0:
            return target
    raise RuntimeError(f"'{command[0]}' failed; set CC to GCC or Clang.\n{run.stderr}")
