"""The fine cells of a grid of voxels, described axis by axis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mh2m_dolfinx.support.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Axis:
    """The slices of fine cells along one axis.

    The grid may be cut apart into *samples*, which share no vertex. So where two of them meet, one
    plane has two *lines* of vertices.

    Attributes:
        edges: The coordinates of the planes between the slices, and of the two ends.
        voxels: The slice of voxels that holds each slice.
        samples: The sample of each slice.
    """

    edges: Floats
    voxels: Ints
    samples: Ints

    @staticmethod
    def cut(widths: Floats, starts: Sequence[Floats], sample: int | None = None) -> "Axis":
        """Cut slices of voxels into finer ones.

        Args:
            widths: Those of the voxels.
            starts: For each slice of voxels, where its fine slices start, as shares of its width.
            sample: The slices of voxels in one sample. By default there is only one.
        """
        planes = np.append(0.0, np.cumsum(widths))
        voxels = np.repeat(np.arange(len(widths)), list(map(len, starts)))
        edges = np.append(planes[voxels] + np.concatenate(starts) * widths[voxels], planes[-1])
        return Axis(edges, voxels, voxels // (sample or len(widths)))

    @staticmethod
    def even(widths: Floats, refine: int, sample: int | None = None) -> "Axis":
        """As :meth:`cut`, into ``refine`` equal slices each."""
        return Axis.cut(widths, [np.arange(refine) / refine] * len(widths), sample)

    def __len__(self) -> int:
        return len(self.voxels)

    @cached_property
    def widths(self) -> Floats:
        return np.diff(self.edges)

    @cached_property
    def bounds(self) -> Ints:
        """The first slice of each sample, and then the number of slices."""
        return np.append(0, np.cumsum(np.bincount(self.samples)))

    @cached_property
    def lines(self) -> Ints:
        """The line at the low side of each slice. The next one is at its high side."""
        return np.arange(len(self)) + self.samples

    @cached_property
    def planes(self) -> Ints:
        """The plane of each line, as an index into ``edges``."""
        return np.sort(np.append(np.arange(len(self)), self.bounds[1:]))

    @property
    def end_lines(self) -> tuple[Ints, Ints]:
        """The first and the last line of each sample."""
        return self.lines[self.bounds[:-1]], self.lines[self.bounds[1:] - 1] + 1

    def beside_lines(self, is_periodic: bool) -> Ints:
        """The slices of voxels below and above each line, or -1, of shape ``(2, line)``."""
        below, above = beside = np.full((2, len(self.planes)), -1)
        below[self.lines + 1] = above[self.lines] = self.voxels
        if is_periodic:
            first, last = self.end_lines
            below[first], above[last] = below[last], above[first]
        return beside

    def runs(self, length: int) -> Ints:
        """Number runs of so many slices, which start anew in each sample. By slice, its run."""
        within = np.arange(len(self)) - self.bounds[self.samples]
        return np.cumsum(within % length == 0) - 1


@dataclass(frozen=True, eq=False)
class Lattice:
    """The fine cells of the voxels that are not holes. All ranks hold this.

    Attributes:
        axes: Two or three.
        clusters: For each voxel, a number for the set that it is joined to through faces, or 0
            for a hole. The array is indexed ``[x, y, z]``.
        is_periodic: Whether faces on the opposite sides of a sample are joined too.
    """

    axes: tuple[Axis, ...]
    clusters: Ints
    is_periodic: bool = False

    @property
    def dim(self) -> int:
        return len(self.axes)

    @property
    def num_lines(self) -> tuple[int, ...]:
        return tuple(len(axis.planes) for axis in self.axes)

    @property
    def num_samples(self) -> tuple[int, ...]:
        return tuple(len(axis.bounds) - 1 for axis in self.axes)

    @cached_property
    def num_cells(self) -> int:
        return int(self.count([np.zeros(len(axis), np.int64) for axis in self.axes]).item())

    def count(self, runs: Sequence[Ints]) -> Floats:
        """The fine cells in each box of a grid of boxes.

        Args:
            runs: For each axis, the box of each slice.
        """
        weights = []
        for axis, boxes, size in zip(self.axes, runs, self.clusters.shape, strict=True):
            weights.append(np.zeros((size, boxes[-1] + 1)))
            np.add.at(weights[-1], (axis.voxels, boxes), 1)
        counts = np.zeros([len(own.T) for own in weights])
        # Slice by slice, as the whole image would take too much room as floats.
        for own, clusters in zip(weights[0], self.clusters, strict=True):
            in_slice = (clusters > 0) @ weights[-1]
            in_slice = weights[1].T @ in_slice if self.dim == 3 else in_slice
            counts[own > 0] += np.multiply.outer(own[own > 0], in_slice)
        return counts

    @property
    def roundoff(self) -> float:
        """The relative error of the cells' widths, which are differences of coordinates."""
        remoteness = sum((axis.edges[1:] / axis.widths).max() for axis in self.axes)
        return float(np.finfo(np.float64).eps * remoteness)

    @property
    def fill(self) -> float:
        """The share of the cells that are not holes."""
        return self.num_cells / math.prod(map(len, self.axes))
