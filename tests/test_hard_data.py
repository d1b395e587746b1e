"""Data that strain floating point or the coarse spaces: backgrounds, seals, distorted cells."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    affine,
    boundary_facets,
    dirichlet,
    forms,
    largest,
    rough,
    side,
    sine_problem,
    unit_mesh,
)

from mh2m_dolfinx import (
    ConvergenceError,
    FineField,
    Flux,
    MultiscaleProblem,
    Trace,
    agglomerate,
    box_labels,
    remesh,
    subdivide,
)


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


def layered(layers, level=0.0, **options):
    coarse = unit_mesh("quadrilateral", 8)
    submeshes = subdivide(coarse, 4)
    V, a, L = forms(coarse, A=FineField(submeshes, np.asarray(layers)[:, None]), f=0.0)
    sides = [side(coarse, 0, end) for end in (0, 1)]
    bcs = [dirichlet(V, lambda x: level + 1 - x[0], facets) for facets in sides]
    return MultiscaleProblem(a, L, bcs=bcs, submeshes=submeshes, **options), sides[1]


@pytest.mark.parametrize(("contrast", "level"), [(1e6, 1e3), (1.0, 1e7)])
def test_an_offset_of_the_boundary_values_does_not_stop_cg_early(contrast, level):
    layers = np.tile([contrast, 1], 16)
    problem, outlet = layered(layers, level, trace=Trace(1, 4))
    assert problem.solve().flow(outlet) == pytest.approx(1 / np.mean(1 / layers), rel=1e-4)


@pytest.mark.parametrize("rtol", [None, 0.01])
def test_a_seal_beyond_double_precision_is_refused(rtol):
    layers = np.ones(32)
    layers[13] = 1e-9
    problem, outlet = layered(layers, trace=Trace(1, 4))
    assert problem.solve(rtol=rtol).flow(outlet) == pytest.approx(32e-9, rel=1e-3)
    layers[13] = 1e-18
    with pytest.raises(ConvergenceError, match="double precision"):
        layered(layers, trace=Trace(1, 4))[0].solve(rtol=rtol)


@pytest.mark.parallel
def test_velocity_leaves_out_a_large_mass_term():
    coarse = unit_mesh("triangle", 2)
    V, a, _ = forms(coarse, A=(A := fem.Constant(coarse, 2.0)))
    (v, u), x = a.arguments(), ufl.SpatialCoordinate(coarse)
    a, L = a + 1e6 * u * v * ufl.dx, 1e6 * x[0] * v * ufl.dx
    bcs = [dirichlet(V, lambda x: x[0])]
    solution = MultiscaleProblem(a, L, bcs=bcs, submeshes=subdivide(coarse, 4)).solve()
    A.value = 7.0
    assert largest(solution.velocity.x.array.reshape(-1, 2) - [-2, 0]) < 1e-7


@pytest.mark.parallel
def test_errors_against_broken_and_exact_references():
    coarse = unit_mesh("triangle", 3)
    V, _, L, exact = sine_problem(coarse, 1)
    a = forms(coarse, quadrature=1)[1]
    options = {"bcs": [dirichlet(V)], "submeshes": subdivide(coarse, 4), "flux": Flux(0, 1)}
    solution = MultiscaleProblem(a, L, **options).solve()
    assert solution.error(solution.u) < 1e-10
    assert solution.error(exact) == pytest.approx(solution.error(exact, "H1"), rel=1e-6)


@pytest.mark.parallel
def test_flow_through_a_single_fixed_node():
    fine = unit_mesh("triangle", 8)
    V, a, L = forms(fine)
    node = fem.locate_dofs_geometrical(V, lambda x: np.hypot(x[0], x[1] - 0.375) < 1e-9)
    submeshes = agglomerate(fine, box_labels(fine, 2))
    solution = MultiscaleProblem(
        a, L, bcs=[fem.dirichletbc(0.0, node, V)], submeshes=submeshes
    ).solve()
    assert [solution.flow(side(fine, 0, end)) for end in (0, 1)] == pytest.approx([1, 0], abs=1e-9)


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


@pytest.mark.parametrize("scale", [(1e-15, 1e4), (1e-15, 1e-6), (1e12, 1.0)], ids=str)
@pytest.mark.parametrize(
    "how",
    [{"trace": Trace(1, 2), "flux": Flux(0, 4)}, {"trace": Trace.adapted()}, {}],
    ids=["P1", "adapted", "rtol"],
)
def test_results_do_not_depend_on_units(how, scale):
    def flow(permeability, length):
        coarse = unit_mesh("quadrilateral", 14)
        inlet, outlet = side(coarse, 0, 0), side(coarse, 0, 1)
        coarse.geometry.x[:] *= length
        submeshes = subdivide(coarse, 8)
        grid = permeability * np.random.default_rng(0).lognormal(size=(28, 28))
        V, a, L = forms(coarse, A=FineField(submeshes, grid), f=0.0)
        bcs = [dirichlet(V, lambda x: 1 + 0 * x[0], inlet), dirichlet(V, facets=outlet)]
        problem = MultiscaleProblem(a, L, bcs=bcs, submeshes=submeshes, **how)
        return problem.solve(rtol=None if how else 1e-5).flow(outlet) / permeability

    assert flow(*scale) == pytest.approx(flow(1.0, 1.0), rel=1e-7)
