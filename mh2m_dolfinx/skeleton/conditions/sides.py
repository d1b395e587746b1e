"""Conditions on the sides of a box, which are found by their positions and need no mesh."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from dolfinx import fem

from mh2m_dolfinx.skeleton.conditions.coarse_facets import FREE
from mh2m_dolfinx.skeleton.conditions.given import CheckedCondition, Condition, SideBC
from mh2m_dolfinx.skeleton.conditions.marks import Conditions
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.layout import DofLayout, Sites
from mh2m_dolfinx.submeshes.partition import Partition
from mh2m_dolfinx.submeshes.voxels.partition import VoxelPartition
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints, Keys

# A point is on a side if it is nearer to it than this share of the thinnest cell.
ON_SIDE = 1e-3


def on_sides(partition: Partition, batch: Batch, x: Floats, share: float = ON_SIDE) -> Bools:
    """Which points lie on each side of their sample, of shape ``(element, point, side, axis)``.

    Args:
        partition: The coarse elements.
        batch: Some of them.
        x: Points of those, of shape ``(element, point, 3)``.
        share: How near they must be, as a share of the thinnest cell.
    """
    corners = partition.sample_boxes[partition.samples(batch), None]
    return np.abs(x[:, :, None, : partition.dim] - corners) < share * partition.least_widths


class SideConditions(Conditions):
    """Conditions that are all of the kind :class:`SideBC`, or on voxels periodic."""

    def __init__(self, partition: Partition, V: fem.FunctionSpace, bcs: Sequence[Condition]):
        self._sides = [bc for bc in bcs if isinstance(bc, SideBC)]
        super().__init__(partition, V, bcs)
        # This is collective, so ranks without elements must not wait for its first use.
        _ = partition.least_widths

    def _checked(self, bcs: Sequence[Condition]) -> list[CheckedCondition]:
        middle = np.mean(self.partition.bounding_box, axis=0)
        functions = (
            partial(_value_on_side, bc, middle) if any(bc.values) else None for bc in self._sides
        )
        return [CheckedCondition(np.empty(0, np.int32), function=each) for each in functions]

    def _periodicity(self, bcs: Sequence[Condition]) -> None:
        """Voxels know their periodic copies."""

    def keys(self, points: list[tuple[Batch, Sites]]) -> list[Keys]:
        if not self.is_periodic:
            return super().keys(points)
        assert isinstance(self.partition, VoxelPartition)
        return [self.partition.periodic_keys(batch, sites) for batch, sites in points]

    def _covered(self, batch: Batch, sites: Sites, is_optional: bool) -> list[tuple[int, Bools]]:
        """The number of each condition of one kind, and its sites as ``(element, site)``."""
        chosen = [(i, bc) for i, bc in enumerate(self._sides) if bc.is_optional == is_optional]
        partition = self.partition
        if not chosen:
            return []
        if not on_sides(partition, batch, partition.boxes[partition.local_indices(batch)]).any():
            return []
        is_on = on_sides(partition, batch, batch.positions(sites))
        return [(i, is_on[..., 0, bc.axis] | is_on[..., 1, bc.axis]) for i, bc in chosen]

    def marks(self, batch: Batch, sites: Sites) -> Ints:
        marks = np.full((len(batch), len(sites.cells), self.element.block_size), FREE, np.int32)
        for number, is_covered in self._covered(batch, sites, False):
            component = self._sides[number].component
            marks[is_covered, slice(None) if component is None else component] = number + 1
        return marks.reshape(len(batch), -1)

    def switches(self, batch: Batch, sites: Sites) -> Ints:
        bits = super().switches(batch, sites)
        for number, is_covered in self._covered(batch, sites, True):
            bits[is_covered] |= 1 << number
        return bits

    def fixed_nodes(self, batch: Batch, layout: DofLayout) -> Bools:
        flags = np.zeros((len(batch), layout.num_nodes), bool)
        # Only a polynomial trace needs to be told of those on the boundary.
        if any(condition.function for condition in self.conditions):
            for _, is_covered in self._covered(batch, layout.sites[layout.boundary], False):
                flags[:, layout.boundary] |= is_covered
        return flags

    def snapshot(self) -> Floats:
        return np.zeros((1, 1))


def _value_on_side(bc: SideBC, middle: Floats, x: Floats) -> Floats:
    return np.where(x[bc.axis] < middle[bc.axis], *bc.values)
