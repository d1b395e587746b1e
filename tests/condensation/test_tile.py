"""Assembly and factorisation on the elements."""

import numpy as np
import pytest
import scipy.linalg
from dolfinx import fem
from helpers import (
    COMM,
    boundary_facets,
    dirichlet,
    forms,
    rough,
    unit_mesh,
)
from problems import poisson

from mh2m_dolfinx import (
    FineField,
    InputError,
    MultiscaleProblem,
    subdivide,
)
from mh2m_dolfinx.baselines import FineProblem
from mh2m_dolfinx.support.system import memory

pytestmark = pytest.mark.parallel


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


def test_local_problems_that_cannot_fit_in_memory(monkeypatch):
    problem = poisson(n=32)
    monkeypatch.setattr(memory, "available_memory", lambda: 1e5)
    with pytest.raises(InputError, match=r"needs about .* smaller coarse elements"):
        problem.solve()


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_local_stage_equals_dolfinx_assembly_on_the_submesh(cell):
    coarse = unit_mesh(cell, 1)
    _, a, L = forms(coarse, 2, rough(coarse), quadrature=5)
    submeshes = subdivide(coarse, 2)
    state = FineProblem(a, 0 * L, submeshes=submeshes).solve()._state
    # DOLFINx compiles on each rank's own communicator here, so the ranks take turns.
    for turn in range(COMM.size):
        for submesh, S in (
            zip(submeshes, *state.local.matrices, strict=True) if turn == COMM.rank else ()
        ):
            V, a, _ = forms(submesh, 2, rough(submesh), quadrature=5)
            K = fem.assemble_matrix(fem.form(a)).to_dense()
            outer = fem.locate_dofs_topological(
                V, submesh.topology.dim - 1, boundary_facets(submesh)
            )
            expected = np.linalg.inv(np.linalg.inv(K + 1)[np.ix_(outer, outer)])
            assert scipy.linalg.eigvalsh(S + 1)[1:-1] == pytest.approx(
                scipy.linalg.eigvalsh(
                    expected - np.outer(*2 * [expected.sum(0)]) / expected.sum() + 1
                )[1:-1]
            )
        COMM.barrier()
