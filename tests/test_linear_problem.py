"""Scripts for plain DOLFINx change their import, and nothing else."""

import inspect
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from helpers import COMM, dirichlet, forms, largest, plain_solve, side, unit_mesh
from problems import interpolated, medium

from mh2m_dolfinx import InputError, LinearProblem, agglomerate, box_labels, subdivide
from mh2m_dolfinx.submeshes.labels import default_labels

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
    with pytest.raises(AttributeError, match="assemble_matrix"):
        _ = problem.A


def test_refusals_name_the_term_and_the_way_forward():
    domain = unit_mesh("triangle", 4)
    V, a, L = forms(domain)
    v, u = a.arguments()
    W = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    vector = ufl.inner(ufl.TrialFunction(W), ufl.TestFunction(W)) * ufl.dx
    cases = [
        (a + 5 * u.dx(0) * v * ufl.dx, {}, r"term .*grad\(u\).* only one.*Preconditioner"),
        (a - 400 * u * v * ufl.dx, {}, r"sign of the term .*400.*dolfinx.fem.petsc"),
        (a + ufl.jump(u) * ufl.jump(v) * ufl.dS, {}, r"dS.*dolfinx.fem.petsc"),
        (vector, {}, r"vector-valued.*dolfinx.fem.petsc"),
        ([[a]], {}, r"list of forms.*dolfinx.fem.petsc"),
        (a, {"u": fem.Function(W)}, "u must be"),
        (a, {"submeshes": subdivide(domain, 2)}, "MultiscaleProblem"),
    ]
    for form, options, message in cases:
        with pytest.raises(InputError, match=message):
            LinearProblem(form, L, bcs=[dirichlet(V)], **options).solve()


@pytest.mark.parametrize("is_grid", [True, False])
def test_the_default_elements_have_about_a_thousand_nodes(is_grid):
    domain = mesh.create_unit_square(COMM, 128, 96, diagonal=mesh.DiagonalType.left_right)
    x = domain.geometry.x
    x[:, 0] = x[:, 0] ** 2 + (not is_grid) * 0.1 * np.sin(x[:, 1])
    submeshes = agglomerate(domain, default_labels(fem.functionspace(domain, ("Lagrange", 1))))
    assert 10 <= COMM.allreduce(len(submeshes)) <= 14
    assert (len(submeshes._partition.batches) == 1) == is_grid
