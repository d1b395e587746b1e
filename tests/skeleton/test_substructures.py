"""Unlike elements, which an iteration cuts and whose walls it eliminates."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import CELLS, COMM, dirichlet, forms, largest, midpoints, plain_solve, side, unit_mesh
from periodic_reference import Periodic
from problems import boxes
from solids import clamp, elastic_forms, energy_error, grains

from mh2m_dolfinx import (
    InputError,
    LinearProblem,
    MultiscaleProblem,
    PeriodicBC,
    agglomerate,
    graph_labels,
)
from mh2m_dolfinx.baselines import FineProblem
from mh2m_dolfinx.skeleton import substructures
from mh2m_dolfinx.submeshes.agglomerated import labels

pytestmark = pytest.mark.parallel


@pytest.fixture(autouse=True)
def small_substructures(monkeypatch):
    monkeypatch.setattr(substructures, "_NODES", {2: 40, 3: 60})


def porous(cell):
    """Without some separate boxes, which are placed irregularly."""
    n = 24 if cell in CELLS[:2] else 12
    whole = unit_mesh(cell, n)
    dim = whole.topology.dim
    places = (n * midpoints(whole)[:dim]).astype(int)
    is_drawn = np.random.default_rng(0).random((n // 3,) * dim) < 0.6
    is_hole = (places % 3 == 1).all(axis=0) & is_drawn[tuple(places // 3)]
    return mesh.create_submesh(whole, dim, np.flatnonzero(~is_hole).astype(np.int32))[0]


def posed(domain, kind):
    A = grains(domain, 1e5)
    if kind == "solid":
        V, a, L = elastic_forms(domain, E=A)
        return a, L, [clamp(V)]
    V, a, L = forms(domain, 2 if kind == "quadratic" else 1, A)
    return a, L, [dirichlet(V, lambda x: x[1], side(domain, 0, 0.0))]


def few_elements(domain):
    return agglomerate(
        domain,
        graph_labels(domain, domain.topology.index_map(domain.topology.dim).size_global // 4),
    )


@pytest.mark.parallel(every=2)
@pytest.mark.parametrize("kind", ["linear", "quadratic", "solid"])
@pytest.mark.parametrize("cell", CELLS)
def test_the_bound_holds_on_cut_elements(cell, kind):
    domain = porous(cell)
    a, L, bcs = posed(domain, kind)
    exact = plain_solve(a, L, bcs)
    problem = MultiscaleProblem(a, L, bcs=bcs, submeshes=few_elements(domain))
    for rtol in (0.1, 1e-6):
        solution = problem.solve(rtol=rtol)
        assert energy_error(a, solution.to_function(), exact) <= solution.error_bound <= rtol
    skeleton = solution._state.skeleton
    assert COMM.allreduce(len(skeleton.substructures.names) - len(skeleton.elements)) > 4
    assert not all(COMM.allgather(all(c.has_whole_boundary for c in skeleton.couplings)))


@pytest.mark.parametrize("penalty", [None, 40.0, 0.2])
def test_robin_and_nitsche_terms_on_cut_elements(penalty):
    domain = porous("triangle")
    _, a, L = forms(domain)
    (v, u), n = a.arguments(), ufl.FacetNormal(domain)
    a += fem.Constant(domain, 24 * (penalty or 1e6)) * u * v * ufl.ds
    if penalty:
        a -= ufl.dot(u * ufl.grad(v) + v * ufl.grad(u), n) * ufl.ds
    problem = LinearProblem(a, L, submeshes=few_elements(domain), rtol=1e-6)
    if penalty == 0.2:
        with pytest.raises(InputError, match=r"not positive|singular"):
            problem.solve()
    else:
        assert energy_error(a, problem.solve(), plain_solve(a, L, [])) <= 1e-6


def test_like_elements_are_cut_if_they_are_large(monkeypatch):
    monkeypatch.setattr(substructures, "_MOST_NODES_IF_ALIKE", {2: 100})
    domain = unit_mesh("triangle", 60)
    a, L, bcs = posed(domain, "linear")
    problem = LinearProblem(a, L, bcs=bcs, submeshes=boxes(domain, 5), rtol=1e-6)
    assert energy_error(a, problem.solve(), plain_solve(a, L, bcs)) <= 1e-6
    assert all(c.parts is not None for c in problem.solution._state.skeleton.couplings)


@pytest.mark.parametrize("kind", ["linear", "solid"])
def test_results_are_those_of_the_whole_skeleton(kind):
    domain = porous("triangle")
    a, L, bcs = posed(domain, kind)
    v = a.arguments()[0]
    L += (v[0] if kind == "solid" else v) * ufl.ds
    shared = {"bcs": bcs, "submeshes": few_elements(domain)}
    lean = MultiscaleProblem(a, L, **shared).solve(rtol=1e-8)
    whole = FineProblem(a, L, **shared).solve()
    for facets in (side(domain, 0, 0.0), side(domain, 0, 1.0), side(domain, 1, 0.0)):
        found, exact = (
            s.reaction(facets) if kind == "solid" else s.flow(facets) for s in (lean, whole)
        )
        assert found == pytest.approx(exact, abs=1e-4)
    for name in ("trace", "flux"):
        found, exact = (np.sort(getattr(s, name).x.array) for s in (lean, whole))
        assert largest(found - exact) < 1e-4 * largest(exact)
    rough = MultiscaleProblem(a, L, **shared).solve(rtol=0.3)
    assert largest(rough.balance()) < 1e-7


def test_cuts_with_periodic_sides():
    domain = porous("quadrilateral")
    A = grains(domain, 1e3)
    _, a, _ = forms(domain, 1, A)
    L = -A * a.arguments()[0].dx(0) * ufl.dx
    reference = Periodic(a, np.eye(2))
    found = LinearProblem(a, L, bcs=[PeriodicBC()], submeshes=few_elements(domain)).solve()
    assert reference.distance(found, reference.solve(reference.load(L))) < 1e-8


def test_a_local_change_in_a_cut_element():
    domain = porous("triangle")
    a, L, bcs = posed(domain, "linear")
    problem = LinearProblem(a, L, bcs=bcs, submeshes=agglomerate(domain, graph_labels(domain, 130)))
    problem.solve()
    (A,) = a.coefficients()
    A.x.array[np.linalg.norm(A.function_space.tabulate_dof_coordinates(), axis=1) < 0.1] *= 30
    assert energy_error(a, problem.solve(), plain_solve(a, L, bcs)) < 1e-8


def test_boxes_with_holes_are_joined_and_whole_ones_are_not(monkeypatch):
    monkeypatch.setattr(labels, "_NODES_IN_A_PLANE_BOX", 16)
    whole = unit_mesh("quadrilateral", 64)
    x, y = (64 * midpoints(whole)[:2]).astype(int)
    kept = np.flatnonzero((x < 32) | (x % 4 != 1) | (y % 4 != 1)).astype(np.int32)
    domain = mesh.create_submesh(whole, 2, kept)[0]
    found = labels.default_labels(fem.functionspace(domain, ("Lagrange", 1)))
    is_left = midpoints(domain)[0] < 0.5
    left, right = (
        len(np.unique(np.concatenate(COMM.allgather(found[on])))) for on in (is_left, ~is_left)
    )
    assert left == 8 * 16
    assert right <= left // 3
