"""Local problems that store each element's S as a dense matrix. This suits few trace dofs."""

import math
from functools import cached_property

import numpy as np

from mh2m_dolfinx.cholesky.graph import NodeGraph
from mh2m_dolfinx.cholesky.symbolic import SymbolicFactor, factor_with_basis
from mh2m_dolfinx.condensation.factors import Eliminated, Factors
from mh2m_dolfinx.condensation.local_solver import LocalSolver, Projection
from mh2m_dolfinx.condensation.tile import Tile, split_into_tiles
from mh2m_dolfinx.forms.bilinear import BilinearSnapshot
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.support.arrays import Floats, Ints, Keys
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
        self.tile = tile
        self._cholesky = storage.reshape(tile.packed(tile.symbolic.factor_size))
        K = np.empty(tile.packed(tile.graph.num_entries))
        self.inspection = tile.assemble_checked(a.whole, K)
        self._factor(K, self._cholesky, matrices)
        self._eliminate_reaction(a.row_sums(tile.batch, tile.layout))
        # Round-off in S 1 would act as a reaction term, and lose flow at high contrast.
        row_sums = 0 if self.reaction is None else self.reaction.condensed
        self.diagonals = np.einsum("eii->ei", matrices)
        self.diagonals -= matrices.sum(axis=2) - row_sums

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
        self, interior: Floats | None, trace: Floats, offset: Floats, nodes: Ints
    ) -> Floats:
        values = np.empty((len(trace), len(nodes)))
        self.tile.native.substitute_at(
            symbolic=self.tile.symbolic.struct,
            num_elements=len(trace),
            factors=self._cholesky,
            interior=self._less_reaction(interior, offset),
            known=trace,
            num_wanted=len(nodes),
            wanted=contiguous(nodes),
            values=values,
        )
        return values


class ExplicitSolver(LocalSolver[ExplicitFactors]):
    """Local problems with a stored S.

    With the row sums s, each product is taken as  (S x)_i = s_i x_i + Σ_j S_ij (x_j - x_i), which
    loses no digits to a constant in x.
    """

    @staticmethod
    def plan(skeleton: Skeleton) -> list[Tile]:
        tiles = []
        factors: dict[tuple[int | bytes, ...], SymbolicFactor] = {}
        for number, coupling in enumerate(skeleton.couplings):
            T = coupling.basis()
            pattern = (T.indptr.tobytes(), T.indices.tobytes(), T.data.round(13).tobytes())
            key = (coupling.batch.number, coupling.num_dofs, *pattern)
            if key not in factors:
                graph = NodeGraph(coupling.layout, coupling.interface)
                factors[key] = factor_with_basis(graph, T, coupling.num_dofs, len(coupling.batch))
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
        return blocks_struct(row_addresses(self.matrices), index.row_starts, index.flat)

    def multiply(self, traces: Floats, is_rough: bool) -> Floats:
        return self._products(traces, self.row_sums)

    def apply(self, traces: Floats, is_rough: bool) -> Floats:
        loads = np.zeros(traces.shape)
        library().apply_blocks(
            blocks=self._blocks,
            row_sums=self.row_sums,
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

    def energies(self, traces: Floats, offsets: Floats) -> Floats:
        """By element, ρᵀSρ for ρ = traces + offsets.

        Args:
            traces: For the dofs of all elements, end to end.
            offsets: By element.
        """
        starts = self.skeleton.index.row_starts
        counts = np.diff(starts)
        # The exchange sums to zero, so any constant can be taken from its partner.
        exchange = self._products(traces, None)
        terms = exchange * (traces - np.repeat(traces[starts[:-1]], counts))
        terms += self.row_sums * (traces + np.repeat(offsets, counts)) ** 2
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


def blocks_struct(matrices: Keys, starts: Ints, dofs: Ints) -> Struct:
    """The ``Blocks`` of ``native.h``, which describes dense element matrices to C.

    Args:
        matrices: The address of each element's matrix. The caller keeps the matrices alive.
        starts: Where each element's dofs start in ``dofs``, and their end.
        dofs: The local dofs of all elements, end to end.
    """
    return Struct("Blocks", {"matrices": matrices, "dofs": pattern_struct(starts, dofs)})
