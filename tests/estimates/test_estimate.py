"""The error estimate, against the true error."""

import numpy as np
import pytest
from helpers import (
    COMM,
    affine,
    dirichlet,
    forms,
    unit_mesh,
)
from problems import Case

from mh2m_dolfinx import (
    FineField,
    Flux,
    MultiscaleProblem,
    Trace,
    subdivide,
)


@pytest.mark.parametrize(
    "spaces",
    [
        {"trace": Trace(1, 1), "flux": Flux(0, 2)},
        {"trace": Trace(1, 2)},
        {"trace": Trace.adapted(modes=1)},
    ],
    ids=["P0 flux", "exact flux", "adapted"],
)
@pytest.mark.parametrize(
    "case", [{}, {"drive": "wells", "contrast": 1e6}, {"dim": 3, "drive": "source"}], ids=str
)
def test_estimate_is_a_sharp_upper_bound(case, spaces):
    case = Case(**case)
    solution = case.problem(**spaces).solve()
    estimate = solution.estimate()
    assert 1 <= estimate.relative / solution.error(case.fine) < 2
    assert 1 <= estimate.absolute / solution.error(case.fine, relative=False) <= 1.5
    assert COMM.allreduce((estimate.by_element**2).sum()) == pytest.approx(estimate.absolute**2)


@pytest.mark.parallel
def test_estimate_points_at_the_elements_that_hold_the_error():
    coarse = unit_mesh("quadrilateral", 6)
    submeshes = subdivide(coarse, 8)
    grid = np.ones((48, 48))
    grid[5:11, 12] = 1e4
    V, a, L = forms(coarse, A=FineField(submeshes, grid), f=0.0)
    problem = MultiscaleProblem(
        a, L, bcs=[dirichlet(V, affine)], submeshes=submeshes, trace=Trace(1, 1)
    )
    errors = problem.solve().estimate().by_element
    centres = [submesh.geometry.x.mean(axis=0) for submesh in submeshes]
    worst = max(
        pair
        for pairs in COMM.allgather([(e, *c) for e, c in zip(errors, centres, strict=True)])
        for pair in pairs
    )
    assert np.hypot(worst[1] - 1 / 6, worst[2] - 0.25) < 0.1
