"""What the method satisfies to round-off with a polynomial trace."""

import numpy as np
import pytest
import scipy.linalg
from helpers import (
    CELLS,
    COMM,
    TIGHT,
    affine,
    boundary_facets,
    dense,
    dirichlet,
    forms,
    largest,
    midpoints,
    plain_solve,
    rough,
    side,
    unit_mesh,
)
from problems import distorted

from mh2m_dolfinx import (
    Flux,
    MultiscaleProblem,
    Trace,
    agglomerate,
    box_labels,
    subdivide,
)

pytestmark = pytest.mark.parallel


def segment_integrals(function):
    """The midpoint of each cell of a facet mesh, and the integral of a linear function on it."""
    domain = function.function_space.mesh
    ends = domain.geometry.x[domain.geometry.dofmaps[0]]
    means = function.x.array[function.function_space.dofmap.list].mean(axis=1)
    return ends, means * np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)


@pytest.fixture(params=CELLS[:2])
def rough_solution(request):
    coarse = unit_mesh(request.param, 3)
    V, a, L = forms(coarse, A=rough(coarse), f=2.0)
    problem = MultiscaleProblem(
        a,
        L,
        bcs=[dirichlet(V, affine)],
        submeshes=subdivide(coarse, 8),
        trace=Trace(1, 2),
        flux=Flux(0, 4),
        petsc_options=TIGHT,
    )
    return coarse, problem, problem.solve()


def test_each_element_is_in_equilibrium(rough_solution):
    coarse, _, solution = rough_solution
    cells = coarse.topology.index_map(2)
    per_element = 4 * coarse.geometry.dofmaps[0].shape[1]
    inflows = segment_integrals(solution.flux)[1].reshape(cells.size_local, per_element).sum(axis=1)
    assert largest(inflows + 2.0 / cells.size_global) < 1e-12
    assert largest(solution.balance()) < 1e-12
    assert solution.flow(boundary_facets(coarse)) == pytest.approx(2.0, abs=1e-10)


def test_u_matches_the_trace_weakly_but_not_pointwise(rough_solution):
    _, _, solution = rough_solution
    ends = np.concatenate(COMM.allgather(segment_integrals(solution.trace)[0]))
    trace = np.concatenate(
        COMM.allgather(solution.trace.x.array[solution.trace.function_space.dofmap.list])
    )
    x, u = solution.nodal_coordinates(), solution.nodal_values()
    size = {3: 45, 4: 81}[solution.u.function_space.dofmap.list.shape[1]]
    weak, pointwise = [], []
    for points, values in zip(x.reshape(-1, size, 3), u.reshape(-1, size), strict=True):
        for (a, b), (at_a, at_b) in zip(ends, trace, strict=True):
            steps = np.linspace(0, 1, 5)
            distances = np.linalg.norm(points[:, None] - (a + np.outer(steps, b - a)), axis=2)
            if distances.min(axis=0).max() < 1e-12:
                jump = values[distances.argmin(axis=0)] - (at_a + steps * (at_b - at_a))
                weak += [np.trapezoid(jump[:3]), np.trapezoid(jump[2:])]
                pointwise += list(jump)
    assert COMM.allreduce(len(weak)) == {45: 18 * 12, 81: 9 * 16}[size]
    assert largest(weak) < 1e-12 < 1e-4 < largest(pointwise)


def test_global_matrix_is_symmetric_positive_definite(rough_solution):
    _, problem, _ = rough_solution
    A = dense(problem.A)
    assert len(A) == problem.num_global_dofs
    assert np.abs(A - A.T).max() < 1e-13 * np.abs(A).max()
    assert scipy.linalg.eigvalsh(A)[0] > 1e-3
    assert problem.solver.getType() == "cg"
    assert problem.solver.getPC().getType() in ("gamg", "hypre")


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell", CELLS)
def test_the_finest_spaces_give_the_solution_of_dolfinx(cell, degree):
    fine = unit_mesh(cell, 4)
    labels = box_labels(fine, 2)
    distorted(fine)
    V, a, L = forms(fine, degree, rough(fine), quadrature=2 * degree + 1)
    bcs = [dirichlet(V, affine, side(fine, 0, 0))]
    solution = MultiscaleProblem(
        a,
        L,
        bcs=bcs,
        submeshes=agglomerate(fine, labels),
        trace=Trace(degree, 2),
        flux=Flux.exact(),
        petsc_options=TIGHT,
    ).solve()
    expected = plain_solve(a, L, bcs)
    assert largest(solution.to_function().x.array - expected.x.array) < 1e-9


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_subdivide_with_the_finest_spaces_gives_the_solution_of_dolfinx(cell):
    coarse, fine = unit_mesh(cell, 2), unit_mesh(cell, 6)
    V, a, L = forms(fine, A=rough(fine), quadrature=3)
    expected = plain_solve(a, L, [dirichlet(V, affine)])
    V, a, L = forms(coarse, A=rough(coarse), quadrature=3)
    solution = MultiscaleProblem(
        a,
        L,
        bcs=[dirichlet(V, affine)],
        submeshes=subdivide(coarse, 3),
        trace=Trace(1, 3),
        flux=Flux.exact(),
        petsc_options=TIGHT,
    ).solve()
    assert solution.error(expected) < 1e-10


@pytest.mark.parallel(every=3)
@pytest.mark.parametrize(
    ("cell", "n", "degree", "trace", "flux"),
    [
        ("triangle", 8, 1, Trace(1, 2), Flux(0, 4)),
        ("triangle", 2, 2, Trace(2, 1), Flux(1, 1)),
        ("triangle", 1, 1, Trace(1, 1), Flux(0, 1)),
        ("quadrilateral", 8, 1, Trace(1, 2), Flux.exact()),
        ("quadrilateral", 4, 2, Trace(2, 1), Flux(1, 2)),
        ("tetrahedron", 6, 1, Trace(1, 1), Flux(0, 2)),
        ("tetrahedron", 4, 1, Trace(1, 2), Flux.exact()),
        ("hexahedron", 8, 1, Trace(1, 2), Flux(0, 4)),
        ("hexahedron", 2, 2, Trace(2, 1), Flux.exact()),
    ],
    ids=str,
)
def test_subdivide_and_agglomerate_agree(cell, n, degree, trace, flux):
    def solve(domain, submeshes):
        V, a, L = forms(domain, degree, rough(domain), quadrature=2 * degree + 2)
        bcs = [dirichlet(V, affine, side(domain, 0, 0))]
        options = {"trace": trace, "flux": flux, "petsc_options": TIGHT}
        return MultiscaleProblem(a, L, bcs=bcs, submeshes=submeshes, **options).solve()

    coarse, fine = unit_mesh(cell, 2), unit_mesh(cell, 2 * n)
    labels = box_labels(fine, 2)
    if cell in ("triangle", "tetrahedron"):
        x = midpoints(fine) % 0.5
        labels = 8 * labels + 4 * (x[0] > x[1]) + 2 * (x[1] > x[2]) + (x[0] > x[2])
    first, second = solve(coarse, subdivide(coarse, n)), solve(fine, agglomerate(fine, labels))
    points = np.random.default_rng(0).uniform(size=(40, coarse.topology.dim))
    assert first.num_global_dofs == second.num_global_dofs
    assert first.eval(points) == pytest.approx(second.eval(points), abs=1e-9)
