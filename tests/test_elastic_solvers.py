"""The stability of the solvers on solids: pairs of spaces, contrast and round-off."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from helpers import (
    CELLS,
    dense,
    dirichlet,
    forms,
    largest,
    plain_solve,
    side,
    unit_mesh,
)
from problems import boxes
from solids import clamp, elastic_forms, energy_error, grains, roller

from mh2m_dolfinx import (
    Flux,
    InputError,
    LinearProblem,
    MultiscaleProblem,
    Preconditioner,
    Trace,
    subdivide,
)

pytestmark = pytest.mark.parallel


@pytest.mark.parallel(every=4)
@pytest.mark.parametrize(
    ("degree", "trace", "flux"),
    [
        *((1, (1, 1), flux) for flux in ((0, 1), (0, 2), (1, 1))),
        (1, (1, 2), (0, 2)),
        *((2, (2, 1), flux) for flux in ((1, 1), (1, 2))),
    ],
)
@pytest.mark.parametrize("cell", CELLS)
def test_a_pair_is_stable_just_if_it_is_for_a_scalar(cell, degree, trace, flux):
    """What is accepted has a definite global matrix, when clamped and when on one roller."""
    coarse = unit_mesh(cell, 2 if cell in CELLS[:2] else 1)
    shared = {"submeshes": subdivide(coarse, 3), "trace": Trace(*trace), "flux": Flux(*flux)}

    def least_eigenvalue(a, bcs):
        try:
            A = dense(MultiscaleProblem(a, ufl.Form([]), bcs=bcs, **shared).A)
        except InputError as error:
            assert "unstable" in str(error)
            return None
        return np.linalg.eigvalsh(A)[0] / A.max()

    W, diffusion, _ = forms(coarse, degree)
    V, a, _ = elastic_forms(coarse, degree)
    fixed = least_eigenvalue(diffusion, [dirichlet(W, facets=side(coarse, 0, 0))])
    for scalar, bcs in ((fixed, [clamp(V)]), (least_eigenvalue(diffusion, []), [roller(V, 0)])):
        found = least_eigenvalue(a, bcs)
        assert found is None if scalar is None else found > 1e-7


@pytest.mark.parametrize("supports", ["rollers", "forgotten", "none"])
def test_as_a_preconditioner_at_any_contrast(supports):
    domain = unit_mesh("triangle", 24)
    steps = []
    for contrast in (1.0, 1e6):
        V, a, _ = elastic_forms(domain, E=grains(domain, contrast))
        L = ufl.div(a.arguments()[0]) * ufl.dx
        bcs = [roller(V, 0), roller(V, 1)] * (supports != "none")
        options = {
            "ksp_type": "cg",
            "ksp_rtol": 1e-7,
            "pc_type": "python",
            "ksp_norm_type": "natural",
        }
        problem = petsc.LinearProblem(
            a, L, bcs=bcs, petsc_options_prefix="solid_", petsc_options=options
        )
        given = bcs if supports == "rollers" else []
        problem.solver.getPC().setPythonContext(
            Preconditioner(a, bcs=given, submeshes=boxes(domain, 3))
        )
        with warnings.catch_warnings(action="error", category=UserWarning):
            u = problem.solve()
        assert energy_error(a, u, LinearProblem(a, L, bcs=bcs, rtol=1e-6).solve()) < 1e-4
        steps.append(problem.solver.getIterationNumber())
    assert max(steps) < 30


def test_rigid_motions_of_stiff_grains_cost_fewer_digits_than_in_a_direct_solve():
    """The supports move and turn the body as a whole."""
    domain = unit_mesh("quadrilateral", 32)
    E = grains(domain, 1e8, n=8, seed=3)
    V, a, _ = elastic_forms(domain, E=E)
    exact = fem.Function(V)
    exact.interpolate(lambda x: [1e3 - x[1], x[0]])
    L = ufl.inner(fem.Constant(domain, np.zeros(2)), a.arguments()[0]) * ufl.dx
    bcs = [fem.dirichletbc(exact, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9))]
    ours = largest(
        LinearProblem(a, L, bcs=bcs, submeshes=boxes(domain, 4)).solve().x.array - exact.x.array
    )
    assert ours < 1e-5 < largest(plain_solve(a, L, bcs).x.array - exact.x.array)
