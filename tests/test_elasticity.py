"""Solids on each route, against exact solutions and MUMPS."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    CELLS,
    COMM,
    dirichlet,
    integral,
    largest,
    plain_solve,
    side,
    unit_mesh,
)
from problems import boxes
from solids import clamp, displacements, elastic_forms, energy_error, grains, roller, stress

from mh2m_dolfinx import (
    FineBC,
    FineField,
    Flux,
    InputError,
    LinearProblem,
    MultiscaleProblem,
    Trace,
    agglomerate,
    graph_labels,
    remesh,
    subdivide,
)
from mh2m_dolfinx.baselines import FineProblem, MHMProblem, MsFEMProblem

pytestmark = pytest.mark.parallel
GRADIENT = np.array([[0.3, -1.0, 0.2], [0.5, 0.7, -0.4], [0.1, 0.6, -0.2]])


def affine(dim):
    return lambda x: 1 + GRADIENT[:dim, :dim] @ x[:dim]


def small_mesh(cell, n=12):
    return unit_mesh(cell, n if cell in CELLS[:2] else n // 2)


ROUTES = {
    "rtol": lambda domain: (subdivide(domain, 4), {}, 1e-11),
    "exact flux": lambda domain: (subdivide(domain, 4), {"trace": Trace(1, 2)}, None),
    "traction": lambda domain: (
        subdivide(domain, 4),
        {"trace": Trace(1, 1), "flux": Flux(0, 2)},
        None,
    ),
    "polygons": lambda domain: (boxes(domain, 2), {"trace": Trace(1, 1)}, None),
}


@pytest.mark.parallel(every=3)
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("cell", CELLS)
def test_a_uniform_stress_is_exact(cell, route):
    """It is fixed on one side, and gets its traction on the others."""
    domain = unit_mesh(cell, 4 if route == "polygons" else 2)
    dim = domain.topology.dim
    _, a, _ = elastic_forms(domain)
    strain = (GRADIENT + GRADIENT.T)[:dim, :dim] / 2
    sigma = (strain + 0.75 * np.trace(strain) * np.eye(dim)) / 1.3
    L = ufl.dot(fem.Constant(domain, sigma) * ufl.FacetNormal(domain), a.arguments()[0]) * ufl.ds
    submeshes, spaces, rtol = ROUTES[route](domain)
    bcs = [FineBC(affine(dim), facets=side(domain, 0, 0))]
    solution = MultiscaleProblem(a, L, bcs=bcs, submeshes=submeshes, **spaces).solve(rtol=rtol)
    assert largest(solution.nodal_values() - affine(dim)(solution.nodal_coordinates().T).T) < 1e-9
    point = np.full((1, dim), 0.3)
    assert solution.eval(point) == pytest.approx(affine(dim)(point.T).T)
    assert solution.reaction(side(domain, 0, 0)) == pytest.approx(-sigma[0])
    assert solution.reaction(side(domain, 1, 1)) == pytest.approx(sigma[1])
    assert largest(solution.balance()) < 1e-9
    trace = solution.trace
    x = trace.function_space.tabulate_dof_coordinates()
    assert largest(trace.x.array - affine(dim)(x.T).T.ravel()) < 1e-9
    # Each traction is σ n for the normal of some facet, so σ⁻¹ takes it to the length one.
    normals = np.linalg.solve(sigma, solution.flux.x.array.reshape(-1, dim).T)
    assert largest(np.linalg.norm(normals, axis=0) - 1) < 1e-6


@pytest.mark.parametrize("kind", [FineProblem, MsFEMProblem, "remesh"])
def test_baselines_and_unmatched_submeshes_pass_the_patch_test(kind):
    coarse = unit_mesh("triangle", 2)
    V, a, L = elastic_forms(coarse, f=[0, 0])
    bcs = [dirichlet(V, affine(2))]
    if kind == "remesh":
        problem = MultiscaleProblem(
            a, L, bcs=bcs, submeshes=remesh(coarse, 0.07), trace=Trace(1, 2)
        )
    else:
        problem = kind(a, L, bcs=bcs, submeshes=subdivide(coarse, 3))
    solution = problem.solve()
    assert largest(solution.nodal_values() - affine(2)(solution.nodal_coordinates().T).T) < 1e-10


@pytest.mark.parametrize(
    ("cell", "degree", "spaces", "rtol"),
    [
        ("triangle", 1, {"trace": Trace(1, 1), "flux": Flux(0, 2)}, None),
        ("quadrilateral", 1, {"trace": Trace(1, 2)}, None),
        ("triangle", 2, {"trace": Trace(2, 1), "flux": Flux(1, 2)}, None),
        ("quadrilateral", 2, {}, 1e-8),
        ("tetrahedron", 1, {}, 1e-8),
    ],
)
def test_convergence_rates(cell, degree, spaces, rtol):
    errors = []
    for n in (4, 8) if cell in CELLS[:2] else (2, 4):
        coarse = unit_mesh(cell, n)
        x = ufl.SpatialCoordinate(coarse)
        bump = np.prod([ufl.sin(ufl.pi * each) for each in x])
        exact = ufl.as_vector([bump * (1 + x[i - 1]) for i in range(1, len(x))] + [bump])
        _, a, _ = elastic_forms(coarse, degree)
        L = -ufl.dot(ufl.div(stress(exact, 1.0, 0.3)), a.arguments()[0]) * ufl.dx(degree=2 * degree)
        bcs = [
            FineBC(
                0.0, facets=mesh.locate_entities_boundary(coarse, len(x) - 1, lambda x: x[0] > -1)
            )
        ]
        problem = MultiscaleProblem(a, L, bcs=bcs, submeshes=subdivide(coarse, 4), **spaces)
        solution = problem.solve(rtol=rtol)
        errors.append([solution.error(exact, norm) for norm in ("H1", "L2")])
    rates = np.log2(np.divide(*errors))
    assert degree - 0.15 < rates[0] and degree + 0.75 < rates[1]


@pytest.mark.parallel(every=3)
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", CELLS)
def test_the_bound_holds_against_mumps(cell, degree):
    domain = small_mesh(cell, 24 // degree if cell in CELLS[:2] else 12 // degree + 2)
    V, a, L = elastic_forms(domain, degree, grains(domain, 1e4))
    bcs = [clamp(V), roller(V, 1, 1.0, 1e-3)]
    exact = plain_solve(a, L, bcs)
    labels = graph_labels(domain, domain.topology.index_map(domain.topology.dim).size_global // 8)
    problem = MultiscaleProblem(a, L, bcs=bcs, submeshes=agglomerate(domain, labels))
    for rtol in (0.1, 1e-6):
        solution = problem.solve(rtol=rtol)
        assert energy_error(a, solution.to_function(), exact) <= solution.error_bound <= rtol


def plane_stress(V, u, v):
    E = grains(V.mesh, 100)
    strain = ufl.sym(ufl.grad(u))
    sigma = E / 1.3 * (strain + 0.3 / 0.7 * ufl.tr(strain) * ufl.Identity(2))
    heat = E * ufl.SpatialCoordinate(V.mesh)[0] * ufl.div(v) * ufl.dx
    return ufl.inner(sigma, ufl.grad(v)) * ufl.dx, heat, [roller(V, 0), roller(V, 1)]


def anisotropic(V, u, v):
    def voigt(w):
        return ufl.as_vector([w[0].dx(0), w[1].dx(1), w[0].dx(1) + w[1].dx(0)])

    C = fem.Constant(V.mesh, np.array([[200.0, 3, 10], [3, 8, 1], [10, 1, 4]]))
    return grains(V.mesh, 10) * ufl.dot(C * voigt(u), voigt(v)) * ufl.dx, v[1] * ufl.ds, [clamp(V)]


def axisymmetric(V, u, v):
    r = ufl.SpatialCoordinate(V.mesh)[0]

    def strain(w):
        plane = ufl.sym(ufl.grad(w))
        return ufl.as_matrix([[*plane[0, :], 0], [*plane[1, :], 0], [0, 0, w[0] / r]])

    energy = ufl.inner(strain(u), strain(v)) + ufl.tr(strain(u)) * ufl.tr(strain(v))
    return grains(V.mesh, 1e3) * energy * r * ufl.dx, (v[0] - v[1]) * r * ufl.dx, [roller(V, 1)]


def on_springs(V, u, v):
    n = ufl.FacetNormal(V.mesh)
    a = ufl.inner(stress(u, grains(V.mesh, 1e3), 0.3), ufl.grad(v)) * ufl.dx
    return a + 5 * ufl.dot(u, n) * ufl.dot(v, n) * ufl.ds, v[1] * ufl.dx, []


def with_mass_and_a_point_load(V, u, v):
    a = ufl.inner(stress(u, grains(V.mesh, 1e3), 0.3), ufl.grad(v)) * ufl.dx
    corner = mesh.locate_entities(V.mesh, 0, lambda x: np.isclose(x[0] + x[1], 2))
    dP = ufl.dP(1, subdomain_data=mesh.meshtags(V.mesh, 0, corner, 1))
    return a + 0.1 * ufl.inner(u, v) * ufl.dx, v[0] * dP, []


def laplacian(V, u, v):
    return (
        grains(V.mesh, 1e3) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        v[1] * ufl.dx,
        [clamp(V)],
    )


def projection(V, u, v):
    return ufl.inner(u, v) * ufl.dx, ufl.SpatialCoordinate(V.mesh)[0] ** 2 * v[1] * ufl.dx, []


def three_points(V, u, v):
    a = ufl.inner(stress(u, grains(V.mesh, 1e3), 0.3), ufl.grad(v)) * ufl.dx
    pin = fem.locate_dofs_geometrical(V, lambda x: np.hypot(x[0] - 0.25, x[1] - 0.25) < 1e-9)
    vertex = mesh.locate_entities(V.mesh, 0, lambda x: np.hypot(x[0] - 0.75, x[1] - 0.25) < 1e-9)
    V.mesh.topology.create_connectivity(0, 2)
    slide = fem.dirichletbc(0.1, fem.locate_dofs_topological(V.sub(1), 0, vertex), V.sub(1))
    return a, v[1] * ufl.dx, [fem.dirichletbc(np.zeros(2), pin, V), slide]


MODELS = [
    *(plane_stress, anisotropic, axisymmetric, on_springs),
    *(with_mass_and_a_point_load, laplacian, projection, three_points),
]


@pytest.mark.parametrize("model", MODELS)
def test_linear_problem_matches_mumps(model):
    domain = unit_mesh("triangle", 24)
    V = displacements(domain)
    a, L, bcs = model(V, ufl.TrialFunction(V), ufl.TestFunction(V))
    exact = plain_solve(a, L, bcs).x.array
    for submeshes in (None, boxes(domain, 3)):
        problem = LinearProblem(a, L, bcs=bcs, submeshes=submeshes)
        assert largest(problem.solve().x.array - exact) < 1e-7 * largest(exact)
        assert problem.fallback_reason is None


def test_a_plate_with_three_components_in_two_dimensions():
    """Mindlin's plate tilts without energy, which mixes a slope of w with constant rotations."""
    domain = unit_mesh("quadrilateral", 12)
    V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    turn, test = (ufl.as_vector([w[1], w[2]]) for w in (u, v))
    shear = ufl.dot(ufl.grad(u[0]) - turn, ufl.grad(v[0]) - test)
    a = (ufl.inner(stress(turn, 0.1, 0.3), ufl.grad(test)) + shear) * ufl.dx
    L, bcs = v[0] * ufl.dx, [clamp(V)]
    exact = plain_solve(a, L, bcs)
    problem = LinearProblem(a, L, bcs=bcs, submeshes=boxes(domain, 3), rtol=1e-6)
    assert energy_error(a, problem.solve(), exact) <= problem.solution.error_bound


