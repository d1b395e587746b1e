"""Finding points in the submeshes, without a global fine mesh."""

import itertools
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from mh2m_dolfinx.elements.element import Element
from mh2m_dolfinx.elements.kinds import lagrange_element
from mh2m_dolfinx.errors import InputError, format_point
from mh2m_dolfinx.meshes.reference_cells import lagrange, pull_back
from mh2m_dolfinx.submeshes.partition import Partition
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints, flatten
from mh2m_dolfinx.support.masks import filled
from mh2m_dolfinx.support.native.bindings import contiguous, library
from mh2m_dolfinx.support.parallel.collective import require, shared_errors


@dataclass(frozen=True)
class Hits:
    """For each pair of a point and an element that holds it: the basis functions there.

    The weights of a point add up to one over all the elements that hold it. With the conservative
    element, each cell that holds the point has a pair of its own.

    Attributes:
        count: The number of points.
        elements: The element of each pair, as an index on this rank, in rising order.
        points: The point of each pair.
        cells: The fine cell of each pair, within its element.
        nodes: The nodes of that cell, of shape ``(pair, node)``.
        weights: The basis at the point, divided by the number of the point's pairs on all ranks.
    """

    count: int
    points: Ints
    elements: Ints
    cells: Ints
    nodes: Ints
    weights: Floats


def locate(partition: Partition, element: Element, points: Any) -> Hits:
    """Find the elements and fine cells of this rank that hold some points. Collective.

    Args:
        partition: The coarse elements.
        element: The finite element whose basis is evaluated.
        points: Coordinates, of shape ``(point, dim)`` or ``(point, 3)``. All ranks give all points,
            and a point outside the mesh is an error.
    """
    comm = partition.comm
    dim = partition.dim
    with shared_errors(comm):
        x = _as_points(points, dim)
    given = x.tobytes()
    require(comm, given == comm.bcast(given), "Give the same points on every rank.")
    found, elements, cells, nodes, vertices = _candidates(partition, element, x)
    inside = np.empty(len(found), bool)
    reference = pull_back(vertices, x[found], inside)
    kept = np.flatnonzero(inside)
    if element.is_continuous:
        # The function is continuous, so one cell for each pair of an element and a point is enough.
        kept = kept[np.unique((elements * len(x) + found)[kept], return_index=True)[1]]
    holders = np.bincount(found[kept], minlength=len(x))
    comm.Allreduce(MPI.IN_PLACE, holders)
    if not holders.all():
        raise InputError(
            f"The point {format_point(x[holders.argmin()], dim)} lies outside the mesh "
            f"({np.count_nonzero(holders == 0)} of the {len(x)} points do). Move or drop it."
        )
    weights = element.tabulate(reference[kept]) / holders[found[kept], None]
    return Hits(len(x), found[kept], elements[kept], cells[kept], nodes[kept], weights)


def is_in_mesh(partition: Partition, x: Floats) -> Bools:
    """Whether some cell holds each point. Collective.

    Args:
        partition: The coarse elements.
        x: The points, of shape ``(point, dim)``, the same on all ranks.
    """
    found, *_, vertices = _candidates(partition, lagrange_element(partition.cell_type, 1), x)
    inside = np.empty(len(found), bool)
    pull_back(vertices, x[found], inside)
    return partition.comm.allreduce(np.bincount(found[inside], minlength=len(x))) > 0


def _as_points(points: npt.ArrayLike, dim: int) -> Floats:
    try:
        x = np.atleast_2d(filled(points, np.nan))
    except (TypeError, ValueError):
        x = np.empty(0)
    if x.ndim != 2 or x.shape[1] not in (dim, 3) or not np.isfinite(x).all() or x[:, dim:].any():
        raise InputError(f"Give the points as finite numbers, in an array of shape (n, {dim}).")
    # Adding zero takes the sign off -0.0.
    return x[:, :dim] + 0.0


def _candidates(
    partition: Partition, element: Element, x: Floats
) -> tuple[Ints, Ints, Ints, Ints, Floats]:
    """List the pairs of a point and a fine cell whose bounding box holds it.

    Returns:
        The point, and the cell's element, number there, nodes and vertices.
    """
    dim = partition.dim
    order = np.argsort(x[:, 0])
    rising = np.zeros((len(x), 3))
    rising[:, :dim] = x[order]
    boxes = np.arange(2 * partition.size, dtype=np.int32).reshape(-1, 2)
    near_elements, near = _in_boxes(boxes, partition.boxes, rising)
    points = []
    elements = []
    own_cells = []
    nodes = []
    corners = []
    numbers, rows = partition.homes
    end = 0
    for index, pairs in itertools.groupby(near_elements.tolist()):
        start, end = end, end + len(list(pairs))
        batch = partition.batches[numbers[index]]
        (vertices,) = batch.submesh.place_vertices(batch.anchor_x[rows[index], None], slice(None))
        cells, chosen = _in_boxes(batch.submesh.cells, vertices, rising[near[start:end]])
        points.append(near[start + chosen])
        elements.append(near_elements[start + chosen])
        own_cells.append(cells)
        nodes.append(batch.submesh.layout(element).cell_nodes[cells])
        corners.append(vertices[batch.submesh.cells[cells], :dim])
    return (
        order[flatten(points, np.int64)],
        flatten(elements, np.int64),
        flatten(own_cells, np.int64),
        flatten(nodes, np.int64).reshape(-1, element.num_nodes),
        flatten(corners, np.float64).reshape(-1, lagrange(partition.cell_type, 1).dim, dim),
    )


def _in_boxes(shapes: Ints, x: Floats, points: Floats) -> Ints:
    """The pairs of a shape and a point in its bounding box, as two rows. See ``locate.c``."""
    count = 4 * len(points)
    while True:
        pairs = np.empty((count, 2), np.int64)
        count = library().find_in_boxes(
            num_shapes=len(shapes),
            num_corners=shapes.shape[1],
            shapes=shapes,
            x=contiguous(x, np.float64),
            num_points=len(points),
            points=points,
            capacity=len(pairs),
            pairs=pairs,
        )
        if count <= len(pairs):
            return pairs[:count].T
