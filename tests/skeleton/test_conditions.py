"""On a coarse mesh, Dirichlet conditions hold where the user wrote them, or there is a warning."""

import numpy as np
import pytest
from dolfinx import fem
from helpers import CELLS, boundary_facets, dirichlet, forms, plain_solve, side, unit_mesh

from mh2m_dolfinx import (
    FineBC,
    InputError,
    MultiscaleProblem,
    Trace,
    agglomerate,
    box_labels,
    remesh,
    subdivide,
)

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]


def constant(value):
    return lambda x: np.full(x.shape[1], value)


def outer_thirds(domain):
    """The bottom without its middle third, whose dofs at degree 1 are those of the whole bottom."""
    left = boundary_facets(domain, lambda x: (x[1] < 1e-9) & (x[0] < 0.34))
    right = boundary_facets(domain, lambda x: (x[1] < 1e-9) & (x[0] > 0.66))
    return np.concatenate([left, right])


@pytest.mark.parametrize("named", [False, True], ids=["dofs", "facets"])
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_two_values_meet_at_a_corner(cell, named):
    def conditions(V, named):
        pairs = [(0.0, side(V.mesh, 0, 0)), (1.0, side(V.mesh, 1, 1))]
        if named:
            return [FineBC(value, facets=facets) for value, facets in pairs]
        return [dirichlet(V, constant(value), facets) for value, facets in pairs]

    V, a, L = forms(unit_mesh(cell, 8))
    expected = plain_solve(a, L, conditions(V, False))
    V, a, L = forms(coarse := unit_mesh(cell, 2))
    problem = MultiscaleProblem(a, L, bcs=conditions(V, named), submeshes=subdivide(coarse, 4))
    assert problem.solve(rtol=1e-8).error(expected) < 1e-7


def test_each_value_holds_up_to_the_corner_on_remeshed_cells():
    _, a, L = forms(coarse := unit_mesh("triangle", 2))
    bcs = [FineBC(0, facets=side(coarse, 0, 0)), FineBC(1, facets=side(coarse, 1, 1))]
    problem = MultiscaleProblem(a, L, bcs=bcs, submeshes=remesh(coarse, 0.02), trace=Trace(1, 4))
    assert problem.solve().eval([[0, 0.7], [0.3, 1]]) == pytest.approx([0, 1], abs=0.02)


@pytest.mark.parametrize("cell", CELLS)
def test_named_facets_leave_a_gap_free(cell):
    V, a, L = forms(fine := unit_mesh(cell, 9))
    expected = plain_solve(a, L, [dirichlet(V, facets=outer_thirds(fine))])
    bcs = [FineBC(0.0, facets=outer_thirds(fine))]
    problem = MultiscaleProblem(a, L, bcs=bcs, submeshes=agglomerate(fine, box_labels(fine, 3)))
    assert problem.solve(rtol=1e-8).error(expected) < 1e-7

    V, a, L = forms(coarse := unit_mesh(cell, 3))
    bcs = [FineBC(0.0, facets=outer_thirds(coarse))]
    problem = MultiscaleProblem(a, L, bcs=bcs, submeshes=subdivide(coarse, 3))
    assert problem.solve(rtol=1e-8).error(expected) < 1e-7
    with pytest.warns(UserWarning, match=r"is fixed, though.*FineBC\(value, facets=facets\)"):
        MultiscaleProblem(
            a, L, bcs=[dirichlet(V, facets=outer_thirds(coarse))], submeshes=subdivide(coarse, 3)
        )


def test_dofs_of_degree_two_tell_the_facets():
    V, a, L = forms(coarse := unit_mesh("triangle", 3), 2)
    bcs = [dirichlet(V, facets=outer_thirds(coarse))]
    solution = MultiscaleProblem(a, L, bcs=bcs, submeshes=subdivide(coarse, 4)).solve(rtol=1e-4)
    assert solution.eval([[0.5, 0]]) > 0.1


def test_a_free_facet_between_two_conditions_is_pointed_out():
    V, a, L = forms(coarse := unit_mesh("quadrilateral", 1))
    bcs = [dirichlet(V, facets=side(coarse, 0, end)) for end in (0, 1)]
    with pytest.warns(UserWarning, match=r"at \(0.5, [01]\) is left free"):
        problem = MultiscaleProblem(a, L, bcs=bcs, submeshes=subdivide(coarse, 4))
    assert problem.solve(rtol=1e-6).eval([[0.5, 0]]) == pytest.approx(1 / 8)


def test_a_value_at_a_single_dof_is_not_lost():
    V, a, L = forms(coarse := unit_mesh("quadrilateral", 2))
    middle = fem.locate_dofs_geometrical(V, lambda x: np.hypot(x[0], x[1] - 0.5) < 1e-9)
    bcs = [FineBC(constant(2.0), facets=side(coarse, 0, 0)), fem.dirichletbc(3.0, middle, V)]
    with pytest.warns(UserWarning, match="several conditions"):
        problem = MultiscaleProblem(a, L, bcs=bcs, submeshes=subdivide(coarse, 4))
    values = problem.solve(rtol=0.01).eval([[0, 0], [0, 0.25], [0, 0.5]])
    assert values == pytest.approx([2, 2.5, 3])


def test_constants_and_functions_on_named_facets_are_read_in_each_solve():
    V, a, L = forms(coarse := unit_mesh("quadrilateral", 2), f=0.0)
    c, g = fem.Constant(coarse, 0.0), fem.Function(V)
    bcs = [FineBC(c, facets=side(coarse, 0, 0)), FineBC(g, facets=side(coarse, 0, 1))]
    problem = MultiscaleProblem(a, L, bcs=bcs, submeshes=subdivide(coarse, 4))
    c.value, g.x.array[:] = 2.0, 6.0
    assert problem.solve().eval([[0.25, 0.3]]) == pytest.approx(3)


def test_bad_conditions():
    _, a, L = forms(coarse := unit_mesh("quadrilateral", 2))
    left = side(coarse, 0, 0)
    facets = coarse.topology.index_map(1)
    W = fem.functionspace(coarse, ("Lagrange", 1, (2,)))
    part = fem.dirichletbc(0.0, fem.locate_dofs_topological(W.sub(1), 1, left), W.sub(1))
    cases = [
        ("either dofs or facets", lambda: FineBC(0.0)),
        ("Python function", lambda: FineBC(0.0, [0])),
        ("array of facets", lambda: FineBC(0.0, facets=[0.5])),
        ("facets of the forms' mesh", lambda: FineBC(0.0, facets=[99])),
        ("inside the coarse mesh", lambda: FineBC(0.0, facets=np.arange(facets.size_local))),
        ("must be a scalar", lambda: FineBC(fem.Constant(coarse, [1.0, 2.0]), facets=left)),
        ("another function space", lambda: FineBC(fem.Function(W), facets=left)),
        ("another function space", lambda: part),
    ]
    for cause, condition in cases:
        with pytest.raises(InputError, match=cause):
            MultiscaleProblem(a, L, bcs=[condition()], submeshes=subdivide(coarse, 2))
    with pytest.warns(UserWarning, match=r"bcs\[0\] has no dofs") as said:
        MultiscaleProblem(a, L, bcs=[FineBC(0.0, facets=[])], submeshes=subdivide(coarse, 2))
    assert said[0].filename == __file__
