"""Facts about reference cells, from Basix, and their uniform subdivision."""

import functools
import itertools
from dataclasses import dataclass

import basix
import numpy as np
from basix import CellType
from basix.finite_element import FiniteElement

from mh2m_dolfinx.support.arrays import Bools, Floats, Ints, scramble, weight_keys
from mh2m_dolfinx.support.native.bindings import contiguous, library
from mh2m_dolfinx.support.native.numbering import number_keys

SIMPLICES = (CellType.interval, CellType.triangle, CellType.tetrahedron)


@functools.cache
def lagrange(cell: CellType, degree: int, discontinuous: bool = False) -> FiniteElement:
    """The Lagrange element that DOLFINx builds by default.

    Args:
        cell: The type of cell.
        degree: The polynomial degree.
        discontinuous: Whether cells share no dofs. Degree 0 is always discontinuous.
    """
    return basix.create_element(
        basix.ElementFamily.P,
        cell,
        degree,
        basix.LagrangeVariant.gll_warped,
        discontinuous=discontinuous or degree == 0,
    )


def tabulate(element: FiniteElement, points: Floats) -> Floats:
    """The values of an element's basis, of shape ``(..., basis function)``.

    Args:
        element: A scalar Basix element.
        points: Reference coordinates, of shape ``(..., dim)``.
    """
    flat = np.ascontiguousarray(points.reshape(-1, points.shape[-1]), np.float64)
    values = element.tabulate(0, flat)[0, :, :, 0]
    # Exactly 0 and 1 at the nodes, or round-off would blur values that have a large offset.
    whole = np.rint(values)
    values = np.where(np.abs(values - whole) < 1e-14, whole, values)
    return values.reshape(*points.shape[:-1], element.dim)


def vertex_weights(cell: CellType, points: Floats) -> Floats:
    """Each point as a combination of the cell's vertices, with weights shaped ``(..., vertex)``.

    Args:
        cell: The type of cell.
        points: Reference coordinates, of shape ``(..., dim)``.
    """
    return tabulate(lagrange(cell, 1), points)


def jacobians(cell: CellType, vertices: Floats, points: Floats) -> Floats:
    """The derivative, ``(..., gdim, tdim)``, of the map onto cells with the given vertices.

    Args:
        cell: The type of the cells.
        vertices: Their coordinates, of shape ``(..., vertex, gdim)``.
        points: Reference coordinates, of shape ``(..., tdim)``. The leading axes broadcast.
    """
    flat = np.ascontiguousarray(points.reshape(-1, points.shape[-1]))
    slopes = lagrange(cell, 1).tabulate(1, flat)[1:, :, :, 0].transpose(1, 2, 0)
    return vertices.swapaxes(-1, -2) @ slopes.reshape(*points.shape[:-1], *slopes.shape[1:])


def area_normals(tangents: Floats) -> Floats:
    """Normals of facets, of shape ``(..., 3)``, whose length is the area element.

    Args:
        tangents: The Jacobians of the facets, of shape ``(..., 3, tdim - 1)``.
    """
    if tangents.shape[-1] == 2:
        return np.cross(tangents[..., 0], tangents[..., 1])
    return np.cross(tangents[..., 0], [0.0, 0.0, 1.0])


def midpoint(cell: CellType) -> Floats:
    """The coordinates of the centre of a reference cell.

    Args:
        cell: The type of cell.
    """
    return np.asarray(basix.geometry(cell), np.float64).mean(axis=0)


@dataclass(frozen=True)
class Facets:
    """The facets of a reference cell: their type, vertices, and vertex coordinates."""

    cell: CellType
    vertices: Ints
    corners: Floats


@functools.cache
def facets_of(cell: CellType) -> Facets:
    """The facets of a reference cell, in the order of Basix.

    Args:
        cell: The type of cell.
    """
    vertices = np.array(basix.topology(cell)[-2])
    corners = np.asarray(basix.geometry(cell), np.float64)[vertices]
    return Facets(basix.cell.subentity_types(cell)[-2][0], vertices, corners)


def on_facets(cell: CellType, points: Floats) -> Ints:
    """Whether each point lies on each facet of the reference cell, of shape ``(..., facet)``.

    Args:
        cell: The type of cell.
        points: Reference coordinates, of shape ``(..., dim)``.
    """
    weights = vertex_weights(cell, points)[..., facets_of(cell).vertices]
    return np.abs(weights.sum(axis=-1) - 1) < 1e-9


def number_points(cell: CellType, cells: Ints, points: Floats) -> Ints:
    """Number the same reference points in each cell, with one number where cells share a point.

    Args:
        cell: The type of the cells.
        cells: Their vertices, of shape ``(cell, vertex)``.
        points: Reference coordinates, of shape ``(point, dim)``.

    Returns:
        The numbers, of shape ``(cell, point)``.
    """
    # These are the keys of point_keys, as one product.
    keys = scramble(cells) @ weight_keys(vertex_weights(cell, points)).T
    return number_keys(keys.ravel())[1].reshape(keys.shape)


@functools.lru_cache(32)
def uniform_cells(cell: CellType, n: int) -> tuple[Floats, Ints]:
    """Cut a reference cell into ``n ** dim`` cells of its own type.

    Simplices are cut as by Freudenthal, Ann. of Math. 43 (1942); see also Bey, Numer. Math. 85
    (2000).

    Args:
        cell: The type of cell.
        n: The number of cells along each edge.

    Returns:
        The coordinates ``(vertex, dim)``, and the vertices of each cell ``(cell, vertex)``.
    """
    dim = len(basix.topology(cell)) - 1
    origins = np.indices((n,) * dim).reshape(dim, -1).T[:, None, ::-1]
    if cell in SIMPLICES:
        # Kuhn's simplices of the cubes, within the region n >= y0 >= y1 >= ... >= 0.
        steps = np.array([np.eye(dim, dtype=int)[list(p)] for p in _orders(dim)])
        paths = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
        y = (origins[:, None] + paths).reshape(-1, dim + 1, dim)
        corners = -np.diff(y, append=0)
        corners = corners[(corners >= 0).all(axis=(1, 2))]
    else:
        corners = origins + np.asarray(basix.geometry(cell)).astype(int)
    numbers = corners @ (n + 1) ** np.arange(dim)
    _, first, cells = np.unique(numbers, return_index=True, return_inverse=True)
    return corners.reshape(-1, dim)[first] / n, cells.reshape(numbers.shape).astype(np.int32)


def _orders(dim: int) -> list[tuple[int, ...]]:
    return list(itertools.permutations(range(dim)))


def pull_back(vertices: Floats, points: Floats, is_inside: Bools | None = None) -> Floats:
    """The reference coordinates of each point in its own cell, by Newton's method.

    Args:
        vertices: The vertices of each point's cell, of shape ``(point, vertex, tdim)``.
        points: The physical coordinates, of shape ``(point, tdim)``.
        is_inside: If given, it is filled with whether each cell holds its point.
    """
    reference = np.empty(points.shape)
    library().pull_back(
        count=len(points),
        dim=points.shape[1],
        num_vertices=vertices.shape[1],
        vertices=contiguous(vertices, np.float64),
        points=contiguous(points, np.float64),
        reference=reference,
        is_inside=None if is_inside is None else is_inside.view(np.uint8),
    )
    return reference
