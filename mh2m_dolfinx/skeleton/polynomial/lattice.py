"""Piecewise polynomials on a uniformly cut reference interval, triangle or square."""

import functools

import numpy as np
from basix import CellType
from scipy import sparse

from mh2m_dolfinx.elements.kinds import lagrange_element
from mh2m_dolfinx.meshes.reference_cells import (
    lagrange,
    midpoint,
    tabulate,
    uniform_cells,
    vertex_weights,
)
from mh2m_dolfinx.support.arrays import Floats, Ints, rows_to_matrix


def line_families(cell: CellType) -> Floats:
    """Linear functions, one a column, whose multiples of ``1 / segments`` are the cuts."""
    if cell == CellType.triangle:
        return np.array([[1.0, 0.0, 1.0], [0.0, 1.0, 1.0]])
    return np.eye(len(midpoint(cell)))


class Lattice:
    """A Lagrange space on the pieces of a uniformly cut reference cell.

    Args:
        cell: An interval, a triangle or a quadrilateral.
        degree: The polynomial degree.
        segments: The number of pieces along an edge.
        discontinuous: Whether the pieces share no dofs.

    Attributes:
        corners: The vertices of each piece.
        nodes: The position of each dof. A discontinuous one is drawn a little into its piece, so
            that its position names it.
    """

    def __init__(self, cell: CellType, degree: int, segments: int, discontinuous: bool):
        self.cell = cell
        self.segments = segments
        self.element = lagrange(cell, degree, discontinuous)
        vertices, cells = uniform_cells(cell, segments)
        self.corners = vertices[cells]
        if self.element.discontinuous:
            self.dofmap = np.arange(len(cells) * self.element.dim).reshape(len(cells), -1)
        else:
            self.dofmap = lagrange_element(cell, degree).number_nodes(cells)
        self.size = int(self.dofmap.max()) + 1
        points = np.asarray(self.element.points)
        if discontinuous:
            points = 0.9 * points + 0.1 * midpoint(cell)
        self.nodes = np.empty((self.size, vertices.shape[1]))
        self.nodes[self.dofmap] = vertex_weights(cell, points) @ self.corners
        dim = vertices.shape[1]
        self._inverse = np.linalg.inv(self.corners[:, 1 : dim + 1] - self.corners[:, :1])
        self._codes = self._code(self.corners.mean(axis=1))

    def _code(self, points: Floats) -> Ints:
        strips = np.floor(points @ line_families(self.cell) * self.segments).astype(np.int64)
        return strips @ (self.segments + 1) ** np.arange(strips.shape[1])

    def locate(self, points: Floats) -> Ints:
        """The piece of each point. Points on a cut go to one side, whatever their round-off.

        Args:
            points: Reference coordinates, of shape ``(point, dim)``.
        """
        inside = np.array([0.31830988, 0.27182818])[: points.shape[1]]
        order = np.argsort(self._codes)
        found = np.searchsorted(self._codes[order], self._code(points + 1e-5 * (inside - points)))
        return order[np.minimum(found, len(order) - 1)]

    def basis(self, points: Floats, pieces: Ints | None = None) -> sparse.csr_array:
        """The basis functions at some points, as a matrix ``(point, dof)``.

        Args:
            points: Reference coordinates, of shape ``(point, dim)``.
            pieces: The piece whose polynomials are used at each point. By default, the one it is
                in.
        """
        pieces = self.locate(points) if pieces is None else pieces
        local = ((points - self.corners[pieces, 0])[:, None] @ self._inverse[pieces])[:, 0]
        return rows_to_matrix(tabulate(self.element, local), self.dofmap[pieces], self.size)


lattice = functools.lru_cache(64)(Lattice)
