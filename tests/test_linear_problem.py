"""Scripts for plain DOLFINx change their import, and nothing else."""

import gc
import inspect
import weakref
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from helpers import COMM, dirichlet, forms, largest, plain_solve, side, unit_mesh
from problems import interpolated, medium

from mh2m_dolfinx import (
    ConvergenceError,
    InputError,
    LinearProblem,
    Preconditioner,
    agglomerate,
    box_labels,
    subdivide,
)
from mh2m_dolfinx.submeshes.agglomerated.labels import default_labels

pytestmark = pytest.mark.parallel

SCRIPTS = sorted((Path(__file__).parent / "ported").glob("*.py"))


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)
def test_ported_scripts(script, shared_folder, monkeypatch):
    monkeypatch.chdir(shared_folder)
    text = script.read_text()
    ported = text.replace(
        "dolfinx.fem.petsc import LinearProblem", "mh2m_dolfinx import LinearProblem"
    )
    exec(text, plain := {})
    exec(ported, ours := {})
    assert ours["LinearProblem"] is LinearProblem
    assert ours["uh"].name == plain["uh"].name
    # The arrays hold the ghosts too.
    assert largest(ours["uh"].x.array - plain["uh"].x.array) < 1e-7 * largest(plain["uh"].x.array)


def test_it_takes_every_argument_of_dolfinx():
    ours, theirs = (inspect.signature(c).parameters for c in (LinearProblem, petsc.LinearProblem))
    assert all(ours[name].kind == parameter.kind for name, parameter in theirs.items())


