"""Errors against each kind of reference."""

import pytest
import ufl
from dolfinx import fem
from helpers import (
    affine,
    dirichlet,
    forms,
    sine_problem,
    unit_mesh,
)

from mh2m_dolfinx import (
    FineField,
    Flux,
    MultiscaleProblem,
    remesh,
    subdivide,
)


@pytest.mark.parallel
def test_errors_against_broken_and_exact_references():
    coarse = unit_mesh("triangle", 3)
    V, _, L, exact = sine_problem(coarse, 1)
    a = forms(coarse, quadrature=1)[1]
    options = {"bcs": [dirichlet(V)], "submeshes": subdivide(coarse, 4), "flux": Flux(0, 1)}
    solution = MultiscaleProblem(a, L, **options).solve()
    assert solution.error(solution.u) < 1e-10
    assert solution.error(exact) == pytest.approx(solution.error(exact, "H1"), rel=1e-6)


def test_functions_keep_their_values_on_remeshed_distorted_cells():
    coarse = unit_mesh("quadrilateral", 2)
    x = coarse.geometry.x
    x[:, 0] += 0.3 * x[:, 0] * x[:, 1]
    V, a, L = forms(coarse, 2, f=0.0)
    submeshes = remesh(coarse, 0.2)
    solution = MultiscaleProblem(a, L, bcs=[dirichlet(V, affine)], submeshes=submeshes).solve()
    exact, y = fem.Function(V), ufl.SpatialCoordinate(coarse)
    exact.interpolate(affine)
    expected = solution.error(1 + 2 * y[0] - 3 * y[1], "H1")
    for reference in (exact, FineField(submeshes, affine, degree=2)):
        assert solution.error(reference, "H1") == pytest.approx(expected, abs=1e-8)
