"""Coarse elements that are sets of cells of the user's fine mesh."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import mesh

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.meshes import (
    cell_vertices,
    check_mesh,
    global_vertices,
    num_owned_cells,
)
from mh2m_dolfinx.submeshes.partition import Partition, Restriction
from mh2m_dolfinx.submeshes.reference_submesh import ReferenceSubmesh
from mh2m_dolfinx.submeshes.submeshes import Submeshes
from mh2m_dolfinx.support.arrays import Floats, Ints, flatten
from mh2m_dolfinx.support.collective import balanced_ranks, shared_errors
from mh2m_dolfinx.support.exchange import Exchange
from mh2m_dolfinx.support.native import contiguous, library, load_library
from mh2m_dolfinx.support.shared_index import SharedIndex


def agglomerate(fine: mesh.Mesh, labels: mesh.MeshTags | npt.ArrayLike) -> Submeshes:
    """Make one coarse polygon or polyhedron of the cells of each label. Collective.

    The forms are written on ``fine``. A label whose cells are not joined through facets is
    split. Each coarse element moves to one rank, and the ranks get about equally many cells.

    Args:
        fine: A mesh of triangles, quadrilaterals, tetrahedra or hexahedra.
        labels: Cell tags, or an integer array with an entry for each owned cell.
            :func:`box_labels` and :func:`graph_labels` make such arrays.
    """
    check_mesh(fine)
    with shared_errors(fine.comm):
        numbers = _label_array(fine, labels)
    load_library(fine.comm)
    cells = _gather_cells(fine, numbers)
    batches, indices = _form_batches(fine, cells)
    facets = SharedIndex(fine.comm, [batch.facet_keys() for batch in batches])
    lone = facets.at_occurrences(facets.counts() == 1)
    batches = [replace(b, exterior=flags) for b, flags in zip(batches, lone, strict=True)]
    return Submeshes(Agglomeration(fine, batches, indices))


class Agglomeration(Partition):
    """What :func:`agglomerate` makes. Each fine cell is a cell of the user's mesh."""

    maker = "agglomerate"

    def restriction(self, element: Any) -> Restriction:
        return lambda batch, dofs: dofs

    def to_fine_cells(self, values: list[Floats], width: int) -> Floats:
        lookup = self._all_parents
        rows = flatten(values, np.float64).reshape(-1, width)
        owned = np.empty((num_owned_cells(self.mesh), width))
        owned[lookup.asked] = lookup.exchange.send(rows)
        return owned


def _label_array(fine: mesh.Mesh, labels: mesh.MeshTags | npt.ArrayLike) -> Ints:
    size = num_owned_cells(fine)
    dim = fine.topology.dim
    if isinstance(labels, mesh.MeshTags):
        if labels.dim != dim or labels.topology is not fine.topology._cpp_object:
            raise InputError("labels must be tags of the cells of this mesh.")
        owned = labels.indices < size
        if missing := size - len(np.unique(labels.indices[owned])):
            raise InputError(f"{missing} cells have no tag. Give every cell a label.")
        labels = labels.values[owned][np.argsort(labels.indices[owned])]
    numbers = np.asarray(labels)
    if numbers.shape != (size,) or (size and numbers.dtype.kind not in "iub"):
        raise InputError(
            f"labels must be cell tags, or one integer for each of this rank's {size} owned "
            f"cells, not {numbers.dtype} of shape {numbers.shape}."
        )
    return numbers.astype(np.int64, copy=False)


@dataclass(frozen=True)
class _Cells:
    """The cells of this rank's labels. ``vertices`` index ``anchors`` and ``x``."""

    labels: Ints
    indices: Ints
    original: Ints
    vertices: Ints
    anchors: Ints
    x: Floats


