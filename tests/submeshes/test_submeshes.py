"""Making coarse elements."""

import gmsh
import numpy as np
import pytest
import ufl
from helpers import (
    COMM,
    boundary_facets,
    data_file,
    dirichlet,
    forms,
    integral,
    midpoints,
    plain_solve,
    unit_mesh,
)

from mh2m_dolfinx import (
    InputError,
    MultiscaleProblem,
    agglomerate,
    graph_labels,
    read_gmsh,
    remesh,
    subdivide,
)

pytestmark = pytest.mark.parallel


def cell_counts(submeshes):
    local = [submesh.topology.index_map(submesh.topology.dim).size_local for submesh in submeshes]
    return COMM.allgather(local)


SQUARE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$Nodes
5
1 0 0 0
2 2 0 0
3 2 1 0
7 0 1 0
9 5 5 0
$EndNodes
$Elements
2
1 2 2 0 1 1 2 3
2 2 2 0 1 1 3 7
$EndElements
"""


def test_a_label_in_two_pieces_is_split():
    fine = unit_mesh("quadrilateral", 6)
    x = midpoints(fine)
    submeshes = agglomerate(fine, ((x[0] > 0.5) == (x[1] > 0.5)) * 7 - 3)
    assert sorted(n for counts in cell_counts(submeshes) for n in counts) == [9, 9, 9, 9]


def test_ranks_are_balanced_by_work():
    coarse = unit_mesh("triangle", 6)
    submeshes = remesh(coarse, lambda x: np.where(x[0] + x[1] < 0.7, 0.015, 0.06))
    fine = unit_mesh("triangle", 30)
    x = midpoints(fine)
    labels = (12 * x[0] ** 3).astype(int) + 12 * (12 * x[1] ** 3).astype(int)
    for parts in (submeshes, agglomerate(fine, labels)):
        work = [sum(counts) for counts in cell_counts(parts)]
        assert max(work) < 1.35 * np.mean(work)


def test_graph_labels_give_elements_of_the_size_asked_for():
    fine = unit_mesh("triangle", 24)
    counts = np.concatenate(cell_counts(agglomerate(fine, graph_labels(fine, 64))))
    assert counts.sum() == 2 * 24**2
    assert np.median(counts) == pytest.approx(64, rel=0.2)


def test_remesh_leaves_an_open_gmsh_model_as_it_was():
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.3)
        gmsh.option.setNumber("Mesh.ElementOrder", 2)
        gmsh.model.mesh.generate(2)
        models, nodes = gmsh.model.list(), gmsh.model.mesh.getNodes()[1]
        counts = np.concatenate(cell_counts(remesh(unit_mesh("triangle", 2), 0.1)))
        assert np.all((counts > 20) & (counts < 60))
        assert (gmsh.model.getCurrent(), gmsh.model.list()) == ("mine", models)
        assert np.array_equal(gmsh.model.mesh.getNodes()[1], nodes)
        assert gmsh.option.getNumber("Mesh.MeshSizeMax") == 0.3
        assert gmsh.option.getNumber("Mesh.ElementOrder") == 2
    finally:
        gmsh.finalize()


@pytest.mark.filterwarnings("ignore:Physical groups overlap")
@pytest.mark.parametrize("name", ["annulus", "box", "tagged_gmsh4"])
def test_gmsh_files_are_solved_and_written(name, shared_folder):
    data = read_gmsh(data_file(f"gmsh/{name}.msh"))
    V, a, L = forms(data.mesh)
    bcs = [dirichlet(V, facets=data.facet_tags.indices)]
    submeshes = agglomerate(data.mesh, graph_labels(data.mesh, 20))
    solution = MultiscaleProblem(a, L, bcs=bcs, submeshes=submeshes).solve(rtol=1e-6)
    assert solution.error(plain_solve(a, L, bcs)) < 1e-6
    solution.write(shared_folder / "u.bp")
    assert (shared_folder / "u.bp" / "md.idx").exists()

    refined = MultiscaleProblem(a, L, bcs=[dirichlet(V)], submeshes=subdivide(data.mesh, 2)).solve()
    assert refined.flow(boundary_facets(data.mesh)) == pytest.approx(
        integral(1 * ufl.dx(data.mesh))
    )


@pytest.mark.parametrize(
    ("name", "cause"), [("mixedtriquad", "mixed"), ("quadratic_tri", "curved")]
)
def test_gmsh_files_are_refused_with_their_cause(name, cause):
    with pytest.raises(InputError, match=cause):
        read_gmsh(data_file(f"gmsh/{name}.msh"))


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\r"), ("utf-8-sig", "\n"), ("utf-16", "\r\n")]
)
def test_gmsh_file_without_groups_and_with_a_stray_node(encoding, newline, shared_folder):
    if COMM.rank == 0:
        (shared_folder / "a.msh").write_text(SQUARE, encoding, newline=newline)
    data = read_gmsh(shared_folder / "a.msh")
    assert integral(1 * ufl.dx(data.mesh)) == pytest.approx(2.0)
    assert data.cell_tags is None


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "No such file"),
        ("Point(1) = {0, 0, 0};", "not a Gmsh mesh"),
        (SQUARE[:-40], "cut short"),
        (SQUARE.replace("1 3 7", "1 3 8"), "cannot read"),
    ],
    ids=["missing", "script", "short", "damaged"],
)
def test_bad_gmsh_files_raise_on_every_rank(text, cause, shared_folder):
    if text and COMM.rank == 0:
        (shared_folder / "a.msh").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_gmsh(shared_folder / "a.msh")
