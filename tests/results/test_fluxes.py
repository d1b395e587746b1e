"""Velocities and flows."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    dirichlet,
    forms,
    largest,
    side,
    unit_mesh,
)

from mh2m_dolfinx import (
    MultiscaleProblem,
    agglomerate,
    box_labels,
    subdivide,
)


@pytest.mark.parallel
def test_velocity_leaves_out_a_large_mass_term():
    coarse = unit_mesh("triangle", 2)
    V, a, _ = forms(coarse, A=(A := fem.Constant(coarse, 2.0)))
    (v, u), x = a.arguments(), ufl.SpatialCoordinate(coarse)
    a, L = a + 1e6 * u * v * ufl.dx, 1e6 * x[0] * v * ufl.dx
    bcs = [dirichlet(V, lambda x: x[0])]
    solution = MultiscaleProblem(a, L, bcs=bcs, submeshes=subdivide(coarse, 4)).solve()
    A.value = 7.0
    assert largest(solution.velocity.x.array.reshape(-1, 2) - [-2, 0]) < 1e-7


@pytest.mark.parallel
def test_flow_through_a_single_fixed_node():
    fine = unit_mesh("triangle", 8)
    V, a, L = forms(fine)
    node = fem.locate_dofs_geometrical(V, lambda x: np.hypot(x[0], x[1] - 0.375) < 1e-9)
    submeshes = agglomerate(fine, box_labels(fine, 2))
    solution = MultiscaleProblem(
        a, L, bcs=[fem.dirichletbc(0.0, node, V)], submeshes=submeshes
    ).solve()
    assert [solution.flow(side(fine, 0, end)) for end in (0, 1)] == pytest.approx([1, 0], abs=1e-9)
