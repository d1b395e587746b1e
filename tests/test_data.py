"""Coefficients, sources and boundary conditions, against plain DOLFINx on the fine cells."""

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
    plain_solve,
    rough,
    side,
    unit_mesh,
)

from mh2m_dolfinx import (
    FineBC,
    FineField,
    Flux,
    MultiscaleProblem,
    Trace,
    agglomerate,
    box_labels,
    subdivide,
)
from mh2m_dolfinx.baselines import FineProblem, MHMProblem, MsFEMProblem

pytestmark = pytest.mark.parallel

FINEST = {"trace": Trace(1, 4), "flux": Flux.exact(), "petsc_options": TIGHT}


def interpolated(domain, element, values):
    function = fem.Function(fem.functionspace(domain, element))
    function.interpolate(values)
    return function


def every_kind_of_term(domain):
    """Its data lie in the coarse spaces, so they are the same on a coarse and a fine mesh."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = midpoints(domain)
    cells = mesh.meshtags(
        domain, 2, np.arange(x.shape[1], dtype=np.int32), 1 + (x[0] > 0.5).astype(np.int32)
    )
    facets = np.concatenate([side(domain, 0, 1), top := side(domain, 1, 1)])
    order = np.argsort(facets)
    tags = mesh.meshtags(domain, 1, facets[order], 1 + np.isin(facets[order], top).astype(np.int32))
    dx, ds = ufl.dx(subdomain_data=cells), ufl.ds(subdomain_data=tags)
    k = interpolated(domain, ("Lagrange", 2), lambda x: 1 + 5 * x[0] * x[1])
    T = interpolated(
        domain, ("DG", 0, (2, 2)), lambda x: np.outer(full_tensor(2), 1 + 9 * (x[1] > 0.5))
    )
    a = ufl.inner(k * ufl.grad(u), ufl.grad(v)) * dx(1) + ufl.inner(
        T * ufl.grad(u), ufl.grad(v)
    ) * dx(2)
    a += fem.Constant(domain, 3.0) * u * v * dx(2) + k * u * v * ds(2)
    L = k * v * dx + 2 * v * ds(1) + k * v * ds
    return a, L, [dirichlet(V, affine, side(domain, 0, 0))], tags


@pytest.mark.parametrize("cell", CELLS[:2])
def test_functions_tensors_tags_reaction_and_robin_terms(cell):
    coarse, fine = unit_mesh(cell, 2), unit_mesh(cell, 8)
    a, L, bcs, _ = every_kind_of_term(fine)
    expected = plain_solve(a, L, bcs)
    submeshes = agglomerate(fine, box_labels(fine, 2))
    solution = MultiscaleProblem(a, L, bcs=bcs, submeshes=submeshes, **FINEST).solve()
    assert largest(solution.to_function().x.array - expected.x.array) < 1e-10

    a, L, bcs, tags = every_kind_of_term(coarse)
    solution = MultiscaleProblem(a, L, bcs=bcs, submeshes=subdivide(coarse, 4), **FINEST).solve()
    assert solution.error(expected) < 1e-10
    assert solution.flow(tags, 1) == pytest.approx(-2 - 3.5)
    assert largest(solution.balance()) < 1e-10


def test_array_on_a_grid_and_callable_are_fine_scale_data():
    grid = np.random.default_rng(0).lognormal(size=(8, 4))

    def pick(x):
        return grid[(8 * x[0]).astype(int), (4 * x[1]).astype(int)]

    coarse, fine = unit_mesh("quadrilateral", 2), unit_mesh("quadrilateral", 8)
    V, a, L = forms(fine, A=interpolated(fine, ("DG", 0), pick))
    expected = plain_solve(a, L, [dirichlet(V)])
    submeshes = subdivide(coarse, 4)
    tensors = grid[..., None, None] * np.eye(2)
    for A in (
        FineField(submeshes, grid),
        FineField(submeshes, pick, degree=0),
        FineField(submeshes, tensors),
    ):
        V, a, L = forms(coarse, A=A)
        solution = MultiscaleProblem(
            a, L, bcs=[dirichlet(V)], submeshes=submeshes, **FINEST
        ).solve()
        assert solution.error(expected, "L2") < 1e-10


def test_boundary_values_finer_than_the_coarse_space():
    def wave(x):
        return np.sin(9 * x[0]) * x[1]

    coarse, fine = unit_mesh("triangle", 2), unit_mesh("triangle", 8)
    V, a, L = forms(fine)
    expected = plain_solve(a, L, [dirichlet(V, wave)])
    V, a, L = forms(coarse)
    bc = FineBC(wave, fem.locate_dofs_topological(V, 1, boundary_facets(coarse)))
    solution = MultiscaleProblem(a, L, bcs=[bc], submeshes=subdivide(coarse, 4), **FINEST).solve()
    assert solution.error(expected) < 1e-10


@pytest.mark.parametrize("trace", [Trace(1, 4), Trace.adapted(modes=9)], ids=["P1", "adapted"])
def test_single_fixed_nodes_anywhere_on_the_fine_mesh(trace):
    fine = unit_mesh("quadrilateral", 8)
    V, a, L = forms(fine)
    bcs = [
        fem.dirichletbc(
            value,
            fem.locate_dofs_geometrical(
                V, lambda x, p=p: np.hypot(x[0] - p[0], x[1] - p[1]) < 1e-9
            ),
            V,
        )
        for value, p in [(1.0, (0.25, 0.125)), (-1.0, (0.5, 0.75))]
    ]
    problem = MultiscaleProblem(
        a, L, bcs=bcs, submeshes=agglomerate(fine, box_labels(fine, 2)), trace=trace
    )
    assert problem.solve().error(plain_solve(a, L, bcs)) < 1e-7


def test_new_data_reuse_the_factors_and_a_new_coefficient_is_never_stale(factorisations):
    coarse = unit_mesh("triangle", 3)
    submeshes = subdivide(coarse, 4)
    c, f, g = (fem.Constant(coarse, value) for value in (1.0, 1.0, 0.0))
    k, fine = interpolated(coarse, ("DG", 0), lambda x: 1 + x[0]), FineField(submeshes, 1.0)
    V, a, L = forms(coarse, A=c * k * fine, f=f)
    bc = fem.dirichletbc(g, fem.locate_dofs_topological(V, 1, boundary_facets(coarse)), V)
    problem = MultiscaleProblem(
        a, L, bcs=[bc], submeshes=submeshes, flux=Flux(0, 2), petsc_options=TIGHT
    )
    first, unread = problem.solve().nodal_values(), problem.solve()
    matrix = problem.A

    f.value, g.value = 3.0, 1.0
    assert largest(problem.solve().nodal_values() - (3 * first + 1)) < 1e-12
    assert sum(factorisations) == len(submeshes)
    changes = [
        lambda: setattr(c, "value", 2.0),
        lambda: np.multiply(k.x.array, 2, out=k.x.array),
        lambda: fine.assign(2.0),
    ]
    for count, change in enumerate(changes, 1):
        change()
        assert largest(problem.solve().nodal_values() - (3 * first / 2**count + 1)) < 1e-12
    assert problem.A is matrix
    assert largest(unread.nodal_values() - first) < 1e-14
    assert unread.flow(boundary_facets(coarse)) == pytest.approx(1.0)
    assert 0.01 < unread.estimate().relative < 1


@pytest.mark.parametrize("low_memory", [False, True])
def test_many_sources_as_one_block(low_memory):
    coarse = unit_mesh("triangle", 3)
    V, a, L = forms(coarse, A=rough(coarse))
    options = {
        "bcs": [dirichlet(V, affine)],
        "submeshes": subdivide(coarse, 6),
        "petsc_options": TIGHT,
    }
    sources = [forms(coarse, f=value)[2] for value in (1.0, -2.0, 0.0)]
    solutions = MultiscaleProblem(a, L, **options, low_memory=low_memory).solve_many(sources)
    for source, solution in zip(sources, solutions, strict=True):
        single = MultiscaleProblem(a, source, **options).solve()
        assert largest(solution.nodal_values() - single.nodal_values()) < 1e-12


@pytest.mark.parametrize(
    ("kind", "options", "rtol"),
    [
        (MultiscaleProblem, {"trace": Trace(2, 2), "flux": Flux(1, 3)}, None),
        (MultiscaleProblem, {"trace": Trace.adapted(threshold=1e-3)}, None),
        (MultiscaleProblem, {}, 1e-4),
        (MHMProblem, {"flux": Flux(1, 3)}, None),
    ],
    ids=["P2", "adapted", "rtol", "MHM"],
)
def test_pure_neumann_solution_has_mean_zero(kind, options, rtol):
    coarse = unit_mesh("quadrilateral", 4)
    x = ufl.SpatialCoordinate(coarse)
    exact = x[0] ** 2 * (3 - 2 * x[0]) - 0.5
    _, a, L = forms(coarse, 2, f=12 * x[0] - 6)
    solution = kind(a, L, submeshes=subdivide(coarse, 6), **options).solve(rtol=rtol)
    assert solution.error(exact, "L2") < 1e-3
    assert integral(solution.u * ufl.dx) == pytest.approx(0, abs=1e-13)


def test_point_sources_are_reciprocal_and_conserved():
    coarse = unit_mesh("triangle", 4)
    V, a, L = forms(coarse, A=rough(coarse), f=0.0)
    points = [(0.31, 0.17), (0.5, 0.5), (0.75, 0.62)]
    rates = [fem.Constant(coarse, 0.0) for _ in points]
    problem = MultiscaleProblem(
        a,
        L,
        bcs=[dirichlet(V)],
        submeshes=subdivide(coarse, 8),
        flux=Flux(0, 4),
        point_sources=list(zip(points, rates, strict=True)),
        petsc_options=TIGHT,
    )
    green = []
    for on in range(3):
        for i, rate in enumerate(rates):
            rate.value = 2.0 * (i == on)
        solution = problem.solve()
        green.append(solution.eval(points))
        assert solution.flow(boundary_facets(coarse)) == pytest.approx(2.0)
        assert largest(solution.balance()) < 1e-11
    assert np.array(green) == pytest.approx(np.transpose(green), rel=1e-9)
    assert np.min(green) > 0


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
@pytest.mark.parametrize("agglomerated", [False, True])
def test_baselines_reproduce_an_affine_solution(cell, agglomerated):
    domain = unit_mesh(cell, 8 if agglomerated else 2)
    submeshes = agglomerate(domain, box_labels(domain, 2)) if agglomerated else subdivide(domain, 4)
    V, a, L = forms(domain, A=full_tensor(domain.topology.dim), f=0.0)
    for kind, options in [
        (MHMProblem, {"flux": Flux(0, 2)}),
        (MsFEMProblem, {}),
        (FineProblem, {}),
    ]:
        solution = kind(a, L, bcs=[dirichlet(V, affine)], submeshes=submeshes, **options).solve()
        assert nodal_error(solution, affine) < 1e-8
        flux = full_tensor(domain.topology.dim)[0] @ [2, -3, 0.5][: domain.topology.dim]
        assert solution.flow(side(domain, 0, 0)) == pytest.approx(flux)


def test_msfem_bubbles_are_the_local_solutions_of_the_source():
    coarse = unit_mesh("triangle", 3)
    V, a, L = forms(coarse)
    options = {"bcs": [dirichlet(V)], "submeshes": subdivide(coarse, 6), "petsc_options": TIGHT}
    plain, enriched = (MsFEMProblem(a, L, bubbles=on, **options).solve() for on in (False, True))
    fine = FineProblem(a, L, **options).solve()
    assert plain.error(plain_solve(a, L, options["bcs"]), "L2") < 1e-10
    assert (
        enriched.error(fine)
        < plain.error(fine)
        <= plain.estimate().relative
        < 1.5 * plain.error(fine)
    )
