"""Coarse elements that are sets of cells of the user's fine mesh."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import mesh

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.meshes.dolfinx_meshes import (
    cell_vertices,
    check_mesh,
    global_vertices,
    num_owned_cells,
)
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.partition import Partition, Restriction
from mh2m_dolfinx.submeshes.reference_submesh import ReferenceSubmesh
from mh2m_dolfinx.submeshes.submeshes import Submeshes
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints, Keys, flatten, positions_by_label
from mh2m_dolfinx.support.masks import unmasked
from mh2m_dolfinx.support.native.bindings import contiguous, library
from mh2m_dolfinx.support.native.gather import gather
from mh2m_dolfinx.support.native.numbering import number_keys
from mh2m_dolfinx.support.parallel.collective import (
    balanced_ranks,
    load_library,
    require_indices,
    shared_errors,
)
from mh2m_dolfinx.support.parallel.exchange import Exchange, Lookup
from mh2m_dolfinx.support.parallel.shared_index import SharedIndex
from mh2m_dolfinx.support.system.timing import step


def agglomerate(fine: mesh.Mesh, labels: mesh.MeshTags | npt.ArrayLike) -> Submeshes:
    """Make one coarse polygon or polyhedron of the cells of each label. Collective.

    The forms are written on ``fine``. A label whose cells are not joined through facets is
    split. Each coarse element moves to one rank, and the ranks get about equally many cells.

    Args:
        fine: A mesh of triangles, quadrilaterals, tetrahedra or hexahedra.
        labels: Cell tags, or an integer array with an entry for each owned cell. :func:`box_labels`
            and :func:`graph_labels` make such arrays.

    Returns:
        The coarse elements, to pass to a problem as ``submeshes``.

    Example:
        >>> from mpi4py import MPI
        >>> from dolfinx import mesh
        >>> from mh2m_dolfinx import agglomerate, box_labels
        >>> fine = mesh.create_unit_square(MPI.COMM_SELF, 8, 8)
        >>> submeshes = agglomerate(fine, box_labels(fine, 2))
        >>> len(submeshes), submeshes[0].topology.index_map(2).size_local
        (4, 32)
    """
    check_mesh(fine)
    with shared_errors(fine.comm):
        numbers = _label_array(fine, labels)
    load_library(fine.comm)
    with step("agglomerate"):
        cells = _gather_cells(fine, numbers)
        require_indices(fine.comm, cells.vertices.size, "The vertices of one rank's cells")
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

    @property
    def fine_mesh(self) -> mesh.Mesh:
        return self.mesh

    @cached_property
    def _all_parents(self) -> Lookup:
        return self.lookup([batch.parents for batch in self.batches])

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
    numbers = unmasked(labels, "the labels")
    if numbers.shape != (size,) or (size and numbers.dtype.kind not in "iub"):
        raise InputError(
            f"labels must be cell tags, or one integer for each of this rank's {size} owned "
            f"cells, not {numbers.dtype} of shape {numbers.shape}."
        )
    return contiguous(numbers)


@dataclass(frozen=True)
class _Cells:
    """This rank's owned cells, then those that have moved here.

    Attributes:
        arrived: The global indices of those that have moved here.
        vertices: For each cell, places in ``anchors`` and ``x``.
        is_here: Which cells have not moved away; ``None`` for all.
    """

    labels: Ints
    arrived: Ints
    original: Ints
    vertices: Ints
    anchors: Ints
    x: Floats
    is_here: Bools | None = None


def _gather_cells(fine: mesh.Mesh, labels: Ints) -> _Cells:
    comm = fine.comm
    topology = fine.topology
    first_cell = topology.index_map(topology.dim).local_range[0]
    # A mesh from create_submesh has no original indices.
    (original,) = topology._cpp_object.original_cell_indices or (
        first_cell + np.arange(len(labels)),
    )
    original = original[: len(labels)]
    vertices = cell_vertices(fine)
    anchors = global_vertices(fine)
    x = fine.geometry.x
    if comm.size == 1:
        return _Cells(labels, np.empty(0, np.int64), original, vertices, anchors, x)

    distinct, numbers = number_keys(labels.view(np.uint64))
    # In rising order, neighbouring labels tend to be neighbours in space.
    ranks = np.empty(len(distinct), np.int64)
    rising = np.argsort(distinct.view(np.int64))
    ranks[rising] = _label_ranks(fine, distinct[rising], np.bincount(numbers)[rising])
    stays = gather(ranks == comm.rank, numbers)
    leaving = np.flatnonzero(~stays)
    exchange = Exchange(comm, ranks[numbers[leaving]])
    indices = exchange.send(first_cell + leaving)
    labels = np.append(labels, exchange.send(labels[leaving]))
    original = np.append(original, exchange.send(original[leaving]))
    is_here = np.append(stays, np.ones(len(labels) - len(stays), bool))

    # An arriving vertex is an owned one, a ghost, or new.
    arrived = exchange.send(anchors[vertices[leaving]])
    arrived_x = exchange.send(x[vertices[leaving]])
    first, end = fine.geometry.index_map().local_range
    places = (arrived - first).astype(np.int32)
    is_other = (arrived < first) | (arrived >= end)
    ghosts = anchors[end - first :]
    others, numbers = number_keys(np.append(ghosts, arrived[is_other]).astype(np.uint64))
    places[is_other] = end - first + numbers[len(ghosts) :]
    anchors = np.append(anchors, others[len(ghosts) :].astype(np.int64))
    x = np.vstack([x, np.empty((len(anchors) - len(x), 3))])
    x[places[is_other]] = arrived_x[is_other]
    return _Cells(labels, indices, original, np.vstack([vertices, places]), anchors, x, is_here)


def _label_ranks(fine: mesh.Mesh, labels: Keys, counts: Ints) -> Ints:
    """Start from the rank that has most of a label's cells, then even out the work."""
    comm = fine.comm
    index = SharedIndex(comm, [labels])
    (at,) = index.local
    total = index.reduce([counts], np.add, np.int64(0))[at]
    home = index.reduce([counts * comm.size + comm.rank], np.maximum, np.int64(0))[at] % comm.size
    ranks = np.full(len(labels), -1)
    ranks[home == comm.rank] = balanced_ranks(comm, total[home == comm.rank].astype(np.float64))
    return index.reduce([ranks], np.maximum, np.int64(-1))[at]


