"""Local problems that store each element's S as a dense matrix. This suits few trace dofs."""

import math
from functools import cached_property

import numpy as np

from mh2m_dolfinx.cholesky.graph import NodeGraph
from mh2m_dolfinx.cholesky.symbolic import SymbolicFactor, factor_with_basis
from mh2m_dolfinx.condensation.factors import Eliminated, Factors
from mh2m_dolfinx.condensation.local_solver import LocalSolver
from mh2m_dolfinx.condensation.projection import Projection
from mh2m_dolfinx.condensation.tile import Tile, reaction_energies, split_into_tiles
from mh2m_dolfinx.forms.bilinear import BilinearSnapshot
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.support.arrays import Floats, Ints, Keys, by_node
from mh2m_dolfinx.support.native.bindings import (
    Struct,
    addresses,
    contiguous,
    library,
    pattern_struct,
    row_addresses,
    sparse_struct,
)


class ExplicitFactors(Factors):
    """The partial Cholesky factors of a tile, which yield each element's S as a dense matrix.

    Args:
        tile: The elements to assemble and factor.
        a: The bilinear form.
        storage: Flat memory for the factors.
        matrices: Receives S, of shape ``(element, dof, dof)``.
    """

    def __init__(self, tile: Tile, a: BilinearSnapshot, storage: Floats, matrices: Floats):
        super().__init__(tile, a)
        self._cholesky = storage.reshape(tile.packed(tile.symbolic.factor_size))
        K = np.empty(tile.packed(tile.graph.num_entries))
        self.inspection = tile.assemble_checked(a, K)
        null_loads = a.null_loads(tile.batch)
        tile.check_motions(a, K, null_loads)
        self._factor(K, self._cholesky, matrices)
        self._eliminate_reactions(null_loads)
        self._reset_row_sums(matrices)
        self.diagonals = np.einsum("eii->ei", matrices)

    def _reset_row_sums(self, S: Floats) -> None:
        """Take their round-off out of the diagonal blocks. At high contrast it would lose flow."""
        block_size = self.tile.block_size
        num_nodes = self.tile.num_dofs // block_size
        blocks = S.reshape(len(S), num_nodes, block_size, num_nodes, block_size)
        excess = blocks.sum(axis=3)
        for j, reaction in enumerate(self.reactions[:block_size]):
            excess[..., j] -= by_node(reaction.condensed, block_size)
        np.einsum("eninj->enij", blocks)[...] -= (excess + excess.mT) / 2

    def _forward(self, F: list[Floats], results: list[Eliminated]) -> None:
        self.tile.native.eliminate(
            symbolic=self.tile.symbolic.struct,
            num_elements=len(self.tile.batch),
            factors=self._cholesky,
            num_loads=len(F),
            loads=addresses(F),
            interiors=addresses([result.interior for result in results]),
            condensed=addresses([result.condensed for result in results]),
        )

    def _backward(
        self, interiors: list[Floats | None], known: list[Floats], values: list[Floats]
    ) -> None:
        self.tile.native.substitute(
            symbolic=self.tile.symbolic.struct,
            num_elements=len(self.tile.batch),
            factors=self._cholesky,
            num_loads=len(known),
            interiors=addresses(interiors),
            known=addresses(known),
            values=addresses(values),
        )

    def substitute_at(
        self, interior: Floats | None, trace: Floats, offset: Floats, dofs: Ints
    ) -> Floats:
        values = np.empty((len(trace), len(dofs)))
        self.tile.native.substitute_at(
            symbolic=self.tile.symbolic.struct,
            num_elements=len(trace),
            factors=self._cholesky,
            interior=self._less_reaction(interior, offset),
            known=trace,
            num_wanted=len(dofs),
            wanted=contiguous(dofs),
            values=values,
        )
        return values


