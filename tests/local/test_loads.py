"""Point sources."""

import numpy as np
import pytest
from dolfinx import fem
from helpers import (
    COMM,
    TIGHT,
    boundary_facets,
    dirichlet,
    forms,
    largest,
    rough,
    unit_mesh,
)
from problems import poisson

from mh2m_dolfinx import (
    Flux,
    InputError,
    MultiscaleProblem,
    subdivide,
)

pytestmark = pytest.mark.parallel


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
def test_point_sources_that_differ_between_ranks():
    for sources in ([((0.5, 0.5), 1.0)] * (COMM.rank == 0), [((0.5, 0.5), float(COMM.rank))]):
        with pytest.raises(InputError, match="on every rank"):
            poisson(point_sources=sources)


def test_point_sources_are_reciprocal_and_conserved():
    coarse = unit_mesh("triangle", 4)
    V, a, L = forms(coarse, A=rough(coarse), f=0.0)
    points = [(0.31, 0.17), (0.5, 0.5), (0.75, 0.62)]
    rates = [fem.Constant(coarse, 0.0) for _ in points]
    problem = MultiscaleProblem(
        a,
        L,
        bcs=[dirichlet(V)],
        submeshes=subdivide(coarse, 8),
        flux=Flux(0, 4),
        point_sources=list(zip(points, rates, strict=True)),
        petsc_options=TIGHT,
    )
    green = []
    for on in range(3):
        for i, rate in enumerate(rates):
            rate.value = 2.0 * (i == on)
        solution = problem.solve()
        green.append(solution.eval(points))
        assert solution.flow(boundary_facets(coarse)) == pytest.approx(2.0)
        assert largest(solution.balance()) < 1e-11
    assert np.array(green) == pytest.approx(np.transpose(green), rel=1e-9)
    assert np.min(green) > 0