def _gather_cells(fine: mesh.Mesh, labels: Ints) -> _Cells:
    comm = fine.comm
    topology = fine.topology
    size = len(labels)
    indices = np.arange(*topology.index_map(topology.dim).local_range)
    # A mesh from create_submesh has no original indices.
    (original,) = topology._cpp_object.original_cell_indices or (indices,)
    by_cell = (labels, indices, original[:size])
    vertices = cell_vertices(fine)
    anchors = global_vertices(fine)
    x = fine.geometry.x
    if comm.size == 1:
        return _Cells(*by_cell, vertices, anchors, x)

    distinct, inverse, counts = np.unique(labels, return_inverse=True, return_counts=True)
    ranks = _label_ranks(fine, distinct, counts)[inverse]
    leaving = ranks != comm.rank
    staying = ranks == comm.rank
    exchange = Exchange(comm, ranks[leaving])
    labels, indices, original = (
        np.concatenate([array[staying], exchange.send(array[leaving])]) for array in by_cell
    )
    arrived = exchange.send(anchors[vertices[leaving]])
    arrived_x = exchange.send(x[vertices[leaving]]).reshape(-1, 3)
    merged, first, new = np.unique(
        np.concatenate([anchors, arrived.ravel()]), return_index=True, return_inverse=True
    )
    vertices = np.concatenate([new[vertices[staying]], new[len(anchors) :].reshape(arrived.shape)])
    return _Cells(labels, indices, original, vertices, merged, np.vstack([x, arrived_x])[first])


def _label_ranks(fine: mesh.Mesh, labels: Ints, counts: Ints) -> Ints:
    """Start from the rank that has most of a label's cells, then even out the work."""
    comm = fine.comm
    index = SharedIndex(comm, [labels.astype(np.uint64)])
    (at,) = index.local
    total = index.reduce([counts], np.add, np.int64(0))[at]
    home = index.reduce([counts * comm.size + comm.rank], np.maximum, np.int64(0))[at] % comm.size
    ranks = np.full(len(labels), -1)
    ranks[home == comm.rank] = balanced_ranks(comm, total[home == comm.rank].astype(np.float64))
    return index.reduce([ranks], np.maximum, np.int64(-1))[at]


def _form_batches(fine: mesh.Mesh, cells: _Cells) -> tuple[list[Batch], list[Ints]]:
    """One batch for each distinct topology, and the local indices of its elements."""
    if not len(cells.labels):
        return [], []
    # In the order of their creation, like blocks of a structured mesh list like cells alike.
    order = _sorting(cells.original)
    order = order[_sorting(cells.labels[order])]
    starts = np.flatnonzero(np.diff(cells.labels[order], prepend=cells.labels.min() - 1))
    starts = np.append(starts, len(order))
    width = cells.vertices.shape[1]
    local = np.empty((len(order), width), np.int32)
    distinct = np.empty(local.size, np.int32)
    first = np.empty(len(starts), np.int64)
    library().renumber_stretches(
        num_stretches=len(starts) - 1,
        starts=starts * width,
        entries=contiguous(np.take(cells.vertices, order, axis=0), np.int32),
        seen=np.full(len(cells.anchors), -1),
        renumbered=local,
        distinct=distinct,
        first_distinct=first,
    )
    alike: dict[bytes, list[int]] = {}
    for element in range(len(starts) - 1):
        alike.setdefault(local[starts[element] : starts[element + 1]].tobytes(), []).append(element)

    batches = []
    indices = [np.array(elements) for elements in alike.values()]
    pieces = np.zeros(len(order), np.int64)
    for number, elements in enumerate(indices):
        submesh = ReferenceSubmesh(
            fine.basix_cell(), local[starts[elements[0]] : starts[elements[0] + 1]]
        )
        members = order[starts[elements, None] + np.arange(submesh.num_cells)]
        vertices = distinct[first[elements, None] + np.arange(submesh.num_vertices)]
        count, piece = submesh.pieces()
        if count > 1:
            pieces[members] = piece
        arrays = (cells.indices[members], cells.anchors[vertices], np.take(cells.x, vertices, 0))
        unknown = np.empty((len(elements), 0), bool)
        batches.append(Batch(submesh, number, np.arange(len(elements)), *arrays, unknown))
    if pieces.any():
        dense = np.unique(cells.labels, return_inverse=True)[1]
        return _form_batches(fine, replace(cells, labels=dense * (pieces.max() + 1) + pieces))
    return batches, indices


def _sorting(numbers: Ints) -> Ints:
    """A stable argsort. Packing each position into its key lets NumPy use its fastest sort."""
    bits = len(numbers).bit_length()
    if (int(numbers.max()) - int(numbers.min())) >> (62 - bits):
        return np.argsort(numbers, kind="stable")
    return np.sort((numbers - numbers.min()) << bits | np.arange(len(numbers))) & (2**bits - 1)
