"""Each kind of script gives the same with both imports, by the solver that we expect."""

import numpy as np
import pytest
from dolfinx.fem import petsc
from helpers import dense, largest
from plain_scripts import SCRIPTS

from mh2m_dolfinx import LinearProblem, Solution

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]


def values(u):
    """With the ghosts."""
    return np.concatenate([part.x.array for part in (u if isinstance(u, list) else [u])])


def entries(A):
    return dense(A.convert("aij", type(A)()) if A.getType() == "nest" else A)


@pytest.mark.parametrize("name", SCRIPTS)
def test_both_imports_agree(name):
    script, reason = SCRIPTS[name]
    plain, ours = script(petsc.LinearProblem), script(LinearProblem)
    if reason is not None:
        assert ours.solution is None
        assert reason in ours.fallback_reason
        assert ours.fallback_reason.endswith(".")
    else:
        assert ours.fallback_reason is None
        assert isinstance(ours.solution, Solution) != ("by_hand" in name)

    assert largest(values(ours.u) - values(plain.u)) < 1e-8 * largest(values(plain.u))
    assert largest(entries(ours.A) - entries(plain.A)) < 1e-13 * largest(entries(plain.A))
    assert largest(ours.b.array - plain.b.array) < 1e-8 * largest(plain.b.array)
    assert largest(ours.x.array - plain.x.array) <= 1e-8 * largest(plain.x.array)
    assert (ours.P_mat is None) == (ours.preconditioner is None) == (plain.P_mat is None)
    assert isinstance(ours.bcs, list)