@pytest.mark.parametrize("contrast", [1e6, 1e-6, 1e9])
def test_every_node_is_right_at_a_high_contrast(contrast):
    domain = unit_mesh("triangle", 80)
    grid = medium(2, 40, contrast)
    V, a, L = forms(
        domain, A=interpolated(domain, ("DG", 0), lambda x: grid[*(40 * x[:2]).astype(int)]), f=0.0
    )
    bcs = [dirichlet(V, lambda x: x[0] + x[1] ** 2)]
    assert (
        largest(LinearProblem(a, L, bcs=bcs).solve().x.array - plain_solve(a, L, bcs).x.array)
        < 1e-5
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("inside", [1e-12, 1e-22])
def test_every_node_is_right_in_a_nearly_impermeable_inclusion(inside):
    domain = unit_mesh("triangle", 64)
    k = interpolated(
        domain, ("DG", 0), lambda x: np.where(np.hypot(x[0] - 0.5, x[1] - 0.48) < 0.3, inside, 1)
    )
    V, a, L = forms(domain, A=k, f=0.0)
    bcs = [dirichlet(V, lambda x: x[0] + x[1] ** 2)]
    found = LinearProblem(a, L, bcs=bcs).solve()
    assert largest(found.x.array - plain_solve(a, L, bcs).x.array) < 1e-5


def test_extreme_scales_of_the_data():
    domain = unit_mesh("triangle", 48)
    source = fem.Constant(domain, 1e-8)
    V, a, L = forms(domain, f=source)
    bcs = [dirichlet(V, lambda x: 300 + 0 * x[0])]
    found = LinearProblem(a, L, bcs=bcs).solve()
    unit = plain_solve(a, 1e8 * L, [dirichlet(V)])
    assert largest(found.x.array - 300 - 1e-8 * unit.x.array) < 1e-12

    problem = LinearProblem(a, L, bcs=[dirichlet(V)])
    source.value = 1e-170
    with pytest.warns(UserWarning, match="too small"):
        problem.solve()
    assert problem.solution.error_bound == np.inf
    source.value = 1e160
    with np.errstate(all="ignore"), pytest.raises(ConvergenceError, match="overflows"):
        problem.solve()


def test_it_follows_a_moving_mesh():
    domain = unit_mesh("triangle", 48)
    V, a, L = forms(domain)
    bcs = [dirichlet(V)]
    problem = LinearProblem(a, L, bcs=bcs)
    ksp = problem.solver
    problem.solve()
    assert ksp.getConvergedReason() > 0
    assert ksp.getResidualNorm() == problem.solution.error_bound
    domain.geometry.x[:, 0] += 0.3 * domain.geometry.x[:, 1] ** 2
    assert largest(problem.solve().x.array - plain_solve(a, L, bcs).x.array) < 1e-8


def test_a_caught_refusal_frees_the_callers_objects_at_once():
    """Left to the garbage collector, DOLFINx's collective destructors hang under MPI."""
    domain = unit_mesh("triangle", 48)
    V, a, L = forms(domain)
    v, u = a.arguments()
    x = ufl.SpatialCoordinate(domain)
    bcs = [dirichlet(V)]
    windy = a + u.dx(0) * v * ufl.dx
    _, negative, _ = forms(domain, A=ufl.conditional(x[0] + x[1] < 0.1, -1.0, 1.0))
    calls = [
        lambda: LinearProblem(windy, L, bcs=bcs, rtol=0.1).solve(),
        lambda: LinearProblem(a, ufl.sqrt(x[0] + x[1] - 0.1) * v * ufl.dx, bcs=bcs).solve(),
        lambda: LinearProblem(a, L, bcs=bcs, rtol=1e-15).solve(),
        lambda: LinearProblem(a, L).solve(),
        lambda: Preconditioner(windy, bcs=bcs),
        lambda: Preconditioner(negative),
    ]

    def held_by_the_caller_of(call):
        held = np.zeros(1)
        with suppress(InputError, ConvergenceError):
            call()
            pytest.fail("It was not refused.")
        return weakref.ref(held)

    gc.disable()
    try:
        assert [held_by_the_caller_of(call)() for call in calls] == [None] * len(calls)
    finally:
        gc.enable()


def test_projections_changed_conditions_and_a_chosen_tolerance():
    domain = unit_mesh("triangle", 48)
    V, a, L = forms(domain)
    v, u = a.arguments()
    projection = LinearProblem(u * v * ufl.dx, L).solve()
    assert largest(projection.x.array - 1) < 1e-9

    submeshes = agglomerate(domain, box_labels(domain, 4))
    problem = LinearProblem(
        a, L, bcs=[dirichlet(V, facets=side(domain, 0, 0))], rtol=0.05, submeshes=submeshes
    )
    assert problem.solution is None
    assert problem.solve() is problem.u
    assert 1e-4 < problem.solution.error_bound <= 0.05
    assert problem.solver.getIterationNumber() == problem.solution.iterations
    problem.bcs.append(dirichlet(V, facets=side(domain, 1, 0)))
    problem.solve()
    assert problem.solution.error(plain_solve(a, L, problem.bcs)) <= 0.05


def test_refusals_name_the_term_and_the_way_forward():
    domain = unit_mesh("triangle", 4)
    V, a, L = forms(domain)
    v, u = a.arguments()
    W = fem.functionspace(domain, ("Lagrange", 1, (2, 2)))
    tensor = ufl.inner(ufl.TrialFunction(W), ufl.TestFunction(W)) * ufl.dx
    cases = [
        (a + 5 * u.dx(0) * v * ufl.dx, {}, r"term .*grad\(u\).* only one.*Preconditioner"),
        (a - 400 * u * v * ufl.dx, {}, r"sign of the term .*400.*dolfinx.fem.petsc"),
        (a + ufl.jump(u) * ufl.jump(v) * ufl.dS, {}, r"dS.*dolfinx.fem.petsc"),
        (tensor, {}, r"tensor-valued.*dolfinx.fem.petsc"),
        ([[a]], {}, r"list of forms.*dolfinx.fem.petsc"),
        (a, {"u": fem.Function(W)}, "u must be"),
        (a, {"submeshes": subdivide(domain, 2)}, "MultiscaleProblem"),
    ]
    for form, options, message in cases:
        with pytest.raises(InputError, match=message):
            LinearProblem(form, L, bcs=[dirichlet(V)], rtol=0.1, **options).solve()


@pytest.mark.parametrize("is_grid", [True, False])
def test_the_default_elements_have_about_a_thousand_nodes(is_grid):
    domain = mesh.create_unit_square(COMM, 128, 96, diagonal=mesh.DiagonalType.left_right)
    x = domain.geometry.x
    x[:, 0] = x[:, 0] ** 2 + (not is_grid) * 0.1 * np.sin(x[:, 1])
    submeshes = agglomerate(domain, default_labels(fem.functionspace(domain, ("Lagrange", 1))))
    assert 10 <= COMM.allreduce(len(submeshes)) <= 14
    assert (len(submeshes._partition.batches) == 1) == is_grid
