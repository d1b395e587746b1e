"""Quadrature and function spaces on the boundary of one coarse element."""

from collections.abc import Sequence
from dataclasses import dataclass

import basix
import numpy as np
from basix import CellType
from scipy import sparse

from mh2m_dolfinx.meshes.reference_cells import (
    area_normals,
    facets_of,
    jacobians,
    lagrange,
    midpoint,
    tabulate,
)
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.layout import DofLayout, Sites
from mh2m_dolfinx.submeshes.reference_submesh import ReferenceSubmesh
from mh2m_dolfinx.support.arrays import Floats, Ints, rows_to_matrix


@dataclass(frozen=True)
class Rule:
    """Quadrature points, each by its fine boundary facet and its reference coordinates there."""

    facets: Ints
    points: Floats
    weights: Floats

    def products(self, left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
        """The matrix of integrals ∫ f_i g_j for two bases f and g.

        Args:
            left: f at the rule's points, of shape ``(point, i)``.
            right: g at the rule's points, of shape ``(point, j)``.
        """
        return (left.T @ sparse.diags_array(self.weights) @ right).tocsr()


@dataclass(frozen=True)
class BoundarySpace:
    """A basis on an element's boundary, and the facet mesh on which it is piecewise polynomial.

    Attributes:
        values: The basis at the rule's points.
        corners: The vertices of each cell of the facet mesh.
        cells: The cell of each of the rule's points.
        nodal: The basis at the Lagrange nodes of the cells, a row for each (cell, node).
    """

    rule: Rule
    values: sparse.csr_array
    corners: Sites
    cells: Ints
    degree: int
    nodal: sparse.csr_array


def boundary_rule(batch: Batch, degree: int, cuts: Sequence[Floats] = ()) -> Rule:
    """A quadrature rule on the boundary of a batch's first element.

    Args:
        batch: The elements.
        degree: The polynomial degree that is integrated exactly between the cuts.
        cuts: Functions by their values ``(facet, vertex, function)``. The facets are cut where one
            of them is a whole number.
    """
    cell = facets_of(batch.submesh.cell_type).cell
    corners = batch[:1].boundary_corners()[0]
    reference = np.asarray(basix.geometry(cell), np.float64)
    dim = reference.shape[1]
    # Every simplex carries, at its vertices: reference coordinates, facet, cutting functions.
    carried = np.dstack(
        [
            np.broadcast_to(reference, (len(corners), *reference.shape)),
            np.broadcast_to(np.arange(len(corners))[:, None], corners.shape[:2]),
            *cuts,
        ]
    )
    if cell == CellType.quadrilateral:
        carried = carried[:, [[0, 1, 2], [3, 2, 1]]].reshape(2 * len(corners), 3, -1)
        degree = 2 * degree + 1
    for column in range(dim + 1, carried.shape[2]):
        carried = _cut(carried, column)
    simplex = CellType.interval if dim == 1 else CellType.triangle
    unit_points, unit_weights = basix.make_quadrature(simplex, max(degree, 1))
    edges = carried[:, 1:, :dim] - carried[:, :1, :dim]
    points = (carried[:, :1, :dim] + unit_points @ edges).reshape(-1, dim)
    facets = np.repeat(np.rint(carried[:, 0, dim]).astype(np.int64), len(unit_weights))
    areas = np.linalg.norm(area_normals(jacobians(cell, corners[facets], points)), axis=-1)
    return Rule(
        facets, points, np.outer(np.abs(np.linalg.det(edges)), unit_weights).ravel() * areas
    )


def _cut(simplices: Floats, column: int) -> Floats:
    """Bisect simplices until the function in ``column`` crosses no whole number in any."""
    finished = []
    while len(simplices):
        order = np.argsort(simplices[:, :, column], axis=1)
        simplices = np.take_along_axis(simplices, order[:, :, None], axis=1)
        cut = np.floor(simplices[:, 0, column] + 1e-9) + 1
        crossed = cut < simplices[:, -1, column] - 1e-9
        finished.append(simplices[~crossed])
        lower = simplices[crossed]
        upper = simplices[crossed]
        span = lower[:, -1] - lower[:, 0]
        share = (cut[crossed] - lower[:, 0, column]) / span[:, column]
        lower[:, -1] = upper[:, 0] = lower[:, 0] + share[:, None] * span
        simplices = np.concatenate([lower, upper])
    return np.concatenate(finished)


def fine_values(
    submesh: ReferenceSubmesh, layout: DofLayout, facets: Ints, points: Floats
) -> sparse.csr_array:
    """The fine basis at points of the boundary, as a matrix ``(point, boundary node)``.

    Args:
        submesh: The fine cells.
        layout: The dofs on them.
        facets: The boundary facet of each point.
        points: Coordinates in the reference facet, of shape ``(point, dim - 1)``.
    """
    values = layout.element.tabulate(submesh.on_boundary(facets, points))
    values = np.take_along_axis(values, layout.facet_dofs[facets], axis=1)
    return rows_to_matrix(values, layout.on_facet[facets], len(layout.boundary))


def facet_nodes(submesh: ReferenceSubmesh, degree: int) -> tuple[Ints, Floats]:
    """The Lagrange nodes of all boundary facets. A node on several facets is repeated.

    Args:
        submesh: The fine cells.
        degree: The polynomial degree on each facet.

    Returns:
        The facet of each node, and its reference coordinates there, of shape ``(node, dim - 1)``.
    """
    points = np.asarray(lagrange(facets_of(submesh.cell_type).cell, degree).points)
    count = len(submesh.boundary[0])
    return np.repeat(np.arange(count), len(points)), np.tile(points, (count, 1))


def on_fine_facets(
    submesh: ReferenceSubmesh, rule: Rule, degree: int, nodal: sparse.csr_array | None = None
) -> BoundarySpace:
    """A space of functions that are polynomials on each fine boundary facet.

    Args:
        submesh: The fine cells.
        rule: Where the basis is evaluated.
        degree: The polynomial degree.
        nodal: The basis at the nodes of :func:`facet_nodes`, of shape ``(node, function)``. By
            default the identity, which gives all discontinuous functions.
    """
    cell = facets_of(submesh.cell_type).cell
    element = lagrange(cell, degree)
    size = len(submesh.boundary[0]) * element.dim
    nodal = sparse.eye_array(size, format="csr") if nodal is None else nodal
    columns = rule.facets[:, None] * element.dim + np.arange(element.dim)
    values = rows_to_matrix(tabulate(element, rule.points), columns, size) @ nodal
    corners = submesh.boundary_sites(np.asarray(basix.geometry(cell), np.float64))
    return BoundarySpace(rule, values, corners, rule.facets, degree, nodal)


def outward_normals(batch: Batch) -> Floats:
    """The outward normal of each boundary facet, with the facet's area as its length.

    Args:
        batch: The elements.

    Returns:
        An array of shape ``(element, facet, 3)``.
    """
    submesh = batch.submesh
    corners = batch.boundary_corners()
    normals = facet_normals(submesh.cell_type, corners)
    cells = submesh.cells[submesh.boundary[0]]
    centres = batch.vertices(cells.ravel()).reshape(len(batch), *cells.shape, 3).mean(axis=2)
    return normals * np.sign(((corners.mean(axis=2) - centres) * normals).sum(-1, keepdims=True))


def facet_normals(cell_type: CellType, corners: Floats) -> Floats:
    """A normal ``(..., 3)`` of each facet, in either direction, with its area as the length.

    Args:
        cell_type: The type of the cells that have these facets.
        corners: The vertices of the facets, of shape ``(..., vertex, 3)``.
    """
    cell = facets_of(cell_type).cell
    return area_normals(jacobians(cell, corners, midpoint(cell))) * basix.cell.volume(cell)
