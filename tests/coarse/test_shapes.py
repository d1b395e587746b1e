"""The multifrontal solves on a patch, against dense algebra."""

import numpy as np
import pytest
import scipy.linalg
from problems import Case

from mh2m_dolfinx import Trace


@pytest.mark.parametrize("case", [{"dim": 3}, {"jagged": True}], ids=str)
def test_bases_follow_the_formula(case):
    problem = Case(**case).problem(trace=Trace.adapted(modes=2))
    local = problem.solve()._state.local
    space = problem._engine.solver(problem._route).coarse.basis
    patches = problem._route.space.layout.patches
    matrices = [S for tile in local.matrices for S in tile]
    for number in range(0, len(patches), 5):
        basis = space._bases[number]
        own, free_rim, inner, outer, fixed = (
            patches.dofs_of([role], [number])[1] for role in range(5)
        )
        N = np.zeros((len(patches.keys),) * 2)
        for element in patches.elements[[number]].indices:
            dofs = patches.holds.indices[slice(*patches.holds.indptr[element : element + 2])]
            N[np.ix_(dofs, dofs)] += matrices[element]
        n = len(own)
        rim = np.concatenate([free_rim, fixed])
        off_rim = np.concatenate([own, inner, outer])
        inside = np.concatenate([own, free_rim, inner])
        green = np.linalg.inv(N[np.ix_(off_rim, off_rim)])[:n]
        E = -green @ N[np.ix_(off_rim, rim)]
        Z = np.hstack([np.eye(n), -E[:, : len(free_rim)], np.zeros((n, len(inner)))])
        response = np.linalg.solve(N[np.ix_(inside, inside)], Z.T)
        assert basis.response[: len(inside)] == pytest.approx(
            response, abs=1e-9 * abs(response).max()
        )

        H = green[:, :n] - Z @ response
        squares, V = scipy.linalg.eigh(H, N[np.ix_(own, own)], type=2)
        if n > 2 and squares[-2] > max(1e-6, 1.1 * squares[-3]):
            assert scipy.linalg.subspace_angles(V[:, -2:], basis.modes).max() < 1e-4
        # The steps differ from E only by modes.
        steps = np.hstack([basis.steps, basis.response[len(inside) :].T])
        rest = steps - E - basis.modes @ np.linalg.lstsq(basis.modes, steps - E)[0]
        assert abs(rest).max() < 1e-9