def _form_batches(fine: mesh.Mesh, cells: _Cells) -> tuple[list[Batch], list[Ints]]:
    """One batch for each distinct topology, and the local indices of its elements."""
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
    cell_type = fine.basix_cell()
    first, end = fine.topology.index_map(fine.topology.dim).local_range
    for number, elements in enumerate(indices):
        members = _stretches(order, starts, elements)
        submesh = ReferenceSubmesh(cell_type, shapes[: members.shape[1]])
        shapes = shapes[submesh.num_cells :]
        if (piece := submesh.pieces()) is not None:
            pieces[members] = piece
            is_split = True
        own = _stretches(vertices, first_vertex, elements)
        arrays = (
            _global_indices(members, first, end, cells.arrived),
            gather(cells.anchors, own),
            gather(cells.x, own),
        )
        unknown = np.empty((len(elements), 0), bool)
        batches.append(Batch(submesh, number, np.arange(len(elements)), *arrays, unknown))
    if is_split:
        dense = np.unique(cells.labels, return_inverse=True)[1]
        return _form_batches(fine, replace(cells, labels=dense * (pieces.max() + 1) + pieces))
    return batches, indices


def _global_indices(places: Ints, first: int, end: int, arrived: Ints) -> Ints:
    """The global indices of cells, from their places among the owned and then the arrived ones."""
    indices = places + first
    if len(arrived):
        has_moved = indices >= end
        indices[has_moved] = arrived[indices[has_moved] - end]
    return indices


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
