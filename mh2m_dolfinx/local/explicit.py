"""Local problems that store each element's S as a dense matrix. This suits few trace dofs."""

import math

import numpy as np
from scipy import sparse

from mh2m_dolfinx.local.bilinear import Operator
from mh2m_dolfinx.local.factors import Factors
from mh2m_dolfinx.local.graph import NodeGraph
from mh2m_dolfinx.local.solver import LocalSolver, Projection
from mh2m_dolfinx.local.symbolic import SymbolicFactor, factor_with_basis
from mh2m_dolfinx.local.tile import Tile, split_into_tiles
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.support.arrays import Floats, Ints, flatten, positions_by_label, unflatten
from mh2m_dolfinx.support.native import library

_ELEMENTS_PER_BLOCK = 256


class ExplicitFactors(Factors):
    """Assembles and factors K, and writes S to ``matrices``, of shape ``(element, dof, dof)``."""

    def __init__(self, tile: Tile, a: Operator, storage: Floats, matrices: Floats):
        self.tile = tile
        self._cholesky = storage
        K = np.empty(tile.packed(tile.graph.num_entries))
        self.inspection = tile.assemble_checked(a.whole, K)
        self._factor(K, self._cholesky, matrices)
        self._eliminate_reaction(a.row_sums(tile.batch, tile.nodes))
        # Round-off in S 1 would act as a reaction term, and leak flow at high contrast.
        row_sums = 0 if self.reaction is None else self.reaction.condensed
        self.diagonals = np.einsum("eii->ei", matrices)
        self.diagonals -= matrices.sum(axis=2) - row_sums

    def _forward(self, F: Floats, interior: Floats, condensed: Floats) -> None:
        self.tile.native.eliminate(
            symbolic=self.tile.symbolic.struct,
            num_elements=len(F),
            factors=self._cholesky,
            loads=F,
            interior=interior,
            condensed=condensed,
        )

    def _backward(self, interior: Floats | None, known: Floats, values: Floats) -> None:
        self.tile.native.substitute(
            symbolic=self.tile.symbolic.struct,
            num_elements=len(values),
            factors=self._cholesky,
            interior=interior,
            known=known,
            values=values,
        )


class ExplicitSolver(LocalSolver[ExplicitFactors]):
    """With the row sums s, each product is  (S x)_i = s_i x_i + Σ_j S_ij (x_j - x_i).

    Attributes:
        matrices: By coupling, S of shape ``(element, dof, dof)``.
    """

    def __init__(self, skeleton: Skeleton, tiles: list[Tile], a: Operator, keep_factors: bool):
        super().__init__(skeleton, tiles, a, keep_factors)
        self.matrices = [np.empty((*dofs.shape, dofs.shape[1])) for dofs in skeleton.index.local]

    @staticmethod
    def plan(skeleton: Skeleton) -> list[Tile]:
        tiles = []
        factors: dict[tuple[int | bytes, ...], SymbolicFactor] = {}
        for number, coupling in enumerate(skeleton.couplings):
            T = coupling.basis()
            pattern = (T.indptr.tobytes(), T.indices.tobytes(), T.data.round(13).tobytes())
            key = (coupling.batch.number, coupling.num_dofs, *pattern)
            if key not in factors:
                graph = NodeGraph(coupling.nodes, coupling.ports)
                factors[key] = factor_with_basis(graph, T, coupling.num_dofs, len(coupling.batch))
            tiles += [
                Tile(number, coupling, factors[key], rows, batch)
                for rows, batch in split_into_tiles(coupling)
            ]
        return tiles

    def _storage_size(self, tile: Tile) -> int:
        return math.prod(tile.packed(tile.symbolic.factor_size))

    def _other_storage(self) -> int:
        return sum(dofs.size * dofs.shape[1] for dofs in self.skeleton.index.local)

    def _factor(self, number: int, storage: Floats) -> ExplicitFactors:
        tile = self._tiles[number]
        matrices = self.matrices[tile.coupling][tile.rows]
        if self.is_factored:
            matrices = np.empty_like(matrices)
        return ExplicitFactors(tile, self.a, storage, matrices)

    def multiply(self, traces: Floats, is_rough: bool) -> Floats:
        terms = zip(self.matrices, self.row_sums, unflatten(traces, self.row_sums), strict=True)
        return flatten([s * x + _exchange(S, x) for S, s, x in terms], np.float64)

    def energies(self, traces: list[Floats], levels: list[Floats]) -> list[Floats]:
        energies = []
        for S, s, x, level in zip(self.matrices, self.row_sums, traces, levels, strict=True):
            # The exchange sums to zero, so any constant can be taken from its partner.
            exchange = np.einsum("ei,ei->e", x - x[:, :1], _exchange(S, x))
            reaction = np.einsum("ei,ei->e", s, (x + level[:, None]) ** 2)
            energies.append(np.abs(exchange + reaction))
        return energies

    def project(self, projection: Projection) -> None:
        counts = np.diff(projection.touching.indptr)
        first = 0
        for S, dofs in zip(self.matrices, self.skeleton.index.local, strict=True):
            for alike in positions_by_label(counts[first : first + len(S)]):
                for rows in np.array_split(alike, 1 + len(alike) // _ELEMENTS_PER_BLOCK):
                    touching = projection.touching[first + rows]
                    Pt = _dense_modes(projection.modes, dofs[rows], touching)
                    projected = (Pt @ S[rows] @ Pt.swapaxes(1, 2)).reshape(len(rows), -1)
                    at = projection.first_entry[first + rows, None] + np.arange(projected.shape[1])
                    projection.entries[at] = projected
            first += len(S)


def _exchange(S: Floats, x: Floats) -> Floats:
    """Σ_j S_ij (x_j - x_i), for S of shape ``(element, dof, dof)`` and x of ``(element, dof)``."""
    product = np.empty(x.shape)
    library().multiply_differences(
        num_elements=len(x),
        n=x.shape[1],
        matrices=S,
        traces=np.ascontiguousarray(x),
        products=product,
    )
    return product


def _dense_modes(modes: sparse.csr_array, dofs: Ints, touching: sparse.csr_array) -> Floats:
    """Pᵀ of shape ``(element, mode, dof)``, for elements with equally many modes."""
    numbers = touching.indices.reshape(len(dofs), -1)
    entries = modes[dofs.ravel()].tocoo()
    element, dof = np.divmod(entries.row.astype(np.int64), dofs.shape[1])
    ordered = (np.arange(len(dofs))[:, None] * modes.shape[1] + numbers).ravel()
    dense = np.zeros((numbers.size, dofs.shape[1]))
    dense[np.searchsorted(ordered, element * modes.shape[1] + entries.col), dof] = entries.data
    return dense.reshape(*numbers.shape, dofs.shape[1])
