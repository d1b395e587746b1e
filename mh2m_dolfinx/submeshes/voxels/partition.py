"""Coarse elements that are sets of the fine cells of a lattice."""

from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from basix import CellType
from dolfinx import mesh

from mh2m_dolfinx.meshes.dolfinx_meshes import build_mesh
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.layout import Sites
from mh2m_dolfinx.submeshes.partition import Partition
from mh2m_dolfinx.submeshes.voxels.lattice import Lattice
from mh2m_dolfinx.support.arrays import Floats, Ints, Keys, flatten, scramble
from mh2m_dolfinx.support.parallel.exchange import Lookup
from mh2m_dolfinx.support.parallel.shared_index import SharedIndex

CELL_TYPES = {2: CellType.quadrilateral, 3: CellType.hexahedron}


class VoxelPartition(Partition):
    """What ``voxel_submeshes`` makes. Collective.

    The forms are written on a mesh that has one cell on each rank, the whole box, and their data
    are ``FineField``s. The *parent* of a fine cell is its voxel, as a flat index. An *anchor* is
    2^dim times the flat index of its lines, plus a number that tells the copies of a vertex apart.

    Args:
        comm: The ranks.
        lattice: The fine cells.
        batches: This rank's elements, grouped by their fine topology.
        indices: For each batch, the index on this rank of each of its elements.
    """

    maker = "voxel_submeshes"
    has_moved_cells = False

    def __init__(
        self, comm: MPI.Intracomm, lattice: Lattice, batches: list[Batch], indices: list[Ints]
    ):
        self.lattice = lattice
        cell_type = CELL_TYPES[lattice.dim]
        corners = np.asarray(basix.geometry(cell_type)) * [axis.edges[-1] for axis in lattice.axes]
        box = build_mesh(comm, cell_type, np.arange(len(corners))[None], corners)
        super().__init__(box, batches, indices)

    def restriction(self, element: Any) -> None:
        """A function on the box says nothing about the voxels."""

    def lookup(self, parents: list[Ints]) -> Lookup:
        return Lookup(self.comm, 1, np.full(sum(map(np.size, parents)), self.comm.rank))

    @cached_property
    def fine_mesh(self) -> mesh.Mesh:  # type: ignore[override]
        """The cells in the order of the batches."""
        vertices = SharedIndex(self.comm, [batch.anchors.view(np.uint64) for batch in self.batches])
        x = np.empty((vertices.size, 3))
        x[vertices.flat] = flatten([b.anchor_x for b in self.batches], np.float64).reshape(-1, 3)
        pairs = zip(vertices.local, self.batches, strict=True)
        cells = flatten([own[:, batch.submesh.cells] for own, batch in pairs], np.int32)
        cells = cells.reshape(-1, 2**self.dim)
        return build_mesh(self.comm, self.cell_type, cells, x[:, : self.dim], vertices)

    def to_fine_cells(self, values: list[Floats], width: int) -> Floats:
        return flatten(values, np.float64).reshape(-1, width)

    def lines(self, anchors: Ints) -> tuple[Ints, ...]:
        """For each axis, the lines of some anchors."""
        return np.unravel_index(anchors >> self.dim, self.lattice.num_lines)

    def slices(self, batch: Batch, cells: Any = slice(None)) -> list[Ints]:
        """For each axis, the slices ``(element, cell)`` of the fine cells of some elements."""
        lines = self.lines(batch.anchors[:, batch.submesh.cells[cells, 0]])
        return [axis.planes[own] for axis, own in zip(self.lattice.axes, lines, strict=True)]

    def samples(self, batch: Batch) -> Ints:
        pairs = zip(self.lattice.axes, self.slices(batch, 0), strict=True)
        along = [axis.samples[slices] for axis, slices in pairs]
        return np.ravel_multi_index(along, self.lattice.num_samples)

    @cached_property
    def sample_boxes(self) -> Floats:
        planes = [axis.edges[axis.bounds] for axis in self.lattice.axes]
        sides = ([own[part] for own in planes] for part in (np.s_[:-1], np.s_[1:]))
        corners = np.array([np.meshgrid(*side, indexing="ij") for side in sides])
        return np.moveaxis(corners.reshape(2, self.dim, -1), 2, 0)

    @cached_property
    def least_widths(self) -> Floats:
        return np.array([axis.widths.min() for axis in self.lattice.axes])

    def periodic_keys(self, batch: Batch, sites: Sites) -> Keys:
        """As :meth:`Batch.keys`, but equal on the opposite sides of a sample.

        Args:
            batch: A batch of this partition, or a slice of one.
            sites: Vertices, or centres of facets and cells. They lie on a grid of half steps.
        """
        columns, weights = batch.submesh.combinations(sites)
        anchors = np.take(batch.anchors, columns, axis=1)
        steps = []
        for axis, lines in zip(self.lattice.axes, self.lines(anchors), strict=True):
            first, last = axis.end_lines
            wrapped = np.arange(2 * len(axis.planes))
            wrapped[2 * last] = 2 * first
            steps.append(wrapped[np.rint(2 * (lines * weights).sum(axis=-1)).astype(np.int64)])
        points = np.ravel_multi_index(steps, 2 * np.array(self.lattice.num_lines))
        copies = 0 if sites.anchors is None else anchors[..., 0] % 2**self.dim
        return scramble(points << self.dim | copies)
