"""MODFLOW arrays, ESRI ASCII grids and GSLIB grids."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mh2m_dolfinx.darcy import read_permeability
from mh2m_dolfinx.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROWS = "1 2 3\n4 5 6\n"
# Indexed [x, y], when the first row is the southern one and when it is the northern one.
UPWARD = np.array([[1.0, 4], [2, 5], [3, 6]])
DOWNWARD = UPWARD[:, ::-1]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("grids")
    (folder / "layer 1.ref").write_text(ROWS)

    def read(text, **options):
        (folder / "grid").write_text(text)
        return read_permeability(folder / "grid", **options)

    return read


def assert_layers(medium, *layers):
    np.testing.assert_allclose(medium.permeability, [np.dstack(layers)] * 3, rtol=1e-14)


def widths(medium):
    return [h[0] for h in medium.spacing]


@pytest.mark.parametrize(
    ("text", "factor"),
    [
        ("INTERNAL 1.0e-5 (FREE) -1\n" + ROWS, 1e-5),
        ("# layer 1\nHK\ninternal,2.5D-1,'(free)',0 # hk 1\n" + ROWS, 0.25),
        ("INTERNAL 2\n1,2\n3\n1*4 5 6", 2),
        ("INTERNAL\n" + ROWS, 1),
        ("INTERNAL IPRN 3 FACTOR 2.0\n1 2 3 north\n4 5 6 south", 2),
        ("k\n  INTERNAL FACTOR 1.0-3\n" + ROWS, 1e-3),
        ("OPEN/CLOSE 'layer 1.ref' 2 (FREE) -1", 2),
        ("open/close '.\\layer 1.ref' factor 2", 2),
        ("EXTERNAL 11 2.0 (FREE) 0\n" + ROWS, 2),
        ("INTERNAL 2 (3F3.1) 0\n1.02.03.0\n4.05.06.0", 2),
        ("INTERNAL 2 (20I1) 0\n123\n456", 2),
        ("INTERNAL 2 (1P2E7.1) 0\n1.0E+002.0D+00\n3.0E+00\n4.0E+005.0E+00\n6.0E+00", 2),
        ("INTERNAL 2 (1X, 2(1X,F2.0)) 0\n  1. 2.\n 3.\n  4. 5.\n 6.", 2),
        ("        11    1.0E-5(3F2.0)                     -1  HK\n 1 2 3\n 4 5 6", 1e-5),
        ("        112.0000E+00(FREE)\n" + ROWS, 2),
        ("11 2. (FREE) 1\n" + ROWS, 2),
    ],
)
def test_modflow_control_lines(read, text, factor):
    assert_layers(read(text, shape=(3, 2)), factor * DOWNWARD)


def test_modflow_layers(read):
    text = f"CONSTANT 7\nINTERNAL 2 (FREE) 0\n{ROWS}         0       0.5\nINTERNAL FACTOR 3\n{ROWS}"
    ones = np.ones((3, 2))
    assert_layers(read(text, shape=(3, 2, 4)), 7 * ones, 2 * DOWNWARD, ones / 2, 3 * DOWNWARD)
    assert_layers(read(f"INTERNAL 2\n{ROWS}6*1", shape=(3, 2, 2)), 2 * DOWNWARD, 2 * ones)
    assert_layers(read("CONSTANT 7", shape=(3, 2, 2)), 7 * ones, 7 * ones)
    assert_layers(read(f"{0:10}{7:10}{-1:30}", shape=(3, 2)), 7 * ones)


def test_modflow_row_that_resembles_a_constant(read):
    text = f"INTERNAL 1 (2F10.0) 0\n{0:10}{1:10}\n{0:10}{2:10}\n{0:10}{3:10}\n"
    assert_layers(read(text, shape=(2, 2, 2)), [[0, 0], [2, 1]], [[3, 3], [3, 3]])


@pytest.mark.parametrize(
    ("text", "message", "expected"),
    [
        ("INTERNAL 0 (FREE) 0\n" + ROWS, "multiplier 0 counts as 1", DOWNWARD),
        ("INTERNAL 1 (10E12.4) 0\n" + ROWS, r"read as \(FREE\)", DOWNWARD),
        ("INTERNAL 1 (3F3.1) 0\n 10 20 30\n 40 50 6.", "makes 10 mean 1,", DOWNWARD),
        ("INTERNAL 1 (1P3F3.0) 0\n10.20.30.\n40.50.60.", "makes 10. mean 1,", DOWNWARD),
        ("INTERNAL 1 (3I2) 0\n 1   3\n 4 5 6", "blank", DOWNWARD * (DOWNWARD != 2)),
        ("Layer 1\nINTERNAL\n" + ROWS, "'Layer 1' is skipped", DOWNWARD),
        ("INTERNAL\n1 2\n3 4\n5 6", "use the shape 2 x 3", DOWNWARD),
    ],
)
def test_modflow_warnings(read, text, message, expected):
    with pytest.warns(UserWarning, match=message):
        assert_layers(read(text, shape=(3, 2)), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("INTERNAL\n1 2 3", "Line 1: The array has 3 values, but 2 rows of 3 need 6"),
        ("INTERNAL\n999999999999*1", "999,999,999,999 values"),
        ("INTERNAL\n1 2 3\n4 -5 6", "K is -5 in layer 1, row 2, column 2"),
        ("INTERNAL\n1.02.03.0\n4.05.06.0", "Fortran format"),
        ("INTERNAL 1 (9F2.0) 0\n 1 2\n 3 4", "No row has 3 values"),
        ("INTERNAL 1 (9F2.0) 0\n 1 2 3 4\n 5 6 7 8", "Line 2 does not have 3 values"),
        ("INTERNAL 0,5 (FREE) 0\n" + ROWS, "decimal commas"),
        ("INTERNAL 1.O (FREE) 0\n" + ROWS, "'1.O'"),
        ("INTERNAL FACTOR\n" + ROWS, "needs a finite number"),
        ("CONSTANT 1\nCONSTANT 2\nCONSTANT 3", "shape 3 x 2 x 3"),
        ("EXTERNAL 50 1.0 (FREE) 0", "unit 50.*OPEN/CLOSE"),
        ("OPEN/CLOSE absent 1.0 (FREE) 0", "absent failed.*no such file"),
        ("OPEN/CLOSE k.bin FACTOR 1 (BINARY)", "binary"),
        ("53 -1e30 0\n0\nINTERNAL\n" + ROWS, "belongs to no array"),
        ("delr\nCONSTANT 1", "no array K"),
    ],
)
def test_modflow_mistakes(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text, shape=(3, 2))


def test_modflow_needs_a_shape(read):
    with pytest.raises(InputError, match=r"MODFLOW.*--shape"):
        read("INTERNAL\n" + ROWS)


ESRI = "ncols 3\nnrows 2\nxllcorner 5e5\nyllcorner -7.5\ncellsize 25\n"


@pytest.mark.parametrize(
    ("text", "spacing"),
    [
        (ESRI + ROWS, [25, 25, 1]),
        (ESRI.upper().replace("CORNER", "CENTER") + "1 2\n3 4 5\n6", [25, 25, 1]),
        ("NRows\t2\nNCols\t3\ndx 2\ndy 0.5\n" + ROWS, [2, 0.5, 1]),
        (ESRI.replace("25", "2,5") + ROWS.replace(" ", ",0 "), [2.5, 2.5, 1]),
        ((ESRI + ROWS).replace(" ", ","), [25, 25, 1]),
    ],
)
def test_esri_headers(read, text, spacing):
    for options in ({}, {"shape": (3, 2)}, {"spacing": spacing}):
        medium = read(text, **options)
        assert_layers(medium, DOWNWARD)
        assert widths(medium) == spacing


@pytest.mark.parametrize(
    ("entry", "code"),
    [
        ("", "-9999"),
        ("NODATA_value 9999", "9999.0"),
        ("nodata_value -1", "-1"),
        ("NODATA_value nan", "-nan"),
        ("NODATA_value -3.4028234663852886e+38", "-3.40282e+38"),
        ("NODATA_value 9999.9", "9999.900390625"),
    ],
)
def test_esri_holes(read, entry, code):
    assert_layers(read(f"{ESRI}{entry}\n{ROWS.replace('1', code)}"), DOWNWARD * (DOWNWARD != 1))


def test_esri_warnings(read):
    with pytest.warns(UserWarning, match="replaces that of the file, 25 x 25"):
        assert widths(read(ESRI + ROWS, spacing=(1, 2))) == [1, 2, 1]
    with pytest.warns(UserWarning, match="'zscale 10' is skipped"):
        read(ESRI + "zscale 10\n" + ROWS)
    with pytest.warns(UserWarning, match="swap ncols and nrows"):
        read(ESRI + "1 2\n3 4\n5 6")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ESRI, "no values"),
        (ESRI + "1 2 3", "3 values, but ncols 3 and nrows 2 call for 6"),
        (ESRI + "1 2 3\n-999 5 6", "Row 2, column 1 holds -999.*NODATA_value"),
        (ESRI.replace("ncols 3", "ncols 2").replace("nrows 2", "nrows 3") + ROWS, "as 3 x 2 x 1"),
        (ESRI.replace("nrows 2", "") + ROWS, "no nrows"),
        (ESRI.replace("3", "2.5") + ROWS, "whole number"),
        (ESRI.replace("25", "0") + ROWS, "positive"),
        (ESRI + "dx 3\n" + ROWS, "only one of dx and dy"),
        (ESRI + "cellsize 3\n" + ROWS, "twice"),
    ],
)
def test_esri_mistakes(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text, shape=(3, 2))


COLUMN = ROWS.replace(" ", "\n")
POINTS = [f"{10 * x + 5} {4 * y - 2} {UPWARD[x, y]}\n" for x in range(3) for y in (1, 0)]


@pytest.mark.parametrize(
    ("text", "spacing"),
    [
        ("grid (3x2x1)\n1\npermeability\n" + COLUMN, [1, 1, 1]),
        ("nx=3, ny=2\n1\nvalue\n" + ROWS, [1, 1, 1]),
        ("field 3 2 1\n1\nvalue\n" + COLUMN, [1, 1, 1]),
        ("3 2 1\n1\nPERMX\n" + COLUMN, [1, 1, 1]),
        ("SGSIM Realizations\n1 3 2 1\nvalue\n" + COLUMN, [1, 1, 1]),
        ("\n1 3 2 1 0.5 0.5 0.5 10 20 2.5 1\nvalue\n" + COLUMN, [10, 20, 2.5]),
        ("points\n3\nX location\nY location\nK (mD)\n" + "".join(POINTS), [10, 4, 1]),
        ("cells\n3\ni\nj\nk\n1 1 1\n2 1 2\n3 1 3\n3 2 6\n2 2 5\n1 2 4", [1, 1, 1]),
    ],
)
def test_gslib_headers(read, text, spacing):
    for options in ({}, {"shape": (3, 2)}):
        medium = read(text, **options)
        assert_layers(medium, UPWARD)
        assert widths(medium) == spacing


def test_gslib_components(read):
    medium = read("g (1x1x2)\n3\nPERMZ\nperm_x\nKy [mD]\n1 2 3\n4 5 6")
    assert medium.permeability.reshape(3, 2).tolist() == [[2, 5], [3, 6], [1, 4]]
    medium = read("g\n2\nkv\nkh\n1 2\n3 4", shape=(1, 1, 2))
    assert medium.permeability.reshape(3, 2).tolist() == [[2, 4], [2, 4], [1, 3]]


@pytest.mark.parametrize("code", ["-999", "-9966699", "-9.9667e+06", "1e21", "-1.0E21", "nan"])
def test_gslib_holes(read, code):
    with pytest.warns(UserWarning, match="In 1 of the cells.*no-data"):
        medium = read("g (3x2x1)\n1\nk\n" + COLUMN.replace("2", code))
    assert_layers(medium, UPWARD * (UPWARD != 2))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("g\n2\nporo\nperm\n" + "".join(f"0.2 {k}\n" for k in range(1, 7)), "Ignored: 'poro'"),
        ("g\n2\ns__real0\ns__real1\n" + COLUMN.replace("\n", " 9\n"), "from 's__real0'"),
        ("g\n1 3 2 1\nvalue\n" + COLUMN + "9\n" * 6, "2 realisations"),
        ("cells of 10x10 m\n1\nk\n" + COLUMN, "'cells of 10x10 m' is skipped"),
        ("g (3x2x1) times 1e-15\n1\nk\n" + COLUMN, "1e-15' is skipped"),
        ("run 0.5 2.5\n1\nk\n" + COLUMN, "2.5' is skipped"),
        ("g\n1\nporosity\n" + COLUMN, "'porosity' is read as"),
    ],
)
def test_gslib_warnings(read, text, message):
    with pytest.warns(UserWarning, match=message):
        assert_layers(read(text, shape=(3, 2)), UPWARD)


def test_gslib_cells_with_no_line(read):
    with pytest.warns(UserWarning, match="1 of the 3 x 2 x 1 cells have no line"):
        assert_layers(read("g\n3\nx\ny\nk\n" + "".join(POINTS[1:])), UPWARD * (UPWARD != 4))


@pytest.mark.parametrize(
    ("text", "shape", "message"),
    [
        ("g\n1\nk\n" + COLUMN, None, "--shape"),
        ("g (3x2x1)\n1\nk\n" + COLUMN, (2, 3), "gives 3 x 2 x 1 cells"),
        ("g\n1\nk\n" + COLUMN, (3, 1), "6 cells, but a grid of 3 x 1 x 1 has 3"),
        ("g (3x2x1)\n2\nk\n" + COLUMN, None, "2 columns.* 1 names"),
        ("g (2x1x1)\n3\na\nb\nc\n" + ROWS, None, "not clear which column"),
        ("g (3x1x1)\n2\nk\nb\n" + ROWS, None, "one line of 2 values"),
        ("g (3x2x1)\n1\nlog10_perm\n" + COLUMN, None, "logarithms"),
        ("g (3x2x1)\n1\nk\n" + COLUMN.replace("2", "-2"), None, "negative"),
        ("g\n3\nx\ny\nk\n" + "".join(POINTS * 2), None, "Several lines"),
        ("g\n3\nx\ny\nk\n" + "".join(POINTS).replace("25", "40"), None, "not evenly spaced"),
    ],
)
def test_gslib_mistakes(read, text, shape, message):
    with pytest.raises(InputError, match=message):
        read(text, shape=shape)


SAMPLES = [
    "INTERNAL 2 (2(1X,F2.0)) 0\n 1. 2.\n 3.\n 4. 5.\n 6.",
    "        11    1.0E-5(3F2.0)                     -1\n 1 2 3\n 4 5 6",
    f"BEGIN options\nK33OVERK\nEND options\nBEGIN griddata\nk\nINTERNAL\n{ROWS}END griddata",
    ESRI + "NODATA_value 1\n" + ROWS,
    "g (3x2x1)\n1 3 2 1 0 0 0 1 1 1\nk\n" + COLUMN,
    "g\n3\nx\ny\nk\n" + "".join(POINTS),
]
PIECES = "( ) ' \" , ; # * 0 -1 99999999999 nan 1e999 x k EXTERNAL OPEN/CLOSE CONSTANT FACTOR"


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(
    text=st.sampled_from(SAMPLES),
    edits=st.lists(
        st.tuples(
            st.integers(0, 90),
            st.integers(0, 6),
            st.sampled_from(["", *PIECES.split()]),
            st.sampled_from(["", " ", "\n"]),
        ),
        min_size=1,
        max_size=3,
    ),
)
def test_damaged_grids_never_crash(read, text, edits):
    for start, length, piece, gap in edits:
        text = text[:start] + gap + piece + gap + text[start + length :]
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            read(text, shape=(3, 2))
        except InputError as error:
            assert "\n" not in str(error)
