"""Tables and NumPy files, the forms in which people save text, and real data."""

import gzip
import io
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest

from mh2m_dolfinx.darcy import Medium
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.readers import read_permeability
from mh2m_dolfinx.support.system import memory

pytestmark = pytest.mark.filterwarnings("error")

TABLE = "# Perméabilité… in mD\n1.5 2 30 0.25\n5 6.125 0 8\n"
DECK = """-- Perméabilité… in mD
DIMENS
 4 2 1 /
DX
 8*1 /
DY
 8*1 /
PERMX
 0.75 1 15 0.125
 2.5 3.0625 0 4 /
MULTIPLY
 PERMX 2.0 1 4 1 2 1 1 /
/
COPY
 'PERMX' 'PERMY' /
/
"""
EXPECTED = np.array([[1.5, 2, 30, 0.25], [5, 6.125, 0, 8]]).T
FORMS = {
    "clean": str.encode,
    "bom": lambda t: t.encode("utf-8-sig"),
    "bom before data": lambda t: t.partition("\n")[2].encode("utf-8-sig"),
    "crlf": lambda t: t.replace("\n", "\r\n").encode(),
    "cr": lambda t: t.replace("\n", "\r").encode(),
    "utf-16": lambda t: t.encode("utf-16"),
    "utf-16-le without bom": lambda t: t.encode("utf-16-le"),
    "utf-16-be without bom": lambda t: t.encode("utf-16-be"),
    "utf-32": lambda t: t.encode("utf-32"),
    "code page": lambda t: t.encode("cp1252"),
    "title": lambda t: f"Grid of SPE10, in m^2\n{t}".encode(),
    "blank lines": lambda t: ("\n" + t.replace("\n", "\n \n\n")).encode(),
    "no final newline": lambda t: t.rstrip().encode(),
    "dos end of file": lambda t: t.encode() + b"\x1a",
    "commas": lambda t: t.replace(" ", ",").encode(),
    "commas and spaces": lambda t: t.replace(" ", ", ").encode(),
    "semicolons": lambda t: t.replace(" ", ";").replace("\n", ";\n").encode(),
    "tabs": lambda t: t.replace(" ", "\t").encode(),
    "no-break spaces": lambda t: t.replace(" ", "\xa0").encode(),
    "lower case": lambda t: t.lower().encode(),
    "d exponents": lambda t: t.replace(".125", "125D-3").encode(),
    "gzip": lambda t: gzip.compress(t.encode()),
    "gzipped utf-16": lambda t: gzip.compress(t.encode("utf-16")),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "medium"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_permeability(path, **options)

    return read


@pytest.fixture
def data():
    if not os.environ.get("MH2M_DATA"):
        pytest.skip("MH2M_DATA is not set to the folder with the SPE9 and SPE10 files")
    return Path(os.environ["MH2M_DATA"])


def npy(array):
    np.save(stream := io.BytesIO(), array)
    return stream.getvalue()


def npz(**arrays):
    np.savez_compressed(stream := io.BytesIO(), **arrays)
    return stream.getvalue()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("text", [TABLE, DECK], ids=["table", "deck"])
def test_saved_forms(read, text, form):
    medium = read(FORMS[form](text), shape=(4, 2))
    np.testing.assert_array_equal(medium.permeability[..., 0], [EXPECTED] * 3)
    assert [list(h) for h in medium.spacing] == [[1] * 4, [1] * 2, [1]]


@pytest.mark.parametrize(
    "text",
    [
        "1.5 2 30\n0.25 5 % ragged\n6.125\n0 8",
        "sep=;\n1,5;2;30;0,25\n;;;\n5;6,125;0;8",
        "1,5\t2\t30\t0,25\n5\t6,125\t0\t8",
        '"1,5",2,30,"0,25"\n5,"6,125",0,8',
        '"1.5","2","30","0.25"\n"5","6.125","0","8"',
        "PERMX\n1.5 2 30 0.25 5 6.125 0 8",
        "Perm (mD/cell)\n1.5 2 30 0.25 5 6.125 0 8",
    ],
)
def test_other_spellings_of_the_table(read, text):
    np.testing.assert_array_equal(read(text, shape=(4, 2)).permeability[0, ..., 0], EXPECTED)


@pytest.mark.parametrize(
    "title", ["Grid of field 7, saved 12/03/2024", "2024 survey", "scale=1e-5", "Values x1000"]
)
@pytest.mark.parametrize("text", [TABLE, DECK], ids=["table", "deck"])
def test_a_title_with_a_number_is_quoted(read, text, title):
    with pytest.warns(UserWarning, match=f"Line 1: '{title}' is skipped"):
        medium = read(f"{title}\n{text}", shape=(4, 2))
    np.testing.assert_array_equal(medium.permeability[0, ..., 0], EXPECTED)


@pytest.mark.parametrize(
    "title",
    ["Constant 5 mD", "Internal report 7", "External 2024 survey", "ncols 4\nnrows 2", "PERMX v 2"],
)
def test_titles_that_resemble_other_formats(read, title):
    with pytest.warns(UserWarning, match="is skipped"):
        medium = read(f"{title}\n{TABLE}", shape=(4, 2))
    np.testing.assert_array_equal(medium.permeability[0, ..., 0], EXPECTED)


def test_three_values_a_cell(read):
    medium = read(" ".join(map(str, range(72))), shape=(2, 3, 4), spacing=(5, 6, 7))
    c, i, j, k = np.indices((3, 2, 3, 4))
    np.testing.assert_array_equal(medium.permeability, 24 * c + i + 2 * j + 6 * k)
    assert [h[0] for h in medium.spacing] == [5, 6, 7]


@pytest.mark.parametrize(
    ("heading", "expected"),
    [
        ("Kx,Ky,Kz", [[1, 4], [2, 5], [3, 6]]),
        ("# PERMZ (mD) PERMX (mD) PERMY (mD)", [[2, 5], [3, 6], [1, 4]]),
        ("blocks", [[1, 2], [3, 4], [5, 6]]),
    ],
)
def test_heading_settles_three_columns(read, heading, expected):
    medium = read(f"{heading}\n1 2 3\n4 5 6", shape=(2, 1))
    np.testing.assert_array_equal(medium.permeability.reshape(3, 2), expected)


def test_named_columns_are_never_read_as_one_list(read):
    with pytest.raises(InputError, match="Kx, Ky and Kz for 2 cells"):
        read("kx ky kz\n1 2 3\n4 5 6", shape=(3, 2))


@pytest.mark.parametrize("heading", ["kx,ky", "# Kh (mD);Kv (mD)", "k poro", "kx ky kz phi"])
@pytest.mark.parametrize("shape", [(2, 2), (4, 3)])
def test_other_named_columns_are_refused(read, heading, shape):
    rows = "1,2,3,4\n" * 3 if "phi" in heading else "1,100\n" * 6
    with pytest.raises(InputError, match=r"has the columns.*'kx ky kz'"):
        read(f"{heading}\n{rows}", shape=shape)


@pytest.mark.parametrize(
    "title",
    ["Perm X", "permeability kx", "Lognormal K", "K log-normal", "well log perm", "Geology kx"],
)
def test_harmless_titles(read, title):
    medium = read(f"{title}\n1 2\n3 4", shape=(2, 2))
    np.testing.assert_array_equal(medium.permeability[0, ..., 0], [[1, 3], [2, 4]])


@pytest.mark.parametrize(
    "content",
    [
        *(f"{title}\n1\n2\n3\n4" for title in ["lnK", "log10 permeability", "# Log(Kx)", "K_ln"]),
        *(f"grid\n1 2 2 1\n{name}\n1\n2\n3\n4" for name in ["Y=lnK", "lgK"]),
        "ln K field\n1 2 2 1\nvalue\n1\n2\n3\n4",
        "INTERNAL 1.0 (FREE) -1 logHK\n3 4\n1 2",
        npz(lnK=[[1, 3], [2, 4]]),
    ],
    ids=range(9),
)
def test_logarithms_are_warned_about(read, content):
    with pytest.warns(UserWarning) as said:
        medium = read(content, shape=(2, 2))
    assert any("suggests logarithms" in str(warning.message) for warning in said)
    np.testing.assert_array_equal(medium.permeability[0, ..., 0], [[1, 3], [2, 4]])


def test_an_undeclared_no_data_code_is_warned_about(read):
    with pytest.warns(UserWarning, match=r"3.4e\+38 .* cell \(2, 1, 1\).*no-data"):
        read("1 3.4e38\n3 4", shape=(2, 2))
    assert read("1e19 1e21\n0 1e25", shape=(2, 2)).permeability.max() == 1e25


def test_masked_components_in_a_list_are_holes():
    k = np.ma.masked_equal([[[1.0], [7.0]]], 7)
    np.testing.assert_array_equal(Medium([k, k, k]).permeability.reshape(3, 2), [[1, 0]] * 3)


def test_doubtful_layouts_are_warned_about(read):
    with pytest.warns(UserWarning, match="use the shape 4 x 2"):
        read(TABLE, shape=(2, 4))
    with pytest.warns(UserWarning, match="three cells along x"):
        read("1 2 3\n4 5 6\n7 8 9", shape=(3, 1))
    with pytest.warns(UserWarning, match="give the shape 4 x 2"):
        read(npy(np.ones((3, 4, 2))))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("only words\n", "no line of numbers"),
        ("1 2 3", "has 3 values.* needs 4, or 12"),
        ("1 2.O\n3 4", "'1 2.O' was skipped as a title"),
        ("1 2\n3 4.O", "Line 2 has '4.O'"),
        ("1 2\n3 4_0", "Line 2 has '4_0'"),
        ("1 2\n3 4 #N/A", "Line 2 has '#N/A'"),
        ("1 2\n3 4\nTotal 10", "Line 3 has 'Total'"),
        ("1 2\nnan 4", r"NaN in cell \(1, 2, 1\)"),
        ("1 \u22122\n3 4", r"negative \(-2\) in cell \(2, 1, 1\)"),
        ("1 2\n3 1e999", r"inf in cell \(2, 2, 1\)"),
        ("1,,2\n3,4", "Line 1 has an empty field"),
        ("1,5 2,5", "Line 1 has '1,5'.*decimal comma"),
        ("1,5\n2,5\n3,5\n4,5", "8 values.*decimal commas"),
        ("1,250;2\n3;4", "thousands separator"),
        ("1.250,5;2\n3;4", "thousands separator"),
        ('"1,250.5",2\n3,4', "thousands separator"),
        ("1 2 3\n4 5 6\n7 8 9\n1 2 3", "three columns.*'kx ky kz'"),
        ("Kx, then Ky, then Kz\n1 2 3\n4 5 6\n7 8 9\n1 2 3", "three columns"),
        ("kx,ky,kz\nn/a,2.5,3.5\n4,5,6", "Line 2 has 'n/a'"),
        ("1.5,2,3\n4,5,\n6,7,8", "Line 2 has 2 values, where others have 3"),
        ("1 250,5;2\n3;4", "Line 1 .* spaces as thousands separators"),
        ("x y k\n0 0 3\n1 0 6\n0 1 9\n1 1 3", "columns 'x y k'"),
    ],
)
def test_mistakes_in_a_table(read, text, message):
    with pytest.raises(InputError, match=f"medium: .*{message}"):
        read(text, shape=(2, 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "8 values.*--shape"),
        ({"shape": 8}, "2 or 3 positive whole"),
        ({"shape": (4, 0)}, "2 or 3 positive whole"),
        ({"shape": (4, 2.5)}, "2 or 3 positive whole"),
        ({"shape": (10**9, 10**9)}, "has 8 values"),
        ({"shape": (4, 2), "spacing": (1, -1)}, "2 or 3 positive numbers"),
        ({"shape": (4, 2), "spacing": (1e308, 1)}, "along x overflows"),
        ({"shape": (2, 2, 2), "spacing": (1, 1)}, "x, y and z"),
    ],
)
def test_mistakes_in_the_options(read, options, message):
    with pytest.raises(InputError, match=message):
        read(TABLE, **options)


