"""The proved lower bound, against the eigenvalues of dense matrices."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from helpers import dirichlet, forms, plain_solve, side, unit_mesh
from problems import Case, medium
from solids import clamp, elastic_forms, energy_error, grains, roller

from mh2m_dolfinx import FineField, MultiscaleProblem, agglomerate, box_labels, graph_labels
from mh2m_dolfinx.baselines import FineProblem
from mh2m_dolfinx.coarse.spectral import low_modes
from mh2m_dolfinx.coarse.spectral.low_modes import SpectralSplit
from mh2m_dolfinx.global_system import linear_solver
from mh2m_dolfinx.global_system import options as solver_options
from mh2m_dolfinx.global_system.linear_solver import DirectLimits
from mh2m_dolfinx.skeleton import globs


@pytest.mark.parametrize("kind", ["usual", "hard to prove", "conservative"])
@pytest.mark.parametrize("contrast", [1.0, 1e6, 1e-6])
@pytest.mark.parametrize("cell", ["triangle", "hexahedron", "tetrahedron"])
def test_no_eigenvalue_lies_below_the_bound(monkeypatch, cell, contrast, kind):
    monkeypatch.setattr(low_modes, "_GAP", 1.0 if kind == "hard to prove" else 1.25)
    n = {"triangle": 30, "hexahedron": 8, "tetrahedron": 6}[cell]
    fine = unit_mesh(cell, n)
    labels = graph_labels(fine, 400) if cell == "tetrahedron" else box_labels(fine, 2)
    submeshes = agglomerate(fine, labels)
    A = FineField(submeshes, medium(fine.topology.dim, n, contrast))
    V, a, L = forms(fine, int(kind != "conservative"), A)
    bcs = [dirichlet(V, facets=side(fine, 0, 0))]
    schur = MultiscaleProblem(a, L, bcs=bcs, submeshes=submeshes).solve(rtol=0.5)._state.schur
    free = schur.skeleton.free
    units = np.eye(len(free))[free]
    S = np.array([schur.apply(unit)[free] for unit in units])
    for bound in (0.001, 0.01) if kind == "conservative" else (0.005, 0.1):
        split = SpectralSplit(schur, bound)
        P = split.modes.values.toarray()[free]
        assert P.sum(axis=1) == pytest.approx(1, abs=1e-12)
        assert P.shape[1] < 0.7 * len(P)
        root = np.linalg.cholesky([split.smooth(unit)[free] for unit in units])
        deflated = S - S @ P @ np.linalg.solve(P.T @ S @ P, P.T @ S)
        eigenvalues = scipy.linalg.eigvalsh(root.T @ deflated @ root)
        assert eigenvalues[P.shape[1] - 1] < 1e-6
        assert eigenvalues[P.shape[1]] >= bound
        assert eigenvalues[-1] <= V.ufl_element().dim


@pytest.mark.parametrize("contrast", [1.0, 1e6])
@pytest.mark.parametrize("cell", ["triangle", "hexahedron", "tetrahedron"])
def test_the_slabs_of_a_solid_give_a_bound_too(monkeypatch, cell, contrast):
    """With a mass term, a roller, and globs that are cut."""
    monkeypatch.setattr(globs, "_MOST_DENSE_DOFS", 100)
    fine = unit_mesh(cell, 24 if cell == "triangle" else 6)
    labels = graph_labels(fine, 300) if cell == "tetrahedron" else box_labels(fine, 2)
    V, a, L = elastic_forms(fine, E=grains(fine, contrast))
    v, u = a.arguments()
    a += ufl.inner(u, v) * ufl.dx
    problem = MultiscaleProblem(a, L, bcs=[roller(V, 0)], submeshes=agglomerate(fine, labels))
    schur = problem.solve(rtol=0.5)._state.schur
    free = schur.skeleton.free
    assert np.bincount(schur.skeleton.globs.labels[free]).max() <= 100
    units = np.eye(len(free))[free]
    S = np.array([schur.apply(unit)[free] for unit in units])
    Z = schur.null_space.vectors[free]
    for bound in (0.01, 0.1):
        split = SpectralSplit(schur, bound)
        P = split.modes.values.toarray()[free]
        assert P @ np.linalg.lstsq(P, Z)[0] == pytest.approx(Z, abs=1e-10)
        assert P.shape[1] < 0.6 * len(P)
        root = np.linalg.cholesky([split.smooth(unit)[free] for unit in units])
        deflated = S - S @ P @ np.linalg.solve(P.T @ S @ P, P.T @ S)
        eigenvalues = scipy.linalg.eigvalsh(root.T @ deflated @ root)
        assert eigenvalues[P.shape[1] - 1] < 1e-5
        assert eigenvalues[P.shape[1]] >= bound


@pytest.mark.parallel
def test_multigrid_gets_the_rigid_motions_of_a_solid():
    fine = unit_mesh("triangle", 48)
    V, a, L = elastic_forms(fine, E=grains(fine, 100))
    exact = plain_solve(a, L, [clamp(V)])
    shared = {"bcs": [clamp(V)], "submeshes": agglomerate(fine, box_labels(fine, 8))}
    options = {"coarse_pc_type": "gamg", "coarse_pc_gamg_coarse_eq_limit": 50}
    solution = MultiscaleProblem(a, L, petsc_options=options, **shared).solve(rtol=1e-5)
    assert energy_error(a, solution.to_function(), exact) <= solution.error_bound
    options = {"pc_gamg_coarse_eq_limit": 50}
    solution = FineProblem(a, L, petsc_options=options, **shared).solve()
    assert 1 < solution.iterations < 100
    assert energy_error(a, solution.to_function(), exact) < 1e-8


@pytest.mark.parallel
@pytest.mark.parametrize("choice", ["options", "size", "no MUMPS"])
def test_other_solvers_of_the_coarse_level_keep_the_bound(monkeypatch, choice):
    options = {"coarse_pc_type": "gamg", "coarse_pc_gamg_coarse_eq_limit": 20}
    if choice == "size":
        monkeypatch.setitem(linear_solver.COARSE_LEVEL, 2, DirectLimits(10, 10, 10, False))
    if choice == "no MUMPS":
        for module in (solver_options, linear_solver):
            monkeypatch.setattr(module, "has_parallel_factorisation", lambda: False)
    case = Case(contrast=1e4)
    problem = case.problem(petsc_options=options if choice == "options" else {})
    for rtol in (0.1, 1e-5):
        solution = problem.solve(rtol=rtol)
        assert solution.error(case.fine) <= solution.error_bound <= rtol
    solver = problem._engine.solver(problem._engine.tolerance_route).coarse.system.solver.ksp
    assert solver.getType() == ("preonly" if choice == "no MUMPS" else "cg")
    assert solution.flow(case.outlet) == pytest.approx(-solution.flow(case.inlet), rel=1e-6)


def test_options_that_rtol_does_not_use_give_a_warning():
    case = Case()
    with pytest.warns(UserWarning, match=r"does not use the petsc_options \['pc_type'\]"):
        case.problem(petsc_options={"pc_type": "lu", "ksp_max_it": 99}).solve(rtol=0.1)
    with pytest.warns(UserWarning, match="pc_tpye"):
        case.problem(petsc_options={"coarse_pc_tpye": "lu"}).solve(rtol=0.1)
