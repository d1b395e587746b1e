"""The sets of voxels that are joined through faces, and which of them carry a load."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mh2m_dolfinx.support.arrays import Bools, Ints


@dataclass(frozen=True)
class Clusters:
    """Those of a grid that is cut apart into samples. The number 0 stands for the holes.

    Attributes:
        numbers: That of each voxel.
        samples: The sample of each cluster that reaches a side, as a flat index.
        touches: Which sides of its sample each reaches, of shape ``(cluster, side, axis)``.
        spans: Along which axes each leads from side to side. If the samples are periodic, those
            along which it goes on for ever. The shape is ``(cluster, axis)``.
    """

    numbers: Ints
    samples: Ints
    touches: Bools
    spans: Bools

    def only(self, is_kept: Bools) -> Ints:
        """New numbers for the voxels, in as few bytes as may be, with 0 for those not kept."""
        numbers = np.cumsum(is_kept) * is_kept
        return numbers.astype(np.min_scalar_type(numbers.max()))[self.numbers]

    def by_sample(self, flags: Bools, count: int) -> Bools:
        """Whether a sample has a flagged cluster: from ``(cluster, ...)`` to ``(count, ...)``."""
        found = np.zeros((count, *flags.shape[1:]), bool)
        np.logical_or.at(found, self.samples, flags)
        return found


def find_clusters(is_filled: Bools, sample: Sequence[int], is_periodic: bool = False) -> Clusters:
    """Find the clusters of each sample.

    Args:
        is_filled: Which voxels are no holes.
        sample: The voxels along each axis of a sample. The last ones may have fewer.
        is_periodic: Whether faces on the opposite sides of a sample are joined too.
    """
    blocks = [np.arange(n) // size for n, size in zip(is_filled.shape, sample, strict=True)]
    counts = [own[-1] + 1 for own in blocks]
    if max(counts) == 1:
        numbers, count = ndimage.label(is_filled)
    else:
        # A layer of holes goes between the samples.
        places = np.ix_(*(np.arange(len(own)) + own for own in blocks))
        apart = np.zeros([own.max() + 1 for own in places], bool)
        apart[places] = is_filled
        numbers, count = ndimage.label(apart)
        numbers = numbers[places]

    samples = np.zeros(count + 1, np.int64)
    touches = np.zeros((count + 1, 2, len(blocks)), bool)
    links = []
    for axis, own in enumerate(blocks):
        firsts = np.flatnonzero(np.diff(own, prepend=-1))
        sides = [numbers.take(at, axis) for at in (firsts, np.append(firsts[1:], len(own)) - 1)]
        across = [*blocks[:axis], own[firsts], *blocks[axis + 1 :]]
        for side, found in enumerate(sides):
            touches[found, side, axis] = True
            samples[found] = np.ravel_multi_index(np.ix_(*across), counts)
        if is_periodic:
            pairs = np.column_stack([found.ravel() for found in sides])
            links.append(np.unique(pairs[pairs.all(axis=1)], axis=0))
    touches[0] = False
    if not is_periodic:
        return Clusters(numbers, samples, touches, touches.all(axis=1))
    roots = np.arange(count + 1, dtype=numbers.dtype)
    spans = np.zeros((count + 1, len(blocks)), bool)
    for members, winds in _across_sides(links):
        roots[members] = members[0]
        spans[members[0]] = winds
    return Clusters(roots[numbers], samples, touches, spans)


def _across_sides(links: list[Ints]) -> Iterator[tuple[list[int], Bools]]:
    """The sets of clusters that periodic sides join, and the axes along which each is endless.

    A walk notes in which copy of the sample it meets each cluster. To meet one again in another
    copy means that the set repeats along the difference.

    Args:
        links: For each axis, pairs of a cluster on the low side and its partner on the high one.
    """
    neighbours = defaultdict(list)
    for step, pairs in zip(np.eye(len(links), dtype=int), links, strict=True):
        for low, high in pairs.tolist():
            neighbours[high].append((low, step))
            neighbours[low].append((high, -step))
    copies: dict[int, Ints] = {}
    for start in neighbours:
        if start in copies:
            continue
        copies[start] = np.zeros(len(links), int)
        members = [start]
        winds = np.zeros(len(links), bool)
        for cluster in members:
            for other, step in neighbours[cluster]:
                if other not in copies:
                    copies[other] = copies[cluster] + step
                    members.append(other)
                winds |= copies[other] != copies[cluster] + step
        yield members, winds
