"""solve() with no trace and no rtol is within about 10 %, or says that it is not."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import forms, side, unit_mesh

from mh2m_dolfinx import FineBC, FineField, MultiscaleProblem, Trace, remesh, subdivide

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]


ROUGH = 1e6 ** np.random.default_rng(1).random((32, 32))


SMOOTH = 1 + np.add.outer(*2 * [np.linspace(0, 1, 32)])


def problem(grid, make=lambda coarse: subdivide(coarse, 16), penalty=None, level=0.0, **options):
    coarse = unit_mesh("quadrilateral", 4)
    submeshes = make(coarse)
    _, a, L = forms(coarse, A=(A := FineField(submeshes, grid)), f=0.0)
    bcs = [FineBC(level + end, facets=side(coarse, 0, end)) for end in (0, 1)]
    if penalty:
        (v, u), weight, bcs = a.arguments(), fem.Constant(coarse, penalty), []
        a, L = a + weight * u * v * ufl.ds, weight * ufl.SpatialCoordinate(coarse)[0] * v * ufl.ds
    return MultiscaleProblem(a, L, bcs=bcs, submeshes=submeshes, **options), A


VARIANTS = {
    "plain": {},
    "offset": {"level": 1e8},
    "penalty": {"penalty": 1e14},
    "low memory": {"low_memory": True},
    "remesh": {"make": lambda coarse: remesh(coarse, 0.02)},
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_rough_medium_gets_one_warning_and_a_smooth_one_none(variant):
    posed, A = problem(SMOOTH, **VARIANTS[variant])
    posed.solve()
    A.assign(ROUGH)
    with pytest.warns(UserWarning, match=r"default trace.*solve\(rtol=0.01\)") as said:
        posed.solve()
    assert said[0].filename == __file__
    posed.solve()


def test_the_warning_gives_the_error():
    posed, _ = problem(ROUGH)
    with pytest.warns(UserWarning, match="energy error of about") as said:
        solution = posed.solve()
    stated = int(str(said[0].message).split("about ")[1].split("%")[0]) / 100
    assert stated == pytest.approx(solution.error(posed.solve(rtol=1e-4)), abs=0.02)


def test_a_choice_turns_the_check_off(factorisations):
    posed, _ = problem(ROUGH, trace=Trace())
    posed.solve()
    assert sum(factorisations) == len(posed._engine.weak_form.submeshes)


def test_a_body_at_rest_gets_no_warning():
    coarse = unit_mesh("quadrilateral", 4)
    submeshes = subdivide(coarse, 16)
    _, a, L = forms(coarse, A=FineField(submeshes, ROUGH), f=300.0)
    v, u = a.arguments()
    solution = MultiscaleProblem(a + u * v * ufl.dx, L, submeshes=submeshes).solve()
    assert solution.eval([[0.3, 0.3]]) == pytest.approx(300)


@pytest.mark.parametrize("variant", ["remesh", "low memory"])
@pytest.mark.parametrize("level", [0.0, 1e8])
def test_an_inlet_between_the_nodes_of_both_traces(variant, level):
    coarse = unit_mesh("quadrilateral", 4)
    submeshes = remesh(coarse, 0.02) if variant == "remesh" else subdivide(coarse, 16)
    _, a, L = forms(coarse, A=FineField(submeshes, SMOOTH), f=0.0)
    slope = inlet = 0.0

    def values(x):
        return level + slope * (1 + 0.1 * x[1] ** 2) + inlet * (abs(x[1] - 0.422) < 0.01)

    bcs = [FineBC(values, facets=side(coarse, 0, 0)), FineBC(level, facets=side(coarse, 0, 1))]
    posed = MultiscaleProblem(a, L, bcs=bcs, submeshes=submeshes, low_memory=variant != "remesh")
    posed.solve()
    slope = 1.0
    posed.solve()
    inlet = 1.0
    with pytest.warns(UserWarning, match="misses the Dirichlet values"):
        posed.solve()
