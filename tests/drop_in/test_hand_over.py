"""What is handed over to DOLFINx, what is refused, and what the problem says about it."""

import logging
from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from helpers import (
    COMM,
    boundary_facets,
    dense,
    dirichlet,
    forms,
    largest,
    plain_solve,
    side,
    unit_mesh,
)
from petsc4py import PETSc
from plain_scripts import CG, LU, arguments, poisson, posed, solved, tags
from problems import boxes, interpolated

import mh2m_dolfinx
from mh2m_dolfinx import FineBC, InputError, LinearProblem
from mh2m_dolfinx.drop_in import obstacles
from mh2m_dolfinx.drop_in.own_solver import OwnSolver
from mh2m_dolfinx.forms.compilation.compiler import Compiler
from mh2m_dolfinx.support.parallel import meeting
from mh2m_dolfinx.support.system import environment

pytestmark = pytest.mark.parallel


def windy(speed):
    domain, u, v, a, L, bcs = poisson()
    speed = fem.Constant(domain, speed)
    return speed, (a + speed * u.dx(0) * v * ufl.dx, L, bcs)


def test_the_reason_is_logged_once_and_follows_each_solve(caplog):
    speed, problem = windy(0.0)
    problem = posed(LinearProblem, *problem)
    with caplog.at_level(logging.INFO, "mh2m_dolfinx"):
        for speed.value in (0.0, 1.0, 2.0, 0.0, 1.0):
            problem.solve()
            assert (
                (problem.solution is None)
                == (problem.fallback_reason is not None)
                == (speed.value != 0)
            )
    (record,) = caplog.records
    assert "not symmetric" in record.getMessage()


def test_a_hand_over_that_the_forms_or_the_matrix_decide_compiles_nothing_of_ours(monkeypatch):
    monkeypatch.setattr(Compiler, "compile", None)
    _, u, v = arguments(unit_mesh("triangle", 6), ("DG", 0))
    assert largest(solved(LinearProblem, u * v * ufl.dx, v * ufl.dx).u.x.array - 1) < 1e-12
    assert solved(LinearProblem, *windy(1.0)[1]).fallback_reason
    domain = unit_mesh("triangle", 6)
    skew = np.array([[2.0, 1.0], [0.0, 1.0]])
    field = interpolated(domain, ("DG", 0, (2, 2)), lambda x: skew.reshape(4, 1) + 0 * x[0])
    for A in (skew, field, ufl.as_matrix(skew.tolist())):
        V, a, L = forms(domain, A=A)
        bcs = [dirichlet(V, facets=side(domain, 0, 0))]
        assert solved(LinearProblem, a, L, bcs).fallback_reason == "a is not symmetric."


def test_vain_attempts_end(monkeypatch):
    _, _, _, a, L, bcs = poisson(A=np.array([[2.0, 1.0], [0.0, 1.0]]))
    attempts = []
    solve = OwnSolver.solve
    monkeypatch.setattr(OwnSolver, "solve", lambda *given: attempts.append(1) or solve(*given))
    problem = solved(LinearProblem, a, L, bcs)
    problem.solve()
    assert len(attempts) == 1
    for _ in range(5):
        a.constants()[0].value[0, 0] += 1
        problem.solve()
    assert len(attempts) == 3
    assert largest(problem.u.x.array - plain_solve(a, L, bcs).x.array) < 1e-12


def test_a_promise_is_kept_or_refused():
    speed, (a, L, bcs) = windy(0.0)
    for promise in (
        {"rtol": 1e-6},
        {"submeshes": boxes(L.arguments()[0].ufl_function_space().mesh)},
    ):
        speed.value = 0
        problem = solved(LinearProblem, a, L, bcs, **promise)
        before = problem.u.x.array.copy()
        speed.value = 1
        with pytest.raises(InputError, match="not symmetric"):
            problem.solve()
        assert np.array_equal(problem.u.x.array, before)
    _, u, v = arguments(unit_mesh("triangle", 6), ("DG", 0))
    problem = solved(LinearProblem, u * v * ufl.dx, v * ufl.dx)
    problem.rtol = 1e-3
    with pytest.raises(InputError, match="discontinuous"):
        problem.solve()


def test_a_promise_holds_with_a_monitor_and_a_null_space():
    domain = unit_mesh("triangle", 12)
    _, _, _, a, L, _ = poisson(domain, f=interpolated(domain, ("DG", 0), lambda x: x[0] ** 2))
    f = L.coefficients()[0]
    f.x.array[:] -= COMM.allreduce(fem.assemble_scalar(fem.form(f * ufl.dx)))
    results, seen = [], []
    for problem in (
        posed(petsc.LinearProblem, a, L, [], CG),
        posed(LinearProblem, a, L, rtol=1e-9),
    ):
        problem.A.setNullSpace(PETSc.NullSpace().create(constant=True, comm=COMM))
        problem.solver.setMonitor(lambda ksp, step, norm: seen.append(norm))
        results.append(problem.solve().x.array)
    assert seen[-1] == problem.solution.error_bound
    assert largest(results[0] - results[1]) < 1e-9


