"""Data that strain floating point: offsets, seals and units."""

from contextlib import suppress

import numpy as np
import pytest
from helpers import (
    boundary_facets,
    dirichlet,
    forms,
    side,
    unit_mesh,
)
from problems import boxes, interpolated

from mh2m_dolfinx import (
    ConvergenceError,
    FineBC,
    FineField,
    Flux,
    MultiscaleProblem,
    Trace,
    subdivide,
)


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


@pytest.mark.parallel
def test_a_few_flat_cells_at_a_wall_cost_no_digits():
    """The solution x - x²/2 does not vary across the flat cells, which is their worst case."""
    fine = unit_mesh("quadrilateral", 32)
    x = fine.geometry.x
    x[:, 1] = np.append(0, np.geomspace(1e-7, 1, 32))[np.rint(32 * x[:, 1]).astype(int)]
    V, a, L = forms(fine)
    bcs = [dirichlet(V, facets=side(fine, 0, 0))]
    solution = MultiscaleProblem(a, L, bcs=bcs, submeshes=boxes(fine)).solve(rtol=1e-4)
    exact = interpolated(fine, ("Lagrange", 1), lambda x: x[0] - x[0] ** 2 / 2)
    assert solution.error(exact) <= solution.error_bound <= 1e-4


@pytest.mark.parametrize("contrast", [1e9, 1e12])
def test_flow_into_a_stiff_inlet_is_right_or_refused(contrast):
    coarse = unit_mesh("triangle", 16)
    k = interpolated(
        coarse, ("DG", 0), lambda x: np.where((x[0] < 0.25) & (abs(x[1] - 0.5) < 0.19), contrast, 1)
    )
    _, a, L = forms(coarse, A=k, f=0.0)
    inlet = boundary_facets(coarse, lambda x: (x[0] < 1e-9) & (abs(x[1] - 0.5) < 0.07))
    outlet = side(coarse, 0, 1)
    bcs = [FineBC(1.3, facets=inlet), FineBC(lambda x: 1 + x[1], facets=outlet)]
    submeshes = subdivide(coarse, 4)
    solution = MultiscaleProblem(a, L, bcs=bcs, submeshes=submeshes, trace=Trace.adapted()).solve()
    with suppress(*[ConvergenceError] * (contrast > 1e10)):
        assert solution.flow(inlet) == pytest.approx(-solution.flow(outlet), rel=0.025)
