"""Refining, stretching, shifting or a change of units must not move what is accepted."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, boundary_facets, dirichlet, forms, integral, largest, unit_mesh

from mh2m_dolfinx import (
    FineBC,
    InputError,
    LinearProblem,
    MultiscaleProblem,
    agglomerate,
    box_labels,
    subdivide,
)

pytestmark = pytest.mark.parallel


def strip(thickness, unit=1.0):
    """A form with all kinds of terms, and the Constants that switch them on."""
    domain = mesh.create_rectangle(COMM, [[0, 0], [unit, unit * thickness]], [32, 8])
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    A = fem.Constant(domain, np.eye(2))
    wind, drift, reaction = (fem.Constant(domain, 0.0) for _ in range(3))
    a = ufl.inner(A * ufl.grad(u), ufl.grad(v)) + wind * u.dx(0) * v + drift * u * v.dx(0)
    ends = boundary_facets(domain, lambda x: np.abs(x[0] / unit - 0.5) > 0.4999)
    problem = MultiscaleProblem(
        (a + reaction * u * v) * ufl.dx,
        fem.Constant(domain, unit**-2) * v * ufl.dx,
        bcs=[dirichlet(V, facets=ends)],
        submeshes=agglomerate(domain, box_labels(domain, (4, 2))),
    )
    return problem, {"A": A, "wind": wind, "drift": drift, "reaction": reaction}


@pytest.mark.parametrize("unit", [1.0, 1e-6])
@pytest.mark.parametrize("thickness", [1.0, 1e-4, 1e-6])
def test_skew_and_indefinite_terms_are_found_in_cells_of_any_shape(thickness, unit):
    problem, data = strip(thickness, unit)
    faults = [
        ("wind", 1e-3 / unit, "not symmetric"),
        ("drift", 1e-3 / unit, "not symmetric"),
        ("A", [[1, 1e-4], [-1e-4, 1]], "not symmetric"),
        ("reaction", -30 / unit**2, "not positive"),
    ]
    for name, value, cause in faults:
        sound = data[name].value.copy()
        data[name].value = value
        with pytest.raises(InputError, match=cause):
            problem.solve(rtol=0.01)
        data[name].value = sound
    # Together they are the derivative of u v, which leaves -u'' + 4 u = 1.
    data["wind"].value = data["drift"].value = 1 / unit
    data["reaction"].value = 4 / unit**2
    middle = [[unit / 2, unit * thickness / 2]]
    assert problem.solve(rtol=0.01).eval(middle) == pytest.approx(
        (1 - 1 / np.cosh(1)) / 4, rel=0.01
    )


def closed_box(n, source, gravity):
    coarse = unit_mesh("triangle", 4)
    _, a, _ = forms(coarse)
    v = a.arguments()[0]
    k = fem.Constant(coarse, gravity) * (2 + ufl.sin(400 * ufl.SpatialCoordinate(coarse)[1]))
    L = (fem.Constant(coarse, source) * v - k * v.dx(1)) * ufl.dx(degree=2)
    return MultiscaleProblem(a, L, submeshes=subdivide(coarse, n))


@pytest.mark.parametrize(("n", "gravity"), [(2, 1.0), (32, 1.0), (2, 1e9)])
def test_gravity_hides_no_source(n, gravity):
    with pytest.raises(InputError, match=r"add up to 0\.001,"):
        closed_box(n, 1e-3, gravity).solve(rtol=0.01)
    bottom, top = closed_box(n, 0.0, gravity).solve(rtol=0.01).eval([[0.5, 0], [0.5, 1]])
    assert bottom - top == pytest.approx(2 * gravity, rel=0.2)


@pytest.mark.parametrize("level", [0.3, 3e12])
def test_a_uniform_source_less_its_mean_balances(level):
    domain = unit_mesh("triangle", 24)
    V, a, _ = forms(domain)
    v = a.arguments()[0]
    f = fem.Function(V)
    f.x.array[:] = level
    mean = fem.Constant(domain, integral(f * ufl.dx))
    for L in ((f - mean) * v * ufl.dx, f * v * ufl.dx - mean * v * ufl.dx(degree=1)):
        assert largest(LinearProblem(a, L).solve().x.array) < 1e-12 * level
    mean.value *= 1 + 1e-9
    with pytest.raises(InputError, match="balance"):
        LinearProblem(a, (f - mean) * v * ufl.dx).solve()


def test_points_are_found_far_from_the_origin():
    """Map coordinates, with cells of a few millimetres."""
    low = np.array([5e5, 6e6])
    coarse = mesh.create_rectangle(COMM, [low, low + 0.1], [3, 3])
    _, a, L = forms(coarse, f=0.0)
    bcs = [FineBC(lambda x: x[1] - low[1], facets=boundary_facets(coarse))]
    solution = MultiscaleProblem(a, L, bcs=bcs, submeshes=subdivide(coarse, 14)).solve(rtol=1e-4)
    points, values = solution.along_line(low, low + 0.1, 85)
    assert values == pytest.approx(points[:, 1] - low[1], abs=1e-5)


def test_round_off_beside_gravity_balances_and_sets_no_offset():
    domain = unit_mesh("triangle", 48)
    _, a, _ = forms(domain)
    v, u = a.arguments()
    gravity = fem.Constant(domain, -1e4) * v.dx(1) * ufl.dx
    q = fem.Function(fem.functionspace(domain, ("Lagrange", 1, (2,))))
    q.interpolate(lambda x: [0.3 + x[1], 0.7 - x[0]])
    found = LinearProblem(a, gravity - ufl.div(q) * v * ufl.dx).solve()
    assert largest(found.x.array) == pytest.approx(5000)
    with pytest.raises(InputError, match="add up to 4,"):
        LinearProblem(a, (1 + ufl.dot(q, ufl.FacetNormal(domain))) * v * ufl.ds).solve()

    weak = fem.Constant(domain, 1e-12)
    found = LinearProblem(a + weak * u * v * ufl.dx, gravity + 1000 * weak * v * ufl.dx).solve()
    assert integral(found * ufl.dx) == pytest.approx(1000)


def test_values_in_very_thin_cells_are_confirmed_or_come_with_a_warning():
    domain = mesh.create_rectangle(COMM, [[0, 0], [1, 1e-5]], [16, 16], mesh.CellType.quadrilateral)
    V, a, L = forms(domain)
    x = V.tabulate_dof_coordinates()[:, 0]
    bcs = [dirichlet(V, facets=boundary_facets(domain, lambda x: x[0] < 1e-9))]
    with pytest.warns(UserWarning, match="could not be confirmed.*too flat"):
        found = LinearProblem(a, L, bcs=bcs).solve()
    assert largest(found.x.array - (x - x**2 / 2)) < 1e-5
