"""Refuse work that cannot fit in memory before it starts."""

import ctypes
import functools
import gc
import math
import os
import re
import resource
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from mh2m_dolfinx.errors import InputError

__all__ = ["process_headroom", "release_free_memory", "require_memory"]

# Mount point, limit, usage, and the entry of memory.stat for cache that can be reclaimed.
_CGROUP_V1 = (
    "sys/fs/cgroup/memory",
    "memory.limit_in_bytes",
    "memory.usage_in_bytes",
    "total_inactive_file",
)
_CGROUP_V2 = ("sys/fs/cgroup", "memory.max", "memory.current", "inactive_file")
# The limits of `ulimit -v` and `ulimit -d`, and the entries of the process's status that they cap.
_PROCESS_LIMITS = {resource.RLIMIT_AS: "VmSize:", resource.RLIMIT_DATA: "VmData:"}


def require_memory(num_bytes: float, what: str, advice: str, on_machine: float = 0) -> None:
    """Check that an allocation fits in the memory available to this process.

    Args:
        num_bytes: The estimate.
        what: What needs the memory. It starts the message: "<what> needs about ...".
        advice: A sentence that says what to change. It ends the message.
        on_machine: What all of this machine's ranks need together, if it is known.

    Raises:
        InputError: The estimate exceeds the free memory of the machine or the container, or
            what the limits of this process leave.
    """
    for needed, available, where in (
        (max(num_bytes, on_machine), available_memory(), ""),
        (num_bytes, process_headroom(), " to each process under ulimit"),
    ):
        if needed > available:
            raise InputError(
                f"{what} needs about {_format_bytes(needed)} of memory, "
                f"but {_format_bytes(available)} is available{where}. {advice}"
            )


def release_free_memory() -> None:
    """Collect garbage, and return the free pages of the heap. Large arrays never reuse those."""
    gc.collect()
    with suppress(AttributeError, OSError):  # Only glibc can.
        ctypes.CDLL(None).malloc_trim(0)
    _reading.cache_clear()


def available_memory(root: Path = Path("/")) -> float:
    """The bytes that the machine and this process's control groups have left."""
    # Thousands of elements may ask in a row, and each reading opens several files.
    return _reading(root, int(time.monotonic()))


@functools.lru_cache(1)
def _reading(root: Path, moment: int) -> float:
    return min([_machine_memory(root), *_cgroup_headroom(root)])


def process_headroom() -> float:
    """The bytes that this process's own limits leave it, or infinity."""
    room = math.inf
    for kind, usage in _PROCESS_LIMITS.items():
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with suppress(OSError, KeyError):
                limit -= 1024 * _entries(Path("/proc/self/status"))[usage]
            room = min(room, max(limit, 0))
    return room


def _machine_memory(root: Path) -> float:
    with suppress(OSError, KeyError, ValueError):
        return 1024 * _entries(root / "proc/meminfo")["MemAvailable:"]
    with suppress(OSError, AttributeError, ValueError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return math.inf


def _cgroup_headroom(root: Path) -> Iterator[int]:
    """Yield the room left in each control group that holds this process."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        _, controllers, group = membership.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit, usage, cache = _CGROUP_V1 if controllers else _CGROUP_V2
        # Limits of ancestors apply too, and a container sees its own group at the mount point.
        leaf = Path(group.lstrip("/"))
        for folder in (root / mount / part for part in (leaf, *leaf.parents)):
            try:
                room = int((folder / limit).read_text()) - int((folder / usage).read_text())
            except (OSError, ValueError):  # Not mounted, or the limit is "max".
                continue
            with suppress(OSError, KeyError, ValueError):
                room += _entries(folder / "memory.stat")[cache]
            yield max(room, 0)


def _entries(path: Path) -> dict[str, int]:
    pairs = re.findall(r"^(\S+)\s+(\d+)\b", path.read_text(errors="replace"), re.MULTILINE)
    return {name: int(value) for name, value in pairs}


def _format_bytes(num_bytes: float) -> str:
    if num_bytes >= 1e300:  # Python integers can be too large to convert.
        return "1e+300 bytes or more"
    for unit in ("bytes", "kB", "MB", "GB"):
        if num_bytes < 999.5:
            return f"{num_bytes:.3g} {unit}"
        num_bytes /= 1000
    return f"{num_bytes:.3g} TB"
