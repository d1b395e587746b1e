"""Decks whose COORD and ZCORN describe a box, and those that do not."""

import itertools

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mh2m_dolfinx.darcy import read_permeability
from mh2m_dolfinx.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")

WIDTHS = [[20, 50, 30], [40, 25], [1, 3]]
MAP_ORIGIN = (456_789.123, 6_543_210.987, 2000)
PERMEABILITY = "PERMX\n1 2 3 4 5 6 7 8 9 10 11 12 /\nCOPY\nPERMX PERMY /\nPERMX PERMZ /\n/\n"


def nodes(widths=WIDTHS):
    """Points indexed [i, j, k, coordinate]."""
    edges = [np.cumsum([0.0, *h]) for h in widths]
    return np.stack(np.meshgrid(*edges, indexing="ij"), axis=-1)


def turned(axes, degrees):
    return nodes() @ Rotation.from_euler(axes, degrees, degrees=True).as_matrix().T + MAP_ORIGIN


def deck(points, lowered=(), spell=str, extra=""):
    """The deck of these nodes. The cells in ``lowered`` are half a unit deeper."""
    coord = [x for j in range(3) for i in range(4) for k in (0, -1) for x in points[i, j, k]]
    zcorn = [
        points[i + di, j + dj, k + dk, 2] + 0.5 * ((i, j, k) in lowered)
        for k, dk, j, dj, i, di in itertools.product(*map(range, (2, 2, 2, 2, 3, 2)))
    ]
    coord, zcorn = (" ".join(map(spell, values)) for values in (coord, zcorn))
    return f"SPECGRID\n3 2 2 1 F /\nCOORD\n{coord} /\nZCORN\n{zcorn} /\n{PERMEABILITY}{extra}"


def moved(index, shift):
    points = nodes()
    points[index] += shift
    return points


def sheared(target, source, slope):
    points = nodes()
    points[..., target] += slope * points[..., source]
    return points


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "grid").write_text(text)
        return read_permeability(tmp_path / "grid", **options)

    return read


def assert_widths(medium, rtol=1e-9):
    for found, expected in zip(medium.spacing, WIDTHS, strict=True):
        np.testing.assert_allclose(found, expected, rtol=rtol)


BOXES = {
    "plain": nodes(),
    "shifted": nodes() + MAP_ORIGIN,
    "y reversed": nodes() * (1, -1, 1),
    "all reversed": -nodes(),
    "I along y": nodes()[..., [1, 0, 2]],
    "rotated": turned("z", 33),
    "tilted": turned("zy", (120, 10)),
}


@pytest.mark.parametrize("name", BOXES)
def test_boxes(read, name):
    medium = read(deck(BOXES[name], extra="MAPAXES\n0 1 0 0 1 0 /"))
    assert_widths(medium)
    assert list(medium.permeability[2].ravel(order="F")) == list(range(1, 13))


def test_rounded_coordinates(read):
    assert_widths(read(deck(turned("z", 33), spell="{:.2f}".format)), rtol=1e-3)
    with pytest.warns(UserWarning, match="read as a box"):
        assert_widths(read(deck(turned("z", 33), spell=lambda x: str(np.float32(x)))), rtol=0.02)


def test_pillars_of_no_length_are_vertical(read):
    pillars = " ".join(
        f"{x} {y} 0 {x} {y} 0" for x, y, _ in nodes()[:, :, 0].swapaxes(0, 1).reshape(-1, 3)
    )
    assert_widths(read(deck(nodes(), extra=f"COORD\n{pillars} /")))


def test_inactive_cells_may_be_anywhere(read):
    medium = read(deck(moved((0, 0), (-7, 3, 9)), extra="ACTNUM\n0 5*1 0 5*1 /"))
    assert_widths(medium)
    assert not medium.permeability[:, 0, 0].any()
    assert_widths(read(deck(nodes(), extra="ACTNUM\n6*0 6*1 /")))
    assert_widths(read(deck(nodes(), extra="ACTNUM\n12*0 /")))


def test_layer_of_no_thickness(read):
    text = deck(nodes([*WIDTHS[:2], [0, 3]]))
    with pytest.warns(UserWarning, match="K = 1 have no width"):
        assert read(text + "ACTNUM\n6*0 6*1 /").spacing[2] == pytest.approx([0, 3], abs=1e-8)
    with pytest.raises(InputError, match="K = 1 a width of 0"):
        read(text)


def test_other_widths(read):
    with pytest.warns(UserWarning, match="COORD and ZCORN replace DX"):
        assert_widths(read(deck(nodes(), extra="DX\n12*1 /")))
    with pytest.warns(UserWarning, match="replaced by the spacing"):
        assert list(read(deck(sheared(2, 0, 0.1)), spacing=(1, 2, 3)).spacing[2]) == [3, 3]


REFUSED = {
    "fault": (deck(nodes(), lowered=[(2, j, k) for j in (0, 1) for k in (0, 1)]), "not a box"),
    "gap": (deck(nodes(), lowered=[(i, j, 1) for i in (0, 1, 2) for j in (0, 1)]), "0.5 apart"),
    "dip": (deck(sheared(2, 0, 0.01)), "not a box.*across K"),
    "leaning pillars": (deck(sheared(0, 2, 0.5)), "not a box.*across I"),
    "parallelogram": (deck(sheared(0, 1, 0.1)), "not a box.*--spacing"),
    "one pillar": (deck(moved((1, 1), (2, 0, 0))), r"cell \(1, 1, 1\).* 2 apart"),
    "folded": (deck(nodes([[20, -5, 30], *WIDTHS[1:]])), "I = 2 a width of -5"),
    "flat": (deck(nodes() * (1, 1, 0)), "no extent along K"),
    "not finite": (deck(moved((0, 0, 0), np.nan)), "Value 1 of COORD"),
    "count": (deck(nodes(), extra="ZCORN\n95*0 /"), "ZCORN has 95 values.* needs 96"),
    "edited": (deck(nodes(), extra="ADDZCORN\n1 1 1 1 1 1 1 /\n/"), "ADDZCORN"),
    "operation": (deck(nodes(), extra="MULTIPLY\nZCORN 2 /\n/"), "Operations on ZCORN"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_other_grids_are_refused(read, name):
    text, message = REFUSED[name]
    with pytest.raises(InputError, match=message):
        read(text)
