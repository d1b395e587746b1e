"""What is redone when the data change, and what is not."""

from collections import Counter

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    COMM,
    TIGHT,
    boundary_facets,
    dirichlet,
    forms,
    largest,
    side,
    unit_mesh,
)
from problems import interpolated

from mh2m_dolfinx import (
    FineBC,
    FineField,
    Flux,
    MultiscaleProblem,
    Trace,
    subdivide,
)
from mh2m_dolfinx.coarse.adapted.shapes import ShapeFinder
from mh2m_dolfinx.condensation.explicit import ExplicitFactors
from mh2m_dolfinx.condensation.factors import Factors
from mh2m_dolfinx.forms.local_form import FormSnapshot
from mh2m_dolfinx.global_system.trace_system import TraceSystem
from mh2m_dolfinx.support.native.bindings import library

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


@pytest.fixture
def work(monkeypatch, factorisations):
    """Gives the elements and patches that all ranks have worked on since it was last asked."""
    counts = Counter()

    def counted(owner, method, name, amount):
        original = getattr(owner, method)

        def counting(self, *arguments):
            counts[name] += amount(self, *arguments)
            return original(self, *arguments)

        monkeypatch.setattr(owner, method, counting)

    counted(Factors, "eliminate", "loads", lambda self, loads: len(loads) * len(self.tile.batch))
    for method in ("substitute", "substitute_at"):
        counted(ExplicitFactors, method, "values", lambda self, *_: len(self.tile.batch))
    counted(ShapeFinder, "bases", "patches", lambda _, numbers: len(numbers))

    def since():
        counts["factors"] = sum(factorisations)
        total = COMM.allreduce(counts + Counter())
        counts.clear()
        factorisations.clear()
        return total

    return since


def test_the_work_follows_what_has_changed(work):
    """Of 256 elements. Their factors go in packs."""
    pack = library().lanes
    coarse = unit_mesh("quadrilateral", 16)
    submeshes = subdivide(coarse, 4)
    rock, source = np.ones((2, 16, 16))
    k, f = FineField(submeshes, rock), FineField(submeshes, source)
    V, a, L = forms(coarse, A=k, f=f)
    inflow = fem.Constant(coarse, 0.0)
    corner = boundary_facets(coarse, lambda x: (x[0] > 0.99) & (x[1] < 0.07))
    ds = ufl.ds(subdomain_data=mesh.meshtags(coarse, 1, corner, np.full_like(corner, 7)))
    L += inflow * a.arguments()[0] * ds(7)
    outlet = side(coarse, 0, 0)
    bcs = [dirichlet(V, facets=outlet)]
    problem = MultiscaleProblem(a, L, bcs=bcs, submeshes=submeshes, trace=Trace.adapted())
    problem.solve()
    assert work()["factors"] == 256

    k.assign(rock)
    solution = problem.solve()
    assert not work()
    solution.eval([[0.3, 0.3]])
    assert work()["values"] <= pack
    assert solution.flow(outlet) == pytest.approx(1)
    assert work()["values"] <= 16 * pack

    rock[5, 9] = 100
    k.assign(rock)
    problem.solve()
    found = work()
    assert (found["patches"], found["factors"] <= pack, found["loads"] <= pack) == (12, True, True)

    source[2, 2] = 257
    for change in (lambda: f.assign(source), lambda: setattr(inflow, "value", 16.0)):
        change()
        problem.solve()
        assert (found := work()).keys() == {"loads"} and found["loads"] <= pack
    solution = problem.solve(point_sources=[((0.7, 0.2), 1.0)])
    assert (found := work()).keys() == {"loads"} and found["loads"] <= pack
    assert solution.flow(outlet) == pytest.approx(4)

    problem.solve(rtol=0.1)
    work()
    rock[11, 3] = 0.01
    k.assign(rock)
    problem.solve(rtol=0.1)
    assert work()["factors"] <= pack


def test_a_huge_source_leaves_no_trace_in_the_next_solve():
    coarse = unit_mesh("triangle", 6)
    V, a, L = forms(coarse)
    options = {"bcs": [dirichlet(V)], "submeshes": subdivide(coarse, 4), "trace": Trace.adapted()}
    problem = MultiscaleProblem(a, L, **options)
    problem.solve(point_sources=[((0.4, 0.45), 1e15)])
    expected = MultiscaleProblem(a, L, **options).solve().nodal_values()
    assert largest(problem.solve().nodal_values() - expected) < 1e-14


@pytest.mark.parametrize(
    ("owner", "method"),
    [
        (FormSnapshot, "differences"),
        (Factors, "factor_errors"),
        (Factors, "eliminate"),
        (TraceSystem, "_add"),
    ],
)
def test_an_interrupted_solve_hides_no_change(owner, method, monkeypatch):
    coarse = unit_mesh("quadrilateral", 4)
    submeshes = subdivide(coarse, 4)
    rock = np.ones((4, 4))
    V, a, L = forms(coarse, A=(k := FineField(submeshes, rock)))
    options = {"bcs": [dirichlet(V)], "submeshes": submeshes, "trace": Trace(1, 2)}
    problem = MultiscaleProblem(a, L, **options)
    problem.solve()
    rock[1, 2] = 10
    k.assign(rock)
    original = getattr(owner, method)

    def interrupted(self, *arguments):
        if owner is TraceSystem:
            self.A.setValues(self._dofs[:1], self._dofs[:1], [1.0][: len(self._dofs)], True)
        else:
            original(self, *arguments)
        raise ArithmeticError

    with monkeypatch.context() as patched:
        patched.setattr(owner, method, interrupted)
        with pytest.raises((ArithmeticError, RuntimeError)):
            problem.solve()
    expected = MultiscaleProblem(a, L, **options).solve().nodal_values()
    assert largest(problem.solve().nodal_values() - expected) < 1e-14


def test_boundary_values_are_exact_after_a_local_change():
    coarse = unit_mesh("triangle", 6)
    _, a, L = forms(coarse)
    g = interpolated(coarse, ("Lagrange", 1), lambda x: np.sin(5 * x[0]) - 0.3)
    bcs = [FineBC(g, facets=boundary_facets(coarse))]
    problem = MultiscaleProblem(a, L, bcs=bcs, submeshes=subdivide(coarse, 4), trace=Trace(1, 2))
    at_corner = np.abs(g.function_space.tabulate_dof_coordinates()).sum(axis=1) == 0
    for value in np.linspace(-0.3, 0.9, 8):
        g.x.array[at_corner] = value
        assert problem.solve().estimate().relative < 1
