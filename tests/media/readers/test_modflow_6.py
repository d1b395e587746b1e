"""Models of MODFLOW 6: the grammar of their files, their grids, and how the files are found."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mh2m_dolfinx.darcy import read_permeability
from mh2m_dolfinx.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FILES = {
    "mfsim.nam": "BEGIN models\ngwf6 m.nam flow\ngwt6 t.nam salt\nEND models\n",
    "m.nam": "BEGIN packages\nDIS6 m.dis dis\nNPF6 m.npf npf\nEND packages\n",
    "m.npf": """BEGIN options
  SAVE_FLOWS
  K33OVERK
END options
BEGIN griddata
  icelltype
    CONSTANT 1
  k LAYERED
    INTERNAL FACTOR 2
      -999 2 3
      4 5 6
    CONSTANT 5
  k33
    CONSTANT 0.5
END griddata
""",
    "m.dis": """BEGIN dimensions
  NLAY 2
  NROW 2
  NCOL 3
END dimensions
BEGIN griddata
  delr
    INTERNAL
      1 2 3
  delc
    INTERNAL FACTOR 10
      1 2
  top
    INTERNAL
      99 10 10
      10 10 10
  botm LAYERED
    CONSTANT 6
    CONSTANT -1
  idomain
    INTERNAL
      0 1 1  1 1 1
      1 1 1  1 1 2
