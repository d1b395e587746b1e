"""Labels for :func:`agglomerate`."""

import math
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem, graph, mesh

from mh2m_dolfinx.errors import InputError, whole_number
from mh2m_dolfinx.meshes.adjacency import find_neighbours, find_pieces
from mh2m_dolfinx.meshes.dolfinx_meshes import (
    bounding_box,
    cell_vertices,
    check_mesh,
    num_owned_cells,
)
from mh2m_dolfinx.support.arrays import Floats, Ints, Keys, quantise
from mh2m_dolfinx.support.native.bindings import Struct, contiguous, library
from mh2m_dolfinx.support.native.gather import gather
from mh2m_dolfinx.support.native.numbering import number_keys
from mh2m_dolfinx.support.parallel.collective import (
    any_rank,
    first_index,
    load_library,
    require_indices,
)
from mh2m_dolfinx.support.system.timing import step

# A piece with less than this share of the wanted cells joins a neighbour.
_STRAY = 0.25
_MOST_STRAYS = 0.05
# The nodes in a box of a 2D scalar problem, and of any other. Large problems get larger boxes,
# up to a limit, as the time to factor the coarse matrix grows faster than its size.
_NODES_IN_A_PLANE_BOX = 1000
_NODES_IN_A_BOX = 500
_MOST_NODES_IN_A_BOX = 1700
_MOST_BOXES = 4000
# Unlike elements are large, and an iteration cuts them: see skeleton/substructures.py.
_NODES_IN_A_LONE_ELEMENT = 8000
_LEAST_ELEMENTS_ON_A_RANK = 16
# A grid may have this many points for each vertex, as with holes.
_EMPTIEST_GRID = 8


def box_labels(fine: mesh.Mesh, boxes: int | Sequence[int]) -> Ints:
    """Label each owned cell by the box of a regular grid that holds its midpoint. Collective.

    Args:
        fine: The mesh whose cells are labelled.
        boxes: The number of boxes along each axis of the mesh's bounding box: one count for all
            axes, or one for each.

    Returns:
        An integer for each owned cell, to pass to :func:`agglomerate`.

    Example:
        >>> from mpi4py import MPI
        >>> import numpy as np
        >>> from dolfinx import mesh
        >>> from mh2m_dolfinx import box_labels
        >>> fine = mesh.create_unit_square(MPI.COMM_SELF, 6, 6)
        >>> np.bincount(box_labels(fine, (3, 2))).tolist()  # The cells in each box.
        [12, 12, 12, 12, 12, 12]
    """
    check_mesh(fine)
    dim = fine.topology.dim
    given = [boxes] * dim if np.ndim(boxes) == 0 else list(np.asarray(boxes))
    if len(given) != dim:
        raise InputError(f"boxes must be one count, or {dim} for this {dim}D mesh, not {boxes}.")
    counts = np.ones(3, np.int64)
    counts[:dim] = [whole_number(n, "The number of boxes along an axis", 1) for n in given]
    labels = np.empty(num_owned_cells(fine), np.int64)
    with step("labels"):
        cells = _cells_struct(fine)
        library().label_by_boxes(mesh=cells, counts=counts, labels=labels)
    return labels


