"""The element whose unknowns are means on facets: the mixed method without a saddle point.

See Marini, SIAM J. Numer. Anal. 22 (1985), and Arbogast and Chen, Math. Comp. 64 (1995).
"""

import functools
from typing import Any

import basix
import basix.ufl
import numpy as np
from basix import CellType
from basix.finite_element import FiniteElement
from dolfinx import mesh

from mh2m_dolfinx.elements.element import Element
from mh2m_dolfinx.errors import NotSupportedError, format_point
from mh2m_dolfinx.meshes.dolfinx_meshes import cell_vertices, check_mesh
from mh2m_dolfinx.meshes.reference_cells import (
    SIMPLICES,
    facets_of,
    midpoint,
    on_facets,
    vertex_weights,
)
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.native.bindings import contiguous, library
from mh2m_dolfinx.support.parallel.collective import load_library, shared_errors


def conservative_element(mesh: mesh.Mesh) -> Any:
    """An element whose solution has a velocity that conserves mass in every cell.

    Use it as ``fem.functionspace(mesh, conservative_element(mesh))``, with the usual forms. Its
    unknowns are the means on the facets. On simplices it is Crouzeix-Raviart. On boxes it is
    span{1, xᵢ, xᵢ²}, and has the mean on the cell as one more unknown.

    It gives the lowest-order mixed (Raviart-Thomas) solution if A and the data are constant on
    each cell or facet, a has only diffusion, and on boxes A is diagonal in the axes of each box.
    Otherwise it is a nonconforming method of the same order, which still conserves mass, but whose
    energy bounds nothing. Quadrilaterals and hexahedra must be parallelograms and parallelepipeds.

    See Crouzeix and Raviart, RAIRO 7 (1973), for the element on simplices, and Arbogast and Chen,
    Math. Comp. 64 (1995), for the equivalence with the mixed method.

    Args:
        mesh: A mesh of triangles, quadrilaterals, tetrahedra or hexahedra.

    Returns:
        A UFL element.

    Example:
        >>> from mpi4py import MPI
        >>> from dolfinx import fem, mesh
        >>> from mh2m_dolfinx import conservative_element
        >>> domain = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> V = fem.functionspace(domain, conservative_element(domain))
        >>> V.dofmap.index_map.size_global  # One unknown for each edge.
        16
    """
    check_mesh(mesh)
    return ufl_element_on(mesh.basix_cell())


@functools.cache
def ufl_element_on(cell: CellType) -> Any:
    """The UFL element for a type of cell."""
    if cell in SIMPLICES:
        return basix.ufl.element("CR", cell, 1)
    topology = basix.topology(cell)
    dim = len(topology) - 1
    points, weights = basix.make_quadrature(cell, 4)
    monomials = np.vstack([np.ones(len(points)), points.T, points.T**2])
    orthonormal = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, 2, points)
    # The span is that of some Legendre polynomials. Picking them keeps round-off out of the basis.
    is_spanned = np.abs((monomials * weights) @ orthonormal.T).max(axis=0) > 1e-8
    x = [[np.empty((0, dim))] * len(entities) for entities in topology]
    functionals = [[np.empty((0, 1, 0, 1))] * len(entities) for entities in topology]
    on_facets, facet_weights = _mean_rule(cell)
    x[-2] = list(on_facets[:-1])
    functionals[-2] = [facet_weights.reshape(1, 1, -1, 1)] * len(x[-2])
    in_cell, cell_weights = basix.make_quadrature(cell, 3)
    x[-1] = [in_cell]
    functionals[-1] = [cell_weights.reshape(1, 1, -1, 1)]
    return basix.ufl.custom_element(
        cell,
        reference_value_shape=(),
        wcoeffs=np.eye(len(orthonormal))[is_spanned],
        x=x,
        M=functionals,
        interpolation_nderivs=0,
        map_type=basix.MapType.identity,
        sobolev_space=basix.SobolevSpace.L2,
        discontinuous=False,
        embedded_subdegree=0,
        embedded_superdegree=2,
    )


def _mean_rule(cell: CellType) -> tuple[Floats, Floats]:
    """Points ``(facet, point, dim)`` and weights for means on facets. A last row is the centre."""
    facets = facets_of(cell)
    points, weights = basix.make_quadrature(facets.cell, 3)
    on_facets = vertex_weights(facets.cell, points) @ facets.corners
    centre = np.broadcast_to(midpoint(cell), on_facets[:1].shape)
    return np.concatenate([on_facets, centre]), weights / weights.sum()


class ConservativeElement(Element):
    """The element of :func:`conservative_element`. A mean has its node at the centre.

    Args:
        basix_element: The Basix element inside the result of :func:`conservative_element`.
        block_size: The number of dofs at each node.

    Attributes:
        cell_means: The mean of each basis function over its cell.
    """

    is_continuous = False
    conserves_mass = True
    facet_degree = 0

    def __init__(self, basix_element: FiniteElement, block_size: int):
        super().__init__(basix_element, block_size)
        cell = self.cell_type
        centres = facets_of(cell).corners.mean(axis=1)
        self.node_points = np.vstack([centres, midpoint(cell)])[: self.num_nodes]
        self.cell_means = np.append(np.zeros(len(centres)), 1.0)
        if cell in SIMPLICES:
            self.cell_means = np.full(len(centres), 1 / len(centres))

    def source_weights(self, values: Floats) -> Floats:
        # The mixed method sees only the mean of a source over its cell.
        return values.sum(axis=1, keepdims=True) * self.cell_means

    def boundary_weights(self, points: Floats) -> Floats:
        # A mean holds on all of its facet. The cell's other dofs play no role in a condition.
        holds = on_facets(self.cell_type, points)
        return np.column_stack([holds, ~holds.any(axis=1)])[:, : self.num_nodes].astype(float)

    def sampling_rule(self) -> tuple[Floats, Floats]:
        return _mean_rule(self.cell_type)


def refuse_distorted_cells(domain: mesh.Mesh) -> None:
    """Refuse quadrilaterals and hexahedra whose opposite sides are not parallel. Collective.

    On such cells the element lacks the linear functions, and so does not converge.

    Args:
        domain: The mesh of the element's space.
    """
    if domain.basix_cell() in SIMPLICES:
        return
    load_library(domain.comm)
    cells = contiguous(cell_vertices(domain), np.int32)
    x = domain.geometry.x
    with shared_errors(domain.comm):
        first = library().find_distorted(
            num_cells=len(cells), dim=domain.topology.dim, cells=cells, x=x
        )
        if first < len(cells):
            where = format_point(x[cells[first]].mean(axis=0), domain.topology.dim)
            raise NotSupportedError(
                f"The cell at {where} has opposite sides that are not parallel, and "
                "conservative_element does not converge on such cells. Use triangles or tetrahedra."
            )
