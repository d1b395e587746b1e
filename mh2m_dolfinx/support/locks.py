"""Taking turns between processes that share a cache."""

import fcntl
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path


@contextmanager
def turn(path: Path) -> Iterator[bool]:
    """Let one process at a time in, and tell it whether the last one was cut short.

    The system lifts the lock of a process that dies, but the file then stays non-empty.
    """
    with ExitStack() as stack:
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
