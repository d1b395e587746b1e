"""Compiling the package's C files for this processor, on first use.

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
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.support.system.locks import turn
from mh2m_dolfinx.support.system.threads import announced

PACKAGE = Path(__file__).parents[2]
_FLAGS = ["-O3", "-std=gnu11", "-fPIC", "-fno-math-errno", "-ffp-contract=fast"]


class BuildError(InputError, RuntimeError):
    """C cannot be compiled here. The message says what to change."""


@contextmanager
def built_library(folders: list[str], definitions: list[str]) -> Iterator[Path]:
    """The C files in some folders and below, as a shared library. Load it before the block ends.

    Args:
        folders: Relative to the package.
        definitions: Flags for the compiler.
    """
    sources = sorted(path for folder in folders for path in (PACKAGE / folder).rglob("*.c"))
    with _built("the local solver", repr(folders), lambda folder: sources, definitions) as path:
        yield path


@contextmanager
def built_source(what: str, key: str, write: Callable[[], str], flags: list[str]) -> Iterator[Path]:
    """Generated C as a shared library. Load it before the block ends.

    Args:
        what: Its name in a message.
        key: Tells it from other sources.
        write: Gives the source, if the cache does not have the library.
        flags: Further flags for the compiler.
    """

    def sources(folder: Path) -> list[Path]:
        (folder / "source.c").write_text(write())
        return [folder / "source.c"]

    with _built(what, key, sources, flags) as path:
        yield path


@contextmanager
def _built(
    what: str, key: str, sources: Callable[[Path], list[Path]], flags: list[str]
) -> Iterator[Path]:
    command = [*_compiler(), *_FLAGS, *flags]
    digest = hashlib.sha256(repr((key, command, _processor(), _sources_digest())).encode())
    name = f"{digest.hexdigest()[:24]}.so"
    cached = _cache_folder() / name
    if _is_usable(cached):
        yield cached
        return
    with ExitStack() as stack:
        with turn(cached.with_name(f"{name}.lock")):
            path = cached
            if not _is_usable(cached):
                try:
                    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
                    path = _compile(what, command, sources(folder), folder / name)
                    if _store(path, cached):
                        path = cached
                    ctypes.CDLL(str(path))
                except OSError as error:
                    raise BuildError(
                        f"Cannot build {what}: {error}. Set TMPDIR to a folder with free space "
                        "in which programs may run, and set CC to GCC or Clang."
                    ) from None
        yield path


def _compiler() -> list[str]:
    try:
        return shlex.split(os.environ.get("CC", "")) or ["cc"]
    except ValueError as error:
        raise BuildError(f"Cannot read the variable CC: {error}. Set it to GCC or Clang.") from None


def _cache_folder() -> Path:
    home = os.path.expanduser("~")
    # A user without a home gets a path that cannot be made, and so no cache.
    default = Path(home if os.path.isabs(home) else os.devnull, ".cache")
    return Path(os.environ.get("XDG_CACHE_HOME") or default).absolute() / "mh2m_dolfinx"


def _checksum(library: Path) -> bytes:
    return hashlib.sha256(library.read_bytes()).hexdigest().encode()


def _is_usable(library: Path) -> bool:
    """The checksum comes first, as loading a truncated library kills the process."""
    with suppress(OSError):
        if library.with_suffix(".sha256").read_bytes() == _checksum(library):
            ctypes.CDLL(str(library))
            return True
    return False


def _store(library: Path, cached: Path) -> bool:
    """Copy a library into the cache, to last through a power cut. Returns whether it serves."""
    contents = {cached: library.read_bytes(), cached.with_suffix(".sha256"): _checksum(library)}
    with suppress(OSError), tempfile.TemporaryDirectory(dir=cached.parent) as folder:
        for path, content in contents.items():
            with open(Path(folder, path.name), "wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(file.name, path)
    return _is_usable(cached)


@functools.cache
def _sources_digest() -> str:
    contents = b"".join(source.read_bytes() for source in sorted(PACKAGE.rglob("*.[ch]")))
    return hashlib.sha256(contents).hexdigest()


def _processor() -> str:
    """Tells apart the machines that may share one cache folder, by all that the code can need."""
    system = f"{platform.system()} {platform.machine()} {_c_library()}"
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return system + next(line for line in lines if line.startswith(("flags", "Features")))
    return system + platform.node()


def _c_library() -> str | None:
    with suppress(ValueError, OSError):
        return os.confstr("CS_GNU_LIBC_VERSION")
    return None


def _compile(what: str, command: list[str], sources: list[Path], target: Path) -> Path:
    def run(*arguments: str | Path) -> subprocess.CompletedProcess[str]:
        return subprocess.run([*command, *arguments], capture_output=True, errors="replace")

    objects = [target.with_name(f"{number}.o") for number in range(len(sources))]
    is_targeted = any(word.startswith(("-march=", "-mcpu=")) for word in command)
    for tuning in ([],) if is_targeted else (["-march=native"], []):
        flags = [*tuning, f"-I{PACKAGE}", f"-I{Path(__file__).parent}"]
        jobs = [(*flags, "-c", c, "-o", o) for c, o in zip(sources, objects, strict=True)]
        try:
            with (
                announced(f"Compiling {what}"),
                ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as pool,
            ):
                runs = list(pool.map(lambda job: run(*job), jobs))
                runs.append(run("-shared", *objects, "-o", target, "-lm"))
        except OSError as error:
            raise BuildError(
                f"No C compiler '{command[0]}' could be run: {error.strerror}. Install one "
                "(conda: c-compiler; Debian and Ubuntu: gcc), or name it in the variable CC."
            ) from None
        if not (failed := [each for each in runs if each.returncode]):
            return target
    lines = failed[0].stderr.strip().splitlines() or [f"status {failed[0].returncode}"]
    complaint = next((line for line in lines if "error" in line.lower()), lines[0])
    raise BuildError(
        f"The C compiler '{command[0]}' failed on {what} ({complaint}). "
        "Repair it, or set CC to GCC or Clang."
    )
