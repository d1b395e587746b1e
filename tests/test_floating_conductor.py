"""A conductor that touches no Dirichlet boundary takes the right potential at a huge contrast."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import dirichlet, largest, side, unit_mesh

from mh2m_dolfinx import LinearProblem

CONTRAST = 1e13


def solve(is_conductor):
    """The nodes and values for u = 0 on the left and u = 1 on the right."""
    domain = unit_mesh("triangle", 128)
    k = fem.Function(fem.functionspace(domain, ("DG", 0)))
    k.interpolate(lambda x: np.where(is_conductor(x), CONTRAST, 1.0))
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = fem.Constant(domain, 0.0) * v * ufl.dx
    bcs = [dirichlet(V, lambda x: x[0], side(domain, 0, end)) for end in (0, 1)]
    return V.tabulate_dof_coordinates().T, LinearProblem(a, L, bcs=bcs).solve().x.array.copy()


@pytest.mark.parallel
def test_a_central_square_floats_at_one_half():
    """A half turn maps the mesh to itself, and u to 1 - u."""

    def is_conductor(x):
        return np.maximum(abs(x[0] - 0.5), abs(x[1] - 0.5)) <= 0.25 + 1e-9

    x, values = solve(is_conductor)
    assert largest(is_conductor(x) * (values / 0.5 - 1)) < 1e-10


@pytest.mark.parallel
def test_an_off_centre_layer_floats_where_resistances_in_series_put_it():
    """No symmetry helps here, and the layer's sides cut through coarse elements."""
    start, end = 20 / 128, 70 / 128

    def is_conductor(x):
        return (start - 1e-9 <= x[0]) & (x[0] <= end + 1e-9)

    x, values = solve(is_conductor)
    resistance = np.cumsum([0, start, (end - start) / CONTRAST, 1 - end])
    exact = np.interp(x[0], [0, start, end, 1], resistance / resistance[-1])
    assert largest(values - exact) < 1e-8
