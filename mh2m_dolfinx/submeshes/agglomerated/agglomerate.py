"""Coarse elements that are sets of cells of the user's fine mesh."""

from functools import cached_property, partial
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
from mh2m_dolfinx.submeshes.agglomerated.batches import Cells, form_batches
from mh2m_dolfinx.submeshes.partition import Partition, Restriction
from mh2m_dolfinx.submeshes.submeshes import Submeshes
from mh2m_dolfinx.support.arrays import Floats, Ints, Keys, flatten
from mh2m_dolfinx.support.masks import unmasked
from mh2m_dolfinx.support.native.bindings import contiguous
from mh2m_dolfinx.support.native.gather import gather
from mh2m_dolfinx.support.native.numbering import number_keys
from mh2m_dolfinx.support.parallel.collective import (
    balanced_ranks,
    load_library,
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
        return Submeshes(Agglomeration(fine, *form_batches(fine.comm, cells)))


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


def _gather_cells(fine: mesh.Mesh, labels: Ints) -> Cells:
    """This rank's owned cells, and then those that have moved here."""
    comm = fine.comm
    topology = fine.topology
    first_cell, end_cell = topology.index_map(topology.dim).local_range
    # A mesh from create_submesh has no original indices.
    (original,) = topology._cpp_object.original_cell_indices or (
        first_cell + np.arange(len(labels)),
    )
    original = original[: len(labels)]
    vertices = cell_vertices(fine)
    anchors = global_vertices(fine)
    x = fine.geometry.x
    if comm.size == 1:
        return Cells(fine.basix_cell(), labels, original, np.array, vertices, anchors, x)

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
    parents = partial(_global_indices, first_cell, end_cell, indices)
    vertices = np.vstack([vertices, places])
    return Cells(fine.basix_cell(), labels, original, parents, vertices, anchors, x, is_here)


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


def _global_indices(first: int, end: int, arrived: Ints, places: Ints) -> Ints:
    """The global indices of cells, from their places among the owned and then the arrived ones."""
    indices = places + first
    if len(arrived):
        has_moved = indices >= end
        indices[has_moved] = arrived[indices[has_moved] - end]
    return indices
