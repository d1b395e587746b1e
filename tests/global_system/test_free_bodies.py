"""Solids that are free, partly held, weakly held or hinged."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, integral, largest, midpoints, plain_solve, side, unit_mesh
from problems import boxes
from solids import clamp, displacements, elastic_forms, energy_error, grains, roller, stress

from mh2m_dolfinx import (
    ConvergenceError,
    FineBC,
    InputError,
    LinearProblem,
    MultiscaleProblem,
    Trace,
)
from mh2m_dolfinx.baselines import FineProblem

pytestmark = pytest.mark.parallel


def rigid_motions(domain):
    x = ufl.SpatialCoordinate(domain)
    axes = [ufl.as_vector(axis) for axis in np.eye(len(x))]
    return axes + ([ufl.perp(x)] if len(x) == 2 else [ufl.cross(axis, x) for axis in axes])


def heated(domain, contrast=1e3):
    """Uniform heat swells any body without stress, to u = x plus a rigid motion."""
    E = grains(domain, contrast)
    V, a, _ = elastic_forms(domain, E=E)
    x = ufl.SpatialCoordinate(domain)
    return V, a, ufl.inner(stress(x, E, 0.3), ufl.grad(a.arguments()[0])) * ufl.dx


@pytest.mark.parametrize("rtol", [None, 1e-9])
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_a_free_body_neither_moves_nor_turns_on_average(cell, rtol):
    domain = unit_mesh(cell, 6)
    _, a, L = heated(domain)
    solution = MultiscaleProblem(a, L, submeshes=boxes(domain, 2), trace=Trace(1, 1)).solve(
        rtol=rtol
    )
    x = solution.nodal_coordinates()[:, : domain.topology.dim]
    assert largest(solution.nodal_values() - (x - 0.5)) < 1e-7
    assert solution.eval([[0.2] * x.shape[1]]) == pytest.approx(np.full((1, x.shape[1]), -0.3))


@pytest.mark.parametrize("cell", ["quadrilateral", "tetrahedron"])
def test_a_body_on_one_roller_slides_and_turns_by_zero(cell):
    domain = unit_mesh(cell, 6)
    last = domain.topology.dim - 1
    V, a, L = elastic_forms(domain, E=grains(domain, 100))
    problem = LinearProblem(a, L, bcs=[roller(V, last, value=2.0)], submeshes=boxes(domain, 2))
    u = problem.solve()
    floating = rigid_motions(domain)[:last] + rigid_motions(domain)[5:]
    assert np.abs([integral(ufl.dot(u, z) * ufl.dx) for z in floating]).max() < 1e-10
    problem.A.mult(problem.x, residual := problem.b.copy())
    assert (residual - problem.b).norm() < 1e-8 * problem.b.norm()


@pytest.mark.parametrize(
    ("load", "bcs", "message"),
    [
        (lambda x: [0, -3.0], lambda V: [], r"a force of -3 along \(0, 1\)\. "),
        (
            lambda x: [0.5 - x[1], x[0] - 0.5],
            lambda V: [],
            r"a moment of 0.166667 about \(0.5, 0.5\)",
        ),
        (lambda x: [1e-3, -100.0], lambda V: [roller(V, 1)], r"a force of 0.001 along \(1, 0\)"),
        (lambda x: [0, -1.0], lambda V: [pin(V, 0, 1)], r"a moment of -0.5 about \(0, 1\)"),
    ],
)
def test_unbalanced_loads_are_named(load, bcs, message):
    domain = unit_mesh("triangle", 6)
    V, a, L = elastic_forms(domain, f=ufl.as_vector(load(ufl.SpatialCoordinate(domain))))
    with pytest.raises(InputError, match=message):
        LinearProblem(a, L, bcs=bcs(V)).solve()


def test_a_stress_that_is_not_symmetric_has_a_moment():
    domain = unit_mesh("hexahedron", 3)
    _, a, _ = elastic_forms(domain)
    with pytest.raises(InputError, match=r"a moment of 1 about the axis \(0, 0, 1\)"):
        LinearProblem(a, a.arguments()[0][1].dx(0) * ufl.dx).solve()


@pytest.mark.parametrize("heat", [0.0, 1e6])
def test_a_thermal_load_hides_no_moment(heat):
    domain = unit_mesh("triangle", 12)
    V, a, L = elastic_forms(domain)
    L += fem.Constant(domain, heat) * ufl.div(a.arguments()[0]) * ufl.dx
    with pytest.raises(InputError, match=r"a moment of -0.5 about \(0, 0\)"):
        LinearProblem(a, L, bcs=[pin(V, 0, 0)]).solve()


@pytest.mark.parametrize("rtol", [None, 0.01])
def test_supports_that_turn_a_body_rigidly(rtol):
    domain = unit_mesh("triangle", 6)
    _, a, L = elastic_forms(domain, f=[0, 0])
    turn = FineBC(lambda x: [3 - 0.01 * x[1], 0.01 * x[0]], facets=side(domain, 0, 0.0))
    solution = MultiscaleProblem(a, L, bcs=[turn], submeshes=boxes(domain, 2)).solve(rtol=rtol)
    assert solution.eval([[1, 1]]) == pytest.approx(np.array([[2.99, 0.01]]), abs=1e-13)


def test_the_tilt_of_a_plate_must_be_held():
    domain = unit_mesh("quadrilateral", 6)
    V = fem.functionspace(domain, ("Lagrange", 2, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bending = [ufl.sym(ufl.grad(ufl.as_vector([w[1], w[2]]))) for w in (u, v)]
    shear = [ufl.grad(w[0]) - ufl.as_vector([w[1], w[2]]) for w in (u, v)]
    a, L = (1e-3 * ufl.inner(*bending) + ufl.dot(*shear)) * ufl.dx, v[0] * ufl.dx
    bcs = [roller(V, 0), roller(V, 0, at=1.0)]
    with pytest.raises(InputError, match="tilt of a plate"):
        LinearProblem(a, L, bcs=bcs[:1]).solve()
    found = LinearProblem(a, L, bcs=bcs, rtol=1e-6).solve()
    assert energy_error(a, found, plain_solve(a, L, bcs)) < 1e-6


@pytest.mark.parametrize("penalty", [1e8, 1e12, 1e15, 1e16])
def test_the_bound_covers_the_round_off_of_an_inclined_roller(penalty):
    """A turned square in uniform tension."""
    domain = mesh.create_unit_square(COMM, 12, 12)
    facets = [side(domain, 0, 0.0), side(domain, 1, 0.0), side(domain, 0, 1.0)]
    order = np.argsort(np.concatenate(facets))
    values = np.repeat([1, 1, 2], list(map(len, facets))).astype(np.int32)
    ds = ufl.ds(
        subdomain_data=mesh.meshtags(domain, 1, np.concatenate(facets)[order], values[order])
    )
    R = np.array([[0.8, 0.6], [-0.6, 0.8]])
    domain.geometry.x[:, :2] = domain.geometry.x[:, :2] @ R
    V, elastic, _ = elastic_forms(domain, nu=0.0)
    (v, u), n = elastic.arguments(), ufl.FacetNormal(domain)
    a = elastic + fem.Constant(domain, penalty) * ufl.dot(u, n) * ufl.dot(v, n) * ds(1)
    exact = fem.Function(V)
    exact.interpolate(lambda x: np.outer(R[0], R[0] @ x[:2] + 1 / penalty))
    problem = LinearProblem(a, ufl.dot(n, v) * ds(2), rtol=max(1e-6, min(0.01, 1e-15 * penalty)))
    if penalty >= 1e15:
        with pytest.raises(ConvergenceError, match="oblique spring" if penalty < 1e16 else None):
            problem.solve()
    else:
        assert energy_error(elastic, problem.solve(), exact) <= problem.solution.error_bound


def pin(V, *point):
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[:2].T, point).all(axis=1))
    return fem.dirichletbc(np.zeros(2), dofs, V)


def test_the_motions_come_from_the_form_and_its_data():
    """A pair of forces turns an elastic body. A vector Laplacian resists it."""
    domain = unit_mesh("triangle", 6)
    V, a, _ = elastic_forms(domain)
    v, u = a.arguments()
    weight = fem.Constant(domain, 1.0)
    a += weight * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = ufl.dot(ufl.perp(ufl.SpatialCoordinate(domain) - ufl.as_vector([0.5, 0.5])), v) * ufl.dx
    problem = LinearProblem(a, L, rtol=1e-8)
    assert energy_error(a, problem.solve(), plain_solve(a, L, [pin(V, 0, 0)])) < 1e-8
    weight.value = 0
    with pytest.raises(InputError, match="a moment of"):
        problem.solve()


def test_an_axisymmetric_ring_floats_along_its_axis_only():
    """Lamé's thick cylinder, under the pressure 1 inside and with free ends."""
    domain = mesh.create_rectangle(unit_mesh("triangle", 2).comm, [(1, 0), (2, 1)], (12, 12))
    V = displacements(domain, 2)
    u, v, r = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)[0]

    def strain(w):
        plane = ufl.sym(ufl.grad(w))
        return ufl.as_matrix([[*plane[0, :], 0], [*plane[1, :], 0], [0, 0, w[0] / r]])

    a = (
        (ufl.inner(strain(u), strain(v)) + 0.75 * ufl.tr(strain(u)) * ufl.tr(strain(v)))
        / 1.3
        * r
        * ufl.dx
    )
    L = ufl.conditional(r < 1 + 1e-9, 1.0, 0.0) * v[0] * r * ufl.ds
    found = LinearProblem(a, L, submeshes=boxes(domain, 3)).solve().x.array.reshape(-1, 2)
    x, z, _ = V.tabulate_dof_coordinates().T
    assert largest(found - np.column_stack([(0.7 * x + 5.2 / x) / 3, -0.2 * (z - 0.5)])) < 2e-4
    with pytest.raises(InputError, match=r"a force of 1.5 along \(0, 1\)"):
        LinearProblem(a, L + v[1] * r * ufl.dx).solve()


