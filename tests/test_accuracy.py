"""Adapted traces, the error estimate and rtol, against the fine solution."""

import numpy as np
import pytest
from helpers import (
    COMM,
    affine,
    boundary_facets,
    dirichlet,
    forms,
    nodal_error,
    side,
    unit_mesh,
)

from mh2m_dolfinx import (
    ConvergenceError,
    FineField,
    Flux,
    MultiscaleProblem,
    Trace,
    agglomerate,
    graph_labels,
    subdivide,
)
from mh2m_dolfinx.baselines import FineProblem

DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


def medium(dim, n, contrast):
    """Channels and inclusions that cross the coarse faces."""
    random = np.random.default_rng(dim)
    grid = np.ones((n,) * dim)
    for _ in range(n):
        box = [slice(start, start + 2) for start in random.integers(1, n - 3, dim)]
        if random.random() < 0.4:
            axis = random.integers(dim)
            box = [slice(b.start, b.start + 1) for b in box]
            box[axis] = slice(box[axis].start // 2, min(n - 1, box[axis].start + n // 2))
        grid[tuple(box)] = contrast
    return grid


class Case:
    def __init__(self, dim=2, contrast=1e3, drive="pressure", jagged=False):
        cell, size, n = ("quadrilateral", 5, 8) if dim == 2 else ("hexahedron", 3, 4)
        self.domain = domain = unit_mesh("triangle", 40) if jagged else unit_mesh(cell, size)
        submeshes = (
            agglomerate(domain, graph_labels(domain, 200)) if jagged else subdivide(domain, n)
        )
        A = FineField(submeshes, medium(dim, size * n, contrast))
        V, *self.forms = forms(domain, A=A, f=float(drive == "source"))
        self.inlet, self.outlet = side(domain, 0, 0), side(domain, 0, 1)
        level = 50 + (drive == "pressure")
        bcs = [
            dirichlet(V, lambda x: level + 0 * x[0], self.inlet),
            dirichlet(V, lambda x: 50 + 0 * x[0], self.outlet),
        ]
        wells = [((0.23,) * dim, 1.0), ((0.8,) * dim, -0.5)] if drive == "wells" else []
        self.options = {"bcs": bcs, "submeshes": submeshes, "point_sources": wells}
        self.fine = FineProblem(*self.forms, **self.options, petsc_options=DIRECT).solve()

    def problem(self, **options):
        return MultiscaleProblem(*self.forms, **self.options, **options)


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


@pytest.mark.parametrize("drive", ["pressure", "source", "wells"])
@pytest.mark.parametrize("jagged", [False, True])
@pytest.mark.parallel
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
