"""GSLIB files whose columns place the cells, with some cells left out, and Petrel's export."""

import numpy as np
import pytest

from mh2m_dolfinx.darcy import read_permeability
from mh2m_dolfinx.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

K = np.arange(1.0, 101).reshape(5, 5, 4)
WIDTHS = np.array([10, 4, 0.5])
GEOMETRY = "5 5 4 105 102 100.25 10 4 0.5"
PLACES = {
    "x y z": lambda cell: 100 + (cell + 0.5) * WIDTHS,
    "i j k": lambda cell: cell + 1,
    "ix iy iz": lambda cell: cell,
}


@pytest.fixture
def read(tmp_path):
    def read(names, place, values=K, count="", suffix="", **options):
        names = [name + suffix for name in [*names.split(), "Permeability"]]
        cells = np.random.default_rng(0).permutation(np.argwhere(values))
        lines = [" ".join(map(str, [*place(cell), values[*cell]])) for cell in cells]
        (tmp_path / "k").write_text("\n".join(["rock", f"{len(names)} {count}", *names, *lines]))
        return read_permeability(tmp_path / "k", **options)

    return read


def without(axis, index):
    values = K.copy()
    np.moveaxis(values, axis, 0)[index] = 0
    return values


def widths(medium):
    return [h[0] for h in medium.spacing]


@pytest.mark.parametrize("names", PLACES)
@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("index", [0, 2, -1, slice(1, None, 2)])
def test_count_line_keeps_the_missing_slices(read, names, axis, index):
    values = without(axis, index)
    with pytest.warns(UserWarning, match="have no line"):
        medium = read(names, PLACES[names], values, GEOMETRY)
    np.testing.assert_array_equal(medium.permeability[0], values)
    assert widths(medium) == list(WIDTHS)


@pytest.mark.parametrize("names", PLACES)
@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize("options", [{}, {"shape": K.shape}, {"spacing": WIDTHS}])
def test_gaps_are_holes(read, names, axis, options):
    with pytest.warns(UserWarning, match="have no line"):
        medium = read(names, PLACES[names], without(axis, 1), **options)
    np.testing.assert_array_equal(medium.permeability[0], without(axis, 1))


def test_missing_edge_without_an_origin(read):
    values = without(0, 0)
    with pytest.raises(InputError, match="5 cells along x, but the lines have 4"):
        read("x y z", PLACES["x y z"], values, "5 5 4")
    with pytest.warns(UserWarning, match="along x start at 2"):
        assert read("i j k", PLACES["i j k"], values).shape == (4, 5, 4)
    with pytest.warns(UserWarning, match="have no line"):
        medium = read("i j k", PLACES["i j k"], values, shape=K.shape)
    np.testing.assert_array_equal(medium.permeability[0], values)


@pytest.mark.parametrize("names", PLACES)
def test_cells_outside_the_shape(read, names):
    with pytest.raises(InputError, match="4 cells along x"):
        read(names, PLACES[names], count="4" + GEOMETRY[1:])


def test_count_line_that_contradicts_the_coordinates(read):
    with pytest.warns(UserWarning, match="along x are not 1 apart"):
        read("x y z", PLACES["x y z"], count=GEOMETRY.replace(" 10 ", " 1 "))


def read_petrel(read, steps, values=K, **options):
    def place(cell):
        return [*(cell + 1), *np.round([5e5, 6e6, -2e3] + cell @ np.array(steps), 3)]

    names = "i_index j_index k_index x_coord y_coord z_coord"
    return read(names, place, values, suffix=" unit1 scale1", **options)


@pytest.mark.parametrize("turn", [[[10, 0], [0, -4]], [[0, 10], [4, 0]], [[8, 6], [-2.4, 3.2]]])
def test_petrel_export(read, turn):
    steps = [[*turn[0], 0], [*turn[1], 0], [0, 0, -0.5]]
    with pytest.warns(UserWarning, match=r"In 1 of the cells, the value \(-99\)"):
        medium = read_petrel(read, steps, np.where(K == 7, -99, K))
    np.testing.assert_array_equal(medium.permeability[0], K * (K != 7))
    assert widths(medium) == pytest.approx(WIDTHS)


def test_petrel_export_of_dipping_layers(read):
    steps = [[10, 0, 1], [0, 4, 0], [0, 0, -0.5]]
    with pytest.raises(InputError, match="--spacing"):
        read_petrel(read, steps)
    with pytest.warns(UserWarning, match="not evenly spaced|replaces"):
        medium = read_petrel(read, steps, spacing=WIDTHS)
    np.testing.assert_array_equal(medium.permeability[0], K)
