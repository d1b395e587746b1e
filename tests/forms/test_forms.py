"""Coefficients, measures and options, against plain DOLFINx on the fine cells."""

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    CELLS,
    affine,
    dirichlet,
    forms,
    full_tensor,
    largest,
    midpoints,
    plain_solve,
    rough,
    side,
    unit_mesh,
)
from problems import FINEST, boxes, interpolated

from mh2m_dolfinx import (
    FineField,
    InputError,
    MultiscaleProblem,
    agglomerate,
    box_labels,
    subdivide,
)

pytestmark = pytest.mark.parallel


def laplace(V):
    return ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx


BAD_FORMS = {
    "not symmetric": lambda V, u, v: laplace(V) + u.dx(0) * v * ufl.dx,
    "tensor-valued": lambda V, u, v: laplace(fem.functionspace(V.mesh, ("Lagrange", 1, (2, 2)))),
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


def every_kind_of_term(domain):
    """Its data lie in the coarse spaces, so they are the same on a coarse and a fine mesh."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x = midpoints(domain)
    cells = mesh.meshtags(
        domain, 2, np.arange(x.shape[1], dtype=np.int32), 1 + (x[0] > 0.5).astype(np.int32)
    )
    facets = np.concatenate([side(domain, 0, 1), top := side(domain, 1, 1)])
    order = np.argsort(facets)
    tags = mesh.meshtags(domain, 1, facets[order], 1 + np.isin(facets[order], top).astype(np.int32))
    dx, ds = ufl.dx(subdomain_data=cells), ufl.ds(subdomain_data=tags)
    k = interpolated(domain, ("Lagrange", 2), lambda x: 1 + 5 * x[0] * x[1])
    T = interpolated(
        domain, ("DG", 0, (2, 2)), lambda x: np.outer(full_tensor(2), 1 + 9 * (x[1] > 0.5))
    )
    a = ufl.inner(k * ufl.grad(u), ufl.grad(v)) * dx(1) + ufl.inner(
        T * ufl.grad(u), ufl.grad(v)
    ) * dx(2)
    a += fem.Constant(domain, 3.0) * u * v * dx(2) + k * u * v * ds(2)
    L = k * v * dx + 2 * v * ds(1) + k * v * ds
    return a, L, [dirichlet(V, affine, side(domain, 0, 0))], tags


@pytest.mark.parametrize("cause", BAD_FORMS)
def test_forms_are_refused_by_name(cause):
    coarse = unit_mesh("triangle", 2)
    V, _, L = forms(coarse)
    a = BAD_FORMS[cause](V, ufl.TrialFunction(V), ufl.TestFunction(V))
    with pytest.raises(InputError, match=cause):
        MultiscaleProblem(a, L, bcs=[dirichlet(V)], submeshes=subdivide(coarse, 2)).solve()


@pytest.mark.parametrize("cell", CELLS[:2])
def test_functions_tensors_tags_reaction_and_robin_terms(cell):
    coarse, fine = unit_mesh(cell, 2), unit_mesh(cell, 8)
    a, L, bcs, _ = every_kind_of_term(fine)
    expected = plain_solve(a, L, bcs)
    submeshes = agglomerate(fine, box_labels(fine, 2))
    solution = MultiscaleProblem(a, L, bcs=bcs, submeshes=submeshes, **FINEST).solve()
    assert largest(solution.to_function().x.array - expected.x.array) < 1e-10

    a, L, bcs, tags = every_kind_of_term(coarse)
    solution = MultiscaleProblem(a, L, bcs=bcs, submeshes=subdivide(coarse, 4), **FINEST).solve()
    assert solution.error(expected) < 1e-10
    assert solution.flow(tags, 1) == pytest.approx(-2 - 3.5)
    assert largest(solution.balance()) < 1e-10


def test_array_on_a_grid_and_callable_are_fine_scale_data():
    grid = np.random.default_rng(0).lognormal(size=(8, 4))

    def pick(x):
        return grid[(8 * x[0]).astype(int), (4 * x[1]).astype(int)]

    coarse, fine = unit_mesh("quadrilateral", 2), unit_mesh("quadrilateral", 8)
    V, a, L = forms(fine, A=interpolated(fine, ("DG", 0), pick))
    expected = plain_solve(a, L, [dirichlet(V)])
    submeshes = subdivide(coarse, 4)
    tensors = grid[..., None, None] * np.eye(2)
    for A in (
        FineField(submeshes, grid),
        FineField(submeshes, pick, degree=0),
        FineField(submeshes, tensors),
    ):
        V, a, L = forms(coarse, A=A)
        solution = MultiscaleProblem(
            a, L, bcs=[dirichlet(V)], submeshes=submeshes, **FINEST
        ).solve()
        assert solution.error(expected, "L2") < 1e-10


def test_coefficients_from_parts_of_spaces_and_symmetric_tensors():
    fine = unit_mesh("triangle", 4)
    P1, P0 = (basix.ufl.element(name, "triangle", k) for name, k in (("P", 1), ("DG", 0)))
    mixed = fem.Function(fem.functionspace(fine, basix.ufl.mixed_element([P0, P1])))
    vector = fem.Function(fem.functionspace(fine, ("P", 1, (2,))))
    symmetric = basix.ufl.element("DG", "triangle", 0, shape=(2, 2), symmetry=True)
    tensor = fem.Function(fem.functionspace(fine, symmetric))
    for function in (mixed, vector):
        function.x.array[:] = 1 + np.random.default_rng(0).random(len(function.x.array))
        function.x.scatter_forward()
    tensor.x.array.reshape(-1, 3)[:] = [3, 1, 2]
    A = tensor * mixed.sub(1) * ufl.split(mixed)[0] * vector.sub(1)
    V, a, L = forms(fine, A=A)
    solution = MultiscaleProblem(a, L, bcs=[dirichlet(V)], submeshes=boxes(fine)).solve(rtol=1e-9)
    expected = plain_solve(a, L, [dirichlet(V)])
    assert largest(solution.to_function().x.array - expected.x.array) < 1e-10


def test_splitting_a_keeps_the_quadrature_of_dolfinx():
    fine = unit_mesh("triangle", 4)
    _, a, L = forms(fine, A=ufl.exp(9 * ufl.SpatialCoordinate(fine)[0]))
    v, u = a.arguments()
    a += rough(fine) * u * v * ufl.dx
    solution = MultiscaleProblem(a, L, submeshes=boxes(fine)).solve(rtol=1e-9)
    assert largest(solution.to_function().x.array - plain_solve(a, L, []).x.array) < 1e-10


def test_measures_and_options_that_would_be_misread():
    fine = unit_mesh("triangle", 4)
    V, a, L = forms(fine)
    v = a.arguments()[0]
    other = mesh.meshtags(unit_mesh("triangle", 4), 2, np.zeros(0, np.int32), np.zeros(0, np.int32))
    cells = np.arange(fine.topology.index_map(2).size_local)
    one_sided = [(1, np.column_stack([cells, 0 * cells]).ravel())]
    cases = [
        ("tags of the forms' mesh", v * ufl.dx(1, subdomain_data=other), {}),
        ("facets inside the mesh", v * ufl.ds(1, subdomain_data=one_sided), {}),
        ("option part", L, {"form_compiler_options": {"part": "diagonal"}}),
    ]
    for cause, source, options in cases:
        with pytest.raises(InputError, match=cause):
            MultiscaleProblem(a, source, bcs=[dirichlet(V)], submeshes=boxes(fine), **options)
