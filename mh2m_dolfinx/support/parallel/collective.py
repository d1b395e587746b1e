"""Making ranks agree: on errors, and on who does which work."""

from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.support.arrays import Floats, Ints
from mh2m_dolfinx.support.native.bindings import library

_communicators: list[MPI.Intracomm] = []


def lasting(comm: MPI.Intracomm) -> MPI.Intracomm:
    """A communicator over the same ranks that is made once and never freed. Collective.

    Each mesh has its own, and PETSc cannot clean up objects on one that died with its mesh.

    Args:
        comm: Any communicator, usually that of a mesh.
    """
    for known in _communicators:
        if MPI.Comm.Compare(known, comm) in (MPI.IDENT, MPI.CONGRUENT):
            return known
    _communicators.append(comm.Dup())
    return _communicators[-1]


class shared_errors:
    """Raise on every rank what the block raises on any. The block must not communicate.

    As a generator this would leave a reference cycle through the caller's frame. The garbage
    collector would then run DOLFINx's collective destructors at other times on each rank, and hang.

    Args:
        comm: The ranks, all of which must enter the block.
    """

    def __init__(self, comm: MPI.Intracomm):
        self._comm = comm

    def __enter__(self) -> None:
        pass

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        comm = self._comm
        if comm.size == 1 or not isinstance(error, Exception | None):
            return
        first = comm.allreduce(comm.size if error is None else comm.rank, MPI.MIN)
        if first == comm.size:
            return
        # Any exception may come out of a user's callable, and not all of them can be pickled.
        kind: type = MemoryError if isinstance(error, MemoryError) else RuntimeError
        text = f"Rank {comm.rank} failed: {error!r}"
        if isinstance(error, InputError):
            kind, text = type(error), str(error)
        kind, text = comm.bcast((kind, text), root=first)
        if comm.rank != first:
            raise kind(text)


def any_rank(comm: MPI.Intracomm, condition: object) -> bool:
    """Whether a condition holds on some rank. Collective.

    Args:
        comm: The ranks.
        condition: This rank's truth value.
    """
    return comm.allreduce(bool(condition), MPI.LOR)


def require(comm: MPI.Intracomm, condition: object, message: str) -> None:
    """Raise an :class:`InputError` on all ranks unless a condition holds on all. Collective.

    Args:
        comm: The ranks.
        condition: This rank's truth value.
        message: The error's text. That of the lowest failing rank is used.
    """
    with shared_errors(comm):
        if not condition:
            raise InputError(message)


def require_indices(
    comm: MPI.Intracomm, count: Any, what: str, dtype: npt.DTypeLike = np.int32
) -> None:
    """Raise on all ranks if one has more things than an integer type can number. Collective.

    Args:
        comm: The ranks.
        count: This rank's number of things.
        what: Their name, in the plural. It starts the message.
        dtype: The signed type of the indices.
    """
    bits = 8 * np.dtype(dtype).itemsize
    limit = 2 ** (bits - 1) - 1
    require(
        comm,
        int(count) <= limit,
        f"{what} are too many for indices of {bits} bits: {int(count):,}, "
        f"where {limit:,} is the most. Use more ranks, or a smaller problem.",
    )


def first_index(comm: MPI.Intracomm, count: int) -> int:
    """The global index of this rank's first item, if the ranks number theirs in turn. Collective.

    Args:
        comm: The ranks.
        count: This rank's number of items.
    """
    return comm.exscan(count) or 0


def balanced_ranks(comm: MPI.Intracomm, work: Floats) -> Ints:
    """A rank for each local item, such that all ranks get about the same work. Collective.

    Items keep their order across the ranks, so few move, and only to nearby ranks.

    Args:
        comm: The ranks.
        work: The cost of each local item, in any unit.
    """
    local = float(work.sum())
    share = comm.allreduce(local) / comm.size
    before = comm.exscan(local) or 0.0
    if comm.allreduce(local, MPI.MAX) <= 1.05 * share:
        return np.full(len(work), comm.rank)
    middles = before + np.cumsum(work) - work / 2
    return np.minimum(middles / share, comm.size - 1).astype(np.int64)


def load_library(comm: MPI.Intracomm) -> None:
    """Compile the C loops if need be, and raise a failure on every rank. Collective.

    Args:
        comm: The ranks. Rank 0 goes first, so that the others find the library in the cache.
    """
    for my_turn in (comm.rank == 0, comm.rank > 0):
        with shared_errors(comm):
            if my_turn:
                library()
