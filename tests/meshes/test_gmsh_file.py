"""Sections of a Gmsh file that are no part of the mesh."""

from mpi4py import MPI

import pytest

from mh2m_dolfinx import InputError, read_gmsh
from mh2m_dolfinx.meshes.gmsh_session import scratch_model

SECTIONS = [
    "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n",
    "$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n$EndNodes\n",
    "$Elements\n2\n1 2 2 1 1 1 2 3\n2 2 2 1 1 1 3 4\n$EndElements\n",
]
OTHERS = [
    "$Comments\nexported\n$EndComments\n",
    "$Notes\n$MeshFormat\n4.1 1 8\n$Nodes\n$EndElements\n$EndNotes\n\n$Empty\n$EndEmpty\n",
    "$Comments\nnever closed\n",
]


def count_cells(path):
    return read_gmsh(path, MPI.COMM_SELF).mesh.topology.index_map(2).size_global


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("other", OTHERS, ids=["comments", "quoted sections", "open"])
def test_unknown_sections_anywhere(other, newline, tmp_path):
    (tmp_path / "a.msh").write_text(other.join(["", *SECTIONS, ""]), newline=newline)
    assert count_cells(tmp_path / "a.msh") == 2


def test_spaces_around_lines(tmp_path):
    (tmp_path / "a.msh").write_text("".join(SECTIONS).replace("\n", "  \n\t"))
    assert count_cells(tmp_path / "a.msh") == 2


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_unknown_sections_around_a_binary_mesh(version, tmp_path):
    path = tmp_path / "a.msh"
    path.write_text("".join(SECTIONS))
    with scratch_model({"Mesh.Binary": 1, "Mesh.MshFileVersion": version}) as gmsh:
        gmsh.merge(str(path))
        gmsh.write(str(path))
    path.write_bytes(OTHERS[1].encode() + path.read_bytes() + OTHERS[0].encode())
    assert count_cells(path) == 2


def test_a_script_is_never_run(tmp_path):
    script = f'Printf("ran") > "{tmp_path / "ran"}";\n'
    path = tmp_path / "a.msh"
    path.write_text(OTHERS[0] + script)
    with pytest.raises(InputError, match="not a Gmsh mesh"):
        count_cells(path)
    path.write_text(script + script.join([OTHERS[0], *SECTIONS, ""]))
    assert count_cells(path) == 2
    assert not (tmp_path / "ran").exists()
