"""Compiling the package's C files for this processor, on first use.

FFCx needs a C compiler in any case. Compiling here, not at install time, keeps the wheel pure
and lets the vector width follow the machine.
"""

import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mh2m_dolfinx.support.threads import announced

PACKAGE = Path(__file__).parents[1]
_FLAGS = ["-O3", "-std=gnu11", "-shared", "-fPIC", "-fno-math-errno", "-ffp-contract=fast"]


@contextmanager
def built_library(definitions: list[str]) -> Iterator[Path]:
    """The shared library, from the cache if it is there. Load it before the block ends."""
    command = [*shlex.split(os.environ.get("CC", "cc")), *_FLAGS, *definitions]
    digest = hashlib.sha256(repr((command, _processor())).encode())
    for source in sorted(PACKAGE.glob("*/*.[ch]")):
        digest.update(source.read_bytes())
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
            yield _compile(command, Path(folder) / name)
        return
    with scratch as folder:
        # Processes may race here. The rename is atomic, and all build the same file.
        yield _compile(command, Path(folder) / name).replace(cache / name)


def _processor() -> str:
    """Tells apart the processors that may share one cache folder."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    except OSError:
        return platform.machine() + platform.node()


def _compile(command: list[str], target: Path) -> Path:
    sources = map(str, sorted(PACKAGE.glob("*/*.c")))
    files = [f"-I{PACKAGE / 'support'}", *sources, "-o", str(target), "-lm"]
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
