"""From a lattice to each rank's coarse elements.

Cells that touch only at an edge or a corner exchange nothing there. So a vertex has one copy for
each set of its cells that are joined through faces.
"""

import functools
import math
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from mh2m_dolfinx.submeshes.agglomerated.batches import Cells, form_batches
from mh2m_dolfinx.submeshes.submeshes import Submeshes
from mh2m_dolfinx.submeshes.voxels.lattice import Lattice
from mh2m_dolfinx.submeshes.voxels.partition import CELL_TYPES, VoxelPartition
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints
from mh2m_dolfinx.support.native.gather import gather
from mh2m_dolfinx.support.native.numbering import number_keys
from mh2m_dolfinx.support.parallel.collective import load_library, require_indices
from mh2m_dolfinx.support.system.timing import step

# Boxes with holes are unlike, and are joined into elements of about so many cells. An iteration
# cuts those: see skeleton/substructures.py.
_CELLS_IN_A_LONE_ELEMENT = 6000
_LEAST_ELEMENTS_ON_A_RANK = 16


def even_box(lattice: Lattice, edge: int) -> list[int]:
    """About ``edge`` cells along each axis, such that boxes fill a sample with little left over."""
    lengths = [int(np.diff(axis.bounds).max()) for axis in lattice.axes]
    return [math.ceil(n / max(round(n / edge), 1)) for n in lengths]


def voxel_submeshes(
    comm: MPI.Intracomm, lattice: Lattice, box: Sequence[int], joins_holed: bool = True
) -> Submeshes:
    """Make a coarse element of each box of cells. Collective.

    Args:
        comm: The ranks. Each builds only its own elements.
        lattice: The fine cells.
        box: The number of them along each axis of a box.
        joins_holed: Whether boxes with holes join their neighbours, cluster by cluster. Such
            elements suit only an iteration. Otherwise each piece of a box is an element.
    """
    load_library(comm)
    with step("agglomerate"):
        boxes = [axis.runs(length) for axis, length in zip(lattice.axes, box, strict=True)]
        counts = lattice.count(boxes)
        volumes = functools.reduce(np.multiply.outer, map(np.bincount, boxes))
        is_joined = joins_holed & (counts > 0) & (counts < volumes)
        width = 1
        if is_joined.any():
            most = lattice.num_cells / (_LEAST_ELEMENTS_ON_A_RANK * comm.size)
            wanted = min(_CELLS_IN_A_LONE_ELEMENT, most) / counts[is_joined].mean()
            width = max(1, round(wanted ** (1 / lattice.dim)))
        groups = [axis.runs(width * n) for axis, n in zip(lattice.axes, box, strict=True)]
        counts = lattice.count(groups) if width > 1 else counts
        is_own = _ranks(counts, comm.size) == comm.rank
        size = counts[is_own].sum() * 2**lattice.dim
        require_indices(comm, size, "The vertices of one rank's cells")

        slices = _cells_in(lattice, groups, is_own & (counts > 0))
        voxels = np.ravel_multi_index(
            [axis.voxels[own] for axis, own in zip(lattice.axes, slices, strict=True)],
            lattice.clusters.shape,
        )
        labels = _box_of(boxes, slices)
        joined = np.flatnonzero(is_joined.ravel()[labels])
        labels[joined] = is_joined.size + _box_of(groups, [own[joined] for own in slices])
        labels[joined] += counts.size * lattice.clusters.flat[voxels[joined]].astype(np.int64)
        labels = number_keys(labels.view(np.uint64))[1].astype(np.int64)
        cells = Cells(
            CELL_TYPES[lattice.dim],
            labels,
            np.arange(len(labels)),
            functools.partial(gather, voxels),
            *_vertices(lattice, slices),
        )
        del slices, joined
        batches, indices = form_batches(comm, cells, splits=not joins_holed)
        return Submeshes(VoxelPartition(comm, lattice, batches, indices))


