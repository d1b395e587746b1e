"""Ways in which the array of a ``FineField`` is not what the fine cells get."""

import itertools
import zlib

from mpi4py import MPI

import numpy as np
from dolfinx import geometry, mesh

from mh2m_dolfinx.submeshes.partition import Partition
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints

_SAME = 1e-6
_ENTRIES_AT_ONCE = 4096


def rank_difference(comm: MPI.Intracomm, grid: Floats | None) -> str | None:
    """A warning, if the ranks' arrays differ by more than their last digits. Collective.

    Args:
        grid: ``None`` on a rank that was given a function.
    """
    if comm.size == 1:
        return None
    own = None if grid is None else (grid.shape, zlib.crc32(np.ascontiguousarray(grid).data))
    seen = comm.allgather(own)
    if len(set(seen)) == 1:
        return None
    differs = [entry is None or seen[0] is None or entry[0] != seen[0][0] for entry in seen]
    differs[0] = False
    if grid is not None and not any(differs):
        first = np.array(grid, np.float64, order="C")
        comm.Bcast(first)
        sizes = np.abs(first[np.isfinite(first) & (first != 0)])
        noise = 1e-12 * float(np.median(sizes)) if sizes.size else 0.0
        differs = comm.allgather(not np.allclose(grid, first, _SAME, noise, equal_nan=True))
    if not any(differs):
        return None
    return (
        f"The values of this FineField differ between ranks 0 and {differs.index(True)}, so the "
        "field depends on how the mesh is divided. Give every rank the same whole array: seed "
        "random numbers alike, or use comm.bcast."
    )


def lost_detail(
    partition: Partition, grid: Floats, picks: list[Ints], low: Floats, high: Floats
) -> str | None:
    """A warning, if an entry in the domain is unlike all that the cells near it take. Collective.

    Args:
        picks: For each batch, the flat index of the entry that each fine cell takes.
    """
    comm = partition.comm
    dim = len(low)
    shape = grid.shape[:dim]
    taken = np.zeros(shape, bool)
    for flat in picks:
        taken.ravel()[flat] = True
    comm.Allreduce(MPI.IN_PLACE, taken, MPI.LOR)
    if taken.all():
        return None

    widths = (high - low) / shape
    reach = np.ceil(_largest_cell(partition) / widths - 1e-6).astype(np.int64)
    # One rank decides, as the last digits of the others may differ.
    suspects = comm.bcast(_outliers(grid, taken, reach) if comm.rank == 0 else None)
    entry = _first_inside(partition.mesh, suspects, shape, low, widths)
    if entry is None:
        return None
    return (
        f"The array of this FineField, {' x '.join(map(str, shape))}, is finer than the fine "
        f"cells, which take only the values at their midpoints. Entry {entry} is unlike those, "
        "and no cell takes it, so a thin layer or a small feature is lost. Use fine cells no "
        f"larger than {' x '.join(f'{width:.3g}' for width in widths)}, or upscale the array."
    )


def _largest_cell(partition: Partition) -> Floats:
    """The greatest extent of a fine cell along each axis. Collective."""
    extent = np.zeros(3)
    for batch in partition.batches:
        for _, part in batch.split(1 + 2**16 // batch.submesh.num_cells):
            corners = part.vertices()[:, batch.submesh.cells.T]
            extent = np.maximum(extent, np.ptp(corners, axis=1).max(axis=(0, 1)))
    partition.comm.Allreduce(MPI.IN_PLACE, extent, MPI.MAX)
    return extent[: partition.dim]


def _outliers(grid: Floats, taken: Bools, reach: Ints) -> Ints:
    """The flat indices of the entries far outside the range that is taken within a cell of them.

    An interface that merely moves by part of a cell stays inside that range.
    """
    found = np.zeros(taken.shape, bool)
    for component in np.moveaxis(grid.reshape(*taken.shape, -1), -1, 0):
        values = component.astype(np.float64)
        known = taken & np.isfinite(values)
        if not known.any():
            continue
        with np.errstate(invalid="ignore", over="ignore"):
            least, most = _range_near(values, known, reach)
            bound = np.clip(values, least, most)
            gap = np.abs(values - bound)
            far = (least <= most) & (gap > 0.5 * np.maximum(np.abs(values), np.abs(bound)))
            if far.any():
                # Near a zero, smooth values also differ by a factor, but by little and on a slope.
                least, most = _range_near(values, known, 2 * reach)
                typical = np.median(np.abs(values[known]))
                notable = (gap > 0.25 * typical) | (gap > 2 * (most - least))
                found |= far & notable & (gap > 1e-12 * typical)
    return np.flatnonzero(found)


def _range_near(values: Floats, known: Bools, reach: Ints) -> tuple[Floats, Floats]:
    from scipy import ndimage  # Slow to import, and seldom needed.

    size = tuple(2 * reach + 1)
    return (
        ndimage.minimum_filter(np.where(known, values, np.inf), size, mode="nearest"),
        ndimage.maximum_filter(np.where(known, values, -np.inf), size, mode="nearest"),
    )


def _first_inside(
    domain: mesh.Mesh, entries: Ints, shape: tuple[int, ...], low: Floats, widths: Floats
) -> list[int] | None:
    """The first entry with all its corners in the mesh. Others may be a hole's fill. Collective."""
    if not len(entries):
        return None
    dim = len(shape)
    tree = geometry.bb_tree(domain, dim, padding=1e-6 * widths.min())
    corners = list(itertools.product(*[(0.01, 0.99) if n > 1 else (0.5,) for n in shape]))
    for start in range(0, len(entries), _ENTRIES_AT_ONCE):
        left = np.column_stack(np.unravel_index(entries[start : start + _ENTRIES_AT_ONCE], shape))
        for corner in corners:
            x = np.pad(low + (left + corner) * widths, ((0, 0), (0, 3 - dim)))
            near = geometry.compute_collisions_points(tree, x)
            inside = np.diff(geometry.compute_colliding_cells(domain, near, x).offsets) > 0
            domain.comm.Allreduce(MPI.IN_PLACE, inside, MPI.LOR)
            left = left[inside]
            if not len(left):
                break
        else:
            return [int(i) for i in left[0]]
    return None
