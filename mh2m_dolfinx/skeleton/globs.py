"""The coarse vertices, edges and faces of the fine skeleton, for elements of any shape."""

from functools import cached_property

import numpy as np

from mh2m_dolfinx.skeleton.coupling import Coupling
from mh2m_dolfinx.skeleton.substructures import Substructures
from mh2m_dolfinx.submeshes.partition import Partition
from mh2m_dolfinx.support.arrays import (
    Bools,
    Floats,
    Ints,
    Keys,
    by_node,
    numbered,
    positions_by_label,
    quantise,
    scramble,
)
from mh2m_dolfinx.support.native.numbering import number_keys
from mh2m_dolfinx.support.parallel.shared_index import SharedIndex

# No two points of a regular grid lie equally far along this.
_DIRECTION = np.array([0.5772156649, 0.3183098862, 0.7071067812])
_DOFS_AT_ONCE = 2**15
# A vector's eigenproblems are dense, so its larger globs are cut.
_MOST_DENSE_DOFS = 256


class Globs:
    """Classes of free dofs that the same elements share. Collective.

    The outside of the domain counts as one more element. One rank owns all dofs of a glob. For a
    vector, large classes are cut into several.

    For these equivalence classes, see Klawonn and Widlund, Comm. Pure Appl. Math. 59 (2006).

    Args:
        partition: The coarse elements.
        couplings: The couplings of the fine skeleton.
        index: The numbering of its dofs.
        substructures: The elements, or the parts that take their place here.
        free: Which local dofs have no Dirichlet value.
        kinds: By local dof, a number that all dofs of a glob must share.
        is_merged: Whether each coarse edge and vertex joins one of its faces.
        positions: For a vector, the point of each local dof, of shape ``(dof, 3)``.

    Attributes:
        labels: For each local dof, the local number of its glob; -1 if it is fixed.
        keys: The name of each glob. The owned globs come first.
    """

    def __init__(
        self,
        partition: Partition,
        couplings: list[Coupling],
        index: SharedIndex,
        substructures: Substructures,
        free: Bools,
        kinds: Ints,
        is_merged: bool,
        positions: Floats | None,
    ):
        self._partition = partition
        self._couplings = couplings
        self._index = index
        if is_merged:
            names = _by_first_two(substructures)
        else:
            holders = np.repeat(scramble(substructures.names), substructures.sizes)
            names = substructures.reduce(holders, np.add, 0) + self.exterior
        names += kinds
        if positions is not None:
            owned = np.flatnonzero(free[: index.num_owned])
            names[owned] = _halved(names[owned], positions[owned])
            names = index.spread(names[: index.num_owned])
        self.labels = np.full(index.size, -1, np.int32)
        self.keys, self.labels[free] = number_keys(names[free])

    @cached_property
    def exterior(self) -> Bools:
        """Whether each local dof is on the boundary of the domain."""
        outside = []
        for coupling in self._couplings:
            layout = coupling.layout
            flags = np.zeros((len(coupling.batch), layout.num_nodes), np.uint8)
            rows, facets = np.nonzero(coupling.batch.exterior)
            flags[rows[:, None], layout.facet_nodes[facets]] = 1
            outside.append(np.repeat(flags[:, coupling.nodes], layout.element.block_size, axis=1))
        return self._index.reduce(outside, np.maximum, np.uint8(0)).astype(bool)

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


def _by_first_two(substructures: Substructures) -> Keys:
    """For each local dof, a name from the two lowest of its substructures. Collective.

    Those of different elements come first. A glob on a cut then has no node of another element, so
    its modes keep the element in balance.
    """
    nobody = 2**62
    holders = np.repeat(substructures.names, substructures.sizes)
    first = substructures.reduce(holders, np.minimum, nobody)
    lowest = first[substructures.dofs.indices]
    others = holders + nobody // 2 * substructures.are_siblings(holders, lowest)
    others[holders == lowest] = nobody
    return numbered(first, substructures.reduce(others, np.minimum, nobody))


def _halved(names: Keys, x: Floats) -> Keys:
    """New names, for which each large class is cut across its longest axis until it is small."""
    while True:
        _, labels = number_keys(names)
        sizes = np.bincount(labels)
        if not (is_large := sizes[labels] > _MOST_DENSE_DOFS).any():
            return names
        arms = np.array([along - (np.bincount(labels, along) / sizes)[labels] for along in x.T])
        spreads = np.sqrt([np.bincount(labels, along**2) / sizes for along in arms])
        # The small numbers keep round-off from deciding between equals on a grid.
        axes = (spreads * (1 + 1e-3 * _DIRECTION[:, None])).argmax(axis=0)[labels]
        is_beyond = arms[axes, np.arange(len(x))] > 1e-3 * spreads[axes, labels]
        if not (is_large & is_beyond).any():
            return names
        names = np.where(is_large, numbered(names, is_beyond), names)
