"""A distributed numbering of things that several ranks know by the same key."""

from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from scipy import sparse

from mh2m_dolfinx.support.arrays import (
    Floats,
    Ints,
    Keys,
    flatten,
    inverse_permutation,
    scramble,
    unflatten,
)
from mh2m_dolfinx.support.native.bindings import contiguous, library
from mh2m_dolfinx.support.native.gather import gather
from mh2m_dolfinx.support.native.numbering import number_keys
from mh2m_dolfinx.support.parallel.collective import (
    first_index,
    lasting,
    load_library,
    require_indices,
)
from mh2m_dolfinx.support.parallel.exchange import Exchange
from mh2m_dolfinx.support.parallel.star_forest import StarForest


class SharedIndex:
    """Numbers the distinct keys in a list of arrays. All methods are collective.

    As in a DOLFINx index map, each key is owned by one of the ranks that hold it, and the
    owned keys come first in the local numbering.

    Args:
        comm: The ranks.
        keys: Arrays of any shapes. A key may *occur* many times, and on many ranks.

    Attributes:
        local: The local number of each given key, in arrays shaped like the given ones.
        flat: The arrays of ``local``, flattened and joined end to end.
        keys: The key of each local number.
        owners: The owning rank of each local number.
        global_indices: The global number of each local number.
    """

    def __init__(self, comm: MPI.Intracomm, keys: list[Keys]):
        self.comm = comm = lasting(comm)
        load_library(comm)
        require_indices(comm, sum(array.size for array in keys), "One rank's skeleton points")
        distinct, inverse = number_keys(flatten(keys, np.uint64))
        owners = _choose_owners(comm, distinct)
        order = np.argsort(owners != comm.rank, kind="stable")
        self.flat = gather(inverse_permutation(order.astype(np.int32)), inverse)
        self.local = unflatten(self.flat, keys)
        self.keys = distinct[order]
        self.owners = owners[order]
        self.size = len(distinct)
        self.num_owned = n = int(np.count_nonzero(owners == comm.rank))
        self.size_global: int = comm.allreduce(n)
        # Each owner tells where it keeps the keys that are ghosts elsewhere.
        to_owner = Exchange(comm, self.owners[n:])
        asked = to_owner.send(self.keys[n:])
        places = number_keys(np.concatenate([self.keys[:n] if len(asked) else asked, asked]))[1]
        roots = to_owner.reply(places[n:])
        self._ghosts = StarForest(comm, n, self.owners[n:], roots)
        self.global_indices = self.spread(first_index(comm, n) + np.arange(n))

    def spread(self, owned: npt.NDArray[Any]) -> npt.NDArray[Any]:
        """Extend values of the owned keys to all local keys, by copying them to the ghosts.

        Args:
            owned: A row for each owned key.
        """
        values = np.empty((self.size, *owned.shape[1:]), owned.dtype)
        values[: self.num_owned] = owned
        self._ghosts.broadcast(values[: self.num_owned], values[self.num_owned :])
        return values

    def collect(self, values: npt.NDArray[Any], op: np.ufunc = np.add) -> npt.NDArray[Any]:
        """Combine all ranks' values for each owned key.

        Args:
            values: A row for each local key.
            op: ``np.add``, ``np.minimum`` or ``np.maximum``.
        """
        owned = values[: self.num_owned].copy()
        self._ghosts.reduce(np.ascontiguousarray(values[self.num_owned :]), owned, op)
        return owned

    def sum(self, values: list[Floats]) -> Floats:
        """For each owned key, the sum of the values over all its occurrences.

        Args:
            values: A number for each occurrence, in arrays shaped like ``local``.
        """
        return self.collect(self.local_sum(values))

    def local_sum(self, values: list[Floats]) -> Floats:
        """For each local key, the sum over this rank's occurrences. Not collective.

        Args:
            values: A number for each occurrence, in arrays shaped like ``local``.
        """
        sums = np.zeros(self.size)
        entries = contiguous(
            values[0] if len(values) == 1 else flatten(values, np.float64), np.float64
        )
        library().scatter_add(count=entries.size, places=self.flat, values=entries, sums=sums)
        return sums

    def reduce(self, values: list[Any], op: np.ufunc, start: np.generic) -> npt.NDArray[Any]:
        """For each local key, combine the values at its occurrences on all ranks.

        Args:
            values: Arrays that broadcast to the shapes of ``local``.
            op: ``np.add``, ``np.minimum`` or ``np.maximum``.
            start: A neutral value of ``op``. The result has its type.
        """
        entries = np.empty(len(self.flat), start.dtype)
        for view, given in zip(unflatten(entries, self.local), values, strict=True):
            view[...] = given
        combined = np.full(self.size, start)
        op.at(combined, self.flat, entries)
        return self.spread(self.collect(combined, op))

    def counts(self) -> Ints:
        """How often each local key occurs on all ranks together."""
        return self.spread(self.collect(np.bincount(self.flat, minlength=self.size)))

    def at_occurrences(self, values: npt.NDArray[Any]) -> list[npt.NDArray[Any]]:
        """Copy each key's value to its occurrences, shaped like ``local``. Not collective.

        Args:
            values: A row for each local key.
        """
        return unflatten(gather(values, self.flat), self.local)

    @cached_property
    def row_starts(self) -> Ints:
        """Where each row of the given two-dimensional arrays starts in ``flat``, and the end."""
        counts, lengths = np.array([at.shape for at in self.local], int).reshape(-1, 2).T
        return np.concatenate([[0], np.cumsum(np.repeat(lengths, counts))], dtype=np.int32)

    def by_row(self, values: npt.NDArray[Any], op: np.ufunc) -> npt.NDArray[Any]:
        """Combine the values in each row of the two-dimensional arrays of keys. Not collective.

        Args:
            values: A value for each local key.
            op: The operation, such as ``np.minimum``.
        """
        return op.reduceat(gather(values, self.flat), self.row_starts[:-1])

    def incidence(self) -> sparse.csr_array:
        """A matrix of the rows of all key arrays by the local keys they hold. Not collective."""
        entries = (np.ones(len(self.flat), bool), self.flat, self.row_starts)
        return sparse.csr_array(entries, (len(self.row_starts) - 1, self.size), copy=True)

    def other_holders(self) -> sparse.csr_array:
        """A matrix of local keys by ranks, non-zero where another rank holds the key."""
        rank = self.comm.rank
        n = self.num_owned
        shape = (self.size, self.comm.size)
        # The owners learn who holds their keys.
        to_owner = Exchange(self.comm, self.owners[n:])
        ghosted = to_owner.send(self.global_indices[n:]) - first_index(self.comm, n)
        shared = np.unique(ghosted)
        keys = np.concatenate([ghosted, shared])
        ranks = np.concatenate([to_owner.sources, np.full(len(shared), rank)])
        holders = sparse.csr_array((np.ones(len(keys)), (keys, ranks)), shape)
        # They pass that on to each holder.
        pairs = holders[ghosted].tocoo()
        ghost = to_owner.send(np.arange(n, self.size))[pairs.row]
        back = Exchange(self.comm, to_owner.sources[pairs.row])
        keys = np.concatenate([keys, back.send(ghost)])
        ranks = np.concatenate([ranks, back.send(pairs.col.astype(np.int64))])
        other = ranks != rank
        return sparse.csr_array((np.ones(other.sum()), (keys[other], ranks[other])), shape)


def _choose_owners(comm: MPI.Intracomm, keys: Keys) -> Ints:
    """Let a rank picked by hash name the lowest holder of each key."""
    if comm.size == 1:
        return np.zeros(len(keys), np.int64)
    exchange = Exchange(comm, (scramble(keys) % np.uint64(comm.size)).astype(np.int64))
    distinct, inverse = number_keys(exchange.send(keys))
    lowest = np.full(len(distinct), comm.size)
    np.minimum.at(lowest, inverse, exchange.sources)
    return exchange.reply(lowest[inverse])
