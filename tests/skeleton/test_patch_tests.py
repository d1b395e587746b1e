"""Every stable pair of spaces reproduces an affine solution, on every kind of element."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    CELLS,
    TIGHT,
    affine,
    boundary_facets,
    dirichlet,
    forms,
    full_tensor,
    integral,
    largest,
    midpoints,
    nodal_error,
    side,
    unit_mesh,
    voronoi_mesh,
)
from problems import distorted

from mh2m_dolfinx import (
    Flux,
    MultiscaleProblem,
    Trace,
    agglomerate,
    graph_labels,
    remesh,
    subdivide,
)

pytestmark = pytest.mark.parallel


def assert_patch_test(domain, submeshes, degree=1, **spaces):
    """An affine solution, with its flux prescribed on the side x = 1."""
    dim = domain.topology.dim
    A = full_tensor(dim)
    flux = A @ [2, -3, 0.5][:dim]
    V, a, L = forms(domain, degree, A, 0.0)
    right = side(domain, 0, 1)
    ds = ufl.ds(1, subdomain_data=mesh.meshtags(domain, dim - 1, np.sort(right), 1))
    L += ufl.dot(fem.Constant(domain, flux), ufl.FacetNormal(domain)) * ufl.TestFunction(V) * ds
    bc = dirichlet(V, affine, np.setdiff1d(boundary_facets(domain), right))
    problem = MultiscaleProblem(a, L, bcs=[bc], submeshes=submeshes, petsc_options=TIGHT, **spaces)
    solution = problem.solve()
    assert nodal_error(solution, affine) < 1e-10
    for field in (solution.u, solution.trace):
        x = field.function_space.tabulate_dof_coordinates().T
        assert largest(field.x.array - affine(x)) < 1e-10
    assert largest(solution.velocity.x.array.reshape(-1, dim) + flux) < 1e-9
    assert solution.flow(right) == pytest.approx(-flux[0], abs=1e-9)
    assert solution.flow(side(domain, 1, 0)) == pytest.approx(flux[1], abs=1e-9)
    return solution, flux


SHAPES = {
    "ring": lambda fine, x: (np.abs(x[:2] - 0.5).max(axis=0) < 0.25) + 2 * (x[2] > 0.5),
    "notched": lambda fine, x: (x[0] > 0.5) & (x[1] > 0.25) & (x[2] < 0.75),
    "bricks": lambda fine, x: 4 * (x[1] > 0.5) + (2 * x[0] + 0.5 * (x[1] > 0.5)).astype(int),
    "jagged": lambda fine, x: graph_labels(fine, 40),
}


@pytest.mark.parallel(every=3)
@pytest.mark.parametrize("flux", [Flux(0, 4), Flux.exact()], ids=str)
@pytest.mark.parametrize("cell", CELLS)
def test_patch_test_on_subdivided_cells(cell, flux):
    coarse = distorted(unit_mesh(cell, 2))
    assert_patch_test(
        coarse, subdivide(coarse, 8 + 4 * (cell == "tetrahedron")), trace=Trace(1, 2), flux=flux
    )


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_patch_test_at_degree_two(cell):
    coarse = unit_mesh(cell, 2)
    assert_patch_test(coarse, subdivide(coarse, 4), 2, trace=Trace(2, 1), flux=Flux(1, 2))


@pytest.mark.parallel(every=7)
@pytest.mark.parametrize("trace", [None, Trace(1, 2)], ids=str)
@pytest.mark.parametrize("cell", CELLS)
def test_patch_test_on_submeshes_that_do_not_match(cell, trace):
    coarse = unit_mesh(cell, 2)
    submeshes = remesh(coarse, lambda x: np.where(x[0] < 0.5, 0.07, 0.055))
    assert_patch_test(coarse, submeshes, trace=trace)


@pytest.mark.parametrize("flux", [Flux(0, 2), Flux.exact()], ids=str)
def test_patch_test_on_voronoi_polygons(flux):
    fine, tags = voronoi_mesh(3, 8)
    assert_patch_test(fine, agglomerate(fine, tags), trace=Trace(1, 1), flux=flux)


@pytest.mark.parallel(every=3)
@pytest.mark.parametrize(
    "spaces", [{}, {"trace": Trace(1, 1), "flux": Flux(0, 2)}], ids=["exact", "P0"]
)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("cell", CELLS)
def test_patch_test_on_awkward_polytopes(cell, shape, spaces):
    fine = unit_mesh(cell, 16 if cell in CELLS[:2] else 4 if shape == "jagged" else 8)
    assert_patch_test(fine, agglomerate(fine, SHAPES[shape](fine, midpoints(fine))), **spaces)


@pytest.mark.parametrize("flux", [Flux(0, 2), Flux.exact()], ids=str)
@pytest.mark.parametrize("cell", CELLS[:2])
def test_flux_of_an_affine_solution_points_outward(cell, flux):
    coarse = unit_mesh(cell, 3)
    solution, gradient = assert_patch_test(
        coarse, subdivide(coarse, 4), trace=Trace(1, 1), flux=flux
    )
    # By the divergence theorem, the sum over all elements is the integral of A grad(u).
    x = ufl.SpatialCoordinate(solution.flux.function_space.mesh)
    assert [integral(solution.flux * x[i] * ufl.dx) for i in range(2)] == pytest.approx(gradient)