@pytest.mark.parametrize("route", ["rtol", "direct"])
@pytest.mark.parametrize("mass", [1e-3, 1e-9])
def test_a_weak_mass_takes_up_force_and_moment(mass, route):
    """The load is the inertia of a rigid motion, which is then added to the swelling."""
    domain = unit_mesh("quadrilateral", 12)
    _, a, L = heated(domain)
    v, u = a.arguments()
    x = ufl.SpatialCoordinate(domain)
    exact = x + 1e3 * (ufl.perp(x) + ufl.as_vector([1.0, 2.0]))
    weight = fem.Constant(domain, mass)
    a, L = a + weight * ufl.dot(u, v) * ufl.dx, L + weight * ufl.dot(exact, v) * ufl.dx
    if route == "rtol":
        solution = MultiscaleProblem(a, L, submeshes=boxes(domain, 3)).solve(rtol=1e-7)
    else:
        solution = FineProblem(a, L, submeshes=boxes(domain, 3)).solve()
    assert solution.error(exact, "L2") < 1e-5
    assert solution.error(exact) < 1e-7


def squares(chosen):
    """Some of the 4 x 4 squares of the unit square, each with 9 cells."""
    whole = unit_mesh("quadrilateral", 12)
    places = (4 * midpoints(whole)[:2].T).astype(int).tolist()
    cells = np.flatnonzero([tuple(place) in chosen for place in places]).astype(np.int32)
    return mesh.create_submesh(whole, 2, cells)[0]


