"""Energies of functions that are given by their values at all fine nodes."""

from functools import partial

import numpy as np

from mh2m_dolfinx.condensation.tile import Tile
from mh2m_dolfinx.condensation.tiling import Tiling
from mh2m_dolfinx.forms.bilinear import BilinearSnapshot
from mh2m_dolfinx.support.arrays import Floats, by_node, flatten
from mh2m_dolfinx.support.memo import Memo
from mh2m_dolfinx.support.system.threads import run_tasks


class FineEnergies:
    """Integrates over the fine cells, tile by tile.

    Args:
        a: The bilinear form.
        tiling: The tiles of this rank.
        keep_matrices: Whether to store the matrices of the diffusion term, once they are needed.
    """

    def __init__(self, a: BilinearSnapshot, tiling: Tiling, keep_matrices: bool):
        self._a = a
        self._tiles = tiling.tiles
        self._keep = keep_matrices
        self._comm = a.whole.form.partition.comm
        self._diffusion_matrices: Memo[Floats] = Memo()

    def of_flat_cells(self, field: list[Floats]) -> Floats:
        """By element, Σ α k d² over its cells.

        A cell has the anisotropy α, the stiffness k, and values that spread over d.

        Args:
            field: The nodal values by batch, of shape ``(element, dof)``.
        """

        def work(tile: Tile) -> Floats:
            flatness = np.empty((len(tile.batch), len(tile.layout.dofmap)))
            K = np.empty(tile.packed(tile.graph.num_entries))
            tile.assemble_checked(self._a, K, flatness=flatness)
            values = by_node(field[tile.batch.number][tile.batch.rows], tile.block_size)
            spreads = np.ptp(np.take(values, tile.layout.cell_nodes.T, axis=1), axis=1)
            return (flatness * (spreads**2).sum(axis=2)).sum(axis=1)

        return flatten(run_tasks(work, self._tiles, "Energy"), np.float64)

    def diffusion(self, field: list[Floats]) -> float:
        """The integral of A grad w . grad w. Collective.

        Args:
            field: The nodal values of w by batch, of shape ``(element, dof)``.
        """

        def work(tile: Tile) -> float:
            assemble = partial(tile.assemble, self._a.diffusion)
            K = self._diffusion_matrices.get(tile, assemble) if self._keep else assemble()
            return tile.energies(K, None, field[tile.batch.number][tile.batch.rows]).sum()

        return abs(self._comm.allreduce(sum(run_tasks(work, self._tiles, "Energy"), 0.0)))
