"""A matrix that serves many solves gets its whole skeleton factored."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import dirichlet, forms, plain_solve, side, unit_mesh
from problems import boxes
from solids import clamp, elastic_forms, energy_error, grains

from mh2m_dolfinx import LinearProblem
from mh2m_dolfinx.engine import direct

pytestmark = pytest.mark.parallel


def time_loop(kind, steps=12, **options):
    """The iterations of each solve. The load and the boundary values change."""
    domain = unit_mesh("triangle", 48)
    x, t = ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.0)
    wave = ufl.sin(5 * t * x[0] + t)
    if kind == "solid":
        V, a, L = elastic_forms(domain, E=grains(domain, 100), f=ufl.as_vector([wave, 1]))
        bcs = [clamp(V)]
    else:
        V, a, L = forms(domain, 1, grains(domain, 100), wave)
        bcs = [dirichlet(V, lambda x: x[1], side(domain, 0, 0.0))]
    v = a.arguments()[0]
    posed = (-wave * v.dx(0) * ufl.dx, []) if kind == "floating" else (L, bcs)
    problem = LinearProblem(a, posed[0], bcs=posed[1], submeshes=boxes(domain, 6), **options)
    iterations = []
    for t.value in 1 + np.arange(steps):
        found = problem.solve()
        iterations.append(problem.solution.iterations)
        assert problem.solution.error_bound < 1e-9
    if kind == "floating":
        bcs = [
            fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] + x[1] < 1e-9), V)
        ]
    assert energy_error(a, found, plain_solve(a, posed[0], bcs)) < 1e-7
    return iterations


@pytest.mark.parametrize("kind", ["scalar", "floating", "solid"])
def test_later_solves_need_no_iteration(kind):
    iterations = time_loop(kind)
    assert iterations[0] > 5
    assert iterations[-1] == 0


def test_not_without_memory(monkeypatch):
    monkeypatch.setattr(direct, "available_memory", lambda: 1e5)
    assert min(time_loop("scalar")) > 5


def test_not_against_the_users_options():
    assert min(time_loop("scalar", petsc_options={"coarse_pc_type": "lu"})) > 5
