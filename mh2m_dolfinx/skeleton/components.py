"""The connected components of the domain."""

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mh2m_dolfinx.support.arrays import Floats, Ints
from mh2m_dolfinx.support.parallel.collective import any_rank
from mh2m_dolfinx.support.parallel.shared_index import SharedIndex


class Components:
    """Sets of elements that are joined through what they share. All methods are collective.

    Arrays "by component" have an entry for each component that holds an element of this rank.

    Args:
        dofs: The numbering of what is shared, with an array ``(element, dof)`` for each coupling.

    Attributes:
        count: The number of components on all ranks.
        of_elements: The component of each element.
        numbers: The number of each component among those of all ranks.
        of_dofs: The component of each local dof.
    """

    def __init__(self, dofs: SharedIndex):
        labels = _lowest_connected_dof(dofs).astype(np.uint64)
        self._index = SharedIndex(dofs.comm, [dofs.by_row(labels, np.minimum)])
        self.count = self._index.size_global
        self.of_elements = self._index.flat
        self.numbers = self._index.global_indices
        holders = dofs.incidence().tocoo()
        self.of_dofs = np.empty(dofs.size, np.int32)
        self.of_dofs[holders.col] = self._index.flat[holders.row]

    def sum(self, owned: Floats, dofs: Ints | None = None) -> Floats:
        """By component, the sum over all ranks of values on the dofs.

        Args:
            owned: A row for each owned dof. Further axes are kept.
            dofs: The local dof of each row, if those are not the owned dofs.
        """
        return self._sum(self.of_dofs[slice(len(owned)) if dofs is None else dofs], owned)

    def sum_over_elements(self, by_element: Floats) -> Floats:
        """By component, the sum over all ranks of the elements' values.

        Args:
            by_element: A row for each element. Further axes are kept.
        """
        return self._sum(self.of_elements, by_element)

    def _sum(self, labels: Ints, values: Floats) -> Floats:
        sums = np.empty((self._index.size, *values.shape[1:]))
        for entry in np.ndindex(values.shape[1:]):
            sums[:, *entry] = np.bincount(labels, values[:, *entry], self._index.size)
        return self._index.spread(self._index.collect(sums))

    def products(self, left: Floats, right: Floats) -> Floats:
        """By component, leftᵀ right over all ranks, of shape ``(component, i, j)``.

        Args:
            left: Of shape ``(owned dof, i)``.
            right: Of shape ``(owned dof, j)``.
        """
        if self._index.size != 1:
            return self.sum(np.einsum("di,dj->dij", left, right))
        return self._index.spread(self._index.collect((left.T @ right)[None]))

    def max(self, by_element: Floats) -> Floats:
        """By component, the largest of the elements' values on all ranks.

        Args:
            by_element: A row for each element. Further axes are kept.
        """
        largest = np.full((self._index.size, *by_element.shape[1:]), -np.inf)
        np.maximum.at(largest, self.of_elements, by_element)
        return self._index.spread(self._index.collect(largest, np.maximum))

    def number_of(self, flags: Ints) -> int:
        """How many components on all ranks are flagged.

        Args:
            flags: A truth value by component. Ranks that share a component must agree on it.
        """
        return self._index.comm.allreduce(int(flags[: self._index.num_owned].sum()))


def _lowest_connected_dof(index: SharedIndex) -> Ints:
    """For each local dof, the lowest global index in its component."""
    holders = index.incidence()
    firsts = np.repeat(holders.indices[holders.indptr[:-1]], np.diff(holders.indptr))
    links = (np.ones(len(firsts), bool), (firsts, holders.indices))
    graph = sparse.coo_array(links, (index.size, index.size))
    count, piece = connected_components(graph, directed=False)
    labels = index.global_indices
    while True:
        lowest = np.full(count, index.size_global)
        np.minimum.at(lowest, piece, labels)
        labels = index.spread(index.collect(lowest[piece], np.minimum))
        if not any_rank(index.comm, (labels != lowest[piece]).any()):
            return labels


def of_only_component(comm: MPI.Intracomm, values: Floats) -> Floats:
    """The row of a connected domain's one component, also on ranks without elements. Collective.

    Args:
        comm: The ranks.
        values: An array by component.
    """
    return next(own[0] for own in comm.allgather(values) if len(own))