class ExplicitSolver(LocalSolver[ExplicitFactors]):
    """Local problems with a stored S.

    With the row sums s, each product is taken as  (S x)_i = s_i x_i + Σ_j S_ij (x_j - x_i), which
    loses no digits to a constant in x. For a vector, i and j are nodes, and s_i and S_ij blocks.
    """

    @staticmethod
    def plan(skeleton: Skeleton, keep_factors: bool = True) -> list[Tile]:
        tiles = []
        factors: dict[tuple[int | bytes, ...], SymbolicFactor] = {}
        for number, coupling in enumerate(skeleton.couplings):
            T = coupling.basis()
            pattern = (T.indptr.tobytes(), T.indices.tobytes(), T.data.round(13).tobytes())
            key = (coupling.batch.number, coupling.num_dofs, *pattern)
            if key not in factors:
                graph = NodeGraph(coupling.layout, coupling.nodes)
                kept = coupling.extension.shape[1]
                factors[key] = factor_with_basis(graph, T, kept, len(coupling.batch))
            tiles += [
                Tile(number, coupling, factors[key], rows, batch)
                for rows, batch in split_into_tiles(coupling)
            ]
        return tiles

    def _storage_size(self, tile: Tile) -> int:
        return math.prod(tile.packed(tile.symbolic.factor_size))

    def _lasting_size(self, tile: Tile) -> int:
        return len(tile.batch) * tile.num_dofs**2

    def _factor(
        self, tile: Tile, storage: Floats, room: Floats | None
    ) -> tuple[ExplicitFactors, Floats]:
        shape = (len(tile.batch), tile.num_dofs, tile.num_dofs)
        matrices = np.empty(shape) if room is None else room.reshape(shape)
        return ExplicitFactors(tile, self.a, storage, matrices), matrices

    @staticmethod
    def _joined(parts: list[Floats]) -> Floats:
        return np.concatenate(parts)

    @cached_property
    def matrices(self) -> list[Floats]:
        """By tile, S of shape ``(element, dof, dof)``."""
        return [self._lasting[tile] for tile in self.tiling.tiles]

    @cached_property
    def _blocks(self) -> Struct:
        index = self.skeleton.index
        matrices = row_addresses(self.matrices)
        return blocks_struct(matrices, index.row_starts, index.flat, self.skeleton.block_size)

    def multiply(self, traces: Floats, is_rough: bool) -> Floats:
        rows = [self._products(trace, self.null_loads) for trace in np.atleast_2d(traces)]
        return rows[0] if traces.ndim == 1 else np.array(rows)

    def apply(self, traces: Floats, is_rough: bool) -> Floats:
        loads = np.zeros(traces.shape)
        library().apply_blocks(
            blocks=self._blocks,
            row_sums=self.null_loads,
            num_traces=len(traces),
            size=traces.shape[1],
            traces=traces,
            loads=loads,
        )
        return loads

    def _products(self, traces: Floats, row_sums: Floats | None) -> Floats:
        products = np.empty(traces.shape)
        library().multiply_differences(
            blocks=self._blocks, row_sums=row_sums, traces=traces, products=products
        )
        return products

    def energies(self, traces: Floats, translations: Floats) -> Floats:
        """By element, ρᵀSρ for ρ = traces + translations.

        Args:
            traces: For the dofs of all elements, end to end.
            translations: Of shape ``(element, component)``.
        """
        block_size = self.skeleton.block_size
        starts = self.skeleton.index.row_starts // block_size
        counts = np.diff(starts)
        x = by_node(traces, block_size)
        w = x - np.repeat(x[starts[:-1]], counts, axis=0)
        t = np.repeat(translations + x[starts[:-1]], counts, axis=0)
        terms = np.einsum("ni,ni->n", by_node(self._products(traces, None), block_size), w)
        if self.null_loads.any():
            blocks = np.moveaxis(by_node(self.null_loads[:block_size], block_size), 0, -1)
            terms += reaction_energies(blocks, w, t)
        return np.abs(np.add.reduceat(terms, starts[:-1]))

    def project(self, projection: Projection, places: Ints) -> None:
        library().project_blocks(
            blocks=self._blocks,
            count=len(places),
            chosen=contiguous(places),
            modes=sparse_struct(projection.modes),
            touching=pattern_struct(projection.touching.indptr, projection.touching.indices),
            first_entry=projection.first_entry,
            projected=projection.entries,
        )


def blocks_struct(matrices: Keys, starts: Ints, dofs: Ints, block_size: int = 1) -> Struct:
    """The ``Blocks`` of ``native.h``, which describes dense element matrices to C.

    Args:
        matrices: The address of each element's matrix. The caller keeps the matrices alive.
        starts: Where each element's dofs start in ``dofs``, and their end.
        dofs: The local dofs of all elements, end to end.
        block_size: The dofs at each node.
    """
    fields = {"matrices": matrices, "dofs": pattern_struct(starts, dofs), "block_size": block_size}
    return Struct("Blocks", fields)