@pytest.mark.parametrize("low_memory", [False, True])
def test_local_changes_starts_and_many_loads(factorisations, low_memory):
    domain = unit_mesh("quadrilateral", 24)
    E = grains(domain, 1e3)
    V, a, L = elastic_forms(domain, E=E)
    v, u = a.arguments()
    a += ufl.inner(u, v) * ufl.dx
    bcs = [clamp(V)]
    problem = MultiscaleProblem(a, L, bcs=bcs, submeshes=boxes(domain, 8), low_memory=low_memory)
    first = problem.solve(rtol=1e-6)
    E.x.array[
        np.linalg.norm(E.function_space.tabulate_dof_coordinates() - [0.52, 0.52, 0], axis=1) < 0.02
    ] *= 2
    factorisations.clear()
    second = problem.solve(rtol=1e-3, start=first)
    assert low_memory or COMM.allreduce(sum(factorisations)) <= 8
    exact = plain_solve(a, L, bcs)
    change = energy_error(a, first.to_function(), exact)
    assert energy_error(a, second.to_function(), exact) < 1e-3 * change
    loads = [v[0] * ufl.dx, v[1] * ufl.ds]
    for load, solution in zip(loads, problem.solve_many(loads, rtol=1e-5), strict=True):
        assert energy_error(a, solution.to_function(), plain_solve(a, load, bcs)) <= 1e-5


