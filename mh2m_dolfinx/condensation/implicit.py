"""Local problems on the fine skeleton that never form S = K_pp - K_pi K_ii⁻¹ K_ip.

Here p are the interface dofs and i the interior nodes. A cube of m³ cells has 36 m⁴ entries in S,
several times as many as in K and the factor of K_ii together. So each product with S solves with
that factor instead, as is usual in iterative substructuring (Toselli and Widlund, Domain
Decomposition Methods, 2005, chapter 4).
"""

import itertools
import math
from typing import Any

import numpy as np
from scipy import sparse

from mh2m_dolfinx.condensation.factors import Eliminated, Factors
from mh2m_dolfinx.condensation.interior import Interior
from mh2m_dolfinx.condensation.local_solver import LocalSolver
from mh2m_dolfinx.condensation.projection import Projection
from mh2m_dolfinx.condensation.tile import Tile, split_into_tiles
from mh2m_dolfinx.errors import NotPositiveError
from mh2m_dolfinx.forms.bilinear import BilinearSnapshot
from mh2m_dolfinx.skeleton.coupling import Coupling
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.support.arrays import Floats, Ints
from mh2m_dolfinx.support.native.bindings import Struct, contiguous
from mh2m_dolfinx.support.system.threads import run_tasks

_NODES_PER_RUN = 20_000


class ImplicitTile(Tile):
    """A tile whose trace dofs are its interface dofs.

    Args:
        number: The position of the coupling in the skeleton.
        coupling: The coupling that holds the elements.
        interior: The pattern of the factor, which all tiles of the coupling share.
        rows: The elements, as rows of the coupling.
        batch: The same elements, as a batch.
    """

    def __init__(
        self, number: int, coupling: Coupling, interior: Interior, rows: slice, batch: Batch
    ):
        super().__init__(number, coupling, interior, rows, batch)
        self.interior = interior
        self.holders = coupling.holders

    def _on_graph(self, values: Floats) -> tuple[Struct, Floats]:
        return self.interior.for_solves.graph, np.take(values, self.interior.order, axis=1)


class ImplicitFactors(Factors):
    """The matrices K of a tile, and the Cholesky factors of their interior blocks K_ii.

    Args:
        tile: The elements to assemble and factor.
        a: The bilinear form.
        storage: Flat memory for K, followed by the factors.
        is_new: If false, the cells' matrices have been inspected before.
        more: Passed on to :meth:`Tile.assemble_checked`.
    """

    _by_row = ("diagonals", "row_sums")
    _by_pack = ("K", "_cholesky")

    tile: ImplicitTile

    def __init__(
        self, tile: ImplicitTile, a: BilinearSnapshot, storage: Floats, is_new: bool, **more: Any
    ):
        super().__init__(tile, a)
        of_K, of_factor = map(tile.packed, tile.interior.sizes)
        self.K = storage[: math.prod(of_K)].reshape(of_K)
        self._cholesky = storage[self.K.size :].reshape(of_factor)
        null_loads = a.null_loads(tile.batch)
        if is_new:
            self.inspection = tile.assemble_checked(a, self.K, **more)
            tile.check_motions(a, self.K, null_loads)
        else:
            tile.assemble(a.whole, self.K)
        self._factor(self.K, self._cholesky, None)
        self.diagonals = tile.diagonals(self.K, tile.interface)
        self.row_sums = None
        if null_loads is not None:
            self.row_sums = contiguous(null_loads[:, : tile.block_size], np.float64)
        self._arrays_changed()
        self._eliminate_reactions(null_loads)
        tile.interior.note_factored()

    def _arrays_changed(self) -> None:
        tile = self.tile
        tables = tile.interior.for_solves
        self.fields = {
            "symbolic": tables.symbolic,
            "order": tile.interior.order,
            "ends": tables.ends,
            "members": None,
            "num_elements": len(tile.batch),
            "matrices": self.K,
            "factors": self._cholesky,
            "row_sums": self.row_sums,
            "base_nodes": self.diagonals.argmax(axis=1) // tile.block_size,
        }
        self.struct = Struct("ImplicitSchur", self.fields)

    def project(self, projection: Projection, first: int) -> None:
        """Fill in PᵀSP for these elements, whose substructures count from ``first``."""
        schur = self.struct.replaced(members=self.tile.interior.members)
        self.tile.native.implicit_project(schur=schur, projection=projection.struct, first=first)

    def _forward(self, F: list[Floats], results: list[Eliminated]) -> None:
        for load, result in zip(F, results, strict=True):
            self.tile.native.implicit_eliminate(
                schur=self.struct, loads=load, interior=result.interior, condensed=result.condensed
            )

    def _backward(
        self, interiors: list[Floats | None], known: list[Floats], values: list[Floats]
    ) -> None:
        for interior, trace, out in zip(interiors, known, values, strict=True):
            self.tile.native.implicit_substitute(
                schur=self.struct, interior=interior, known=trace, values=out
            )

    def require_positive(self, row: int) -> None:
        """Raise unless one element's S is positive semi-definite, up to round-off.

        Args:
            row: The element, as a row of the tile.
        """
        count, size = self.diagonals.shape
        holders = self.tile.holders()
        dofs = sparse.csr_array(np.kron((np.arange(count) == row)[:, None], holders))
        projection = Projection(sparse.eye_array(size, format="csr"), dofs)
        self.project(projection, 0)
        S = np.zeros((size, size))
        for own, first in zip(holders, projection.first_entry[row * len(holders) :], strict=False):
            S[np.outer(own, own)] += projection.entries[first : first + own.sum() ** 2]
        try:
            np.linalg.cholesky(S + np.diag(1e-11 * self.diagonals[row]))
        except np.linalg.LinAlgError:
            raise not_positive(self.tile.batch.describe(row)) from None


