"""Periodic conditions, against SciPy and exact solutions."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from helpers import CELLS, COMM, dirichlet, forms, integral, largest, midpoints, side, unit_mesh
from periodic_reference import Periodic
from problems import boxes
from solids import elastic_forms, grains

from mh2m_dolfinx import (
    FineBC,
    Flux,
    InputError,
    LinearProblem,
    MultiscaleProblem,
    PeriodicBC,
    Preconditioner,
    Trace,
    agglomerate,
    box_labels,
    graph_labels,
    subdivide,
)
from mh2m_dolfinx.baselines import FineProblem

pytestmark = pytest.mark.parallel


def cell_problem(domain, kind, degree=1, contrast=1e3):
    """The fluctuation under a mean gradient or strain."""
    A = grains(domain, contrast, n=4)
    x = ufl.SpatialCoordinate(domain)
    if kind == "solid":
        _, a, _ = elastic_forms(domain, degree, A)
        return a, -ufl.replace(a, {a.arguments()[1]: x + x[1] * ufl.unit_vector(0, len(x))})
    _, a, _ = forms(domain, degree if kind == "scalar" else 0, A)
    return a, -A * a.arguments()[0].dx(0) * ufl.dx


@pytest.mark.parallel(every=5)
@pytest.mark.parametrize("width", [1, 2, 4, "graph"])
@pytest.mark.parametrize("kind", ["scalar", "conservative", "solid"])
@pytest.mark.parametrize("cell", CELLS)
def test_cell_problems_match_scipy(cell, kind, width):
    domain = unit_mesh(cell, 12 if cell in CELLS[:2] else 4)
    a, L = cell_problem(domain, kind)
    reference = Periodic(a, np.eye(domain.topology.dim))
    exact = reference.solve(reference.load(L))
    submeshes = agglomerate(
        domain, graph_labels(domain, 30) if width == "graph" else box_labels(domain, width)
    )
    shared = {"bcs": [PeriodicBC()], "submeshes": submeshes}
    problem = MultiscaleProblem(a, L, **shared)
    for rtol in (0.1, 1e-9):
        solution = problem.solve(rtol=rtol)
        assert reference.distance(solution.to_function(), exact) <= max(solution.error_bound, 1e-9)
    assert reference.distance(FineProblem(a, L, **shared).solve().to_function(), exact) < 1e-8
    if kind != "solid":
        adapted = MultiscaleProblem(a, L, trace=Trace.adapted(threshold=1e-4), **shared).solve()
        assert reference.distance(adapted.to_function(), exact) < 1e-2


@pytest.mark.parallel(every=3)
@pytest.mark.parametrize("kind", ["scalar", "solid"])
@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("coarse_cells", [1, 2, 3])
def test_subdivide_matches_scipy(coarse_cells, cell, kind):
    def posed(domain):
        x = ufl.SpatialCoordinate(domain)
        A = 1 + 9 * x[0] * x[1]
        _, a, _ = elastic_forms(domain, E=A) if kind == "solid" else forms(domain, A=A)
        v, u = a.arguments()
        return a + ufl.inner(u, v) * ufl.dx, x[0] * (v[1] if kind == "solid" else v) * ufl.dx

    coarse = unit_mesh(cell, coarse_cells)
    submeshes = subdivide(coarse, 2)
    solution = MultiscaleProblem(*posed(coarse), bcs=[PeriodicBC()], submeshes=submeshes).solve(
        rtol=1e-9
    )
    a, L = posed(submeshes.fine_mesh)
    reference = Periodic(a, np.eye(coarse.topology.dim))
    exact = reference.solve(load := reference.load(L), np.full(len(load), np.nan))
    assert reference.distance(solution.to_function(reference.V), exact) < 1e-8


@pytest.mark.parallel(every=3)
@pytest.mark.parametrize("flux", [None, Flux(0, 2)])
@pytest.mark.parametrize("maker", ["subdivide", "boxes", "one box", "graph"])
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_polynomial_traces_are_periodic_and_exact_in_layers(cell, maker, flux):
    """Under a mean gradient across two layers, the fluctuation is a hat, which the traces hold."""
    domain = unit_mesh(cell, 2 if maker == "subdivide" else 8)
    x = ufl.SpatialCoordinate(domain)
    A = ufl.conditional(x[0] < 0.5, 1.0, 3.0)
    _, a, _ = forms(domain, A=A)
    L = -A * a.arguments()[0].dx(0) * ufl.dx
    if maker == "subdivide":
        submeshes = subdivide(domain, 4)
    else:
        across = {"boxes": [2, 2, 2], "one box": [2, 1, 1]}.get(maker)
        labels = box_labels(domain, across[: len(x)]) if across else graph_labels(domain, 40)
        submeshes = agglomerate(domain, 2 * labels + (midpoints(domain)[0] < 0.5))
    spaces = {"trace": Trace(1, 1), "flux": flux}
    solution = MultiscaleProblem(a, L, bcs=[PeriodicBC()], submeshes=submeshes, **spaces).solve()
    along = solution.nodal_coordinates()[:, 0]
    assert largest(solution.nodal_values() - (0.125 - abs(along - 0.5) / 2)) < 1e-9


@pytest.mark.parametrize("kind", ["scalar", "solid"])
def test_a_slice_that_is_one_cell_thick(kind):
    domain = mesh.create_unit_cube(COMM, 8, 8, 1, mesh.CellType.hexahedron)
    a, L = cell_problem(domain, kind)
    reference = Periodic(a, np.eye(3))
    problem = LinearProblem(a, L, bcs=[PeriodicBC()], submeshes=boxes(domain, (2, 2, 1)), rtol=1e-3)
    error = reference.distance(problem.solve(), reference.solve(reference.load(L)))
    assert error <= problem.solution.error_bound


def test_a_channel_with_a_fixed_wall_and_a_robin_wall():
    domain = unit_mesh("triangle", 16)
    V, a, _ = forms(domain, 2, grains(domain, 100, n=4))
    v, u = a.arguments()
    x = ufl.SpatialCoordinate(domain)
    top = ufl.ds(1, subdomain_data=mesh.meshtags(domain, 1, side(domain, 1, 1), 1))
    a, L = a + 3 * u * v * top, x[0] * v * ufl.dx + v * top
    wall = dirichlet(V, lambda x: 5 + np.sin(2 * np.pi * x[0]), side(domain, 1, 0))
    problem = LinearProblem(a, L, bcs=[PeriodicBC([(1, 0)]), wall], submeshes=boxes(domain, 3))
    uh = problem.solve()
    reference = Periodic(a, [(1, 0)])
    fixed = np.where(reference.x[:, 1] < 1e-9, 5 + np.sin(2 * np.pi * reference.x[:, 0]), np.nan)
    assert np.abs(reference.values(uh) - reference.solve(reference.load(L), fixed)).max() < 1e-8
    assert problem.solution.flow(side(domain, 1, 0)) == pytest.approx(1.5 - integral(3 * uh * top))
    with pytest.raises(InputError, match="periodic side"):
        problem.solution.flow(side(domain, 0, 0))


def test_a_periodic_bar_can_still_turn_about_its_axis():
    domain = unit_mesh("hexahedron", 4)
    x = ufl.SpatialCoordinate(domain) - ufl.as_vector([0.5] * 3)
    bcs = [PeriodicBC([(0, 0, 1)])]
    _, a, L = elastic_forms(domain, f=ufl.as_vector([-x[1], x[0], 0]))
    with pytest.raises(InputError, match=r"a moment of 0.166667 about the axis \(0, 0, 1\)"):
        LinearProblem(a, L, bcs=bcs).solve()
    _, a, L = elastic_forms(domain, f=ufl.as_vector([0, 0, x[0]]))
    u = LinearProblem(a, L, bcs=bcs, submeshes=boxes(domain, 2)).solve()
    # Antiplane shear, with μ u'' = -x and free sides.
    along = u.function_space.tabulate_dof_coordinates()[:, 0] - 0.5
    assert (
        largest(u.x.array.reshape(-1, 3) - np.outer(2.6 * (along / 8 - along**3 / 6), [0, 0, 1]))
        < 1e-8
    )


def hexagon(n):
    """Equilateral triangles, n along each side."""
    steps = np.array(
        [(i, j) for i in range(-n, n + 1) for j in range(-n, n + 1) if abs(i + j) <= n]
    )
    number = {tuple(step): k for k, step in enumerate(steps)}
    corners = [[(i, j), (i + s, j), (i, j + s)] for i, j in steps for s in (1, -1)]
    cells = np.array(
        [[number[c] for c in cell] for cell in corners if all(c in number for c in cell)]
    )
    x = steps @ [[1, 0], [0.5, 0.75**0.5]] / n
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return mesh.create_mesh(
        COMM, cells[: None if COMM.rank == 0 else 0], element, x[: None if COMM.rank == 0 else 0]
    )


@pytest.mark.parametrize("kind", ["scalar", "solid"])
@pytest.mark.parametrize("shape", ["sheared", "hexagon", "hexagon, three periods"])
def test_cells_that_are_no_boxes(shape, kind):
    if shape == "sheared":
        domain, periods = unit_mesh("quadrilateral", 12), [(1, 0), (0.4, 1)]
        domain.geometry.x[:, 0] += 0.4 * domain.geometry.x[:, 1]
    else:
        domain, periods = hexagon(6), [(1.5, 0.75**0.5), (0, 3**0.5)]
    a, L = cell_problem(domain, kind)
    reference = Periodic(a, periods)
    given = periods + [np.subtract(*periods)] * ("three" in shape)
    submeshes = agglomerate(domain, graph_labels(domain, 25))
    u = LinearProblem(a, L, bcs=[PeriodicBC(given)], submeshes=submeshes).solve()
    assert reference.distance(u, reference.solve(reference.load(L))) < 1e-8
    with pytest.raises(InputError, match=r"is not periodic|takes no boundary facet"):
        LinearProblem(a, L, bcs=[PeriodicBC()]).solve()


@pytest.mark.parametrize("kind", ["scalar", "solid"])
def test_holes_may_cut_the_sides_and_a_piece_may_hang_on_across_them(kind):
    whole = unit_mesh("quadrilateral", 12)
    i, j = (12 * midpoints(whole)[:2]).astype(int)
    is_hole = (i < 3) & (j >= 3) & (j < 9) & ~((i < 2) & (j >= 5) & (j < 7))
    domain = mesh.create_submesh(whole, 2, np.flatnonzero(~is_hole).astype(np.int32))[0]
    a, L = cell_problem(domain, kind)
    reference = Periodic(a, np.eye(2))
    u = LinearProblem(a, L, bcs=[PeriodicBC()], submeshes=boxes(domain, 3)).solve()
    assert reference.distance(u, reference.solve(reference.load(L))) < 1e-8


def test_a_conservative_velocity_is_periodic():
    domain = unit_mesh("triangle", 12)
    _, a, _ = forms(domain, 0, grains(domain, 1e3, n=4))
    sources = [((0.1, 0.52), 1.0), ((0.8, 0.23), -1.0)]
    problem = MultiscaleProblem(
        a, ufl.Form([]), bcs=[PeriodicBC()], submeshes=boxes(domain, 3), point_sources=sources
    )
    velocity = problem.solve(rtol=0.3).conservative_velocity
    x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    assert integral(abs(ufl.div(velocity)) * ufl.dx) == pytest.approx(2)
    assert abs(integral(ufl.dot(velocity, n) * (x[1] * (1 - x[1])) ** 2 * ufl.ds)) < 1e-12


def test_what_cannot_be_periodic_says_why():
    domain = unit_mesh("triangle", 4)
    _, a, L = forms(domain, f=0.0)
    v, u = a.arguments()
    ends = [FineBC(float(end), facets=side(domain, 0, end)) for end in (0, 1)]
    for attempt, message in [
        (lambda: LinearProblem(a, L, bcs=[PeriodicBC(), *ends]).solve(), "differ by 1 between"),
        (lambda: LinearProblem(a, L, bcs=[PeriodicBC([(0.5, 0)])]).solve(), "Check the periods"),
        (lambda: LinearProblem(a, L, bcs=[PeriodicBC([(2, 0)])]).solve(), "no boundary facet"),
        (lambda: LinearProblem(a, L, bcs=[PeriodicBC([(0, 0, 1)])]).solve(), "The mesh is 2D"),
        (lambda: LinearProblem(a, v * ufl.dx, bcs=[PeriodicBC()]).solve(), "must balance"),
        (
            lambda: LinearProblem(a + u.dx(0) * v * ufl.dx, L, bcs=[PeriodicBC()]).solve(),
            "cannot take over",
        ),
        (
            lambda: LinearProblem(a + u("+") * v("+") * ufl.dS, L, bcs=[PeriodicBC()]),
            "cannot take over",
        ),
        (lambda: LinearProblem(a, L, bcs=[PeriodicBC()]).A, "no A and no b"),
        (lambda: Preconditioner(a, bcs=[PeriodicBC()]), "takes no PeriodicBC"),
        (lambda: PeriodicBC((1, 0)), "a list of translations"),
        (lambda: PeriodicBC([(0, 0)]), "a list of translations"),
    ]:
        with pytest.raises(InputError, match=message):
            attempt()
    domain.geometry.x[np.isclose(domain.geometry.x[:, :2], [1, 0.5]).all(axis=1), 1] += 0.01
    with pytest.raises(InputError, match=r"facet at \(0, 0.[36][27]5\) to \(1, .*setPeriodic"):
        LinearProblem(a, L, bcs=[PeriodicBC()]).solve()
