"""What the method needs to know of a finite element, and the answers of Lagrange elements."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from basix import CellType
from basix.finite_element import FiniteElement

from mh2m_dolfinx.meshes.reference_cells import number_points, tabulate
from mh2m_dolfinx.support.arrays import Floats, Ints


class Element(ABC):
    """A kind of element on one type of cell. :func:`element_of` gives one object for each.

    Args:
        basix_element: The scalar element.
        block_size: The dofs at each node.

    Attributes:
        is_continuous: Whether its functions are. Each basis function then vanishes on the facets
            that do not hold its node, and some nodes lie on vertices.
        conserves_mass: Whether its solutions have a velocity that balances each cell.
        num_nodes: The nodes of one cell.
        dim: The dofs of one cell.
        value_shape: ``()`` for a scalar, and else ``(block_size,)``.
        facet_degree: The degree of what neighbouring cells share on a facet.
        node_points: The reference point of each node, of shape ``(node, dim)``.
    """

    is_continuous: ClassVar[bool]
    conserves_mass: ClassVar[bool]
    facet_degree: int
    node_points: Floats

    def __init__(self, basix_element: FiniteElement, block_size: int):
        self.basix_element = basix_element
        self.block_size = block_size
        self.value_shape = (block_size,) if block_size > 1 else ()
        self.cell_type: CellType = basix_element.cell_type
        self.degree: int = basix_element.degree
        self.num_nodes: int = basix_element.dim
        self.dim = self.num_nodes * block_size
        self.facet_nodes = np.array(basix_element.entity_closure_dofs[-2])

    @property
    def has_vertex_nodes(self) -> bool:
        """Whether the nodes are just the vertices."""
        return self.is_continuous and self.degree == 1

    def tabulate(self, points: Floats) -> Floats:
        """Evaluate the scalar basis functions.

        Args:
            points: Reference coordinates, of shape ``(..., dim)``.

        Returns:
            The values, of shape ``(..., node)``.
        """
        return tabulate(self.basix_element, points)

    def number_nodes(self, cells: Ints) -> Ints:
        """Number the nodes of a mesh, with one number where cells share a node.

        Args:
            cells: The vertices of each cell, of shape ``(cell, vertex)``.

        Returns:
            The nodes of each cell, of shape ``(cell, node)``.
        """
        if not self.has_vertex_nodes:
            return number_points(self.cell_type, cells, self.node_points)
        # Basix lets an element have its own order of the vertices.
        if not len(self.basix_element.dof_ordering):
            return cells
        order = np.argsort([dofs[0] for dofs in self.basix_element.entity_dofs[0]])
        return np.take(cells, order, axis=1)

    @abstractmethod
    def source_weights(self, values: Floats) -> Floats:
        """The share of a point source that each node of its cell gets, shaped ``(source, node)``.

        Args:
            values: The basis functions at each source, of shape ``(source, node)``.
        """

    @abstractmethod
    def boundary_weights(self, points: Floats) -> Floats:
        """The matrix ``(point, node)`` from a cell's Dirichlet dofs to the values at points.

        Args:
            points: Reference coordinates on the cell's boundary, of shape ``(point, dim)``.
        """

    @abstractmethod
    def sampling_rule(self) -> tuple[Floats | None, Floats]:
        """How the dofs of a function follow from its values.

        Returns:
            The points of each node, of shape ``(node, sample, dim)``, or ``None`` for just the node
            itself; and the weight of each sample.
        """


class LagrangeElement(Element):
    """Continuous polynomials, whose dofs are values at points."""

    is_continuous = True
    conserves_mass = False

    def __init__(self, basix_element: FiniteElement, block_size: int):
        super().__init__(basix_element, block_size)
        self.facet_degree = self.degree
        self.node_points = np.asarray(basix_element.points)

    def source_weights(self, values: Floats) -> Floats:
        return values

    def boundary_weights(self, points: Floats) -> Floats:
        return self.tabulate(points)

    def sampling_rule(self) -> tuple[None, Floats]:
        return None, np.ones(1)
