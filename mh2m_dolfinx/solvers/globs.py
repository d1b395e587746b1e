"""The coarse vertices, edges and faces of the fine skeleton, for elements of any shape."""

from collections.abc import Iterator

import numpy as np

from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.support.arrays import Ints, equal_rows, first_equal, positions_by_label, scramble


class Globs:
    """Classes of free dofs that the same elements share. Collective.

    The outside of the domain counts as one more element. A rank that holds a dof of a glob
    holds them all, and one rank owns them all.

    Attributes:
        exterior: Whether each local dof is on the boundary of the domain.
        names: For each local dof, the key of its glob.
        labels: For each local dof, the local number of its glob; -1 if it is fixed.
        sizes: The number of dofs of each glob.
    """

    def __init__(self, skeleton: Skeleton):
        self.skeleton = skeleton
        index = skeleton.index
        partition = skeleton.partition
        elements = []
        outside = []
        for coupling in skeleton.couplings:
            elements.append(
                scramble(partition.first + partition.local_indices(coupling.batch))[:, None]
            )
            rows, facets = np.nonzero(coupling.batch.exterior)
            outside.append(np.zeros((len(coupling.batch), len(coupling.ports)), np.uint8))
            outside[-1][rows[:, None], coupling.nodes.on_facet[facets]] = 1
        self.exterior = index.reduce(outside, np.maximum, np.uint8(0)).astype(bool)
        self.names = index.reduce(elements, np.add, np.uint64(0)) + self.exterior
        free = np.flatnonzero(skeleton.free)
        self._dofs = free[np.lexsort((index.keys[free], self.names[free]))]
        _, self._starts, labels, self.sizes = np.unique(self.names[self._dofs], True, True, True)
        self.labels = np.full(index.size, -1)
        self.labels[self._dofs] = labels

    def dofs(self, labels: Ints, size: int) -> Ints:
        """The dofs of globs of one size, in an order that all ranks agree on."""
        return self._dofs[self._starts[labels, None] + np.arange(size)]

    def owned(self) -> Iterator[Ints]:
        """The dofs of each glob that this rank owns."""
        for start, size in zip(self._starts, self.sizes, strict=True):
            if self._dofs[start] < self.skeleton.index.num_owned:
                yield self._dofs[start : start + size]

    def in_elements(self, dofs: Ints) -> Iterator[tuple[Ints, list[Ints]]]:
        """Split elements, given by their dofs, into classes whose globs lie alike.

        Yields:
            The rows of a class, and for each glob with several dofs, the columns that hold it.
        """
        labels = self.labels[dofs]
        pattern = np.where(labels < 0, -1, first_equal(labels))
        for rows in equal_rows(pattern):
            first = pattern[rows[0]]
            yield (
                rows,
                [at for at in positions_by_label(first) if len(at) > 1 and first[at[0]] >= 0],
            )
