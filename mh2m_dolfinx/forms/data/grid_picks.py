"""Which entry of a uniform grid over the mesh each fine cell takes."""

from weakref import WeakKeyDictionary

import numpy as np

from mh2m_dolfinx.meshes.reference_cells import midpoint
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.partition import Partition
from mh2m_dolfinx.support.arrays import Floats, Ints
from mh2m_dolfinx.support.memo import Memo

_SHAPES_REMEMBERED = 2
_known: WeakKeyDictionary[Partition, Memo[list[Ints]]] = WeakKeyDictionary()


def grid_picks(partition: Partition, shape: tuple[int, ...]) -> list[Ints]:
    """By batch, the flat index of the entry at each cell's midpoint, as ``(element, cell)``.

    Finding them takes far longer than taking new values, so the latest few are remembered.
    """
    known = _known.setdefault(partition, Memo(_SHAPES_REMEMBERED))
    box = partition.bounding_box
    return known.get(shape, lambda: [_picks(batch, shape, *box) for batch in partition.batches])


def _picks(batch: Batch, shape: tuple[int, ...], low: Floats, high: Floats) -> Ints:
    centres = batch.submesh.cell_sites(midpoint(batch.submesh.cell_type)[None])
    scaled = (batch.positions(centres)[:, :, 0, : len(shape)] - low) / (high - low) * shape
    flat = np.ravel_multi_index(tuple(np.moveaxis(scaled.astype(np.int64), -1, 0)), shape)
    return flat.astype(np.int32) if np.prod(shape) < 2**31 else flat