def test_files_that_cannot_be_read(read, tmp_path):
    with pytest.raises(InputError, match=r"absent\.dat: There is no such file"):
        read_permeability(tmp_path / "absent.dat")
    with pytest.raises(InputError, match="directory"):
        read_permeability(tmp_path)
    packed = gzip.compress(TABLE.encode())
    for damaged in (packed[:-9], packed[:12] + b"\xff" * 9 + packed[21:], packed[:-8] + bytes(8)):
        with pytest.raises(InputError, match="gzip data is corrupt"):
            read(damaged)
    for binary in (np.linspace(0, 1, 9).tobytes(), TABLE.encode("utf-16")[:-1]):
        with pytest.raises(InputError, match="binary or damaged"):
            read(binary)


def test_unpacked_size_is_checked(read, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 10**6)
    with pytest.raises(InputError, match="needs about 16 MB"):
        read(gzip.compress(b"1 " * 500_000))


TENSOR = np.arange(72.0).reshape(3, 4, 3, 2)


@pytest.mark.parametrize(
    ("content", "shape", "expected"),
    [
        (npy(TENSOR), None, TENSOR),
        (gzip.compress(npy(np.asfortranarray(TENSOR, ">f4"))), (4, 3, 2), TENSOR),
        (npy(TENSOR[1]), None, [TENSOR[1]] * 3),
        (npy(TENSOR[..., 0]), (4, 3), TENSOR[..., :1]),
        (npy(TENSOR.transpose(0, 3, 2, 1).ravel()), (4, 3, 2), TENSOR),
        (npz(anything=TENSOR), None, TENSOR),
        (npz(PERMZ=TENSOR[2], Ky=TENSOR[1], kx=TENSOR[0]), None, TENSOR),
        (npz(kx=TENSOR[0, ..., 0], ky=TENSOR[1, ..., 0]), None, TENSOR[[0, 1, 0]][..., :1]),
    ],
    ids=range(8),
)
def test_numpy_files(read, content, shape, expected):
    np.testing.assert_array_equal(read(content, shape=shape).permeability, expected)


