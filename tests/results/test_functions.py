"""Solutions as DOLFINx functions."""

import numpy as np
import pytest
from dolfinx import fem, mesh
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


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_a_conforming_function_and_tags_after_subdivide(cell):
    coarse = unit_mesh(cell, 2)
    dim = coarse.topology.dim
    V, a, L = forms(coarse, 2, f=0.0)
    submeshes = subdivide(coarse, 3)
    problem = MultiscaleProblem(a, L, bcs=[dirichlet(V, affine)], submeshes=submeshes)
    u, other = (problem.solve(rtol=1e-10).to_function() for _ in range(2))
    fine = submeshes.fine_mesh
    assert u.function_space is other.function_space and u.function_space.mesh is fine
    assert u.function_space.dofmap.index_map.size_global == 13**dim
    assert largest(u.x.array - affine(u.function_space.tabulate_dof_coordinates().T)) < 1e-8

    left = mesh.locate_entities(coarse, dim, lambda x: x[0] < 0.51)

    def planes(domain):
        middle = mesh.locate_entities(domain, dim - 1, lambda x: np.isclose(x[0], 0.5))
        return np.union1d(middle, mesh.locate_entities(domain, dim - 1, lambda x: x[0] > 0.999))

    tags = [
        mesh.meshtags(coarse, d, chosen, np.full(len(chosen), 2**40))
        for d, chosen in ((dim, left), (dim - 1, planes(coarse)))
    ]
    cells, facets = map(submeshes.fine_tags, tags)
    assert set(cells.values) | set(facets.values) <= {2**40}
    assert np.array_equal(cells.indices, mesh.locate_entities(fine, dim, lambda x: x[0] < 0.51))
    assert np.array_equal(facets.indices, planes(fine))
    with pytest.raises(InputError, match="fine_tags takes"):
        submeshes.fine_tags(cells)
    with pytest.raises(InputError, match="fine_mesh"):
        problem.solve(rtol=0.1).to_function(V)
