"""Taking turns between processes that share a cache."""

import fcntl
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

_seconds = 0.0


def seconds_in_turns() -> float:
    """How long this process has compiled, or waited for another to compile."""
    return _seconds


def _count_since(start: float) -> None:
    global _seconds
    _seconds += time.perf_counter() - start


@contextmanager
def turn(path: Path) -> Iterator[bool]:
    """Let one process at a time in, and tell it whether the last one was cut short.

    The system lifts the lock of a process that dies, but the file then stays non-empty.

    Args:
        path: The lock file, which is made if need be.
    """
    with ExitStack() as stack:
        stack.callback(_count_since, time.perf_counter())
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context(path.open("ab", buffering=0))
            fcntl.flock(lock, fcntl.LOCK_EX)
            was_cut = path.stat().st_size > 0
            lock.write(b"compiling\n")
        except OSError:  # A cache may be read-only, or on a file system without locks.
            lock = None
            was_cut = False
        yield was_cut
        if lock is not None:
            lock.truncate(0)
