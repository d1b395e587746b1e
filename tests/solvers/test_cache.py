"""What is redone when the data change, and what is not."""

import numpy as np
import pytest
from dolfinx import fem
from helpers import (
    TIGHT,
    boundary_facets,
    forms,
    largest,
    unit_mesh,
)
from problems import interpolated

from mh2m_dolfinx import (
    FineField,
    Flux,
    MultiscaleProblem,
    subdivide,
)

pytestmark = pytest.mark.parallel


def test_new_data_reuse_the_factors_and_a_new_coefficient_is_never_stale(factorisations):
    coarse = unit_mesh("triangle", 3)
    submeshes = subdivide(coarse, 4)
    c, f, g = (fem.Constant(coarse, value) for value in (1.0, 1.0, 0.0))
    k, fine = interpolated(coarse, ("DG", 0), lambda x: 1 + x[0]), FineField(submeshes, 1.0)
    V, a, L = forms(coarse, A=c * k * fine, f=f)
    bc = fem.dirichletbc(g, fem.locate_dofs_topological(V, 1, boundary_facets(coarse)), V)
    problem = MultiscaleProblem(
        a, L, bcs=[bc], submeshes=submeshes, flux=Flux(0, 2), petsc_options=TIGHT
    )
    first, unread = problem.solve().nodal_values(), problem.solve()
    matrix = problem.A

    f.value, g.value = 3.0, 1.0
    assert largest(problem.solve().nodal_values() - (3 * first + 1)) < 1e-12
    assert sum(factorisations) == len(submeshes)
    changes = [
        lambda: setattr(c, "value", 2.0),
        lambda: np.multiply(k.x.array, 2, out=k.x.array),
        lambda: fine.assign(2.0),
    ]
    for count, change in enumerate(changes, 1):
        change()
        assert largest(problem.solve().nodal_values() - (3 * first / 2**count + 1)) < 1e-12
    assert problem.A is matrix
    assert largest(unread.nodal_values() - first) < 1e-14
    assert unread.flow(boundary_facets(coarse)) == pytest.approx(1.0)
    assert 0.01 < unread.estimate().relative < 1
