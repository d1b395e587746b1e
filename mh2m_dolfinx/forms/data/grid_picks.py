"""Which entry of a uniform grid over the mesh each fine cell takes."""

from weakref import WeakKeyDictionary

import numpy as np

from mh2m_dolfinx.meshes.reference_cells import midpoint
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.partition import Partition
from mh2m_dolfinx.support.arrays import Floats, Ints

_SHAPES_REMEMBERED = 2
_known: WeakKeyDictionary[Partition, dict[tuple[int, ...], list[Ints]]] = WeakKeyDictionary()


def grid_picks(partition: Partition, shape: tuple[int, ...]) -> list[Ints]:
    """By batch, the flat index of the entry at each cell's midpoint, as ``(element, cell)``.

    Finding them takes far longer than taking new values, so the latest few are remembered.
    """
    known = _known.setdefault(partition, {})
    if shape not in known:
        if len(known) == _SHAPES_REMEMBERED:
            del known[next(iter(known))]
        known[shape] = [_picks(b, shape, *partition.bounding_box) for b in partition.batches]
    return known[shape]


def _picks(batch: Batch, shape: tuple[int, ...], low: Floats, high: Floats) -> Ints:
    centres = batch.submesh.cell_sites(midpoint(batch.submesh.cell_type)[None])
    scaled = (batch.positions(centres)[:, :, 0, : len(shape)] - low) / (high - low) * shape
    flat = np.ravel_multi_index(tuple(np.moveaxis(scaled.astype(np.int64), -1, 0)), shape)
    return flat.astype(np.int32) if np.prod(shape) < 2**31 else flat
