"""Dirichlet values on the trace dofs, against plain DOLFINx on the fine cells."""

import numpy as np
import pytest
from dolfinx import fem
from helpers import (
    boundary_facets,
    dirichlet,
    forms,
    plain_solve,
    unit_mesh,
)
from problems import FINEST

from mh2m_dolfinx import (
    FineBC,
    MultiscaleProblem,
    Trace,
    agglomerate,
    box_labels,
    subdivide,
)

pytestmark = pytest.mark.parallel


def test_boundary_values_finer_than_the_coarse_space():
    def wave(x):
        return np.sin(9 * x[0]) * x[1]

    coarse, fine = unit_mesh("triangle", 2), unit_mesh("triangle", 8)
    V, a, L = forms(fine)
    expected = plain_solve(a, L, [dirichlet(V, wave)])
    V, a, L = forms(coarse)
    bc = FineBC(wave, fem.locate_dofs_topological(V, 1, boundary_facets(coarse)))
    solution = MultiscaleProblem(a, L, bcs=[bc], submeshes=subdivide(coarse, 4), **FINEST).solve()
    assert solution.error(expected) < 1e-10


@pytest.mark.parametrize("trace", [Trace(1, 4), Trace.adapted(modes=9)], ids=["P1", "adapted"])
def test_single_fixed_nodes_anywhere_on_the_fine_mesh(trace):
    fine = unit_mesh("quadrilateral", 8)
    V, a, L = forms(fine)
    bcs = [
        fem.dirichletbc(
            value,
            fem.locate_dofs_geometrical(
                V, lambda x, p=p: np.hypot(x[0] - p[0], x[1] - p[1]) < 1e-9
            ),
            V,
        )
        for value, p in [(1.0, (0.25, 0.125)), (-1.0, (0.5, 0.75))]
    ]
    problem = MultiscaleProblem(
        a, L, bcs=bcs, submeshes=agglomerate(fine, box_labels(fine, 2)), trace=trace
    )
    assert problem.solve().error(plain_solve(a, L, bcs)) < 1e-7
