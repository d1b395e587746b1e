"""Floating parts, weak mass terms, offsets and penalties, on every route."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    boundary_facets,
    dirichlet,
    forms,
    integral,
    largest,
    plain_solve,
    rough,
    side,
    unit_mesh,
)

from mh2m_dolfinx import (
    ConvergenceError,
    FineBC,
    FineField,
    Flux,
    InputError,
    MultiscaleProblem,
    Trace,
    agglomerate,
    box_labels,
    subdivide,
)
from mh2m_dolfinx.baselines import FineProblem, MHMProblem, MsFEMProblem

ROUTES = {
    "polynomial": (MultiscaleProblem, {"trace": Trace(1, 2)}, None),
    "weak flux": (MultiscaleProblem, {"trace": Trace(1, 1), "flux": Flux(0, 2)}, None),
    "adapted": (MultiscaleProblem, {"trace": Trace.adapted()}, None),
    "rtol": (MultiscaleProblem, {}, 1e-3),
    "MHM": (MHMProblem, {"flux": Flux(0, 2)}, None),
    "MsFEM": (MsFEMProblem, {"bubbles": True}, None),
    "fine": (FineProblem, {}, None),
}


def solve(route, a, L, **options):
    kind, spaces, rtol = ROUTES[route]
    return kind(a, L, **spaces, **options).solve(rtol=rtol)


def cellwise(domain, values):
    k = fem.Function(fem.functionspace(domain, ("DG", 0)))
    k.interpolate(values)
    return k


def sand(domain, contrast=1e6):
    table = np.where(np.random.default_rng(1).random((16, 16)) < 0.3, contrast, 1.0)
    return cellwise(domain, lambda x: table[(16 * x[0]).astype(int), (16 * x[1]).astype(int)])


def with_reaction(domain, A, measure, weight, ambient, f=0.0):
    """-div(A grad u) = f, with the term weight * (u - ambient) on the measure."""
    V, diffusion, L = forms(domain, A=A, f=f)
    v, u = diffusion.arguments()
    c = fem.Constant(domain, weight)
    return V, diffusion + c * u * v * measure, L + c * ambient * v * measure, diffusion


def boxes(domain, count=4):
    return agglomerate(domain, box_labels(domain, count))


@pytest.mark.parallel
def test_part_of_the_mesh_without_any_condition():
    whole = unit_mesh("quadrilateral", 6)
    cells = mesh.locate_entities(whole, 2, lambda x: np.abs(x[0] - 0.5) > 0.1)
    fine = mesh.create_submesh(whole, 2, cells)[0]
    V, a, L = forms(fine)
    bcs = [dirichlet(V, facets=side(fine, 0, 0))]
    with pytest.raises(InputError, match="2 separate parts"):
        MultiscaleProblem(a, L, bcs=bcs, submeshes=agglomerate(fine, box_labels(fine, 2))).solve()


@pytest.mark.parallel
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


@pytest.mark.parametrize("trace", [Trace.adapted(), None], ids=["adapted", "rtol"])
@pytest.mark.parametrize("measure", [ufl.dx, ufl.ds], ids=["mass", "Robin"])
@pytest.mark.parallel
def test_a_constant_background_changes_nothing_else(measure, trace):
    coarse = unit_mesh("quadrilateral", 4)
    x = ufl.SpatialCoordinate(coarse)
    _, a, L = forms(coarse, A=rough(coarse), f=x[0])
    v, u = a.arguments()
    background, rtol = fem.Constant(coarse, 0.0), None if trace else 0.01
    problem = MultiscaleProblem(
        a + 5 * u * v * measure,
        L + 5 * background * v * measure,
        submeshes=subdivide(coarse, 8),
        trace=trace,
    )
    plain = problem.solve(rtol=rtol).nodal_values()
    background.value = 1e5
    solution = problem.solve(rtol=rtol)
    assert largest(solution.nodal_values() - 1e5 - plain) < 1e-4 * largest(plain)
    outflow = solution.flow(boundary_facets(coarse))
    assert outflow == pytest.approx(0.5 if measure is ufl.ds else 0, abs=1e-5)


@pytest.mark.parallel(every=3)
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("measure", [ufl.dx, ufl.ds], ids=["mass", "Robin"])
def test_a_body_at_rest_stays_there_however_weakly_it_is_held(measure, route):
    fine = mesh.create_rectangle(COMM, [(0, 0), (1, 0.01)], [16, 16], mesh.CellType.quadrilateral)
    k = cellwise(fine, lambda x: np.where(x[0] < 0.5, 1e6, 1.0))
    for weight in (1.0, 1e-12):
        _, a, L, _ = with_reaction(fine, k, measure, weight, fem.Constant(fine, 300.0))
        assert largest(solve(route, a, L, submeshes=boxes(fine)).nodal_values() - 300) < 1e-9


@pytest.mark.parallel
@pytest.mark.parametrize("route", ROUTES)
def test_each_weakly_held_part_finds_its_own_level(route):
    whole = unit_mesh("quadrilateral", 16)
    cells = mesh.locate_entities(whole, 2, lambda x: np.abs(x[0] - 0.375) > 0.124)
    fine = mesh.create_submesh(whole, 2, cells)[0]
    _, a, L, _ = with_reaction(
        fine, cellwise(fine, lambda x: 1 + 0 * x[0]), ufl.dx, 1e-12, fem.Constant(fine, 0.0)
    )
    wells = [((0.1, 0.6), 1e-12), ((0.9, 0.1), 3e-12)]
    solution = solve(route, a, L, submeshes=boxes(fine), point_sources=wells)
    assert solution.eval([[0.2, 0.2], [0.7, 0.7]]) == pytest.approx([1 / 0.25, 3 / 0.5], rel=1e-9)


@pytest.mark.parallel
def test_a_tiny_mass_term_regularises_a_neumann_problem():
    fine = unit_mesh("quadrilateral", 16)
    k, wells = sand(fine), [((0.1, 0.6), 1.0), ((0.9, 0.1), -1.0)]
    _, a, L, diffusion = with_reaction(fine, k, ufl.dx, 1e-14, fem.Constant(fine, 0.0))
    weak, none = (
        solve("fine", form, L, submeshes=boxes(fine), point_sources=wells)
        for form in (a, diffusion)
    )
    assert largest(weak.nodal_values() - none.nodal_values()) < 1e-6


@pytest.mark.parallel
def test_a_weak_negative_mass_term_is_refused_where_nothing_else_holds():
    fine = unit_mesh("quadrilateral", 8)
    _, a, L, _ = with_reaction(fine, sand(fine), ufl.dx, -1e-12, fem.Constant(fine, 1.0))
    with pytest.raises(InputError, match="must not be negative"):
        solve("rtol", a, L, submeshes=boxes(fine))


@pytest.mark.parallel
@pytest.mark.parametrize("route", ROUTES)
def test_an_offset_changes_no_flow_or_velocity(route):
    fine = unit_mesh("quadrilateral", 16)
    _, a, L = forms(fine, A=sand(fine, 1e4), f=0.0)
    inlet, outlet = side(fine, 0, 0), side(fine, 0, 1)

    def at(level):
        bcs = [FineBC(level + 1, facets=inlet), FineBC(level, facets=outlet)]
        return solve(route, a, L, bcs=bcs, submeshes=boxes(fine))

    plain, shifted = at(0.0), at(1e8)
    assert largest(shifted.nodal_values() - 1e8 - plain.nodal_values()) < 1e-8
    assert largest(shifted.velocity.x.array - plain.velocity.x.array) < 1e-9
    assert shifted.flow(inlet) == pytest.approx(plain.flow(inlet), rel=1e-10)


@pytest.mark.parallel
def test_an_offset_beyond_double_precision_is_named_and_counted():
    fine = unit_mesh("quadrilateral", 16)
    _, a, L = forms(fine, A=sand(fine), f=0.0)
    submeshes = boxes(fine)

    def problem(level):
        bcs = [FineBC(level + end, facets=side(fine, 0, end)) for end in (0, 1)]
        return MultiscaleProblem(a, L, bcs=bcs, submeshes=submeshes)

    with pytest.raises(ConvergenceError, match="Subtract the common offset") as caught:
        problem(1e10).solve(rtol=1e-6)
    rounded = caught.value.solution
    error = rounded.to_function()
    error.x.array[:] -= 1e10
    error.x.array[:] -= problem(0.0).solve(rtol=1e-7).to_function().x.array
    assert 1e-5 < np.sqrt(integral(a(error, error))) <= rounded.estimate().absolute


@pytest.mark.parallel
@pytest.mark.parametrize("penalty", [1e6, 1e12, 1e30])
@pytest.mark.parametrize("measure", [ufl.ds, ufl.dx], ids=["boundary", "region"])
def test_a_penalty_does_not_loosen_rtol(measure, penalty):
    fine = unit_mesh("quadrilateral", 32)
    x = ufl.SpatialCoordinate(fine)
    region = cellwise(fine, lambda x: (measure is ufl.ds) | (np.abs(x[0] - 0.5) > 0.4))
    _, diffusion, _ = forms(fine, A=sand(fine, 1e4))
    v, u = diffusion.arguments()
    weight = fem.Constant(fine, penalty) * region
    a, L = diffusion + weight * u * v * measure, weight * x[0] * v * measure
    exact = plain_solve(a, L, [])
    error = MultiscaleProblem(a, L, submeshes=boxes(fine)).solve(rtol=0.01).to_function() - exact
    assert integral(diffusion(error, error)) <= 0.01**2 * integral(diffusion(exact, exact))


@pytest.mark.parallel
def test_flow_through_a_penalty_is_right_or_refused():
    fine = unit_mesh("quadrilateral", 16)
    x = ufl.SpatialCoordinate(fine)
    k = cellwise(fine, lambda x: 1 + 0 * x[0])

    def flow(penalty):
        _, a, L, _ = with_reaction(fine, k, ufl.ds, penalty, x[0])
        return solve("fine", a, L, submeshes=boxes(fine)).flow(side(fine, 0, 1))

    assert flow(1e8) == pytest.approx(-1, rel=0.05)
    with pytest.raises(ConvergenceError, match="in place of the penalty"):
        flow(1e20)


@pytest.mark.parallel
def test_nitsche_conditions_meet_rtol():
    fine = unit_mesh("triangle", 16)
    k = sand(fine, 1e3)
    _, diffusion, _ = forms(fine, A=k)
    v, u = diffusion.arguments()
    n, g = ufl.FacetNormal(fine), ufl.SpatialCoordinate(fine)[0]
    tested = k * (20 / ufl.CellDiameter(fine) * v - ufl.dot(ufl.grad(v), n))
    a = diffusion + (u * tested - k * ufl.dot(ufl.grad(u), n) * v) * ufl.ds
    exact = plain_solve(a, g * tested * ufl.ds, [])
    solution = MultiscaleProblem(a, g * tested * ufl.ds, submeshes=boxes(fine)).solve(rtol=1e-4)
    error = solution.to_function() - exact
    assert integral(diffusion(error, error)) <= 1e-4**2 * integral(diffusion(exact, exact))


@pytest.mark.parallel
@pytest.mark.parametrize("route", ["fine", "rtol"])
def test_an_island_between_two_seals_is_right_or_refused(route):
    """Each seal fills whole elements, so only the global matrix has the contrast."""
    coarse = unit_mesh("quadrilateral", 5)
    submeshes = subdivide(coarse, 4)
    bcs = [FineBC(end, facets=side(coarse, 0, end)) for end in (0, 1)]

    def island(seal):
        layers = np.array([[1], [seal], [1], [3 * seal], [1]])
        _, a, L = forms(coarse, A=FineField(submeshes, layers), f=0.0)
        return solve(route, a, L, bcs=bcs, submeshes=submeshes)

    solution = island(1e-13)
    assert solution.eval([[0.5, 0.5]]) == pytest.approx(0.75, rel=1e-5)
    assert solution.flow(boundary_facets(coarse, lambda x: x[0] == 0)) == pytest.approx(
        3.75e-13, rel=1e-4, abs=0
    )
    with pytest.raises(ConvergenceError, match="double precision"):
        island(1e-18)


@pytest.mark.parallel
def test_flow_that_is_lost_in_round_off_is_refused():
    coarse = unit_mesh("quadrilateral", 4)
    submeshes = subdivide(coarse, 4)
    _, a, L = forms(coarse, A=FineField(submeshes, [[1], [1e-15], [1], [1]]), f=0.0)
    bcs = [FineBC(end, facets=side(coarse, 0, end)) for end in (0, 1)]
    solution = solve("rtol", a, L, bcs=bcs, submeshes=submeshes)
    assert solution.flow(side(coarse, 0, 0)) == pytest.approx(4e-15, rel=1e-3, abs=0)
    with pytest.raises(ConvergenceError, match="nearest zero"):
        solution.flow(side(coarse, 0, 1))