@pytest.mark.parametrize("rtol", [None, 0.1])
def test_point_forces_and_the_reactions_that_they_cause(rtol):
    coarse = unit_mesh("triangle", 3)
    submeshes = subdivide(coarse, 4)
    E = FineField(submeshes, np.where(np.random.default_rng(0).random((12, 12)) < 0.3, 1e3, 1.0))
    _, a, L = elastic_forms(coarse, E=E)
    force = fem.Constant(coarse, np.array([2.0, -3.0]))
    bcs = [FineBC(0.0, facets=side(coarse, axis, 0), component=axis) for axis in range(2)]
    forces = [((0.4, 0.7), force), ((1.0, 1.0), (1, 0))]
    problem = MultiscaleProblem(
        a, L, bcs=bcs, submeshes=submeshes, point_sources=forces, trace=Trace()
    )
    for _ in range(2):
        force.value[0] += 1
        solution = problem.solve(rtol=rtol)
        assert solution.reaction(side(coarse, 0, 0)) == pytest.approx([-force.value[0] - 1, 0])
        assert solution.reaction(side(coarse, 1, 0)) == pytest.approx([0, 4])
        assert solution.balance().shape == (len(submeshes), 3)
        assert largest(solution.balance()) < 1e-9


def test_solutions_as_functions_data_and_files(shared_folder):
    coarse = unit_mesh("quadrilateral", 2)
    submeshes = subdivide(coarse, 4)
    V, a, L = elastic_forms(coarse)
    problem = MultiscaleProblem(a, L, bcs=[clamp(V)], submeshes=submeshes, trace=Trace())
    solution, fine = problem.solve(), problem.solve(rtol=1e-9)
    square = integral(ufl.inner(solution.u, solution.u) * ufl.dx)
    for function in (
        solution.to_function(),
        solution.to_function(displacements(submeshes.fine_mesh, 2)),
    ):
        assert integral(ufl.inner(function, function) * ufl.dx) == pytest.approx(square)
    assert solution.error(ufl.zero(2), "L2", relative=False) == pytest.approx(square**0.5)
    error = solution.error(fine)
    assert error <= solution.estimate().relative <= 1.6 * error
    assert solution.error(fine.to_function()) == pytest.approx(error)

    # With its own inertia as a further load, it solves the problem with a mass term.
    v, u = a.arguments()
    inertia = ufl.inner(u - FineField(submeshes, fine), v) * ufl.dx
    stepped = MultiscaleProblem(
        a + ufl.lhs(inertia), L + ufl.rhs(inertia), bcs=[clamp(V)], submeshes=submeshes
    )
    assert largest(stepped.solve(rtol=1e-9).nodal_values() - fine.nodal_values()) < 1e-8

    solution.write(shared_folder / "solid.bp")
    assert b"displacement" in (shared_folder / "solid.bp" / "mmd.0").read_bytes()


