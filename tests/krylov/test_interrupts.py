"""What Python code raises inside PETSc's solvers comes out as it is."""

import pytest
from helpers import dirichlet, forms, largest, plain_solve, unit_mesh
from problems import boxes

from mh2m_dolfinx import MultiscaleProblem, Trace
from mh2m_dolfinx.krylov.two_level import TwoLevelPreconditioner

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("kind", [KeyboardInterrupt, SystemExit, MemoryError, TimeoutError])
def test_an_interrupt_stays_what_it_is(kind, monkeypatch):
    def interrupt(*_):
        raise kind

    domain = unit_mesh("triangle", 16)
    V, a, L = forms(domain)
    bcs = [dirichlet(V)]
    problem = MultiscaleProblem(a, L, bcs=bcs, submeshes=boxes(domain), trace=Trace())
    with monkeypatch.context() as patch, pytest.raises(kind):
        patch.setattr(TwoLevelPreconditioner, "complete", interrupt)
        problem.solve(rtol=1e-9)
    found = problem.solve(rtol=1e-9).to_function()
    assert largest(found.x.array - plain_solve(a, L, bcs).x.array) < 1e-9

    problem.solver.setMonitor(interrupt)
    with pytest.raises(kind):
        problem.solve()
