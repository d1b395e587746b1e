"""Flows through the fine facets, as a lowest-order Raviart-Thomas function."""

import functools

import basix
import basix.ufl
import numpy as np
from basix import CellType
from dolfinx import fem, mesh

from mh2m_dolfinx.meshes.dolfinx_meshes import cell_vertices
from mh2m_dolfinx.meshes.reference_cells import facets_of, jacobians, midpoint
from mh2m_dolfinx.results.functions import summed
from mh2m_dolfinx.results.spaces import ResultSpaces
from mh2m_dolfinx.submeshes.partition import Partition
from mh2m_dolfinx.support.arrays import Floats

_CELLS_AT_ONCE = 2**16


def velocity_function(
    partition: Partition, spaces: ResultSpaces, outflows: list[Floats]
) -> fem.Function:
    """The Raviart-Thomas function on the conforming fine mesh that has these flows. Collective.

    Args:
        partition: The coarse elements.
        spaces: The problem's store of meshes and spaces.
        outflows: By batch, the flow out through each facet, of shape ``(element, cell, facet)``.
    """
    cell = partition.cell_type
    width = len(facets_of(cell).vertices)
    element = basix.ufl.element("RT", cell, 1)
    function = spaces.new_function("RT", lambda: spaces.on_fine_mesh(element))
    by_cell = partition.to_fine_cells(outflows, width)
    V = function.function_space
    dofs = by_cell / _reference_outflows(cell) * _orientations(V.mesh)[:, None]
    V.mesh.topology.create_entity_permutations()
    # DOLFINx divides by the number of cells.
    if V.element.needs_dof_transformations and len(dofs):
        V.element.T_apply(dofs.ravel(), V.mesh.topology.get_cell_permutation_info()[: len(dofs)], 1)

    # The two sides of a facet agree but for round-off.
    places = V.dofmap.list[: len(dofs)].ravel()
    counts = summed(function.x, places, None)
    function.x.array[:] = summed(function.x, places, dofs.ravel()) / counts
    function.name = "velocity"
    return function


@functools.cache
def _reference_outflows(cell: CellType) -> Floats:
    """The flow of each basis function out through its facet. The Piola map keeps it."""
    points, weights = basix.make_quadrature(cell, 1)
    slopes = basix.ufl.element("RT", cell, 1).basix_element.tabulate(1, points)[1:]
    return np.einsum("p,ipfi->f", weights, slopes)


def _orientations(domain: mesh.Mesh) -> Floats:
    """The sign of each owned cell's Jacobian."""
    cell = domain.basix_cell()
    vertices = cell_vertices(domain)
    x = domain.geometry.x[:, : domain.topology.dim]
    parts = np.array_split(vertices, 1 + len(vertices) // _CELLS_AT_ONCE)
    signs = [np.linalg.slogdet(jacobians(cell, x[part], midpoint(cell)))[0] for part in parts]
    return np.concatenate(signs)
