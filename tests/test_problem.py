"""The problem's arguments: several sources at once, and bad input, which raises on every rank."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers import (
    COMM,
    TIGHT,
    affine,
    dirichlet,
    forms,
    largest,
    rough,
    unit_mesh,
)
from problems import poisson, small_problem

from mh2m_dolfinx import (
    FineBC,
    FineField,
    Flux,
    InputError,
    MultiscaleProblem,
    Trace,
    agglomerate,
    remesh,
    subdivide,
)
from mh2m_dolfinx.baselines import FineProblem, MHMProblem

pytestmark = pytest.mark.parallel


def test_bad_data():
    coarse = unit_mesh("triangle", 2)
    V, a, L = forms(coarse)
    submeshes = subdivide(coarse, 4)
    corner = fem.locate_dofs_geometrical(V, lambda x: x[0] + x[1] < 1e-9)
    cases = {
        "must balance": (L, {}),
        "source is not finite": (forms(coarse, f=np.nan)[2], {"bcs": [dirichlet(V)]}),
        "Dirichlet value is not finite": (
            L,
            {"bcs": [dirichlet(V, lambda x: np.where(x[0] + x[1] > 0.1, 0, np.nan))]},
        ),
        "no whole boundary facet": (L, {"bcs": [fem.dirichletbc(0.0, corner, V)]}),
        "another function space": (L, {"bcs": [dirichlet(forms(coarse, 2)[0])]}),
        "must be a list": (L, {"bcs": dirichlet(V)}),
        "outside the mesh": (L, {"point_sources": [((2.0, 0.5), 1.0)]}),
        "point, rate": (L, {"point_sources": [(0.5, 0.5, 1.0)]}),
    }
    for cause, (source, options) in cases.items():
        with pytest.raises(InputError, match=cause):
            MultiscaleProblem(a, source, submeshes=submeshes, **options).solve()


def test_bad_arguments():
    coarse = unit_mesh("triangle", 2)
    solution = poisson().solve()
    cases = [
        ("at least 1", lambda: subdivide(coarse, 0)),
        ("at least 1", lambda: subdivide(coarse, 2.5)),
        ("memory", lambda: subdivide(coarse, 10**6)),
        ("positive", lambda: remesh(coarse, -0.1)),
        ("one integer for each", lambda: agglomerate(coarse, np.zeros(99, int))),
        ("interval", lambda: subdivide(mesh.create_unit_interval(COMM, 4), 2)),
        ("at least 1", lambda: Trace(0, 1)),
        ("not both", lambda: Trace.adapted(threshold=0.1, modes=2)),
        ("needs Flux.exact", lambda: poisson(trace=Trace.adapted(), flux=Flux(0, 2))),
        ("between 0 and 1", lambda: poisson().solve(rtol=0)),
        ("straight into the forms", lambda: FineField(subdivide(coarse, 2), solution.u)),
        ("Python function", lambda: FineBC(solution.u, [])),
        ("array of dofs", lambda: FineBC(affine, affine)),
        ("same number", lambda: solution.along_line((0, 0), (1, 1, 0))),
        ("grid axes", lambda: FineField(subdivide(coarse, 2), np.ones(5))),
        ("outside the mesh", lambda: solution.eval([[0.5, 1.001]])),
        ("no fine mesh", lambda: remesh(coarse, 0.3).fine_mesh),
        ("on the boundary", lambda: solution.flow([])),
        (r"\.bp", lambda: solution.write("u.xdmf")),
    ]
    for cause, call in cases:
        with pytest.raises(InputError, match=cause):
            call()


def test_moved_mesh_is_not_solved_with_its_old_geometry():
    coarse = unit_mesh("triangle", 2)
    V, a, L = forms(coarse)
    problem = MultiscaleProblem(a, L, bcs=[dirichlet(V)], submeshes=subdivide(coarse, 2))
    coarse.geometry.x[:] *= 2
    with pytest.raises(InputError, match="has moved"):
        problem.solve()


def test_no_fine_solution_on_submeshes_that_do_not_match():
    coarse = unit_mesh("triangle", 2)
    V, a, L = forms(coarse)
    options = {"bcs": [dirichlet(V)], "submeshes": remesh(coarse, 0.1)}
    problem = MultiscaleProblem(a, L, **options)
    for call in (
        lambda: problem.solve(rtol=0.1),
        problem.solve().estimate,
        lambda: FineProblem(a, L, **options),
    ):
        with pytest.raises(InputError, match="no conforming fine problem"):
            call()
    with pytest.raises(InputError, match="polynomial flux"):
        MultiscaleProblem(a, L, **options, trace=Trace(1, 3), flux=Flux.exact())
    with pytest.raises(InputError, match="MHM unstable"):
        MHMProblem(a, L, **options, flux=Flux(0, 12))


@pytest.mark.parametrize("low_memory", [False, True])
def test_many_sources_as_one_block(low_memory):
    coarse = unit_mesh("triangle", 3)
    V, a, L = forms(coarse, A=rough(coarse))
    options = {
        "bcs": [dirichlet(V, affine)],
        "submeshes": subdivide(coarse, 6),
        "petsc_options": TIGHT,
    }
    sources = [forms(coarse, f=value)[2] for value in (1.0, -2.0, 0.0)]
    solutions = MultiscaleProblem(a, L, **options, low_memory=low_memory).solve_many(sources)
    for source, solution in zip(sources, solutions, strict=True):
        single = MultiscaleProblem(a, source, **options).solve()
        assert largest(solution.nodal_values() - single.nodal_values()) < 1e-12


@pytest.mark.parametrize("name", ["bcs", "L", "a", "point_sources", "rtol", "petsc_options"])
def test_assigning_an_argument_is_refused(name):
    problem, _ = small_problem()
    with pytest.raises(InputError, match=f"problem.{name} would have no effect"):
        setattr(problem, name, [])
    problem.label = "any other attribute is the user's own"