END griddata
""",
}
# Indexed [x, y, z]. The first row of the files is the northern one.
K = np.dstack([[[8, 0], [10, 4], [12, 6]], np.full((3, 2), 5)])
WIDTHS = [[1, 2, 3], [20, 10], [4, 7]]


def write(folder, files):
    for name, text in files.items():
        if text is not None:
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_text(text)


@pytest.fixture
def read(tmp_path):
    def read(name="m.npf", files=None, **options):
        write(tmp_path, FILES | (files or {}))
        return read_permeability(tmp_path / name, **options)

    return read


def changed(name, old, new):
    assert old in FILES[name]
    return {name: FILES[name].replace(old, new)}


def assert_model(medium, widths=WIDTHS):
    np.testing.assert_array_equal(medium.permeability, [K, K, K / 2])
    assert [list(h) for h in medium.spacing] == widths


NO_NAMES = {"m.nam": None, "mfsim.nam": None}
OTHER_GRID = FILES["m.dis"].replace("1 2 3", "7 7 7")
ALL_ACTIVE = NO_NAMES | {"m.dis": None} | changed("m.npf", "-999", "0")


@pytest.mark.parametrize("name", ["m.npf", "m.nam", "mfsim.nam"])
def test_any_file_gives_the_model(read, name):
    assert_model(read(name))
    assert_model(read(name, shape=(3, 2, 2)))


@pytest.mark.parametrize(
    "files",
    [
        NO_NAMES | {"a.dis": OTHER_GRID},
        NO_NAMES | {"m.dis": None, "grid.DIS": FILES["m.dis"]},
        {"m.dis": OTHER_GRID, "a b": FILES["m.dis"]} | changed("m.nam", "m.dis", "'A B'"),
    ],
)
def test_the_right_grid_is_found(read, files):
    assert_model(read(files=files))


@pytest.mark.parametrize("name", ["flow/m.npf", "flow/m.nam", "mfsim.nam"])
def test_paths_start_from_the_simulation(tmp_path, name):
    files = {f"flow/{name}": text.replace("6 m.", "6 flow\\m.") for name, text in FILES.items()}
    files["mfsim.nam"] = files.pop("flow/mfsim.nam")
    files["flow/m.dis"] = FILES["m.dis"].replace("INTERNAL\n      1 2 3", "OPEN/CLOSE flow/delr")
    write(tmp_path, files | {"flow/delr": "1\n2\n3\n"})
    assert_model(read_permeability(tmp_path / name))


@pytest.mark.parametrize(
    ("files", "reason"),
    [
        ({}, "No DIS file"),
        ({"m.dis": "2 2 3 1 4 2\nCONSTANT 1"}, "No DIS file"),
        ({"b.dis": OTHER_GRID, "b.npf": ""}, "No DIS file"),
        ({"a.dis": OTHER_GRID, "b.dis": OTHER_GRID}, "a.dis or b.dis"),
    ],
)
def test_without_a_grid_all_cells_are_active(read, files, reason):
    with pytest.warns(UserWarning, match=f"{reason}.*All cells are taken as active"):
        medium = read(files=ALL_ACTIVE | files, shape=(3, 2, 2), spacing=(1, 2, 3))
    assert_model(medium, [[1] * 3, [2] * 2, [3] * 2])
    with pytest.raises(InputError, match=f"{reason}.*--shape"):
        read(files=ALL_ACTIVE | files)


def test_shape_that_differs(read):
    with pytest.raises(InputError, match=r"m\.dis: .*3 x 2 x 2 .* 2 x 3 x 2"):
        read(shape=(2, 3, 2))


def test_grid_of_another_name_and_shape(read):
    stranger = {"b.dis": OTHER_GRID.replace("NCOL 3", "NCOL 4")}
    with pytest.warns(UserWarning, match=r"b\.dis is not read.*active"):
        assert read(files=ALL_ACTIVE | stranger, shape=(3, 2, 2)).shape == (3, 2, 2)


def test_spacing_replaces_the_widths_but_not_the_holes(read):
    with pytest.warns(UserWarning, match="replaces that of the file, 1 to 3 x 10 to 20 x 4 to 7"):
        assert_model(read(spacing=(5, 6)), [[5] * 3, [6] * 2, [4, 7]])
    with pytest.warns(UserWarning, match="replaces"):
        medium = read(files=changed("m.dis", "10 10 10", "10 11 10"), spacing=(5, 6, 7))
    assert_model(medium, [[5] * 3, [6] * 2, [7] * 2])


@pytest.mark.parametrize(
    "change",
    [
        ("m.dis", "0 1 1  1", "-1 1 1  1"),
        ("m.npf", "SAVE_FLOWS", "XT3D RHS"),
        ("m.npf", "icelltype\n    CONSTANT 1", "icelltype NETCDF"),
        ("m.npf", "BEGIN griddata", "Made by hand\nBEGIN griddata # arrays"),
    ],
)
def test_changes_without_effect(read, change):
    assert_model(read(files=changed(*change)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("m.npf", "icelltype", "angle1"), "ignored: ANGLE1"),
        (("m.npf", "icelltype\n    CONSTANT 1", "angle2 NETCDF"), "ignored: ANGLE2"),
        (("m.npf", "SAVE_FLOWS", "TVK6 FILEIN m.tvk"), "TVK6"),
        (("m.npf", "SAVE_FLOWS", "K22OVERK"), "K22OVERK"),
        (("m.npf", "SAVE_FLOWS", "SAVE_FLOWS K22OVERK"), "K22OVERK"),
        (("m.npf", "k33", "k33 LAYERD"), "'LAYERD' after K33"),
        (("m.npf", "END griddata", "END griddata\nk22\nCONSTANT 9"), "k22|CONSTANT 9"),
        (("m.npf", "END griddata", ""), "GRIDDATA has no END"),
        (("m.nam", "END", "HFB6 m.hfb\nEND"), "HFB6"),
        (("m.dis", "END griddata", "END griddata\nidomain"), r"m\.dis: 'idomain' is skipped"),
    ],
)
def test_what_is_ignored_is_named(read, change, message):
    with pytest.warns(UserWarning, match=message):
        assert_model(read(files=changed(*change)))


def test_sloping_layers(read):
    botm = "INTERNAL\n6 6 6 7 7 7\nINTERNAL\n-1 -1 -1 0 0 0"
    dis = FILES["m.dis"].replace("10 10 10", "11 11 11")
    with pytest.warns(UserWarning, match="sloping"):
        assert_model(read(files={"m.dis": dis.replace("CONSTANT 6\n    CONSTANT -1", botm)}))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("m.npf", "k33\n    CONSTANT 0.5", "k33 NETCDF"), "K33 is in a NetCDF"),
        (("m.npf", "k33\n    CONSTANT 0.5", "k33 LAYERED NETCDF"), "K33 is in a NetCDF"),
        (("m.npf", "k33\n    CONSTANT 0.5", "k33 CONSTANT 0.5"), "no values for K33"),
        (("m.npf", "CONSTANT 0.5", ""), "no values for K33"),
        (("m.npf", "CONSTANT 0.5", "CONSTANT half"), "no values for K33"),
        (("m.npf", "  k33\n", "END griddata\nBEGIN griddata\nk33\n"), "second GRIDDATA"),
        (("m.npf", "K33OVERK", "OPEN/CLOSE options.txt"), "OPEN/CLOSE of OPTIONS"),
        (("m.npf", "4 5 6", "4 -5 6"), "K is -10 in layer 1, row 2, column 2"),
        (("m.dis", "NROW 2", "NCPL 6"), "DISV"),
        (("m.dis", "NROW 2", "NODES 12"), "DISU"),
        (("m.dis", "NROW 2", "NROW two"), "NROW"),
        (("m.dis", "1 2 3", "1 0 3"), "DELR has the value 0"),
        (("m.dis", "10 10 10", "10 9 10"), "3 in layer 1, row 2, column 2, but 4"),
        (("m.dis", "CONSTANT -1", "CONSTANT 6"), "thickness of 0 in layer 2"),
        (("m.dis", "idomain", "idomain NETCDF"), "IDOMAIN is in a NetCDF"),
        (("m.nam", "NPF6", "MST6"), "flow model"),
        (("m.nam", "m.dis", "absent.dis"), r"absent\.dis: There is no such file"),
        (("mfsim.nam", "gwt6", "gwf6"), "2 flow models.*m.nam or t.nam"),
    ],
)
def test_mistakes(read, change, message):
    with pytest.raises(InputError, match=message):
        read("mfsim.nam", changed(*change))


@pytest.mark.parametrize(
    ("idomain", "expected"),
    [
        ("1 -1 1 0", None),
        ("1 -1 -1 1", None),
        ("1 -1 0 1", [2, 0, 0, 2]),
        ("-1 1 1 -1", [0, 2, 2, 0]),
    ],
)
def test_pass_through_cells(read, idomain, expected):
    files = {
        "m.npf": "BEGIN GRIDDATA\nK\nCONSTANT 2\nEND GRIDDATA",
        "m.dis": "BEGIN DIMENSIONS\nNLAY 4\nNROW 1\nNCOL 1\nEND DIMENSIONS\nBEGIN GRIDDATA\n"
        "DELR\nCONSTANT 1\nDELC\nCONSTANT 1\nTOP\nCONSTANT 4\nBOTM\nINTERNAL\n3 2 1 0\n"
        f"IDOMAIN\nINTERNAL\n{idomain}\nEND GRIDDATA",
    }
    if expected:
        assert read(files=files).permeability[0].ravel().tolist() == expected
    else:
        with pytest.raises(InputError, match="pass-through"):
            read(files=files)


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(
    name=st.sampled_from(list(FILES)),
    position=st.integers(0, 60),
    piece=st.sampled_from(
        "\n 0 -1 nan 1e999 99999999999 ' ( . END BEGIN NETCDF LAYERED".split(" ")
    ),
)
def test_damaged_models_never_crash(tmp_path_factory, name, position, piece):
    text = FILES[name]
    words = text.split()
    folder = tmp_path_factory.mktemp("model")
    write(folder, FILES | {name: text.replace(words[position % len(words)], piece, 1)})
    for given_file in ("mfsim.nam", "m.npf"):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            try:
                read_permeability(folder / given_file)
            except InputError as error:
                assert "\n" not in str(error)