def graph_labels(fine: mesh.Mesh, cells_per_element: int) -> Ints:
    """Label the owned cells in connected sets of about one size, for any mesh. Collective.

    The cells are bisected again and again, across the axis that has the most of them. If that cuts
    them into scraps, as in a curved boundary layer, DOLFINx's slower graph partitioner takes over.
    Each rank partitions its own cells, so the labels depend on the number of ranks. The faces are
    jagged: see :meth:`Trace.adapted` to keep the global system small.

    For recursive coordinate bisection, see Berger and Bokhari, IEEE Trans. Comput. 36 (1987).

    Args:
        fine: The mesh whose cells are labelled.
        cells_per_element: About how many fine cells each coarse element gets.

    Returns:
        An integer for each owned cell, to pass to :func:`agglomerate`.

    Example:
        >>> from mpi4py import MPI
        >>> from dolfinx import mesh
        >>> from mh2m_dolfinx import agglomerate, graph_labels
        >>> fine = mesh.create_unit_square(MPI.COMM_SELF, 8, 8)  # 128 triangles
        >>> len(agglomerate(fine, graph_labels(fine, cells_per_element=32)))
        4
    """
    check_mesh(fine)
    target = whole_number(cells_per_element, "cells_per_element", 1)
    size = num_owned_cells(fine)
    with step("labels"):
        cells = _cells_struct(fine)
        num_parts = max(1, round(size / target))
        parts = np.empty(size, np.int32)
        library().label_by_bisection(mesh=cells, num_parts=num_parts, labels=parts)
        neighbours = find_neighbours(fine.basix_cell(), cell_vertices(fine), len(fine.geometry.x))
        pieces, sizes = _pieces(neighbours, parts)
        if num_parts > 1 and sizes[sizes < _STRAY * target].sum() > _MOST_STRAYS * size:
            pieces, sizes = _pieces(neighbours, _by_graph_partitioner(neighbours, num_parts))
        hosts = _hosts(pieces, sizes < _STRAY * target, neighbours)
        distinct, labels = np.unique(hosts, return_inverse=True)
        return gather(first_index(fine.comm, len(distinct)) + labels, pieces)


def bisected(x: Floats, cells: Ints, count: int) -> Ints:
    """Labels below ``count`` for the cells of one element, from its vertices ``(vertex, 3)``."""
    labels = np.empty(len(cells), np.int32)
    low, high = np.array([(along.min(), along.max()) for along in x.T]).T
    struct = _as_struct(cells, x, low, np.where(high > low, high, low + 1))
    library().label_by_bisection(mesh=struct, num_parts=count, labels=labels)
    return labels


def _pieces(neighbours: Ints, parts: Ints) -> tuple[Ints, Ints]:
    """The connected piece of each cell among those of its label, and the size of each piece."""
    count, pieces = find_pieces(neighbours, contiguous(parts, np.int32))
    return pieces, np.bincount(pieces, minlength=count)


def _by_graph_partitioner(neighbours: Ints, num_parts: int) -> Ints:
    is_inside = neighbours >= 0
    starts = np.concatenate([[0], np.cumsum(is_inside.sum(axis=1))], dtype=np.int32)
    dual = graph.adjacencylist(neighbours[is_inside].astype(np.int64), starts)
    return np.array(graph.partitioner()(MPI.COMM_SELF, num_parts, dual._cpp_object, False).array)


def _hosts(pieces: Ints, is_stray: Ints, neighbours: Ints) -> Ints:
    """For each piece, itself; or for a stray one, another that it is joined to, if there is one."""
    cells = np.flatnonzero(np.take(is_stray, pieces))
    rows, facets = np.nonzero(neighbours[cells] >= 0)
    own = pieces[cells[rows]]
    other = pieces[neighbours[cells[rows], facets]]
    hosts = np.arange(len(is_stray))
    while (joins := is_stray[own] & ~is_stray[other]).any():
        hosts[own[joins]] = hosts[other[joins]]
        is_stray = is_stray & (hosts == np.arange(len(hosts)))
    return hosts


