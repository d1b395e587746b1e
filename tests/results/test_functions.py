"""Solutions as DOLFINx functions."""

import numpy as np
import pytest
from dolfinx import fem
from helpers import affine, dirichlet, forms, largest, unit_mesh
from problems import boxes

from mh2m_dolfinx import (
    FineField,
    InputError,
    MultiscaleProblem,
    Trace,
    subdivide,
)

pytestmark = pytest.mark.parallel


def test_to_function_fills_a_function():
    V, a, L = forms(fine := unit_mesh("triangle", 4), f=0.0)
    solution = MultiscaleProblem(a, L, bcs=[dirichlet(V, affine)], submeshes=boxes(fine)).solve()
    for element in (("Lagrange", 2), ("DG", 0)):
        target = fem.Function(W := fem.functionspace(fine, element), name="mine")
        assert solution.to_function(target) is target
        assert target.name == "mine"
        assert largest(target.x.array - affine(W.tabulate_dof_coordinates().T)) < 1e-10
    vector = fem.functionspace(fine, ("Lagrange", 1, (2,)))
    for target in ("V", vector, vector.sub(0), fem.Function(V, dtype=np.complex128)):
        with pytest.raises(InputError, match="to_function"):
            solution.to_function(target)


def test_solutions_share_their_meshes_and_keep_their_values():
    coarse = unit_mesh("triangle", 2)
    submeshes = subdivide(coarse, 4)
    V, a, L = forms(coarse, f=(f := FineField(submeshes, 1.0)))
    problem = MultiscaleProblem(a, L, bcs=[dirichlet(V)], submeshes=submeshes, trace=Trace())
    first = problem.solve()
    f.assign(3.0)
    second = problem.solve()
    for name in ("u", "velocity", "trace", "flux"):
        old, new = getattr(first, name), getattr(second, name)
        assert new.function_space is old.function_space
        assert largest(new.x.array - 3 * old.x.array) < 1e-8 < largest(old.x.array)
