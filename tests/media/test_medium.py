"""The medium, and the region that carries flow."""

import pickle

import numpy as np
import pytest

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.medium import Medium
from mh2m_dolfinx.properties.grid import flow_grid

pytestmark = pytest.mark.filterwarnings("error")


def picture(*rows):
    """A 2D medium with x along each row and holes at the dots."""
    return Medium(np.array([[c != "." for c in row] for row in rows]).T)


def test_convenient_input():
    k = np.arange(6).reshape(3, 2)
    medium = Medium(k, (2, [1, 3]))
    assert medium.shape == (3, 2, 1)
    assert medium.permeability.dtype == np.float64
    np.testing.assert_array_equal(medium.permeability[..., 0], [k, k, k])
    assert [list(h) for h in medium.spacing] == [[2, 2, 2], [1, 3], [1]]
    assert [list(h) for h in Medium(np.ones((1, 2, 2)), 5).spacing] == [[5], [5, 5], [5, 5]]


def test_masked_cells_are_inactive():
    medium = Medium(np.ma.masked_less([[1.0, -999.0]], 0))
    assert list(medium.permeability[0].ravel()) == [1, 0]


def test_medium_owns_its_arrays():
    k = np.ones((3, 2, 2, 2))
    medium = Medium(k)
    k[:] = -1
    assert (pickle.loads(pickle.dumps(medium)).permeability == 1).all()
    with pytest.raises(ValueError, match="read-only"):
        medium.permeability[0] = -1


@pytest.mark.parametrize(("value", "shown"), [(np.nan, "NaN"), (np.inf, "inf"), (-2.5, "-2.5")])
def test_invalid_value_is_named_with_its_cell(value, shown):
    k = np.ones((3, 4, 3, 2))
    k[1, 3, 0, 1] = value
    with pytest.raises(InputError, match=rf"Ky is .*{shown}.* in cell \(4, 1, 2\)"):
        Medium(k)


@pytest.mark.parametrize(
    ("k", "spacing", "message"),
    [
        (np.ones(4), 1, "shape"),
        (np.ones((2, 2, 2, 2)), 1, "shape"),
        (np.ones((0, 2)), 1, "shape"),
        ([[1, 2], [3]], 1, "rectangular"),
        (np.ones((2, 2), complex), 1, "real numbers"),
        (np.ones((2, 2, 2)), (1, 1), "x, y and z"),
        (np.ones((2, 2)), (1, [1, 2, 3]), "along y"),
        (np.ones((2, 2)), (0, 1), "along x is 0"),
        (np.ones((2, 2)), np.nan, "along x is nan"),
        (np.ones((2, 2)), "wide", "real numbers"),
    ],
)
def test_invalid_medium(k, spacing, message):
    with pytest.raises(InputError, match=message):
        Medium(k, spacing)


def test_layer():
    k = np.arange(36.0).reshape(3, 2, 2, 3)
    medium = Medium(k, (1, 1, [5, 6, 7]))
    np.testing.assert_array_equal(medium.layer(3).permeability, k[..., 2:])
    assert list(medium.layer(2).spacing[2]) == [6]
    for n in (0, -1, 4, 1.5):
        with pytest.raises(InputError, match="from 1 to 3"):
            medium.layer(n)


def flow_region(medium, axis):
    return flow_grid(medium, "xyz"[axis], 1, None)


def test_pockets_and_dead_ends_are_dropped():
    medium = picture("#####", "#....", ".##.#", "#...#", "#.#..")
    region = flow_region(medium, 0)
    kept = picture("#####", "#....", ".....", ".....", ".....").permeability[0, ..., 0]
    np.testing.assert_array_equal(region.clusters > 0, kept > 0)
    np.testing.assert_array_equal(region.material.table[:, 0], kept.ravel())
    assert (region.pockets, region.dropped_cells) == (4, 7)


def test_separate_channels_are_all_kept():
    medium = picture("###", "...", "###")
    along, across = flow_region(medium, 0), flow_region(medium, 1)
    assert (along.num_cells, along.pockets) == (6, 0)
    assert (across.num_cells, across.pockets, across.dropped_cells) == (0, 2, 6)


@pytest.mark.parametrize("rows", [("#.", ".#"), ("..", "..")])
def test_no_path(rows):
    assert not flow_region(picture(*rows), 0).num_cells


def test_zero_components_are_raised():
    k = np.full((3, 2, 2, 2), 1e-15)
    k[2, 0] = 0
    with pytest.warns(UserWarning, match="In 4 of the cells") as caught:
        region = flow_region(Medium(k), 2)
    assert len(caught) == 1
    assert region.clusters.all()
    np.testing.assert_allclose(region.material.table[:4, 2], 1e-24)
    assert (region.material.table[:, :2] == 1e-15).all()


@pytest.mark.parametrize("thin", range(3))
def test_component_across_a_thin_grid_is_ignored(thin):
    k = np.ones((3, *(1 if a == thin else 3 for a in range(3))))
    k[thin] = 0
    k[:, 0, 0, 0] = np.eye(3)[thin]
    region = flow_region(Medium(k), (thin + 1) % 3)
    assert region.num_cells == 8
    assert not region.clusters[0, 0]
    assert (region.material.table[1:] > 0).all()
