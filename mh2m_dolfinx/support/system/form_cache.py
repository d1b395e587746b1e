"""Keeping DOLFINx's cache of compiled forms usable."""

import atexit
import shutil
import struct
import sys
import tempfile
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

from dolfinx import jit

# More than the sources and libraries of a few forms.
_BYTES_NEEDED = 2**21
# Of 64-bit ELF: where the table of sections starts, and the size and number of its entries.
_ELF_HEADER = struct.Struct("=40xQ10xHH2x")


def usable_folder(folder: Path) -> Path:
    """A folder in which FFCx can cache forms, cleared of damaged libraries.

    Args:
        folder: The preferred folder. If it takes no files, a temporary one is returned.
    """
    if not _has_room(folder):
        temporary = tempfile.mkdtemp()
        atexit.register(shutil.rmtree, temporary, ignore_errors=True)
        return Path(temporary)
    for marker in folder.glob("libffcx_*.c.cached"):
        with suppress(OSError):
            _drop_if_damaged(marker)
    return folder


@contextmanager
def usable_form_cache() -> Iterator[None]:
    """Make plain DOLFINx compile into the result of :func:`usable_folder` during the block."""
    folder = jit.get_options()["cache_dir"]
    defaults = jit.DOLFINX_DEFAULT_JIT_OPTIONS
    before = defaults["cache_dir"]
    defaults["cache_dir"] = (usable_folder(folder), before[1])
    try:
        yield
    finally:
        defaults["cache_dir"] = before


def advice_on_forms(error: Exception) -> str:
    """A message that tells the user what to do when a form cannot be compiled or loaded.

    Args:
        error: What DOLFINx's JIT compiler raised.
    """
    return (
        f"FFCx could not compile or load a form ({textwrap.shorten(str(error), 120)}). "
        "Install a C compiler, or set CC to GCC or Clang. If the compiler works, empty "
        f"{jit.get_options()['cache_dir']} or set XDG_CACHE_HOME to another folder."
    )


def _has_room(folder: Path) -> bool:
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(bytes(_BYTES_NEEDED))
        return True
    return False


def _drop_if_damaged(marker: Path) -> None:
    """FFCx trusts its marker, and loading a truncated library kills the process."""
    module = marker.name.removesuffix(".c.cached")
    if not _is_whole(marker.with_name(module + EXTENSION_SUFFIXES[0])):
        marker.unlink()
        marker.with_name(f"{module}.c").unlink()


def _is_whole(library: Path) -> bool:
    size = library.stat().st_size
    if size < _ELF_HEADER.size or sys.platform != "linux":
        return size >= _ELF_HEADER.size
    with library.open("rb") as file:
        header = file.read(_ELF_HEADER.size)
    start, width, count = _ELF_HEADER.unpack(header)
    return header.startswith(b"\x7fELF") and start + width * count <= size
