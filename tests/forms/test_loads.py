"""Point sources."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    COMM,
    TIGHT,
    boundary_facets,
    dirichlet,
    forms,
    largest,
    rough,
    unit_mesh,
)
from problems import poisson

from mh2m_dolfinx import (
    FineField,
    Flux,
    InputError,
    MultiscaleProblem,
    Trace,
    subdivide,
)

pytestmark = pytest.mark.parallel


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
def test_point_sources_that_differ_between_ranks():
    for sources in ([((0.5, 0.5), 1.0)] * (COMM.rank == 0), [((0.5, 0.5), float(COMM.rank))]):
        with pytest.raises(InputError, match="on every rank"):
            poisson(point_sources=sources)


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


@pytest.mark.parallel
def test_wells_of_one_solve_replace_the_problems_own():
    own, moved = [((0.3, 0.4), 2.0)], [((0.5, 0.5), -1.0), ((0.1, 0.8), 3.0)]
    problem = poisson(point_sources=own, trace=Trace(1, 2))
    for given, meant in ((moved, moved), ([], []), (None, own)):
        expected = poisson(point_sources=meant, trace=Trace(1, 2)).solve().nodal_values()
        assert largest(problem.solve(point_sources=given).nodal_values() - expected) < 1e-13
    for bad, cause in (([((2, 2), 1.0)], "outside"), ([(0.5, 0.5, 1)], "list of"), (3, "list of")):
        with pytest.raises(InputError, match=cause):
            problem.solve(point_sources=bad)
    with pytest.raises(InputError, match="not finite"):
        problem.solve(point_sources=[((0.2, 0.2), np.nan)])


@pytest.mark.parallel
@pytest.mark.parametrize("fixed", [True, False])
@pytest.mark.parametrize("trace", [Trace(1, 2), Trace.adapted()], ids=["polynomial", "adapted"])
def test_a_block_of_sources_equals_its_members(trace, fixed):
    """Nineteen make a whole block, and loads that fill no group."""
    coarse = unit_mesh("triangle", 4)
    submeshes = subdivide(coarse, 4)
    grids = np.random.default_rng(0).normal(size=(19, 4, 4))
    grids -= grids.mean(axis=(1, 2), keepdims=True)
    grids[5] = 0
    f = FineField(submeshes, grids[0])
    V, a, L = forms(coarse, f=f)
    bcs = [dirichlet(V, lambda x: 2 + x[0])] if fixed else []
    problem = MultiscaleProblem(a, L, bcs=bcs, submeshes=submeshes, trace=trace)
    v = a.arguments()[0]
    block = problem.solve_many([FineField(submeshes, grid) * v * ufl.dx for grid in grids])
    for grid, solution in zip(grids, block, strict=True):
        f.assign(grid)
        assert largest(solution.nodal_values() - problem.solve().nodal_values()) < 1e-13
