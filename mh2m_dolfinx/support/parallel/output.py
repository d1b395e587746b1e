"""Writing results so that an interrupted run never harms an earlier one."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.support.parallel.collective import shared_errors


def scratch_folder(comm: MPI.Intracomm, folder: Path) -> Path:
    """A new hidden folder inside ``folder``, which is made if need be. Collective."""
    scratch = None
    with shared_errors(comm):
        if comm.rank == 0:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                scratch = tempfile.mkdtemp(prefix=".mh2m-", dir=folder)
            except OSError as error:
                reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
                raise InputError(
                    f"Cannot write to the folder {folder}: {reason}. Choose another."
                ) from None
    return Path(comm.bcast(scratch))


def check_writable(comm: MPI.Intracomm, folder: Path) -> None:
    """Raise an :class:`InputError` unless files can be written to a folder. Collective.

    Args:
        comm: The ranks. Rank 0 tries it.
        folder: The folder, which is made if need be.
    """
    scratch = scratch_folder(comm, folder)
    if comm.rank == 0:
        scratch.rmdir()


@contextmanager
def replacing(comm: MPI.Intracomm, path: Path) -> Iterator[Path]:
    """A path to write a file or a folder to. It takes the place of ``path`` once complete.

    Args:
        comm: The ranks, all of which must enter the block.
        path: Where the result goes.
    """
    with replacing_together(comm, path.parent, [path.name]) as scratch:
        yield scratch / path.name


@contextmanager
def replacing_together(comm: MPI.Intracomm, folder: Path, names: Sequence[str]) -> Iterator[Path]:
    """A folder to write to. Either all of its files then move to ``folder``, or none. Collective.

    Args:
        comm: The ranks, all of which must enter the block.
        folder: Where the files go. It is made if need be.
        names: What to replace, on rank 0. Those that are not written are removed. The last is the
            first to go and the last to arrive, so it never lies beside files of another run.
    """
    scratch = scratch_folder(comm, folder)
    try:
        yield scratch
        comm.barrier()
        with shared_errors(comm):
            if comm.rank == 0:
                _swap(scratch, folder, names)
    finally:
        if comm.rank == 0:
            shutil.rmtree(scratch, ignore_errors=True)


def _swap(scratch: Path, folder: Path, names: Sequence[str]) -> None:
    for name in names:
        path = folder / name
        is_vtx = path.suffix == ".bp" and (path / "md.idx").exists()
        if path.is_dir() and not is_vtx and any(path.iterdir()):
            raise InputError(f"{path} is a folder with other content. Choose another name.")
    moves = [(folder / name, scratch / f"previous-{name}") for name in reversed(names)]
    moves += [(scratch / name, folder / name) for name in names]
    moves = [(source, target) for source, target in moves if os.path.lexists(source)]
    try:
        for source, target in moves:
            os.replace(source, target)
    except BaseException as error:
        for source, target in reversed(moves):
            if os.path.lexists(target) and not os.path.lexists(source):
                os.replace(target, source)
        if isinstance(error, OSError):
            raise InputError(f"Cannot write to {folder}: {error}. Choose another.") from None
        raise
