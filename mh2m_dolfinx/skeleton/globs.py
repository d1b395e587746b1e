"""The coarse vertices, edges and faces of the fine skeleton, for elements of any shape."""

from functools import cached_property

import numpy as np

from mh2m_dolfinx.skeleton.coupling import Coupling
from mh2m_dolfinx.submeshes.partition import Partition
from mh2m_dolfinx.support.arrays import (
    Bools,
    Ints,
    Keys,
    by_node,
    positions_by_label,
    quantise,
    scramble,
)
from mh2m_dolfinx.support.native.numbering import number_keys
from mh2m_dolfinx.support.parallel.shared_index import SharedIndex

# No two points of a regular grid lie equally far along this.
_DIRECTION = np.array([0.5772156649, 0.3183098862, 0.7071067812])
_DOFS_AT_ONCE = 2**15


class Globs:
    """Classes of free dofs that the same elements share. Collective.

    The outside of the domain counts as one more element. A rank that holds a dof of a glob
    holds them all, and one rank owns them all.

    For these equivalence classes, see Klawonn and Widlund, Comm. Pure Appl. Math. 59 (2006).

    Args:
        partition: The coarse elements.
        couplings: The couplings of the fine skeleton.
        index: The numbering of its dofs.
        free: Which local dofs have no Dirichlet value.

    Attributes:
        exterior: Whether each local dof is on the boundary of the domain.
        labels: For each local dof, the local number of its glob; -1 if it is fixed.
        keys: The name of each glob. The owned globs come first.
    """

    def __init__(
        self, partition: Partition, couplings: list[Coupling], index: SharedIndex, free: Bools
    ):
        self._partition = partition
        self._couplings = couplings
        self._index = index
        hashes = scramble(partition.first + np.arange(partition.size))
        elements = []
        outside = []
        for coupling in couplings:
            elements.append(hashes[partition.local_indices(coupling.batch), None])
            outside.append(np.zeros((len(coupling.batch), len(coupling.interface)), np.uint8))
            if coupling.batch.exterior.any():
                rows, facets = np.nonzero(coupling.batch.exterior)
                on_facets = coupling.layout.dofs_at(coupling.layout.on_facet[facets])
                outside[-1][rows[:, None], on_facets] = 1
        self.exterior = index.reduce(outside, np.maximum, np.uint8(0)).astype(bool)
        names = index.reduce(elements, np.add, np.uint64(0)) + self.exterior
        self.labels = np.full(index.size, -1, np.int32)
        self.keys, self.labels[free] = number_keys(names[free])

    def owned(self) -> list[Ints]:
        """The dofs of each glob that this rank owns."""
        dofs = np.flatnonzero(self.labels[: self._index.num_owned] >= 0)
        return [dofs[members] for members in positions_by_label(self.labels[dofs])]

    @cached_property
    def seeds(self) -> Keys:
        """A random number for each local dof, which neither the ranks nor the units change."""
        low, high = self._partition.bounding_box
        scales = _DIRECTION[: len(low)] / (high - low)
        distances = np.empty(self._index.size)
        for coupling, dofs in zip(self._couplings, self._index.local, strict=True):
            for rows, batch in coupling.batch.split(1 + _DOFS_AT_ONCE // dofs.shape[1]):
                along = batch.positions(coupling.sites)[..., : len(low)] @ scales
                block_size = coupling.layout.element.block_size
                distances[by_node(dofs[rows], block_size)] = along[..., None] + range(block_size)
        return scramble(quantise(distances - low @ scales, 2.0**30))
