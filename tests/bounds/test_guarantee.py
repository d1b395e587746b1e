"""The error bounds hold on random problems, and nothing is guaranteed without a proof."""

import numpy as np
import pytest
import scipy.linalg
import sweep
import sweep_cases
import sweep_solids
from helpers import dirichlet, forms, side, unit_mesh

from mh2m_dolfinx import ConvergenceError, FineField, MultiscaleProblem, subdivide
from mh2m_dolfinx.bounds.gauss_radau import GaussRadau
from mh2m_dolfinx.krylov import two_level

pytestmark = pytest.mark.usefixtures("threads")

# Each pair of a cell type and a degree costs four compiled forms.
GRIDS = [grid for grid in sweep_cases.GRIDS if grid[1] == 1 or grid[:2] == ("triangle", 2)]


def rough_problem(contrast, **options):
    coarse = unit_mesh("quadrilateral", 4)
    submeshes = subdivide(coarse, 8)
    grid = np.where(np.random.default_rng(0).random((32, 32)) < 0.3, contrast, 1.0)
    V, a, L = forms(coarse, A=FineField(submeshes, grid), f=0.0)
    bcs = [dirichlet(V, lambda x: 1 - x[0], side(coarse, 0, end)) for end in (0, 1)]
    return MultiscaleProblem(a, L, bcs=bcs, submeshes=submeshes, **options)


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.parallel] * (seed < 10)) for seed in range(40)]
)
def test_no_bound_falls_short(seed):
    case = sweep_cases.draw(seed, GRIDS)
    assert sweep.run(case).faults == [], case


def test_a_tight_tolerance_at_high_contrast_is_ordinary():
    assert rough_problem(1e6).solve(rtol=1e-6).error_bound <= 1e-6


@pytest.mark.parallel
def test_a_false_lower_bound_is_reported(monkeypatch):
    monkeypatch.setattr(two_level, "_MARGIN", 40.0)
    with pytest.raises(ConvergenceError, match="could not be proved") as caught:
        rough_problem(1e4).solve(rtol=1e-4)
    assert caught.value.solution.error_bound == np.inf


@pytest.mark.parametrize("steps", [0, 1])
def test_no_message_gives_an_infinite_error(steps):
    with pytest.raises(ConvergenceError, match="was not reached") as caught:
        rough_problem(1e4, petsc_options={"ksp_max_it": steps}).solve(rtol=1e-4)
    assert "inf" not in str(caught.value)
    assert caught.value.solution.iterations == steps


def test_gauss_radau_bounds_the_error_of_cg_and_notices_a_false_premise():
    A = np.diag(np.geomspace(0.01, 1, 40))
    b = np.ones(40)
    exact = scipy.linalg.solve(A, b)
    x, r, p = 0 * b, b, b
    right, wrong = GaussRadau(0.01, r @ r), GaussRadau(0.1, r @ r)
    noticed = False
    for _ in range(20):
        error = np.sqrt((exact - x) @ A @ (exact - x))
        assert error <= right.error_bound < 3 * error
        curvature, product = p @ A @ p, r @ r
        x, r = x + product / curvature * p, r - product / curvature * A @ p
        p = r + (r @ r) / product * p
        assert right.advance(curvature, r @ r)
        noticed = noticed or not wrong.advance(curvature, r @ r)
    assert noticed


@pytest.mark.parametrize("seed", range(10))
def test_no_bound_falls_short_with_the_conservative_element(seed):
    case = sweep_cases.draw(seed, sweep_cases.CONSERVATIVE_GRIDS[:2])
    assert sweep.run(case).faults == [], case


# Few kinds, as each needs its forms compiled, and the reference takes seconds in 3D.
SOLIDS = [
    case
    for case in map(sweep_solids.draw, range(400))
    if case.cell == "triangle" and case.degree == 1 and case.labels != "subdivide"
][:12]


@pytest.mark.parallel(every=3)
@pytest.mark.parametrize("case", SOLIDS, ids=lambda case: case.seed)
def test_random_solids(case):
    assert sweep_solids.run(case).faults == [], case