def default_labels(V: fem.FunctionSpace, may_be_large: bool = True) -> Ints:
    """Labels for coarse elements of about the size that solves fastest. Collective.

    They are boxes if the vertices lie on a grid, even an uneven one, as like elements are factored
    together. Otherwise they are those of :func:`graph_labels`.

    Args:
        V: The space on the fine mesh. The size is counted in its nodes.
        may_be_large: Whether unlike elements may be so large that an iteration cuts them.
    """
    fine = V.mesh
    check_mesh(fine)
    load_library(fine.comm)
    dim = fine.topology.dim
    num_cells = fine.topology.index_map(dim).size_global
    num_dofs = V.dofmap.index_map.size_global
    nodes = _NODES_IN_A_PLANE_BOX if (dim, V.dofmap.bs) == (2, 1) else _NODES_IN_A_BOX
    if dim == 3 and V.dofmap.bs == 1:
        nodes = min(max(nodes, num_dofs // _MOST_BOXES), _MOST_NODES_IN_A_BOX)
    most = num_dofs // (_LEAST_ELEMENTS_ON_A_RANK * fine.comm.size)
    size = max(min(_NODES_IN_A_LONE_ELEMENT, most), nodes) if may_be_large else nodes
    with step("labels"):
        if (grid := _grid_lines(fine)) is not None:
            lines, steps = grid
            # Triangles can repeat with every second line, so the boxes have an even number of them.
            per_point = num_dofs / fine.geometry.index_map().size_global
            wanted = max((nodes / per_point) ** (1 / dim), 2)
            counts = np.maximum(np.rint(steps / wanted), 1)
            edges = 2 * np.maximum(np.ceil(steps / counts / 2), 1)
            counts = np.ceil(np.maximum(steps, 1) / edges).astype(np.int64)
            labels = np.empty(num_owned_cells(fine), np.int64)
            cells = _cells_struct(fine, lines, (np.zeros(3), counts * edges))
            library().label_by_boxes(mesh=cells, counts=counts, labels=labels)
            widths = [
                np.diff(np.minimum(e * np.arange(n + 1), s))
                for e, n, s in zip(edges, counts, np.maximum(steps, 1), strict=True)
            ]
            return _with_holed_boxes_joined(fine.comm, labels, widths, size / nodes, dim)
    return graph_labels(fine, max(1, size * num_cells // num_dofs))


def _with_holed_boxes_joined(
    comm: MPI.Intracomm, labels: Ints, widths: list[Floats], wanted: float, dim: int
) -> Ints:
    """Boxes with holes are unlike, so about ``wanted`` of them get one label. Collective.

    ``widths`` has the steps of the grid in each box, along three axes.
    """
    volumes = np.einsum("i,j,k->ijk", *widths).ravel()
    density = comm.allreduce(np.bincount(labels, minlength=len(volumes))) / volumes
    is_holed = (density > 0) & (density < 0.9999 * density.max())
    if not is_holed.any():
        return labels
    edge = max(1, round((wanted * density.max() / density[is_holed].mean()) ** (1 / dim)))
    shape = list(map(len, widths))
    corners = np.ravel_multi_index(np.indices(shape).reshape(3, -1) // edge * edge, shape)
    return gather(np.where(is_holed, len(volumes) + corners, np.arange(len(volumes))), labels)


def _grid_lines(fine: mesh.Mesh) -> tuple[Floats, Ints] | None:
    """The number of each vertex's grid line along three axes, and the last ones. Collective.

    It is ``None`` if the vertices fill only a small part of the grid that their coordinates span.
    """
    comm = fine.comm
    x = fine.geometry.x
    most = _EMPTIEST_GRID * fine.geometry.index_map().size_global
    low, high = bounding_box(fine)
    lines = np.zeros(x.shape)
    steps = np.zeros(3, np.int64)

    def rounded(points: Floats, axis: int) -> Keys:
        return quantise(points[:, axis] - low[axis], 2**26 / (high - low)[axis]).view(np.uint64)

    sample = x[:: 1 + len(x) // 8192]
    size = math.prod(len(np.unique(rounded(sample, axis))) for axis in range(len(low)))
    if any_rank(comm, size > most):
        return None
    for axis in range(len(low)):
        distinct, numbers = number_keys(rounded(x, axis))
        everywhere = np.unique(np.concatenate(comm.allgather(distinct)))
        lines[:, axis] = gather(np.searchsorted(everywhere, distinct), numbers)
        steps[axis] = len(everywhere) - 1
    return (lines, steps) if math.prod((steps + 1).tolist()) <= most else None


def _cells_struct(
    fine: mesh.Mesh, x: Floats | None = None, box: tuple[Floats, Floats] | None = None
) -> Struct:
    """The ``Cells`` of ``native.h``, by default with the mesh's coordinates and box. Collective."""
    load_library(fine.comm)
    cells = cell_vertices(fine)
    require_indices(fine.comm, cells.size, "The vertices of one rank's cells")
    return _as_struct(cells, fine.geometry.x if x is None else x, *(box or bounding_box(fine)))


def _as_struct(cells: Ints, x: Floats, low: Floats, high: Floats) -> Struct:
    padding = (0, 3 - len(low))
    fields = {
        "num_cells": len(cells),
        "cell_size": cells.shape[1],
        "cells": contiguous(cells, np.int32),
        "x": contiguous(x, np.float64),
        "low": np.pad(low, padding),
        "scales": np.pad(1 / (high - low), padding),
    }
    return Struct("Cells", fields)
