"""N_g from the *slab* of a glob: the layer of an element's cells that touch it.

vᵀN_g v is the least energy on the slab of any function that equals v on g, summed over the elements
around g. Each cell counts with one over the number of slabs that hold it, so that
Σ_g x_gᵀN_g x_g ≤ xᵀSx. That is a Schur complement, and so it is dense.

Single cells will not do for a solid. Each could turn on its own, and bending would cost nothing.
"""

from dataclasses import dataclass

import numpy as np

from mh2m_dolfinx.condensation.tile import Tile
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints
from mh2m_dolfinx.support.native.bindings import contiguous, library, pattern_struct


@dataclass(frozen=True)
class GlobBlocks:
    """Dense matrices N_g, one for each pair of an element and a glob.

    Attributes:
        dofs: The local dofs of the blocks, end to end.
        sizes: The number of dofs in each block.
        values: Their lower triangles by rows, end to end.
        starts: Where the blocks of each element start, and their end.
    """

    dofs: Ints
    sizes: Ints
    values: Floats
    starts: Ints

    @property
    def num_values(self) -> Ints:
        """By block, the entries of its triangle."""
        return self.sizes * (self.sizes + 1) // 2

    def __getitem__(self, rows: slice) -> "GlobBlocks":
        """The blocks of some successive elements."""
        starts = self.starts[rows.start : rows.stop + 1]
        dofs, values = (
            slice(counts[: starts[0]].sum(), counts[: starts[-1]].sum())
            for counts in (self.sizes, self.num_values)
        )
        sizes = self.sizes[starts[0] : starts[-1]]
        return GlobBlocks(self.dofs[dofs], sizes, self.values[values], starts - starts[0])

    @staticmethod
    def joined(parts: list["GlobBlocks"]) -> "GlobBlocks":
        """The blocks of several runs of elements, end to end.

        Args:
            parts: The blocks of each run, in order.
        """
        counts = np.concatenate([np.diff(part.starts) for part in parts])
        return GlobBlocks(
            np.concatenate([part.dofs for part in parts]),
            np.concatenate([part.sizes for part in parts]),
            np.concatenate([part.values for part in parts]),
            np.append(0, np.cumsum(counts)),
        )


def slab_cells(tile: Tile) -> Bools:
    """Which cells of a tile's submesh have an interface dof."""
    first_dofs = tile.layout.dofmap[:, :: tile.block_size]
    return tile.graph.is_interface[first_dofs].any(axis=1)


def slab_energies(
    tile: Tile, matrices: Floats, dofs: Ints, labels: Ints, num_motions: int
) -> GlobBlocks:
    """The share of a tile's elements in each N_g.

    Args:
        tile: The elements.
        matrices: Those of the :func:`slab_cells`, of shape ``(element, cell, lower triangle)``.
        dofs: The local dofs, of shape ``(element, interface dof)``.
        labels: Their globs, or -1, in the same shape.
        num_motions: A glob with no more dofs than this is wholly coarse, and gets no slab.
    """
    order = np.argsort(labels, axis=1, kind="stable")
    ordered = np.take_along_axis(labels, order, axis=1)
    firsts = np.flatnonzero(np.diff(ordered, axis=1, prepend=-2))
    sizes = np.diff(firsts, append=labels.size)
    has_slab = (ordered.ravel()[firsts] >= 0) & (sizes > num_motions)
    is_member = np.repeat(has_slab, sizes).reshape(labels.shape)
    sizes = sizes[has_slab]
    starts = np.searchsorted(firsts[has_slab], labels.shape[1] * np.arange(len(labels) + 1))
    members = np.take_along_axis(dofs, order, axis=1)[is_member]
    blocks = GlobBlocks(members, sizes, np.empty((sizes * (sizes + 1) // 2).sum()), starts)
    library().condense_slabs(
        num_elements=len(labels),
        num_cells=matrices.shape[1],
        cell_size=tile.layout.dofmap.shape[1],
        dofmap=contiguous(tile.layout.dofmap[slab_cells(tile)], np.int32),
        num_dofs=tile.layout.size,
        matrices=matrices,
        first_slab=contiguous(starts),
        members=pattern_struct(np.append(0, np.cumsum(sizes)), tile.interface[order[is_member]]),
        energies=blocks.values,
    )
    return blocks