@pytest.mark.parametrize("dim", [1, 2])
def test_wrong_input_is_an_error_for_both_solvers(dim):
    domain = mesh.create_unit_interval(COMM, 20) if dim == 1 else unit_mesh("triangle", 12)
    _, _, _, a, L, bcs = poisson(domain)
    with pytest.raises(InputError, match="must balance"):
        solved(LinearProblem, a, L)
    for constant in (*a.constants(), *L.constants()):
        problem = solved(LinearProblem, a, L, bcs)
        before = problem.u.x.array.copy()
        constant.value = np.nan
        with pytest.raises(InputError, match="not finite"):
            problem.solve()
        assert np.array_equal(problem.u.x.array, before)
        constant.value = 1


def test_an_unbalanced_island_is_an_error_and_a_balanced_one_is_handed_over():
    whole = unit_mesh("triangle", 12)
    domain = mesh.create_submesh(
        whole, 2, mesh.locate_entities(whole, 2, lambda x: abs(x[0] - 0.5) > 0.05)
    )[0]
    f = interpolated(domain, ("DG", 0), lambda x: 1 + 0 * x[0])
    V, a, L = forms(domain, f=f)
    bcs = [dirichlet(V, facets=boundary_facets(domain, lambda x: x[0] < 1e-9))]
    with pytest.raises(InputError, match="separate parts"):
        solved(LinearProblem, a, L, bcs, CG)
    f.interpolate(lambda x: 1.0 * (x[0] < 0.5))
    problem = solved(LinearProblem, a, L, bcs, CG)
    assert "separate parts" in problem.fallback_reason
    assert largest(problem.u.x.array) == pytest.approx((5 / 12) ** 2 / 2, rel=0.02)


def test_a_solver_that_fails_is_not_silent():
    with pytest.warns(UserWarning, match="DIVERGED"):
        solved(LinearProblem, *windy(1.0)[1], {"ksp_max_it": 1})


def test_options_that_petsc_refuses_matter_only_to_dolfinx():
    speed, problem = windy(0.0)
    a, L, bcs = problem
    problem = LinearProblem(a, L, bcs=bcs, petsc_options={"pc_type": "no_such_type"})
    problem.solve()
    assert problem.solution.error_bound < 1e-9
    speed.value = 1
    with pytest.raises(PETSc.Error):
        problem.solve()


def test_members_are_assembled_when_read_and_then_stay_current():
    _, _, _, a, L, bcs = poisson()
    problem, plain = posed(LinearProblem, a, L, bcs), solved(petsc.LinearProblem, a, L, bcs)
    A, b = problem.A, problem.b
    for _ in range(2):
        assert largest(dense(A) - dense(plain.A)) < 1e-13
        assert largest(b.array - plain.b.array) < 1e-13
        a.constants()[0].value *= 3
        problem.solve()
        plain.solve()
    assert problem.bcs is bcs
    assert problem.solver.getOperators()[0] == A
    problem.x.set(0.0)
    assert largest(problem.u.x.array - plain.u.x.array) < 1e-8


def test_a_fine_bc_reaches_the_members():
    domain, _, _, a, L, bcs = poisson()
    bc = FineBC(lambda x: 1 + x[0] * x[1], facets=boundary_facets(domain))
    ours, plain = solved(LinearProblem, a, L, [bc]), solved(petsc.LinearProblem, a, L, bcs)
    assert largest(ours.b.array - plain.b.array) < 1e-13


def test_one_rank_alone_may_read_the_solver():
    _, _, _, a, L, bcs = poisson()
    problem = solved(LinearProblem, a, L, bcs)
    if COMM.rank == 0:
        assert problem.solver.getIterationNumber() == problem.solution.iterations
        assert problem.x.getSize() == 13**2


def test_the_view_names_the_solver_that_ran(shared_folder):
    speed, problem = windy(0.0)
    problem = posed(LinearProblem, *problem, LU)
    for speed.value, runs, rests in [(0.0, "MH2M", "mumps"), (1.0, "mumps", "MH2M")]:
        problem.solve()
        viewer = PETSc.Viewer().createASCII(str(shared_folder / "view.txt"), comm=COMM)
        problem.solver.view(viewer)
        viewer.destroy()
        COMM.barrier()
        text = (shared_folder / "view.txt").read_text()
        COMM.barrier()
        assert runs in text
        assert rests not in text


