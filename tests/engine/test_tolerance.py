"""rtol, against the fine solution."""

import pytest
from helpers import (
    COMM,
    nodal_error,
)
from problems import Case, small_problem

from mh2m_dolfinx import (
    ConvergenceError,
    InputError,
)


@pytest.mark.parametrize("contrast", [1.0, 1e4, 1e8, 1e-8])
@pytest.mark.parametrize("drive", ["pressure", "source", "wells"])
def test_rtol_is_met_at_any_contrast(drive, contrast):
    case = Case(2, contrast, drive)
    problem = case.problem()
    for rtol in (0.1, 1e-3):
        solution = problem.solve(rtol=rtol)
        assert solution.error(case.fine) <= solution.error_bound + 1e-5 <= rtol + 1e-5
        assert solution.num_global_dofs < 0.3 * case.fine.num_global_dofs
        assert solution.iterations < 50


@pytest.mark.parametrize(
    "case", [{"dim": 3}, {"dim": 3, "contrast": 1e8}, {"jagged": True}], ids=str
)
@pytest.mark.parallel
def test_rtol_in_3d_and_on_jagged_faces_conserves_mass(case):
    case = Case(**case)
    solution = case.problem().solve(rtol=0.01)
    assert solution.error(case.fine) <= solution.error_bound <= 0.01
    assert solution.flow(case.outlet) == pytest.approx(-solution.flow(case.inlet), rel=1e-4)
    assert solution.flow(case.outlet) == pytest.approx(case.fine.flow(case.outlet), rel=2e-4)


@pytest.mark.parametrize(("options", "rtol"), [({"ksp_max_it": 2}, 1e-6), ({}, 1e-17)])
def test_rtol_out_of_reach_reports_what_was_reached(options, rtol):
    case = Case()
    with pytest.raises(ConvergenceError, match="energy error is at most") as caught:
        case.problem(petsc_options=options).solve(rtol=rtol)
    best = caught.value.solution
    assert best.error(case.fine) <= best.error_bound + 1e-9
    assert best.error_bound > rtol


def test_rtol_with_a_constant_solution():
    case = Case(drive="none")
    assert nodal_error(case.problem().solve(rtol=0.01), lambda x: 50) < 1e-8


@pytest.mark.parallel
def test_rtol_must_be_the_same_on_all_ranks():
    problem, _ = small_problem()
    if COMM.size > 1:
        with pytest.raises(InputError, match="same rtol"):
            problem.solve(rtol=None if COMM.rank else 0.1)
    with pytest.raises(InputError, match="between 0 and 1"):
        problem.solve(rtol=0.1 if COMM.rank else 2)
