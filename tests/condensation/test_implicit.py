"""Products through the interior factors equal those with the dense matrices S."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import dirichlet, forms, integral, largest, plain_solve, rough, side, unit_mesh
from problems import boxes, medium

from mh2m_dolfinx import (
    ConvergenceError,
    FineField,
    InputError,
    MultiscaleProblem,
    agglomerate,
    graph_labels,
    subdivide,
)
from mh2m_dolfinx.cholesky import symbolic
from mh2m_dolfinx.coarse.spectral.glob_energies import CellEnergySolver
from mh2m_dolfinx.coarse.spectral.low_modes import SpectralSplit
from mh2m_dolfinx.coarse.subspace import Subspace
from mh2m_dolfinx.condensation.explicit import ExplicitSolver
from mh2m_dolfinx.condensation.reconstruction import Solved, reconstruct
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.forms.bilinear import bilinear_snapshot
from mh2m_dolfinx.global_system.linear_solver import LinearSolver
from mh2m_dolfinx.global_system.options import SolverOptions, direct_options


@pytest.mark.parallel
@pytest.mark.parametrize("keep", [True, False])
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
@pytest.mark.usefixtures("threads")
def test_products_energies_and_projections(cell, keep):
    domain = unit_mesh(cell, 18 if cell == "triangle" else 2)
    dim = domain.topology.dim
    submeshes = agglomerate(domain, graph_labels(domain, 90)) if dim == 2 else subdivide(domain, 5)
    V, a, L = forms(domain, A=FineField(submeshes, medium(dim, 10, 1e3)))
    v, u = a.arguments()
    bcs = [dirichlet(V, facets=side(domain, 0, 0))]
    problem = MultiscaleProblem(a + u * v * ufl.dx, L, bcs=bcs, submeshes=submeshes)
    weak_form = problem._engine.weak_form
    skeleton = weak_form.fine_skeleton
    both = []
    for kind in (ExplicitSolver, CellEnergySolver):
        local = kind(skeleton, kind.plan(skeleton), bilinear_snapshot(weak_form.a), keep)
        local.factor()
        both.append(SchurComplement(local))
    explicit, implicit = both

    x = np.sin(skeleton.index.global_indices)
    expected = explicit.apply(x)
    for is_rough in (False, True):
        assert largest(implicit.apply(x, is_rough) - expected) < 1e-11 * largest(expected)
    offsets = np.full((len(submeshes), 1), 3.0)
    (values,) = reconstruct(implicit.local, [Solved(None, x, offsets)])
    found = implicit.local.energies_of_values(values, offsets)
    wanted = explicit.local.energies(x[skeleton.index.flat], offsets)
    assert found == pytest.approx(wanted, rel=1e-10)

    modes = SpectralSplit(implicit, 0.05).modes
    matrices = []
    for schur in both:
        solver = LinearSolver(schur.comm, direct_options(schur.comm), SolverOptions())
        matrices.append(Subspace(schur, modes, None, solver).system.A)
    assert (matrices[0] - matrices[1]).norm() < 1e-10 * matrices[0].norm()


@pytest.mark.parametrize(("cell", "degree"), [("triangle", 2), ("tetrahedron", 1)])
def test_bands_and_sparse_factors_agree(cell, degree, monkeypatch):
    """A Dirichlet plane cuts the interior of some elements in two."""
    domain = unit_mesh(cell, 15 if cell == "triangle" else 9)
    V, a, L = forms(domain, degree, A=rough(domain))
    bcs = [
        fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: abs(3 * x[0] - 1) < 1e-9), V)
    ]
    exact = plain_solve(a, L, bcs).x.array
    for height in (0, 64):
        monkeypatch.setattr(symbolic, "_MOST_BAND_HEIGHT", height)
        submeshes = agglomerate(domain, graph_labels(domain, len(V.dofmap.list) // 3))
        solution = MultiscaleProblem(a, L, bcs=bcs, submeshes=submeshes).solve(rtol=1e-10)
        tiles = solution._state.local.tiling.tiles
        assert {tile.symbolic.struct.pointer[0].is_band for tile in tiles} == {height > 0}
        assert largest(solution.to_function().x.array - exact) < 1e-9


def test_a_nitsche_penalty_that_leaves_cells_indefinite():
    """It is accepted as long as the coarse elements are positive, and refused below that."""
    fine = unit_mesh("triangle", 8)
    _, diffusion, L = forms(fine)
    v, u = diffusion.arguments()
    n, penalty = ufl.FacetNormal(fine), fem.Constant(fine, 2.7)
    tested = penalty / ufl.CellDiameter(fine) * v - ufl.dot(ufl.grad(v), n)
    a = diffusion + (u * tested - ufl.dot(ufl.grad(u), n) * v) * ufl.ds
    exact = plain_solve(a, L, [])
    problem = MultiscaleProblem(a, L, submeshes=boxes(fine))
    solution = problem.solve(rtol=1e-3)
    error = solution.to_function() - exact
    assert integral(a(error, error)) <= solution.error_bound**2 * integral(a(exact, exact))
    penalty.value = 1.0
    with pytest.raises((InputError, ConvergenceError), match="Nitsche"):
        problem.solve(rtol=1e-3)