def test_a_load_that_dolfinx_assembles_keeps_the_flow_or_refuses_it():
    domain, _, v, a, L, bcs = poisson()
    dS = ufl.dS(domain=domain, subdomain_data=tags(domain, 1, lambda x: np.isclose(x[0], 0.5)))
    L += fem.Constant(domain, 3.0) * ufl.avg(v + v.dx(1)) * dS(1)
    solution = solved(LinearProblem, a, L, bcs, rtol=1e-10).solution
    assert solution.flow(boundary_facets(domain)) == pytest.approx(1 + 3)
    assert largest(solution.balance()) < 1e-9
    with pytest.raises(InputError, match="add up to 4,"):
        solved(LinearProblem, a, L)

    q = interpolated(domain, ("RT", 1), lambda x: x[:2])
    solution = solved(LinearProblem, a, q[0] * v * ufl.ds, bcs).solution
    with pytest.raises(InputError, match="flow is not known"):
        solution.flow(boundary_facets(domain))


def test_a_subclass_keeps_its_own_solution_and_rtol():
    class Wrapped(LinearProblem):
        def __init__(self, a, L, **more):
            self.solution = fem.Function(L.arguments()[0].ufl_function_space())
            super().__init__(a, L, u=self.solution, **more)
            self.rtol = 0.5

    _, _, _, a, L, bcs = poisson()
    problem = solved(Wrapped, a, L, bcs)
    assert problem.solution is problem.u
    assert problem.rtol == 0.5
    assert problem.solver.getResidualNorm() < 1e-9


def test_another_build_of_petsc_imports_this_class_alone_and_hands_over(monkeypatch):
    """Only the package sees the other type here, so DOLFINx can still solve."""
    for module in (environment, obstacles):
        monkeypatch.setattr(module, "PETSc", SimpleNamespace(ScalarType=np.complex128))
    with pytest.raises(ImportError, match="real double"):
        _ = mh2m_dolfinx.MultiscaleProblem
    _, _, _, a, L, bcs = poisson()
    problem = solved(mh2m_dolfinx.LinearProblem, a, L, bcs)
    assert problem.fallback_reason == "PETSc is built for complex128, not float64."
    assert largest(problem.u.x.array - plain_solve(a, L, bcs).x.array) < 1e-12


def test_the_solver_catches_up_when_a_script_looks_inside():
    _, _, _, a, L, bcs = poisson()

    def after_a_solve(look):
        problem = solved(LinearProblem, a, L, bcs)
        y = problem.x.duplicate()
        look(problem, y)
        assert largest(y.array - problem.x.array) < 1e-8

    after_a_solve(lambda problem, y: problem.solver.solveTranspose(problem.b, y))
    after_a_solve(lambda problem, y: problem.solver.getPC().apply(problem.b, y))
    after_a_solve(lambda problem, y: problem.solver.pc.getFactorMatrix().solve(problem.b, y))
    after_a_solve(lambda problem, y: problem.solver.getSolution().copy(y))
    problem = solved(LinearProblem, a, L, bcs)
    for name in ("solver", "A", "b", "x"):
        assert not getattr(problem, name).destroy().handle


def test_an_answer_without_a_bound_stands_if_dolfinx_confirms_it():
    domain = unit_mesh("triangle", 64)
    k = interpolated(domain, ("DG", 0), lambda x: np.where(abs(x[0] - 0.5) < 0.125, 1e-30, 1))
    V, a, L = forms(domain, A=k, f=0.0)
    ends = boundary_facets(domain, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
    problem = solved(LinearProblem, a, L, [dirichlet(V, lambda x: x[0], ends)])
    exact = np.clip(4 * V.tabulate_dof_coordinates()[:, 0] - 1.5, 0, 1)
    assert "contrast" in problem.fallback_reason
    assert largest(problem.u.x.array - exact) < 1e-9


@pytest.mark.skipif(COMM.size == 1, reason="One rank waits for no other")
def test_a_rank_that_reads_the_matrix_alone_is_told_why_it_waits(monkeypatch):
    monkeypatch.setattr(meeting, "_PATIENCE", 0.0)
    told = []
    monkeypatch.setattr(meeting, "warn", lambda text: told.append(text) or COMM.barrier())
    _, _, _, a, L, bcs = poisson()
    problem = solved(LinearProblem, a, L, bcs)
    if COMM.rank > 0:
        monkeypatch.setattr(meeting, "_PATIENCE", np.inf)
        COMM.barrier()
    assert problem.A.getSize() == (13**2, 13**2)
    assert COMM.rank > 0 or "on all ranks" in told[0]
