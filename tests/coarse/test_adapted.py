"""Adapted traces, against the fine solution."""

import pytest
from helpers import (
    boundary_facets,
)
from problems import Case

from mh2m_dolfinx import (
    Trace,
)


@pytest.mark.parametrize("drive", ["pressure", "source", "wells"])
@pytest.mark.parametrize("jagged", [False, True])
@pytest.mark.parallel
@pytest.mark.usefixtures("threads")
def test_adapted_trace_beats_a_larger_polynomial_one(jagged, drive):
    case = Case(drive=drive, jagged=jagged)
    adapted, polynomial = (case.problem(trace=t) for t in (Trace.adapted(modes=3), Trace(1, 4)))
    solution = adapted.solve()
    assert adapted.num_global_dofs <= polynomial.num_global_dofs
    assert solution.error(case.fine) < min(0.03, polynomial.solve().error(case.fine))
    total = {"pressure": 0, "source": 1, "wells": 0.5}[drive]
    assert solution.flow(boundary_facets(case.domain)) == pytest.approx(total, abs=1e-6)


@pytest.mark.parametrize("case", [{"contrast": 1e8}, {"dim": 3, "drive": "source"}], ids=str)
def test_error_of_the_adapted_trace_follows_its_threshold(case):
    case = Case(**case)
    for threshold in (0.2, 0.01):
        solution = case.problem(trace=Trace.adapted(threshold=threshold)).solve()
        assert solution.error(case.fine) < 2 * threshold
        assert solution.num_global_dofs < case.fine.num_global_dofs
