"""FFCx computes with integers where it can. The package gives the real value, and says so."""

import math
import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import boundary_facets, dirichlet, forms, integral, unit_mesh
from problems import boxes

from mh2m_dolfinx import MultiscaleProblem
from mh2m_dolfinx.forms.compilation import wide_kernels
from mh2m_dolfinx.forms.compilation.integer_arithmetic import is_miscomputed


def halves(x, left, right):
    return ufl.conditional(x[0] < 0.5, left, right)


# Each with its values on the left and the right half of the square.
CUT = {
    "quotient": (lambda x: halves(x, 3, 1) / 2, 1.5, 0.5),
    "function": (lambda x: ufl.exp(halves(x, 1, 3)), math.e, math.e**3),
    "power": (lambda x: 10 ** halves(x, -2, 1), 0.01, 10),
    "maximum": (lambda x: ufl.sqrt(ufl.max_value(halves(x, 1, 3), 2)), 2**0.5, 3**0.5),
    "overflow": (lambda x: halves(x, 10**6, 1) * halves(x, 10**6, 2), 1e12, 2),
    "long literal": (lambda x: 10**20 * halves(x, 1.0, 2.0), 1e20, 2e20),
    "tensor": (lambda x: (halves(x, ufl.Identity(2), 3 * ufl.Identity(2)) / 2)[1, 1], 0.5, 1.5),
    "derivative": (lambda x: halves(x, x[0], 3 * x[0]).dx(0) / 2, 0.5, 1.5),
}
WHOLE = {
    "product": lambda x: 4 * halves(x, 1, 3) ** 2 * x[1],
    "even quotient": lambda x: halves(x, 4, 2) / 2,
    "real branch": lambda x: ufl.exp(halves(x, 1.0, 3)),
    "zero branch": lambda x: halves(x, 0, 1) / 2,
    "folded by UFL": lambda x: ufl.tr(ufl.Identity(2) / 3) * halves(x, 1, 3),
}


@pytest.mark.parametrize("name", CUT)
def test_what_dolfinx_miscomputes_has_its_real_value_at_any_size(name, monkeypatch):
    domain = unit_mesh("triangle", 2)
    source, left, right = CUT[name]
    f = source(ufl.SpatialCoordinate(domain))
    V, a, L = forms(domain, f=f)
    assert integral(f * ufl.dx) != pytest.approx((left + right) / 2)
    for least in (np.inf, 0):
        monkeypatch.setattr(wide_kernels, "LEAST_ENTRIES", least)
        with pytest.warns(UserWarning, match="Write 3.0 in place of 3"):
            problem = MultiscaleProblem(a, L, bcs=[dirichlet(V)], submeshes=boxes(domain))
        flow = problem.solve(rtol=0.1).flow(boundary_facets(domain))
        assert flow == pytest.approx((left + right) / 2, rel=1e-12)


@pytest.mark.parametrize("name", WHOLE)
def test_integers_that_lose_nothing_give_no_warning(name):
    domain = unit_mesh("triangle", 2)
    assert not is_miscomputed(WHOLE[name](ufl.SpatialCoordinate(domain)) * ufl.dx)


def test_the_coefficient_and_the_reference_of_an_error_are_real_too():
    domain = unit_mesh("quadrilateral", 4)
    x = ufl.SpatialCoordinate(domain)
    V, a, _ = forms(domain, A=halves(x, 1, 3) / 2)
    L = fem.Constant(domain, 1.0) * a.arguments()[0] * ufl.ds
    sides = boundary_facets(domain, lambda x: np.abs(x[0] - 0.5) > 0.499)
    with warnings.catch_warnings(action="ignore"):
        bcs = [dirichlet(V, lambda x: x[0], sides)]
        solution = MultiscaleProblem(a, 0 * L, bcs=bcs, submeshes=boxes(domain)).solve(rtol=1e-9)
        exact = halves(x, 3, 1) / 2 * (x[0] - 0.5) + 0.75
        assert solution.error(exact, "L2") < 1e-9
