"""PETSc's options and solver are the user's to set, and failures are raised."""

import pytest
from dolfinx import fem
from helpers import (
    dirichlet,
    forms,
    largest,
    unit_mesh,
)
from petsc4py import PETSc
from problems import poisson, small_problem

from mh2m_dolfinx import (
    ConvergenceError,
    InputError,
    MultiscaleProblem,
    Trace,
    subdivide,
)

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    "options", [{"ksp_max_it": 2, "pc_type": "none"}, {"ksp_type": "preonly", "pc_type": "jacobi"}]
)
def test_solver_that_does_not_converge(options):
    with pytest.raises(ConvergenceError, match=r"did not converge.*petsc_options"):
        poisson(size=4, petsc_options=options).solve()


def test_user_options_go_on_top_of_the_defaults():
    direct = poisson(
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"}, petsc_options_prefix="mine_"
    )
    assert (direct.solver.getType(), direct.solver.getOptionsPrefix()) == ("preonly", "mine_")
    assert largest(direct.solve().nodal_values() - poisson().solve().nodal_values()) < 1e-9
    with pytest.raises(InputError, match="petsc_options"):
        poisson(petsc_options={"pc_type": "no_such_type"}).solve()


def test_entries_in_the_options_database_survive():
    database = PETSc.Options("kept_")
    database["ksp_rtol"], database["ksp_max_it"] = 1e-3, 77
    problem, _ = small_problem(petsc_options={"ksp_rtol": 1e-9}, petsc_options_prefix="kept_")
    assert (problem.solver.rtol, problem.solver.max_it) == (1e-9, 77)
    assert database.getAll() == {"ksp_rtol": "0.001", "ksp_max_it": "77"}
    del database["ksp_rtol"], database["ksp_max_it"]


def test_a_misspelt_option_is_pointed_out():
    problem, _ = small_problem(trace=Trace(), petsc_options={"ksp_rtoll": 1e-9, "ksp_type": "cg"})
    with pytest.warns(UserWarning, match=r"did not use the petsc_options \['ksp_rtoll'\]"):
        problem.solve()


@pytest.mark.parametrize("trace", [Trace(), Trace.adapted()], ids=["polynomial", "adapted"])
def test_settings_on_the_solver_outlive_a_change_of_a(trace):
    problem, A = small_problem(trace=trace)
    first, solver, steps = problem.solve().eval([[0.5, 0.5]]), problem.solver, []
    solver.setTolerances(rtol=1e-9)
    solver.getPC().setType("jacobi")
    solver.setMonitor(lambda _, step, norm: steps.append(step))
    A.value = 2.0
    solution = problem.solve()
    assert solution.eval([[0.5, 0.5]]) == pytest.approx(first / 2)
    assert (problem.solver.rtol, problem.solver.getPC().getType()) == (1e-9, "jacobi")
    assert steps[-1] == solution.iterations


@pytest.mark.parallel
@pytest.mark.parametrize("trace", [Trace(1, 2), Trace.adapted()], ids=str)
def test_a_small_system_is_factored_until_the_user_asks_for_the_solver(trace):
    problem, A = small_problem(24, trace=trace)
    direct = problem.solve()
    assert direct.iterations <= 2
    assert problem.solver.getPC().getType() in ("gamg", "hypre")
    A.value = 2.0
    multigrid = problem.solve()
    assert multigrid.iterations > 2
    assert 2 * multigrid.nodal_values() == pytest.approx(direct.nodal_values(), abs=1e-10)


def test_a_3d_system_is_factored_once_it_has_served_many_solves():
    coarse = unit_mesh("hexahedron", 6)
    V, a, L = forms(coarse, A=(A := fem.Constant(coarse, 1.0)))
    problem = MultiscaleProblem(
        a, L, bcs=[dirichlet(V)], submeshes=subdivide(coarse, 2), trace=Trace(1, 2)
    )
    solutions = [problem.solve() for _ in range(9)]
    assert solutions[0].iterations > 2 and solutions[-1].iterations == 1
    assert largest(solutions[0].nodal_values() - solutions[-1].nodal_values()) < 1e-12
    for value in (2.0, 4.0):
        A.value = value
        solution = problem.solve()
        assert largest(value * solution.nodal_values() - solutions[0].nodal_values()) < 1e-12
    assert solution.iterations > 2


def test_reading_the_solver_changes_nothing_and_one_rank_may_adjust_it():
    problem, _ = small_problem(24, trace=Trace(1, 2))
    solver = problem.solver
    assert (solver.getType(), solver.rtol) == ("cg", 1e-12)
    assert problem.solve().iterations == solver.getIterationNumber() == 1
    if solver.comm.rank == 0:
        solver.setMonitor(lambda *_: None)
    assert problem.solve().iterations == solver.getIterationNumber() > 2