def _ranks(counts: Floats, size: int) -> Ints:
    """A rank for each box, so that they get slabs across the longest axis with equal counts."""
    order = np.argsort(counts.shape)[::-1]
    ordered = counts.transpose(order)
    middles = np.cumsum(ordered).reshape(ordered.shape) - ordered / 2
    ranks = np.minimum(middles * size // max(counts.sum(), 1), size - 1)
    return ranks.transpose(np.argsort(order))


def _cells_in(lattice: Lattice, runs: list[Ints], is_chosen: Bools) -> list[Ints]:
    """For each axis, the slices of the cells in some boxes. The search stays near those."""
    window = [
        np.flatnonzero(np.isin(boxes, chosen)).astype(np.int32)
        for boxes, chosen in zip(runs, np.nonzero(is_chosen), strict=True)
    ]
    voxels = [axis.voxels[own] for axis, own in zip(lattice.axes, window, strict=True)]
    is_own = is_chosen[np.ix_(*(boxes[own] for boxes, own in zip(runs, window, strict=True)))]
    is_own &= lattice.clusters[np.ix_(*voxels)] > 0
    return [own[found] for own, found in zip(window, np.nonzero(is_own), strict=True)]


def _box_of(runs: list[Ints], slices: list[Ints]) -> Ints:
    along = [boxes[own] for boxes, own in zip(runs, slices, strict=True)]
    return np.ravel_multi_index(along, [boxes[-1] + 1 for boxes in runs])


def _vertices(lattice: Lattice, slices: list[Ints]) -> tuple[Ints, Ints, Floats]:
    """The vertices ``(cell, 2^dim)`` of some cells, and the anchor and the point of each."""
    dim = lattice.dim
    lows = [axis.lines[own] for axis, own in zip(lattice.axes, slices, strict=True)]
    window = [np.arange(own.min(), own.max() + 2) if len(own) else own for own in lows]
    surroundings = _surroundings(lattice, window)
    in_window = [own - lines[:1] for own, lines in zip(lows, window, strict=True)]
    first_in_window = np.ravel_multi_index(in_window, np.maximum(surroundings.shape, 1))
    first = np.ravel_multi_index(lows, lattice.num_lines)
    del lows, in_window

    keys = np.empty((len(first), 2**dim), np.int64)
    for corner in range(2**dim):
        steps = [corner >> axis & 1 for axis in range(dim)]
        around = surroundings.ravel()[first_in_window + np.dot(steps, surroundings.strides)]
        # Seen from its corner, a cell lies in the opposite direction.
        copies = _copies(dim)[2**dim - 1 - corner, around]
        keys[:, corner] = (first + np.ravel_multi_index(steps, lattice.num_lines)) << dim | copies
    distinct, vertices = number_keys(keys.view(np.uint64))
    del keys

    anchors = distinct.view(np.int64)
    x = np.zeros((len(anchors), 3))
    for number, lines in enumerate(np.unravel_index(anchors >> dim, lattice.num_lines)):
        axis = lattice.axes[number]
        x[:, number] = axis.edges[axis.planes][lines]
    return vertices, anchors, x


def _surroundings(lattice: Lattice, window: list[Ints]) -> Ints:
    """For the vertices on some lines, a byte with a bit for each cell around them that is no hole.

    Bit i stands for the cell that lies above the vertex along the axes whose bits are set in i.
    """
    beside = [
        axis.beside_lines(lattice.is_periodic)[:, lines]
        for axis, lines in zip(lattice.axes, window, strict=True)
    ]
    bits = np.zeros(list(map(len, window)), np.uint8)
    for direction in range(2**lattice.dim):
        voxels = np.ix_(*(own[direction >> axis & 1] for axis, own in enumerate(beside)))
        is_filled = lattice.clusters[voxels] > 0
        for along in voxels:
            is_filled &= along >= 0
        bits |= is_filled.view(np.uint8) << direction
    return bits


@functools.cache
def _copies(dim: int) -> Ints:
    """By direction and surroundings, the lowest direction that is joined to it through faces."""
    directions = np.arange(2**dim)
    is_filled = np.arange(2**2**dim) >> directions[:, None] & 1 > 0
    lowest = np.where(is_filled, directions[:, None], 2**dim)
    for _ in directions:
        for axis in range(dim):
            lowest = np.where(is_filled, np.minimum(lowest, lowest[directions ^ 1 << axis]), lowest)
    return lowest.astype(np.uint8)
