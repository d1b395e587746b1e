"""Bad input raises a clear error on every rank."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    affine,
    boundary_facets,
    dirichlet,
    forms,
    largest,
    side,
    unit_mesh,
)

from mh2m_dolfinx import (
    ConvergenceError,
    FineBC,
    FineField,
    Flux,
    InputError,
    MultiscaleProblem,
    Trace,
    agglomerate,
    box_labels,
    memory,
    remesh,
    subdivide,
)
from mh2m_dolfinx.baselines import FineProblem, MHMProblem

pytestmark = pytest.mark.parallel


def poisson(cell="triangle", n=8, size=2, degree=1, fixed=True, **options):
    coarse = unit_mesh(cell, size)
    V, a, L = forms(coarse, degree)
    bcs = [dirichlet(V)] if fixed else []
    return MultiscaleProblem(a, L, bcs=bcs, submeshes=subdivide(coarse, n), **options)


@pytest.mark.parametrize(
    ("cell", "n", "degree", "trace", "flux", "advice"),
    [
        ("triangle", 4, 1, Trace(1, 1), Flux(0, 4), "fewer flux segments"),
        ("triangle", 1, 2, Trace(2, 1), Flux(1, 1), "fewer flux segments"),
        ("triangle", 4, 1, Trace(1, 2), Flux(0, 8), "does not resolve the flux"),
        ("triangle", 4, 1, Trace(1, 8), Flux.exact(), "does not resolve the trace"),
        ("triangle", 4, 1, Trace(1, 10**6), None, "does not resolve the trace"),
        ("triangle", 8, 1, Trace(1, 4), Flux(0, 2), "twice as many flux segments"),
        ("quadrilateral", 4, 1, Trace(1, 1), Flux(0, 1), "twice as many flux segments"),
        ("hexahedron", 4, 1, Trace(1, 1), Flux(0, 1), "twice as many flux segments"),
    ],
    ids=str,
)
def test_unstable_or_unresolved_spaces(cell, n, degree, trace, flux, advice):
    with pytest.raises(InputError, match=advice):
        poisson(cell, n, 1, degree, trace=trace, flux=flux)


@pytest.mark.parametrize(
    ("trace", "flux"),
    [(Trace(1, 1), Flux(0, 1)), (Trace(1, 2), Flux(0, 4)), (Trace(1, 8), None)],
    ids=str,
)
def test_unstable_spaces_on_agglomerated_boxes(trace, flux):
    fine = unit_mesh("quadrilateral", 8)
    _, a, L = forms(fine)
    submeshes = agglomerate(fine, box_labels(fine, 2))
    with pytest.raises(InputError, match=r"unstable|does not resolve"):
        MultiscaleProblem(a, L, bcs=[], submeshes=submeshes, trace=trace, flux=flux)


def test_null_mode_that_only_a_dirichlet_condition_removes():
    with pytest.raises(InputError, match="Without a Dirichlet boundary"):
        poisson(fixed=False, trace=Trace(1, 2), flux=Flux(0, 2)).solve()


@pytest.mark.parametrize(
    ("tensor", "cause"),
    [
        ([[np.nan, 0], [0, 1]], "not finite"),
        ([[np.inf, 0], [0, 1]], "not finite"),
        ([[-1, 0], [0, -1]], "not positive definite"),
        ([[0, 0], [0, 0]], "not positive definite"),
        ([[1, 2], [2, 1]], "not positive definite"),
        ([[1, 1], [1, 1]], "not positive definite"),
        ([[1, 0.5], [0, 1]], "not symmetric"),
    ],
)
def test_one_bad_fine_cell_is_found_and_can_be_mended(tensor, cause):
    coarse = unit_mesh("quadrilateral", 2)
    submeshes = subdivide(coarse, 4)
    good = np.tile(np.eye(2), (8, 8, 1, 1))
    bad = good.copy()
    bad[5, 2] = tensor
    V, a, L = forms(coarse, A=(A := FineField(submeshes, bad)))
    problem = MultiscaleProblem(a, L, bcs=[dirichlet(V)], submeshes=submeshes)
    for _ in range(2):
        with pytest.raises(InputError, match=rf"{cause} in the fine cell at \(0.6875, 0.3125\)"):
            problem.solve()
    A.assign(good)
    assert problem.solve().flow(boundary_facets(coarse)) == pytest.approx(1.0)


@pytest.mark.parametrize(
    "options", [{"ksp_max_it": 2, "pc_type": "none"}, {"ksp_type": "preonly", "pc_type": "jacobi"}]
)
def test_solver_that_does_not_converge(options):
    with pytest.raises(ConvergenceError, match=r"did not converge.*petsc_options"):
        poisson(size=4, petsc_options=options).solve()


def test_user_options_go_on_top_of_the_defaults():
    direct = poisson(
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"}, petsc_options_prefix="mine_"
    )
    assert (direct.solver.getType(), direct.solver.getOptionsPrefix()) == ("preonly", "mine_")
    assert largest(direct.solve().nodal_values() - poisson().solve().nodal_values()) < 1e-9
    with pytest.raises(InputError, match="petsc_options"):
        poisson(petsc_options={"pc_type": "no_such_type"}).solve()


def laplace(V):
    return ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx


BAD_FORMS = {
    "not symmetric": lambda V, u, v: laplace(V) + u.dx(0) * v * ufl.dx,
    "vector-valued": lambda V, u, v: laplace(fem.functionspace(V.mesh, ("Lagrange", 1, (2,)))),
    "Lagrange": lambda V, u, v: laplace(fem.functionspace(V.mesh, ("DG", 1))),
    "dS": lambda V, u, v: laplace(V) + ufl.jump(u) * ufl.jump(v) * ufl.dS,
    "complex": lambda V, u, v: laplace(V) + 1j * u * v * ufl.dx,
    "is complex": lambda V, u, v: laplace(V) + fem.Function(V, dtype=complex) * u * v * ufl.dx,
    "must be bilinear": lambda V, u, v: v * ufl.dx,
    "must be a UFL form": lambda V, u, v: None,
    "another mesh": lambda V, u, v: forms(unit_mesh("triangle", 3))[1],
    "needs one set of tags": lambda V, u, v: laplace(V) + u * v * ufl.dx(1),
    "must not be negative": lambda V, u, v: laplace(V) - u * v * ufl.dx,
}


@pytest.mark.parametrize("cause", BAD_FORMS)
def test_forms_are_refused_by_name(cause):
    coarse = unit_mesh("triangle", 2)
    V, _, L = forms(coarse)
    a = BAD_FORMS[cause](V, ufl.TrialFunction(V), ufl.TestFunction(V))
    with pytest.raises(InputError, match=cause):
        MultiscaleProblem(a, L, bcs=[dirichlet(V)], submeshes=subdivide(coarse, 2)).solve()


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
        ("agglomerate", solution.to_function),
        ("on the boundary", lambda: solution.flow([])),
        (r"\.bp", lambda: solution.write("u.xdmf")),
    ]
    for cause, call in cases:
        with pytest.raises(InputError, match=cause):
            call()


def test_local_problems_that_cannot_fit_in_memory(monkeypatch):
    problem = poisson(n=32)
    monkeypatch.setattr(memory, "_available_memory", lambda: 1e5)
    with pytest.raises(InputError, match=r"needs about .* smaller coarse elements"):
        problem.solve()


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
def test_point_sources_that_differ_between_ranks():
    for sources in ([((0.5, 0.5), 1.0)] * (COMM.rank == 0), [((0.5, 0.5), float(COMM.rank))]):
        with pytest.raises(InputError, match="on every rank"):
            poisson(point_sources=sources)


def test_moved_mesh_is_not_solved_with_its_old_geometry():
    coarse = unit_mesh("triangle", 2)
    V, a, L = forms(coarse)
    problem = MultiscaleProblem(a, L, bcs=[dirichlet(V)], submeshes=subdivide(coarse, 2))
    coarse.geometry.x[:] *= 2
    with pytest.raises(InputError, match="has moved"):
        problem.solve()


def test_part_of_the_mesh_without_any_condition():
    whole = unit_mesh("quadrilateral", 6)
    cells = mesh.locate_entities(whole, 2, lambda x: np.abs(x[0] - 0.5) > 0.1)
    fine = mesh.create_submesh(whole, 2, cells)[0]
    V, a, L = forms(fine)
    bcs = [dirichlet(V, facets=side(fine, 0, 0))]
    with pytest.raises(InputError, match="2 separate parts"):
        MultiscaleProblem(a, L, bcs=bcs, submeshes=agglomerate(fine, box_labels(fine, 2))).solve()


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
