"""Labels for :func:`agglomerate`."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import graph, mesh
from scipy import sparse

from mh2m_dolfinx.errors import InputError, whole_number
from mh2m_dolfinx.submeshes.meshes import bounding_box, check_mesh, num_owned_cells
from mh2m_dolfinx.support.arrays import Ints
from mh2m_dolfinx.support.collective import first_index


def box_labels(fine: mesh.Mesh, boxes: int | Sequence[int]) -> Ints:
    """Label each owned cell by the box of a regular grid that holds its midpoint. Collective.

    Args:
        boxes: The number of boxes along each axis of the mesh's bounding box.
    """
    check_mesh(fine)
    dim = fine.topology.dim
    counts = [boxes] * dim if np.ndim(boxes) == 0 else list(np.asarray(boxes))
    if len(counts) != dim:
        raise InputError(f"boxes must be one count, or {dim} for this {dim}D mesh, not {boxes}.")
    cells = fine.geometry.dofmaps[0][: num_owned_cells(fine)]
    labels = np.zeros(len(cells), np.int64)
    for axis, (low, high) in enumerate(zip(*bounding_box(fine), strict=True)):
        count = whole_number(counts[axis], "The number of boxes along an axis", 1)
        scaled = (fine.geometry.x[:, axis] - low) * (count / (high - low) / cells.shape[1])
        # The nudge sends a midpoint that lies on a cut to the same side on every rank.
        middles = sum((scaled[corner] for corner in cells.T), np.full(len(cells), -1e-9))
        labels = labels * count + middles.astype(int)
    return labels


def graph_labels(fine: mesh.Mesh, cells_per_element: int) -> Ints:
    """Label the owned cells with a graph partitioner, for meshes of any shape. Collective.

    Each rank partitions its own cells, so the labels depend on the number of ranks. The faces
    are jagged: see :meth:`Trace.adapted` to keep the global system small.

    Args:
        cells_per_element: About how many fine cells each coarse element gets.
    """
    check_mesh(fine)
    target = whole_number(cells_per_element, "cells_per_element", 1)
    size = num_owned_cells(fine)
    dim = fine.topology.dim
    fine.topology.create_connectivity(dim, dim - 1)
    parts = max(1, round(size / target))
    offset = first_index(fine.comm, parts)
    if parts == 1:
        return np.full(size, offset)
    links = fine.topology.connectivity(dim, dim - 1)
    incidence = sparse.csr_array((np.ones(len(links.array)), links.array, links.offsets))[:size]
    dual = (incidence @ incidence.T).tocsr()
    dual.setdiag(0)
    dual.eliminate_zeros()
    adjacency = graph.adjacencylist(dual.indices.astype(np.int64), dual.indptr.astype(np.int32))
    partition = graph.partitioner()(MPI.COMM_SELF, parts, adjacency._cpp_object, False)
    return offset + partition.array.astype(np.int64)
