"""Reading the file of a command on one rank, for all."""

import os
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI
from mpi4py.util import pkl5

from mh2m_dolfinx.command.report import plain_warnings
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.medium import Medium
from mh2m_dolfinx.media.readers import read_permeability
from mh2m_dolfinx.media.readers.arrays import stores_whole_numbers
from mh2m_dolfinx.media.readers.doubts import likely_labels
from mh2m_dolfinx.media.readers.files import read_bytes
from mh2m_dolfinx.media.readers.images import is_image
from mh2m_dolfinx.support.parallel.collective import shared_errors

COMM = MPI.COMM_WORLD


def from_rank_zero[T](read: Callable[[], T]) -> T:
    """What rank 0 alone reads, on all ranks. Collective."""
    found = None
    with shared_errors(COMM), plain_warnings():
        if COMM.rank == 0:
            found = read()
    # Unlike the plain broadcast, this one takes more than 2 GB.
    return pkl5.Intracomm(COMM).bcast(found) if COMM.size > 1 else found  # type: ignore[return-value]


def read_medium(options: Namespace) -> Medium:
    """The permeability of a command's file, with a warning if its values look like labels."""
    path: Path = options.file
    try:
        medium = read_permeability(path, shape=options.shape, spacing=options.spacing)
    except InputError:
        if path.is_file() and os.access(path, os.R_OK) and is_image(path):
            raise InputError(f"{path}: This is an image. Give it to mh2m homogenize.") from None
        raise
    K = medium.permeability
    are_integers = path.is_file() and stores_whole_numbers(read_bytes(path, 256))
    if (K[1:] == K[0]).all() and (doubt := likely_labels(K[0], are_integers)):
        warnings.warn(doubt, stacklevel=2)
    return medium