def test_spacing_in_npz(read):
    assert [h[0] for h in read(npz(k=TENSOR, spacing=[2, 3, 4])).spacing] == [2, 3, 4]
    content = npz(k=TENSOR, dx=2, dy=[1, 2, 3], dz=4)
    assert list(read(content).spacing[1]) == [1, 2, 3]
    with pytest.warns(UserWarning, match="replaces"):
        assert list(read(content, spacing=(9, 9, 9)).spacing[1]) == [9, 9, 9]
    with pytest.warns(UserWarning, match="ignored: actnum"):
        read(npz(k=TENSOR, actnum=TENSOR[0]))


def spreadsheet():
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("xl/workbook.xml", "")
    return stream.getvalue()


def huge_header():
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)}
    np.lib.format.write_array_header_1_0(stream := io.BytesIO(), header)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("content", "shape", "message"),
    [
        (npy(np.array([{}, 1], dtype=object)), None, "pickled"),
        (npy(TENSOR + 1j), None, "complex"),
        (npy(TENSOR)[:-8], None, "cut short"),
        (npy(TENSOR)[:20], None, "cut short"),
        (npz(k=TENSOR)[:-30], None, "cut short"),
        (npy(np.ones(6)), None, "--shape"),
        (npy(np.ones((2, 4))), (4, 2), "transpose"),
        (npy(-TENSOR), None, r"negative \(-6\) in cell \(2, 1, 1\)"),
        (npz(a=TENSOR, b=TENSOR), None, "a, b. Name one"),
        (npz(kx=TENSOR[0], ky=TENSOR[1]), None, "Add kz"),
        (npz(kx=TENSOR[0], ky=TENSOR[1, 0]), None, "same shape"),
        (npz(k=TENSOR, dx=1), None, "dx, dy"),
        (spreadsheet(), None, "spreadsheet"),
        (huge_header(), None, "needs about .* TB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mistakes_in_numpy_files(read, content, shape, message):
    with pytest.raises(InputError, match=message):
        read(content, shape=shape)


def test_spe10(data):
    medium = read_permeability(data / "spe_perm.dat.gz")
    assert medium.shape == (60, 220, 85)
    assert [h.sum() for h in medium.spacing] == [1200, 2200, 170]
    with gzip.open(data / "spe_perm.dat.gz", "rt") as file:
        head = [float(word) for _ in range(20) for word in file.readline().split()]
    assert list(medium.permeability[0, :, 1, 0]) == head[60:]
    kx, _, kz = medium.permeability
    assert kz.mean() < kx.mean()


def test_spe9(data):
    with pytest.warns(UserWarning, match="TOPS describes dipping") as caught:
        medium = read_permeability(data / "spe9" / "SPE9.DATA")
    assert len(caught) == 1
    assert medium.shape == (24, 25, 15)
    assert [h.sum() for h in medium.spacing] == [7200, 7500, 359]
    kx, ky, kz = medium.permeability
    assert (kx[0, 0, 0], kx[-1, -1, -1]) == (49.29276, 47.05342)
    assert kx.mean() == pytest.approx(108.0824003, abs=1e-7)
    np.testing.assert_array_equal(ky, kx)
    np.testing.assert_array_equal(kz, 0.01 * kx)
