"""Finding points in the submeshes, without a global fine mesh."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import numpy.typing as npt
from basix.finite_element import FiniteElement
from scipy.spatial import KDTree

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.submeshes.batch import Batch, format_point
from mh2m_dolfinx.submeshes.partition import Partition
from mh2m_dolfinx.submeshes.reference_cells import pull_back, tabulate, vertex_weights
from mh2m_dolfinx.support.arrays import Floats, Ints, flatten
from mh2m_dolfinx.support.collective import require, shared_errors
from mh2m_dolfinx.support.masks import with_mask

_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Hits:
    """For each pair of a point and an element that holds it: the basis functions there.

    The weights of a point add up to one over all the elements that hold it.
    """

    points: Ints
    rows: Ints
    nodes: Ints
    weights: Floats


def locate(partition: Partition, element: FiniteElement, points: Any) -> tuple[int, list[Hits]]:
    """The number of points, and the hits in each batch. All ranks give all points. Collective."""
    comm = partition.comm
    dim = partition.dim
    with shared_errors(comm):
        x = _as_points(points, dim)
    require(comm, np.array_equal(x, comm.bcast(x)), "Give the same points on every rank.")
    found = [_search(batch, element, x) for batch in partition.batches]
    holders = comm.allreduce(np.bincount(flatten([h.points for h in found], int), minlength=len(x)))
    if not holders.all():
        raise InputError(
            f"The point {format_point(x[holders.argmin()], dim)} lies outside the mesh "
            f"({np.count_nonzero(holders == 0)} of the {len(x)} points do). Move or drop it."
        )
    return len(x), [replace(h, weights=h.weights / holders[h.points, None]) for h in found]


def _as_points(points: npt.ArrayLike, dim: int) -> Floats:
    try:
        x = np.atleast_2d(np.ma.filled(with_mask(points).astype(np.float64), np.nan))
    except (TypeError, ValueError):
        x = np.empty(0)
    if x.ndim != 2 or x.shape[1] not in (dim, 3) or not np.isfinite(x).all() or x[:, dim:].any():
        raise InputError(f"Give the points as finite numbers, in an array of shape (n, {dim}).")
    return x[:, :dim]


def _search(batch: Batch, element: FiniteElement, x: Floats) -> Hits:
    submesh = batch.submesh
    dim = x.shape[1]
    rows, near = _in_boxes(batch.anchor_x[..., :dim], x)
    pairs = [np.empty((3, 0), np.int64)]
    corners = [np.empty((0, submesh.cells.shape[1], dim))]
    for row in np.unique(rows):
        cells = batch[row : row + 1].vertices()[0, submesh.cells, :dim]
        candidates = near[rows == row]
        cell, point = _in_boxes(cells, x[candidates])
        pairs.append(np.stack([np.full(len(cell), row), cell, candidates[point]]))
        corners.append(cells[cell])
    (rows, cells, points) = np.hstack(pairs)
    vertices = np.concatenate(corners)
    reference = pull_back(submesh.cell_type, vertices, x[points])
    weights = vertex_weights(submesh.cell_type, reference)
    miss = np.abs(np.einsum("pv,pvi->pi", weights, vertices) - x[points])
    inside = (weights > -_TOLERANCE).all(1) & (miss <= 1e-6 * np.ptp(vertices, axis=1)).all(1)
    # One cell for each pair of an element and a point is enough, as the function is continuous.
    kept = np.flatnonzero(inside)[np.unique((rows * len(x) + points)[inside], return_index=True)[1]]
    nodes = submesh.nodes(element).dofmap[cells[kept]]
    return Hits(points[kept], rows[kept], nodes, tabulate(element, reference[kept]))


def _in_boxes(shapes: Floats, x: Floats) -> tuple[Ints, Ints]:
    """The pairs of a shape, given by its vertices, and a point in its bounding box."""
    low = shapes.min(axis=1)
    high = shapes.max(axis=1)
    centres = (low + high) / 2
    halves = (high - low) * (0.5 + _TOLERANCE)
    scale = halves.mean(axis=0)
    radii = (halves / scale).max(axis=1)
    found = KDTree(x / scale).query_ball_point(centres / scale, radii, p=np.inf)
    boxes = np.repeat(np.arange(len(found)), [len(points) for points in found])
    points = np.fromiter((point for points in found for point in points), np.int64, len(boxes))
    inside = (np.abs(x[points] - centres[boxes]) <= halves[boxes]).all(axis=1)
    return boxes[inside], points[inside]
