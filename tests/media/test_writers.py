"""GRDECL and VTK files read back as they were meant."""

from xml.etree import ElementTree

import numpy as np
import pytest

from mh2m_dolfinx.darcy import Medium, read_permeability
from mh2m_dolfinx.media.writers import vtk
from mh2m_dolfinx.media.writers.grdecl import write_grdecl

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("has_pores", [False, True])
@pytest.mark.parametrize("shape", [(5, 4, 3), (3, 2, 1), (1, 1, 4)])
def test_grdecl_reads_back_to_the_last_digit(tmp_path, shape, has_pores):
    random = np.random.default_rng(0)
    K, pores = 10 ** random.uniform(-20, 4, (3, *shape)), random.random(shape)
    K[:, 0, 0, 0] = K[:, -1] = K[2, 0, -1, 0] = pores[0, 0, 0] = 0
    K[:, -1, -1, -1] = K[0, :, -1, -1] = 1 / 3
    widths = [random.uniform(1, 9, n) for n in shape]
    path = tmp_path / "coarse.grdecl"
    write_grdecl(path, Medium(K, widths, pores if has_pores else None), "Two\nlines")

    medium = read_permeability(path)
    assert medium.permeability.tolist() == K.tolist()
    assert medium.porosity.tolist() == pores.tolist() if has_pores else medium.porosity is None
    np.testing.assert_allclose(np.hstack(medium.spacing), np.hstack(widths), rtol=1e-14)
    assert max(map(len, path.read_text().splitlines())) <= 132


@pytest.mark.parametrize(("pores", "flags"), [(None, "1 3*0"), ([[0.1, 0], [0.2, 0]], "2*1 2*0")])
def test_a_cell_is_inactive_without_permeability_and_pores(tmp_path, pores, flags):
    write_grdecl(tmp_path / "grid", Medium([[7, 0], [0, 0]], 1, pores), "A comment")
    text = (tmp_path / "grid").read_text()
    assert text.startswith("-- A comment\n")
    assert f"\nACTNUM\n{flags}\n/\n\nPERMX\n7.0 3*0.0\n/\n" in text


@pytest.mark.parametrize(
    ("keywords", "pores"),
    [
        ("PORO\n0.1 0.2 0.3 /", [0.1, 0.2, 0.3]),
        ("PORO\n0.1 -999 0.3 /\nACTNUM\n1 0 1 /", [0.1, 0, 0.3]),
        ("PORO\n3*0.1 /\nMULTIPLY\nPORO 2 2 3 1 1 1 1 /\n/", [0.1, 0.2, 0.2]),
        ("PORO\n0.1 1* 0.3 /", [0.1, np.nan, 0.3]),
        ("PORO\n3*0.1 /\nMULTIREG\nPORO 2 1 /\n/", [np.nan] * 3),
    ],
)
def test_porosity_of_a_deck(tmp_path, keywords, pores):
    (tmp_path / "deck").write_text(f"DIMENS\n3 1 1 /\nDX\n3*1 /\nPERMX\n3*5 /\n{keywords}\n")
    np.testing.assert_array_equal(read_permeability(tmp_path / "deck").porosity.ravel(), pores)


@pytest.mark.parametrize(
    ("widths", "suffix", "extent", "geometry"),
    [
        ([[0.5] * 3, [2] * 2, [3] * 2], ".vti", "0 3 0 2 0 2", [0.5, 2, 3]),
        ([[0.5] * 4, [2] * 3], ".vti", "0 4 0 3 0 0", [0.5, 2, 0.5]),
        ([[1, 2, 3], [2] * 2, [4, 1]], ".vtr", "0 3 0 2 0 2", [[0, 1, 3, 6], [0, 2, 4], [0, 4, 5]]),
        ([[1] * 4, [1, 2, 3]], ".vtr", "0 4 0 3 0 0", [[0, 1, 2, 3, 4], [0, 1, 3, 6], [0]]),
    ],
)
def test_vtk_parses_back(tmp_path, widths, suffix, extent, geometry):
    widths = [np.array(own, float) for own in widths]
    assert vtk.suffix_for(widths) == suffix
    path = tmp_path / f"fields{suffix}"
    arrays = {"potential": np.arange(12.0)[:, None], "flux": np.arange(36.0).reshape(12, 3) / -4}
    file = vtk.VoxelFile(path, widths, {"potential": 1, "flux": 3})
    for values in arrays.values():
        file.append(values[:5])
        file.append(values[5:])

    head, _, rest = path.read_bytes().partition(b'encoding="raw">\n_')
    data, end, tail = rest.rpartition(b"\n</AppendedData>")
    root = ElementTree.fromstring(head + b">" + end + tail)
    assert (root.get("byte_order"), root.get("header_type")) == ("LittleEndian", "UInt64")
    grid = root.find(root.get("type"))
    assert grid.get("WholeExtent") == grid.find("Piece").get("Extent") == extent
    if suffix == ".vti":
        assert list(map(float, grid.get("Spacing").split())) == geometry
    else:
        planes = grid.find("Piece/Coordinates")
        assert [list(map(float, own.text.split())) for own in planes] == geometry
    for entry, (name, values) in zip(grid.find("Piece/CellData"), arrays.items(), strict=True):
        start = int(entry.get("offset")) + 8
        stop = start + int.from_bytes(data[start - 8 : start], "little")
        found = np.frombuffer(data[start:stop], "<f4").reshape(
            -1, int(entry.get("NumberOfComponents"))
        )
        assert (entry.get("Name"), found.tolist()) == (name, values.tolist())
    assert stop == len(data)
    assert vtk.is_ours(path)


def test_other_vtk_files_are_not_ours(tmp_path):
    (tmp_path / "fields.vti").write_text('<?xml version="1.0"?>\n<VTKFile/>')
    assert not vtk.is_ours(tmp_path / "fields.vti")
    assert not vtk.is_ours(tmp_path / "fields.vtr")
