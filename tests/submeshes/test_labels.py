"""Labels and the neighbours of cells, against DOLFINx's topology."""

import numpy as np
import pytest
from dolfinx import graph, mesh
from helpers import CELLS, midpoints, unit_mesh

from mh2m_dolfinx import InputError, agglomerate, box_labels, graph_labels, remesh
from mh2m_dolfinx.meshes.adjacency import find_neighbours
from mh2m_dolfinx.meshes.dolfinx_meshes import cell_vertices


@pytest.mark.parametrize("cell", CELLS)
def test_neighbours_are_those_of_dolfinx(cell):
    domain = unit_mesh(cell, 4)
    topology, dim = domain.topology, domain.topology.dim
    topology.create_connectivity(dim - 1, dim)
    found = find_neighbours(domain.basix_cell(), cell_vertices(domain), len(domain.geometry.x))
    for number, row in enumerate(found):
        for facet, other in zip(
            topology.connectivity(dim, dim - 1).links(number), row, strict=True
        ):
            assert {*topology.connectivity(dim - 1, dim).links(facet)} == {number, other} - {-1}


@pytest.mark.parallel
@pytest.mark.parametrize("cell", CELLS)
def test_boxes_hold_their_midpoints(cell):
    domain = unit_mesh(cell, 6)
    counts = [3, 2, 6][: domain.topology.dim]
    boxes = (midpoints(domain)[: len(counts)].T * counts).astype(int)
    domain.geometry.x[:] = 1e7 + domain.geometry.x * [1e3, 1, 1e-2]
    assert np.array_equal(box_labels(domain, counts), np.ravel_multi_index(boxes.T, counts))


@pytest.mark.parametrize("shape", ["flat", "graded", "comb"])
@pytest.mark.parametrize("cell", ["triangle", "tetrahedron"])
def test_graph_labels_are_connected_and_compact(cell, shape):
    domain = unit_mesh(cell, 48 if cell == "triangle" else 12)
    dim, x = domain.topology.dim, domain.geometry.x
    if shape == "comb":
        middles = midpoints(domain)
        kept = np.flatnonzero((middles[1] < 0.25) | (middles[0] * 3 % 1 < 0.5))
        domain = mesh.create_submesh(domain, dim, kept.astype(np.int32))[0]
    else:
        x[:, 0] = x[:, 0] * 1e3 if shape == "flat" else x[:, 0] ** 3
    labels = graph_labels(domain, 300)
    sizes = np.bincount(labels)
    assert len(agglomerate(domain, labels)) == len(sizes)
    assert sizes.min() >= 75
    assert sizes.max() <= 600
    neighbours = find_neighbours(domain.basix_cell(), cell_vertices(domain), len(x))
    is_cut = (neighbours >= 0) & (labels[neighbours] != labels[:, None])
    assert is_cut.mean() < (0.08 if dim == 2 else 0.16)


def test_graph_labels_in_a_curved_boundary_layer():
    domain = unit_mesh("triangle", 64)
    x = domain.geometry.x
    radius, angle = 1 + 0.01 * x[:, 0], 5 * x[:, 1]
    x[:, 0], x[:, 1] = radius * np.cos(angle), radius * np.sin(angle)
    is_uneven = np.abs(np.bincount(graph_labels(domain, 128)) - 128) > 32
    # ParMETIS, where DOLFINx has it, leaves one part in two pieces.
    assert is_uneven.sum() <= (2 if hasattr(graph, "partitioner_parmetis") else 0)


@pytest.mark.parametrize("size", [1, 2, 10**9])
def test_graph_labels_of_extreme_sizes(size):
    labels = graph_labels(unit_mesh("quadrilateral", 4), size)
    assert np.bincount(labels).tolist() == [min(size, 16)] * (16 // min(size, 16))


def test_masked_labels_and_sizes_are_refused():
    domain = unit_mesh("triangle", 1)
    for make, values in ((agglomerate, [1, -1]), (remesh, [0.5, 0.1])):
        with pytest.raises(InputError, match="masked"):
            make(domain, np.ma.array(values, mask=[False, True]))