@pytest.mark.parametrize("is_clamped", [True, False])
def test_two_parts_that_share_one_vertex_are_a_mechanism(is_clamped):
    domain = squares({(0, 0), (1, 0), (2, 1), (3, 1)})
    V, a, L = heated(domain)
    with pytest.raises(InputError, match=r"mechanism.* as at \(0.5, 0.25\)"):
        LinearProblem(a, L, bcs=[clamp(V)] * is_clamped).solve()


@pytest.mark.parametrize("support", ["second pin", "mass"])
def test_a_hinge_need_not_be_a_mechanism(support):
    domain = squares({(0, 0), (1, 0), (2, 1), (3, 1)})
    V, a, L = elastic_forms(domain)
    v, u = a.arguments()
    bcs = [pin(V, 0, 0), pin(V, 1, 0.25)] if support == "second pin" else [clamp(V)]
    if support == "mass":
        a += ufl.dot(u, v) * ufl.dx
    problem = LinearProblem(a, L, bcs=bcs, rtol=1e-8)
    assert energy_error(a, problem.solve(), plain_solve(a, L, bcs)) < 1e-8


def test_three_hinges_in_a_line_are_a_mechanism():
    domain = squares({(0, 0), (1, 0), (2, 1), (3, 1)})
    V, a, L = elastic_forms(domain)
    with pytest.raises(InputError, match="mechanism"):
        LinearProblem(a, L, bcs=[pin(V, 0, 0), pin(V, 1, 0.5)]).solve()


def test_a_loose_part_under_load():
    domain = squares({(0, 0), (2, 2)})
    V, a, L = elastic_forms(domain)
    with pytest.raises(InputError, match="2 separate parts, and 1 of them have too few supports"):
        LinearProblem(a, L, bcs=[clamp(V)]).solve()


def test_cells_that_differ_in_their_motions_are_handed_over():
    domain = unit_mesh("triangle", 12)
    V, a, L = elastic_forms(domain)
    v, u = a.arguments()
    x = ufl.SpatialCoordinate(domain)
    limit = fem.Constant(domain, 0.0)
    a += (
        ufl.conditional(x[0] + x[1] > limit, 1.0, 0.0)
        * ufl.inner(ufl.grad(u), ufl.grad(v))
        * ufl.dx
    )
    for limit.value in (0.2, 1.8):
        with pytest.raises(InputError, match=r"Rotations have energy|not positive definite"):
            LinearProblem(a, L, bcs=[clamp(V)], submeshes=boxes(domain, 3)).solve()
        problem = LinearProblem(a, L, bcs=[clamp(V)], petsc_options={"pc_type": "lu"})
        assert energy_error(a, problem.solve(), plain_solve(a, L, [clamp(V)])) < 1e-9
