"""Rates against exact solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    CELLS,
    dirichlet,
    midpoints,
    sine_problem,
    unit_mesh,
    voronoi_mesh,
)

from mh2m_dolfinx import (
    FineField,
    Flux,
    MultiscaleProblem,
    Trace,
    agglomerate,
    remesh,
    subdivide,
)


def rate(make, sizes, degree, **spaces):
    errors = []
    for size in sizes:
        domain, submeshes = make(size)
        V, a, L, exact = sine_problem(domain, degree)
        problem = MultiscaleProblem(a, L, bcs=[dirichlet(V)], submeshes=submeshes, **spaces)
        errors.append(problem.solve().error(exact, "H1"))
    return np.log(errors[0] / errors[1]) / np.log(sizes[1] / sizes[0])


def subdivided(cell, n):
    return lambda size: (coarse := unit_mesh(cell, size), subdivide(coarse, n))


@pytest.mark.parametrize(
    ("cell", "k"), [(cell, k) for cell in CELLS for k in (0, 1)] + [("quadrilateral", 2)]
)
def test_rate_on_each_cell_type(cell, k):
    n, sizes = (4, (4, 8)) if cell in CELLS[:2] else (5 if cell == "tetrahedron" else 3, (4, 6))
    spaces = {"trace": Trace(k + 1, 1), "flux": Flux(k, 2)}
    assert rate(subdivided(cell, n), sizes, k + 1, **spaces) > k + 0.85


@pytest.mark.parametrize("k", [0, 1, 2])
def test_rate_of_the_equal_order_family(k):
    spaces = {"trace": Trace(k + 1, 1), "flux": Flux(k + 1, 1)}
    assert rate(subdivided("triangle", 4), (4, 8), k + 1, **spaces) == pytest.approx(k + 1, abs=0.2)


@pytest.mark.parametrize("k", [0, 1])
def test_rate_on_voronoi_polygons(k):
    def make(size):
        fine, tags = voronoi_mesh(size, 6)
        return fine, agglomerate(fine, tags)

    spaces = {"trace": Trace(k + 1, 1), "flux": Flux(k, 2)}
    assert rate(make, (4, 10), k + 1, **spaces) == pytest.approx(k + 1, abs=0.25)


@pytest.mark.parametrize(("cell", "k"), [("triangle", 0), ("triangle", 1), ("tetrahedron", 0)])
def test_rate_on_submeshes_that_do_not_match(cell, k):
    def make(size):
        coarse = unit_mesh(cell, size)
        checker = np.floor(midpoints(coarse) * size).sum(axis=0) % 2
        return coarse, remesh(coarse, (0.15 + 0.06 * checker) / size)

    spaces = {"trace": Trace(k + 1, 1), "flux": Flux(k, 2)}
    sizes = (4, 8) if cell == "triangle" else (3, 4)
    assert rate(make, sizes, k + 1, **spaces) == pytest.approx(k + 1, abs=0.2)


@pytest.mark.parametrize("n", [1, 2, 3])
@pytest.mark.parametrize("cell", CELLS)
def test_default_spaces_are_stable_on_the_coarsest_submeshes(cell, n):
    assert rate(subdivided(cell, n), (3, 6), 1) > 0.85


@pytest.mark.parallel
@pytest.mark.parametrize(("theta", "order"), [(1.0, 1), (0.5, 2)])
def test_heat_equation_converges_in_time_with_one_factorisation(theta, order, factorisations):
    coarse = unit_mesh("quadrilateral", 4)
    submeshes = subdivide(coarse, 4)
    V = fem.functionspace(coarse, ("Lagrange", 3))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(coarse)
    errors = []
    for steps in (8, 16):
        old = FineField(submeshes, lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]), degree=3)
        new, past = (fem.Constant(coarse, 0.1 / steps * w) for w in (theta, 1 - theta))
        a = (u * v + new * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
        L = (old * v - past * ufl.inner(ufl.grad(old), ufl.grad(v))) * ufl.dx
        spaces = {"trace": Trace(3, 2), "flux": Flux(3, 2)}
        problem = MultiscaleProblem(a, L, bcs=[dirichlet(V)], submeshes=submeshes, **spaces)
        factorisations.clear()
        for _ in range(steps):
            old.assign(solution := problem.solve())
        assert sum(factorisations) == len(submeshes)
        exact = ufl.exp(-0.2 * ufl.pi**2) * ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
        errors.append(solution.error(exact, "L2"))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)