def test_what_suits_only_a_scalar_says_so():
    coarse = unit_mesh("triangle", 2)
    V, a, L = elastic_forms(coarse)
    shared = {"bcs": [clamp(V)], "submeshes": subdivide(coarse, 2)}
    solution = MultiscaleProblem(a, L, **shared).solve(rtol=0.1)
    for attempt in (
        lambda: solution.velocity,
        lambda: solution.conservative_velocity,
        lambda: solution.flow(side(coarse, 0, 0)),
        lambda: MultiscaleProblem(a, L, trace=Trace.adapted(), **shared),
        lambda: MHMProblem(a, L, **shared),
    ):
        with pytest.raises(InputError, match="for a scalar unknown only"):
            attempt()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda left: {"bcs": [FineBC((0, 0, 0), facets=left)]}, "a vector of 2 numbers"),
        (lambda left: {"bcs": [FineBC(lambda x: x[0], facets=left)]}, "2 real values for each"),
        (lambda left: {"bcs": [FineBC(0.0, facets=left, component=2)]}, "component 2"),
        (lambda left: {"bcs": [FineBC((0, 0), facets=left, component=1)]}, "must be a scalar"),
        (lambda left: {"point_sources": [((0.5, 0.5), 1.0)]}, "each force 2 real numbers"),
        (lambda left: {"point_sources": [((0.5, 0.5), (1, 2, 3))]}, "each force 2 real numbers"),
    ],
)
def test_data_of_the_wrong_shape(options, message):
    coarse = unit_mesh("triangle", 2)
    _, a, L = elastic_forms(coarse)
    with pytest.raises(InputError, match=message):
        MultiscaleProblem(
            a, L, submeshes=subdivide(coarse, 2), **options(side(coarse, 0, 0))
        ).solve(rtol=0.1)


@pytest.mark.parametrize(("E", "nu"), [(-1, 0.3), (0, 0.3), (1, 0.6), (1, -1.5)])
def test_a_material_that_is_not_stable(E, nu):
    domain = unit_mesh("triangle", 4)
    V, a, L = elastic_forms(domain, E=E, nu=nu)
    with pytest.raises(InputError, match=r"not positive definite in the fine cell.* E > 0"):
        MultiscaleProblem(a, L, bcs=[clamp(V)], submeshes=boxes(domain, 2)).solve(rtol=0.1)
