"""Compiling the package's C files for this processor, on first use.

FFCx needs a C compiler in any case. Compiling here, not at install time, keeps the wheel pure
and lets the vector width follow the machine.
"""

import functools
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from mh2m_dolfinx.support.locks import turn
from mh2m_dolfinx.support.threads import announced

PACKAGE = Path(__file__).parents[1]
_FLAGS = ["-O3", "-std=gnu11", "-fPIC", "-fno-math-errno", "-ffp-contract=fast"]


@contextmanager
def built_library(folders: str, definitions: list[str]) -> Iterator[Path]:
    """The C files of the folders that match, as a shared library. Load it before the block ends."""
    sources = sorted(PACKAGE.glob(f"{folders}/*.c"))
    with _built("the local solver", folders, lambda folder: sources, definitions) as path:
        yield path


@contextmanager
def built_source(what: str, key: str, write: Callable[[], str], flags: list[str]) -> Iterator[Path]:
    """Generated C as a shared library. Load it before the block ends.

    Args:
        what: Its name in a message.
        key: Tells it from other sources.
        write: Gives the source, if the cache does not have the library.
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
    compiler = shlex.split(os.environ.get("CC", "cc"))
    command = [*compiler, *_FLAGS, *flags]
    digest = hashlib.sha256(repr((key, command, _processor(), _sources_digest())).encode())
    name = f"{digest.hexdigest()[:24]}.so"
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "mh2m_dolfinx"
    if (cache / name).exists():
        yield cache / name
        return
    try:
        cache.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(dir=cache)
    except OSError:
        with tempfile.TemporaryDirectory() as folder:
            yield _compile(what, command, sources(Path(folder)), Path(folder) / name)
        return
    with scratch as folder, turn(cache / f"{name}.lock"):
        # Without locks, processes may race here. The rename is atomic, and all build the same file.
        if not (cache / name).exists():
            _compile(what, command, sources(Path(folder)), Path(folder) / name).replace(
                cache / name
            )
    yield cache / name


@functools.cache
def _sources_digest() -> str:
    contents = b"".join(source.read_bytes() for source in sorted(PACKAGE.glob("*/*.[ch]")))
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
        return subprocess.run([*command, *arguments], capture_output=True, text=True)

    objects = [target.with_name(f"{number}.o") for number in range(len(sources))]
    is_targeted = any(word.startswith(("-march=", "-mcpu=")) for word in command)
    for tuning in ([],) if is_targeted else (["-march=native"], []):
        include = f"-I{PACKAGE / 'support'}"
        jobs = [(*tuning, include, "-c", c, "-o", o) for c, o in zip(sources, objects, strict=True)]
        try:
            with (
                announced(f"Compiling {what}"),
                ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as pool,
            ):
                runs = list(pool.map(lambda job: run(*job), jobs))
                runs.append(run("-shared", *objects, "-o", target, "-lm"))
        except FileNotFoundError:
            raise RuntimeError(
                f"No C compiler '{command[0]}' was found. Install one (Debian and Ubuntu: "
                "apt-get install gcc), or name it in the variable CC."
            ) from None
        if not (failed := [each for each in runs if each.returncode]):
            return target
    raise RuntimeError(f"'{command[0]}' failed; set CC to GCC or Clang.\n{failed[0].stderr}")
