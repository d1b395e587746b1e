"""From labelled cells to batches of like elements."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
from basix import CellType

from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.reference_submesh import ReferenceSubmesh
from mh2m_dolfinx.support.arrays import (
    Bools,
    Floats,
    Ints,
    Keys,
    flatten,
    positions_by_label,
    unflatten,
)
from mh2m_dolfinx.support.native.bindings import contiguous, library
from mh2m_dolfinx.support.native.gather import gather
from mh2m_dolfinx.support.native.numbering import number_keys
from mh2m_dolfinx.support.parallel.collective import require_indices
from mh2m_dolfinx.support.parallel.shared_index import SharedIndex


@dataclass(frozen=True)
class Cells:
    """The cells that one rank knows of. All cells of a label must be on the same rank.

    Attributes:
        original: Within a label, the cells are put in the order of these numbers.
        parents: From the places of some cells to their :attr:`Batch.parents`.
        vertices: For each cell, places in ``anchors`` and ``x``.
        is_here: Which cells have not moved away; ``None`` for all.
    """

    cell_type: CellType
    labels: Ints
    original: Ints
    parents: Callable[[Ints], Ints]
    vertices: Ints
    anchors: Ints
    x: Floats
    is_here: Bools | None = None


def form_batches(
    comm: MPI.Intracomm, cells: Cells, splits: bool = True
) -> tuple[list[Batch], list[Ints]]:
    """One batch for each distinct topology, and the local indices of its elements. Collective.

    Args:
        comm: The ranks.
        cells: This rank's.
        splits: Whether to split a label whose cells are not joined through facets.
    """
    require_indices(comm, cells.vertices.size, "The vertices of one rank's cells")
    batches, indices = _by_shape(cells, splits)
    lone = _occur_once(comm, [batch.facet_keys() for batch in batches])
    return [replace(b, exterior=flags) for b, flags in zip(batches, lone, strict=True)], indices


def _occur_once(comm: MPI.Intracomm, keys: list[Keys]) -> list[Bools]:
    """Which keys occur once on all ranks. None occurs thrice, so pairs need no message."""
    distinct, numbers = number_keys(flatten(keys, np.uint64))
    is_lone = np.bincount(numbers) == 1
    unpaired = SharedIndex(comm, [distinct[is_lone]])
    is_lone[np.flatnonzero(is_lone)] = unpaired.at_occurrences(unpaired.counts() == 1)[0]
    return unflatten(gather(is_lone, numbers), keys)


def _by_shape(cells: Cells, splits: bool) -> tuple[list[Batch], list[Ints]]:
    if not (len(cells.labels) if cells.is_here is None else cells.is_here.any()):
        return [], []
    order = _by_label(cells.labels, cells.original)
    if cells.is_here is not None:
        order = order[gather(cells.is_here, order)]
    ordered = gather(cells.labels, order)
    starts = np.concatenate([[0], np.flatnonzero(ordered[1:] != ordered[:-1]) + 1, [len(order)]])
    width = cells.vertices.shape[1]
    vertices = np.empty(cells.vertices.size, np.int32)
    shapes = np.empty(cells.vertices.shape, np.int32)
    first_vertex = np.empty_like(starts)
    shape_of = np.empty(len(starts) - 1, np.int64)
    library().find_shapes(
        num_elements=len(shape_of),
        starts=starts,
        order=order,
        cell_size=width,
        cells=contiguous(cells.vertices, np.int32),
        num_vertices=len(cells.anchors),
        vertices=vertices,
        first_vertex=first_vertex,
        shape_of=shape_of,
        shapes=shapes,
    )

    batches = []
    indices = positions_by_label(shape_of)
    pieces = np.zeros(len(cells.labels), np.int32)
    is_split = False
    for number, elements in enumerate(indices):
        members = _stretches(order, starts, elements)
        submesh = ReferenceSubmesh(cells.cell_type, shapes[: members.shape[1]])
        shapes = shapes[submesh.num_cells :]
        if splits and (piece := submesh.pieces()) is not None:
            pieces[members] = piece
            is_split = True
        own = _stretches(vertices, first_vertex, elements)
        arrays = (cells.parents(members), gather(cells.anchors, own), gather(cells.x, own))
        unknown = np.empty((len(elements), 0), bool)
        batches.append(Batch(submesh, number, np.arange(len(elements)), *arrays, unknown))
    if is_split:
        dense = np.unique(cells.labels, return_inverse=True)[1]
        return _by_shape(replace(cells, labels=dense * (pieces.max() + 1) + pieces), splits)
    return batches, indices


def _stretches(values: Ints, starts: Ints, chosen: Ints) -> Ints:
    """The stretches ``values[starts[i] : starts[i + 1]]`` for the chosen i, all of one length."""
    length = starts[chosen[0] + 1] - starts[chosen[0]]
    if chosen[-1] - chosen[0] == len(chosen) - 1:
        return values[starts[chosen[0]] : starts[chosen[-1] + 1]].reshape(-1, length)
    return np.lib.stride_tricks.sliding_window_view(values, length)[starts[chosen]]


def _by_label(labels: Ints, original: Ints) -> Ints:
    """The order that sorts the cells by label.

    Within a label, cells keep the order in which the mesh was created. Equal blocks of a structured
    mesh then list their cells alike, and can share a batch. If no size of label is common, there
    are no such blocks, and DOLFINx's order is better for the cache.
    """
    position_bits = len(labels).bit_length()
    original_bits = int(original.max()).bit_length()
    label_bits = (int(labels.max()) - int(labels.min())).bit_length()
    if label_bits + original_bits + position_bits >= 64 or label_bits > position_bits:
        order = np.argsort(original, kind="stable")
        return order[np.argsort(labels[order], kind="stable")]
    # Packing each position into its key lets NumPy use its fastest sort.
    keys = labels - labels.min()
    labels_by_size = np.bincount(np.bincount(keys))[1:]
    if 16 * labels_by_size.max() >= labels_by_size.sum():
        keys <<= original_bits
        keys |= original
    keys <<= position_bits
    keys |= np.arange(len(labels), dtype=np.int32)
    keys.sort()
    keys &= 2**position_bits - 1
    return keys
