"""Using idle cores without oversubscribing busy ones."""

import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from mpi4py import MPI

from threadpoolctl import ThreadpoolController


def num_threads() -> int:
    """``OMP_NUM_THREADS`` if set; else all cores in a serial run, and one under ``mpirun``."""
    requested = os.environ.get("OMP_NUM_THREADS", "")
    if requested.isdigit() and int(requested) > 0:
        return int(requested)
    if MPI.COMM_WORLD.size > 1:
        return 1
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread: the matrices are small, and the cores are taken."""
    # The controller's own limit() takes as long as a small solve's whole step.
    counts = {library: library.num_threads for library in _controller().lib_controllers}
    threaded = {library: count for library, count in counts.items() if count not in (1, None)}
    try:
        for library in threaded:
            library.set_num_threads(1)
        yield
    finally:
        for library, count in threaded.items():
            library.set_num_threads(count)


def run_tasks[T, R](function: Callable[[T], R], tasks: Sequence[T], label: str) -> list[R]:
    """Map over tasks on the idle cores. A long stage shows its progress on a terminal.

    Args:
        function: What to do with one task. Several threads may call it at once.
        tasks: Its arguments. The results come in the same order.
        label: The title of the progress bar.
    """
    workers = min(num_threads(), len(tasks))
    if workers <= 1:
        return list(with_progress(map(function, tasks), len(tasks), label))
    pool = ThreadPoolExecutor(workers)
    try:
        return list(with_progress(pool.map(function, tasks), len(tasks), label))
    finally:
        pool.shutdown(cancel_futures=True)


def with_progress[T](items: Iterator[T], total: int, label: str) -> Iterator[T]:
    """Pass items through a progress bar.

    Args:
        items: The items, each of which counts as one step.
        total: Their number.
        label: The title of the bar.
    """
    with progress_bar(label, total) as advance:
        for item in items:
            yield item
            advance()


def _is_watched() -> bool:
    return MPI.COMM_WORLD.rank == 0 and sys.stderr is not None and sys.stderr.isatty()


@contextmanager
def progress_bar(label: str, total: int | None = None) -> Iterator[Callable[[], object]]:
    """A function to call after each step. Rank 0 draws on a terminal, after the first second.

    Args:
        label: The title of the bar.
        total: The number of steps, if it is known.
    """
    if not _is_watched():
        yield lambda: None
        return
    from tqdm import tqdm

    with tqdm(desc=label, total=total, leave=False, delay=1.0) as bar:
        yield bar.update


@contextmanager
def announced(compilation: str) -> Iterator[None]:
    """Say on a terminal what is being compiled, unless it is over at once, as from a cache.

    Args:
        compilation: The start of the message, such as "Compiling the local solver".
    """
    if not _is_watched():
        yield
        return
    message = f"mh2m: {compilation}. Later runs find it in the cache."
    timer = threading.Timer(0.3, print, [message], {"file": sys.stderr, "flush": True})
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
