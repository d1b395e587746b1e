"""Basix elements with their own dof ordering, in the space and in the geometry."""

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, affine, dirichlet, forms, largest, plain_solve, side, unit_mesh
from problems import boxes

from mh2m_dolfinx import (
    MultiscaleProblem,
    subdivide,
)

pytestmark = pytest.mark.parallel


def tensor_product(cell, degree):
    family, variant = basix.ElementFamily.P, basix.LagrangeVariant.gll_warped
    return basix.ufl.wrap_element(
        basix.create_tp_element(family, basix.CellType[cell], degree, variant)
    )


def reordered_square(n):
    element = tensor_product("quadrilateral", 1)
    points = np.indices((n + 1, n + 1)).reshape(2, -1).T / n
    origins = np.indices((n, n)).reshape(2, -1).T
    cells = (origins[:, None] + element.basix_element.points.astype(int)) @ [n + 1, 1]
    rows = slice(None if COMM.rank == 0 else 0)
    domain = ufl.Mesh(basix.ufl.blocked_element(element, shape=(2,)))
    return mesh.create_mesh(COMM, cells[rows], domain, points[rows])


@pytest.mark.parametrize(
    ("cell", "degree"), [("quadrilateral", 1), ("quadrilateral", 3), ("hexahedron", 1)]
)
def test_a_space_with_its_own_dof_ordering(cell, degree):
    def posed(domain, element):
        V = fem.functionspace(domain, element)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        k = fem.Function(V)
        k.interpolate(lambda x: 1 + 9 * x[0] * x[1])
        a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        return a, k * v * ufl.dx, [dirichlet(V, affine, side(domain, 0, 0))]

    element = tensor_product(cell, degree)
    a, L, bcs = posed(fine := unit_mesh(cell, 4), element)
    expected = plain_solve(a, L, bcs)
    solution = MultiscaleProblem(a, L, bcs=bcs, submeshes=boxes(fine)).solve(rtol=1e-9)
    assert largest(solution.to_function().x.array - expected.x.array) < 1e-8

    a, L, bcs = posed(coarse := unit_mesh(cell, 2), element)
    other = MultiscaleProblem(a, L, bcs=bcs, submeshes=subdivide(coarse, 2)).solve(rtol=1e-9)
    x = other.u.function_space.tabulate_dof_coordinates()
    everywhere = np.concatenate(COMM.allgather(np.column_stack([x, other.u.x.array])))
    assert solution.eval(everywhere[:, :3]) == pytest.approx(everywhere[:, 3], abs=1e-8)


@pytest.mark.parametrize("n", [2, 8], ids=["subdivide", "agglomerate"])
def test_a_geometry_with_its_own_dof_ordering(n):
    def side(domain, axis, value):
        """On such a mesh, locate_entities_boundary finds the wrong facets."""
        domain.topology.create_connectivity(1, 2)
        facets = mesh.exterior_facet_indices(domain.topology)
        return facets[np.isclose(mesh.compute_midpoints(domain, 1, facets)[:, axis], value)]

    def solve(domain):
        x = ufl.SpatialCoordinate(domain)
        V, a, L = forms(domain, A=1 + 9 * x[0], f=x[1])
        L += a.arguments()[0] * x[0] * ufl.ds
        submeshes = subdivide(domain, 4) if n == 2 else boxes(domain)
        bcs = [dirichlet(V, affine, side(domain, 0, 0))]
        solution = MultiscaleProblem(a, L, bcs=bcs, submeshes=submeshes).solve(rtol=1e-9)
        return [*solution.eval([[0.3, 0.6], [0.9, 0.2]]), solution.flow(side(domain, 1, 1))]

    assert solve(reordered_square(n)) == pytest.approx(solve(unit_mesh("quadrilateral", n)))
