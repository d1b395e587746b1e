"""Writing results so that an interrupted run never harms an earlier one."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.support.collective import shared_errors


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
    """Collective."""
    scratch = scratch_folder(comm, folder)
    if comm.rank == 0:
        scratch.rmdir()


@contextmanager
def replacing(comm: MPI.Intracomm, path: Path) -> Iterator[Path]:
    """A path to write a file or a folder to. It takes the place of ``path`` once complete."""
    scratch = scratch_folder(comm, path.parent)
    new = scratch / path.name
    old = scratch / f"previous-{path.name}"
    try:
        yield new
        comm.barrier()
        with shared_errors(comm):
            if comm.rank == 0:
                _swap(new, path, old)
    finally:
        if comm.rank == 0:
            if old.exists() and not path.exists():
                old.rename(path)
            shutil.rmtree(scratch, ignore_errors=True)


def _swap(new: Path, path: Path, old: Path) -> None:
    if path.is_dir():
        if not (new.is_dir() and (path / "md.idx").exists()) and any(path.iterdir()):
            raise InputError(f"{path} is a folder with other content. Choose another name.")
        path.rename(old)
    try:
        os.replace(new, path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another name.") from None
