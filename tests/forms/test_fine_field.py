"""Arrays and functions that the fine cells cannot take as they are."""

import numpy as np
import pytest
from dolfinx import mesh
from helpers import COMM, forms, side, unit_mesh

from mh2m_dolfinx import FineBC, FineField, InputError, MultiscaleProblem, subdivide

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::UserWarning")]

X, Y = (np.indices((100, 100)) + 0.5) / 100


def flow(submeshes, values=1.0, inlet=1.0):
    coarse = submeshes.mesh
    _, a, L = forms(coarse, A=FineField(submeshes, values, degree=0), f=0.0)
    outlet = side(coarse, 0, 1)
    bcs = [FineBC(inlet, facets=side(coarse, 0, 0)), FineBC(0.0, facets=outlet)]
    return MultiscaleProblem(a, L, bcs=bcs, submeshes=submeshes).solve(rtol=1e-6).flow(outlet)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "hexahedron"])
@pytest.mark.parametrize("value", [1e-6, 0.0, 1e3])
def test_a_lost_layer_gets_one_warning(cell, value):
    submeshes = subdivide(unit_mesh(cell, 1), 16)  # Other ranks are empty.
    grid = np.ones((100, 100, 1) if cell == "hexahedron" else (100, 100))
    grid[50] = value
    with pytest.warns(UserWarning, match=r"Entry \[50, 0.*no larger than 0.01 x 0.01") as said:
        field = FineField(submeshes, grid)
    assert said[0].filename == __file__
    field.assign(grid)


def test_a_resolved_seal_gives_the_harmonic_mean():
    grid = np.ones((20, 20))
    grid[11] = 1e-3
    found = flow(subdivide(unit_mesh("quadrilateral", 2), 10), grid)
    assert found == pytest.approx(1 / np.mean(1 / grid), rel=1e-5)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_smooth_arrays_and_plain_interfaces_get_no_warning(cell):
    submeshes = subdivide(unit_mesh(cell, 4), 8)
    bump = np.exp(-50 * ((X - 0.5) ** 2 + (Y - 0.5) ** 2))
    disc = np.where(bump > 0.1, 1e6, 1.0)
    for grid in (X, X * Y, np.sin(9 * X), 1 + np.sin(9 * X), np.exp(10 * Y), bump, disc, X > Y):
        FineField(submeshes, grid)
        FineField(submeshes, grid[::2, ::2])


def test_entries_in_a_hole_do_not_count():
    whole = unit_mesh("quadrilateral", 4)
    kept = mesh.locate_entities(whole, 2, lambda x: (x[0] < 0.51) | (x[1] < 0.51))
    submeshes = subdivide(mesh.create_submesh(whole, 2, kept)[0], 4)
    hole = (X > 0.5) & (Y > 0.5)
    for grid in (np.where(hole, -9999, 1.0), np.ma.masked_array(1 + X, hole)):
        FineField(submeshes, grid)


def test_masked_values_are_refused():
    submeshes = subdivide(unit_mesh("quadrilateral", 2), 4)
    grid = np.ma.masked_equal([[2.0, 7.0], [2.0, 2.0]], 7)

    def masked(x):
        return np.ma.masked_where(x[1] > 0.7, 1 + x[0])

    for values in (grid, list(grid), np.ma.masked, masked, lambda x: [x[0], masked(x)]):
        with pytest.raises(InputError, match=r"masked.*filled"):
            FineField(submeshes, values)
    with pytest.raises(InputError, match="FineBC returns a masked"):
        flow(submeshes, inlet=masked)
    _, a, L = forms(submeshes.mesh)
    bc = FineBC(0.0, facets=np.ma.masked_array(side(submeshes.mesh, 0, 0), True))
    with pytest.raises(InputError, match="facets of a FineBC are masked"):
        MultiscaleProblem(a, L, bcs=[bc], submeshes=submeshes)
    assert flow(submeshes, np.ma.masked_array(grid.filled(2), False)) == pytest.approx(2)


@pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
def test_arrays_that_differ_between_ranks():
    submeshes = subdivide(unit_mesh("quadrilateral", 1), 4)
    grid = np.random.default_rng(0).lognormal(0, 2, (4, 4))
    FineField(submeshes, grid * (1 + 1e-12 * COMM.rank))
    for other in (grid.T, grid[:2], np.where(grid == grid.min(), 1e-9, grid)):
        with pytest.warns(UserWarning, match="differ between ranks 0 and 1"):
            FineField(submeshes, other if COMM.rank == 1 else grid)
