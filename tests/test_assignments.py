"""On every public class, an assignment is obeyed or refused."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import COMM, dirichlet, forms, largest, plain_solve, side, unit_mesh
from problems import boxes

from mh2m_dolfinx import (
    FineBC,
    FineField,
    Flux,
    InputError,
    LinearProblem,
    MultiscaleProblem,
    Preconditioner,
    Trace,
    agglomerate,
    box_labels,
)
from mh2m_dolfinx.baselines import MsFEMProblem
from mh2m_dolfinx.darcy import Medium

pytestmark = pytest.mark.parallel


def test_what_would_be_ignored_is_refused():
    domain = unit_mesh("triangle", 4)
    V, a, L = forms(domain)
    posed = {"bcs": [dirichlet(V)], "submeshes": boxes(domain)}
    solution = MultiscaleProblem(a, L, **posed).solve(rtol=0.1)
    cases = [
        (LinearProblem(a, L), "a L _a _L u x A b solver submeshes petsc_options kind P"),
        (MultiscaleProblem(a, L, **posed), "a _L bcs rtol trace A solver"),
        (MsFEMProblem(a, L, **posed), "bubbles L"),
        (Preconditioner(a, **posed), "a bcs submeshes"),
        (solution, "u trace flux velocity conservative_velocity"),
        (solution.estimate(), "relative"),
        (posed["submeshes"], "mesh fine_mesh labels"),
        (FineField(posed["submeshes"], 1.0), "values value degree"),
        (FineBC(0.0, facets=[]), "values value facets dofs"),
        (Trace(), "degree"),
        (Flux(), "segments"),
        (Medium(np.ones((2, 2))), "permeability spacing"),
    ]
    for item, names in cases:
        for name in names.split():
            with pytest.raises(AttributeError):
                setattr(item, name, None)


def test_a_linear_problem_obeys_new_forms_and_a_new_tolerance():
    V, a, L = forms(unit_mesh("triangle", 80))
    bcs = [dirichlet(V)]
    problem = LinearProblem(a, L, bcs=bcs, rtol=0.1)
    problem.solve()
    assert problem.solution.error_bound > 1e-6
    compiled = problem.L
    problem.rtol = 1e-8
    _, problem.a, problem._L = forms(V.mesh, A=2.0, f=6.0)
    expected = 3 * plain_solve(a, L, bcs).x.array
    assert largest(problem.solve().x.array - expected) < 1e-8
    assert problem.L is not compiled
    with pytest.raises(InputError, match="rtol"):
        problem.rtol = 2
    problem.a = forms(V.mesh, 2)[1]
    with pytest.raises(InputError, match="u must be"):
        problem.solve()


def test_one_rank_alone_may_replace_or_add_a_condition():
    domain = unit_mesh("triangle", 8)
    V, a, L = forms(domain, f=0.0)
    corners = [
        fem.locate_dofs_geometrical(V, lambda x, c=c: np.isclose(x[0] + x[1], c)) for c in (0, 2)
    ]
    problem = LinearProblem(a, L, bcs=[fem.dirichletbc(1.0, corners[0], V)])
    problem.solve()
    if len(corners[0]):
        problem.bcs[0] = fem.dirichletbc(2.0, corners[0], V)
    assert largest(problem.solve().x.array - 2) < 1e-9
    if len(corners[1]):
        problem.bcs.append(fem.dirichletbc(5.0, corners[1], V))
    assert largest(problem.solve().x.array - plain_solve(a, L, problem.bcs).x.array) < 1e-8


@pytest.mark.skipif(COMM.size == 1, reason="Only several ranks can disagree")
def test_ranks_that_disagree_get_an_error_and_no_hang():
    domain = unit_mesh("triangle", 4)
    V, a, L = forms(domain)
    v = a.arguments()[0]
    is_first = COMM.rank == 0
    # With one coarse element, cells move to another rank.
    posed = {"bcs": [dirichlet(V)], "submeshes": agglomerate(domain, box_labels(domain, 1))}
    fine_bc = FineBC(0.0, facets=side(domain, 0, 0))
    problem = LinearProblem(a, L, **posed)
    problem.rtol = 1e-9 if is_first else None
    by_rank = fem.Constant(domain, float(COMM.rank)) * v * ufl.dx
    calls = [
        problem.solve,
        lambda: LinearProblem(a, L, bcs=[fine_bc] if is_first else posed["bcs"]).solve(),
        lambda: LinearProblem(a, float(is_first) * v * ufl.dx(domain)),
        lambda: LinearProblem(a, float(is_first) * v * ufl.dx(domain), **posed),
        lambda: MultiscaleProblem(a, by_rank, **posed).solve(rtol=0.1),
        lambda: MultiscaleProblem(a, (2.0 + COMM.rank) * v * ufl.dx, **posed),
        lambda: MultiscaleProblem(a, L, **posed).solve_many([L] * (1 + is_first)),
    ]
    for call in calls:
        with pytest.raises(InputError, match="rank"):
            call()