def not_positive(where: str) -> NotPositiveError:
    """The error to raise when a lacks the positivity that the error bound needs.

    Args:
        where: Names the place in the message, such as ``"a coarse face"``.
    """
    return NotPositiveError(
        f"a is not positive on {where}, so no error bound can be proved. Raise the penalty of "
        "Nitsche terms, or use Dirichlet conditions."
    )


class ImplicitSolver(LocalSolver[ImplicitFactors]):
    """The local problems of the fine skeleton. Their ``diagonals`` are the diagonal of K_pp.

    Args:
        skeleton: A skeleton whose trace dofs are the interface dofs.
        tiles: The result of :meth:`plan` for that skeleton.
        a: The bilinear form.
        keep_factors: If false, each pass over the elements factors them again.
    """

    def __init__(
        self, skeleton: Skeleton, tiles: list[Tile], a: BilinearSnapshot, keep_factors: bool
    ):
        super().__init__(skeleton, tiles, a, keep_factors)
        self._starts = np.cumsum([0, *(len(tile.batch) * tile.num_dofs for tile in tiles)])
        self._runs = _runs(tiles)
        self._run_structs: dict[range, Struct] = {}

    @property
    def num_entries(self) -> int:
        """Those of this rank's matrices K and factors."""
        return sum(len(tile.batch) * self._entries_of(tile) for tile in self.tiling.tiles)

    @property
    def most_forces(self) -> int:
        """Up to so many entries, stored forces S P take far less time than a product."""
        return self.num_entries // (1 if self.keeps_factors else 4)

    @staticmethod
    def _entries_of(tile: Tile) -> int:
        assert isinstance(tile, ImplicitTile)
        return sum(tile.interior.sizes)

    @staticmethod
    def plan(skeleton: Skeleton, keep_factors: bool = True) -> list[Tile]:
        tiles: list[Tile] = []
        for number, coupling in enumerate(skeleton.couplings):
            interior = Interior(coupling, keep_factors)
            tiles += [
                ImplicitTile(number, coupling, interior, rows, batch)
                for rows, batch in split_into_tiles(coupling)
            ]
        return tiles

    def _storage_size(self, tile: Tile) -> int:
        return math.prod(tile.packed(self._entries_of(tile)))

    def _factor(
        self, tile: Tile, storage: Floats, room: Floats | None
    ) -> tuple[ImplicitFactors, Any]:
        assert isinstance(tile, ImplicitTile)
        return ImplicitFactors(tile, self.a, storage, room is not None), []

    @staticmethod
    def _joined(parts: list[Any]) -> Any:
        return []

    def fine_matrices(self, tile: Tile) -> tuple[Floats, Floats | None]:
        if (factors := self._factors.get(tile)) is None:
            return super().fine_matrices(tile)
        return factors.K, factors.row_sums

    def multiply(self, traces: Floats, is_rough: bool) -> Floats:
        products = np.empty_like(traces)

        def work(run: range) -> None:
            tiles = self.tiling.tiles[run.start : run.stop]
            entries = slice(self._starts[run.start], self._starts[run.stop])
            if (struct := self._run_structs.get(run)) is None:
                if not traces[..., entries].any():
                    products[..., entries] = 0
                    return
                struct = Struct("ImplicitSchur", *(self.factors_of(t).fields for t in tiles))
            if self.keeps_factors:
                self._run_structs[run] = struct
            tiles[0].native.implicit_multiply(
                num_tiles=len(run),
                tiles=struct,
                starts=self._starts[run.start :],
                is_refined=not is_rough,
                num_traces=math.prod(traces.shape[:-1]),
                stride=traces.shape[-1],
                traces=traces,
                products=products,
            )

        run_tasks(work, self._runs, "Local problems")
        return products

    def project(self, projection: Projection, places: Ints) -> None:
        first = self.skeleton.substructures.first

        def work(stretch: tuple[Tile, slice]) -> None:
            tile, rows = stretch
            part = tile.part(rows)
            self.factors_of(tile, part).project(projection, first[self.tiling.places(part).start])

        run_tasks(work, self.tiling.stretches(places), "Local problems")


def _runs(tiles: list[Tile]) -> list[range]:
    """Successive tiles that one call of C multiplies. Unlike elements each have a small tile."""
    starts = []
    size = 0
    for number, tile in enumerate(tiles):
        if not number or size >= _NODES_PER_RUN or tile.native is not tiles[number - 1].native:
            starts.append(number)
            size = 0
        size += len(tile.batch) * tile.layout.size
    return [range(*ends) for ends in itertools.pairwise([*starts, len(tiles)])]
