"""Sending the rows of arrays to other ranks, and answers back."""

from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from mh2m_dolfinx.support.arrays import Ints, inverse_permutation
from mh2m_dolfinx.support.native.gather import gather

_TAG = 1202


class Exchange:
    """A fixed pattern of messages: row ``i`` goes to rank ``destinations[i]``. Collective.

    Rows arrive ordered by their source rank, and within one source in the order sent.

    Args:
        comm: The ranks.
        destinations: The rank that each of this rank's rows goes to.
    """

    def __init__(self, comm: MPI.Intracomm, destinations: Ints):
        self.comm = comm
        self._sent = np.array([len(destinations)])
        if comm.size > 1:
            # NumPy sorts integers of up to 16 bits by radix.
            self._order = np.argsort(
                destinations.astype(np.min_scalar_type(comm.size)), kind="stable"
            )
            self._sent = np.bincount(destinations, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    @property
    def sources(self) -> Ints:
        """The rank that each arriving row comes from."""
        return np.repeat(np.arange(self.comm.size), self._received)

    def send(self, rows: npt.NDArray[Any]) -> npt.NDArray[Any]:
        """Send each row to its destination, and return the rows that arrive here.

        Args:
            rows: A row for each destination. Its type and further axes must agree on all ranks.
        """
        if self.comm.size == 1:
            return rows
        return self._exchange(gather(rows, self._order), self._sent, self._received)

    def reply(self, rows: npt.NDArray[Any]) -> npt.NDArray[Any]:
        """Answer the rows that arrived, and return the answers to this rank's own rows.

        Args:
            rows: An answer for each row that :meth:`send` returns, in that order.
        """
        if self.comm.size == 1:
            return rows
        arrived = self._exchange(rows, self._received, self._sent)
        return gather(arrived, self._places)

    def send_arrays(self, arrays: list[npt.NDArray[Any]], dtype: npt.DTypeLike) -> list[Any]:
        """Send an array of any size to each destination, and return those that arrive, flattened.

        Each is a message of its own, so their total may exceed the limits of MPI's counts.

        Args:
            arrays: An array for each destination.
            dtype: The type in which they travel.
        """
        if self.comm.size == 1:
            return [array.ravel() for array in arrays]
        sizes = self.send(np.array([array.size for array in arrays], np.int64))
        arrived = [np.empty(size, dtype) for size in sizes.tolist()]
        leaving = [np.ascontiguousarray(arrays[row], dtype) for row in self._order.tolist()]
        destinations = np.repeat(np.arange(self.comm.size), self._sent)
        receipts = map(self.comm.Irecv, arrived, self.sources.tolist(), [_TAG] * len(arrived))
        sends = map(self.comm.Isend, leaving, destinations.tolist(), [_TAG] * len(leaving))
        MPI.Request.Waitall([*receipts, *sends])
        return arrived

    @cached_property
    def _places(self) -> Ints:
        return inverse_permutation(self._order)

    def _exchange(self, rows: npt.NDArray[Any], sent: Ints, received: Ints) -> npt.NDArray[Any]:
        arrived = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        row_bytes = rows.dtype.itemsize * int(np.prod(rows.shape[1:]))
        row_type = MPI.BYTE.Create_contiguous(row_bytes).Commit()
        self.comm.Alltoallv(
            [np.ascontiguousarray(rows).reshape(-1).view(np.uint8), sent, row_type],
            [arrived.reshape(-1).view(np.uint8), received, row_type],
        )
        row_type.Free()
        return arrived


class Lookup:
    """Access to given entries of an array of which each rank owns one stretch. Collective.

    Args:
        comm: The ranks. Their stretches follow each other in rank order.
        num_owned: The length of this rank's stretch.
        wanted: The global indices of the entries that this rank needs.

    Attributes:
        asked: The owned entries that the ranks ask for, as local indices.
    """

    def __init__(self, comm: MPI.Intracomm, num_owned: int, wanted: Ints):
        starts = np.cumsum([0, *comm.allgather(num_owned)])
        self.exchange = Exchange(comm, np.searchsorted(starts, wanted, side="right") - 1)
        self.asked = self.exchange.send(wanted) - starts[comm.rank]

    def fetch(self, owned: npt.NDArray[Any]) -> npt.NDArray[Any]:
        """The wanted rows of a distributed array, in the order in which they were asked for.

        Args:
            owned: This rank's stretch of the array.
        """
        return self.exchange.reply(gather(owned, self.asked))
