"""Local problems on the fine skeleton that never form S = K_pp - K_pi K_ii⁻¹ K_ip.

Here p are the ports and i the interior nodes. A cube of m³ cells has 36 m⁴ entries in S, several
times as many as in K and the factor of K_ii together. So each product with S solves with that
factor instead.
"""

import itertools
import math

import numpy as np
from scipy import sparse

from mh2m_dolfinx.cholesky.graph import NodeGraph
from mh2m_dolfinx.cholesky.symbolic import factor_of_interior
from mh2m_dolfinx.coarse.spectral.chains import Chains
from mh2m_dolfinx.coarse.spectral.glob_edges import GlobEdges, chain_edges
from mh2m_dolfinx.condensation.factors import Eliminated, Factors
from mh2m_dolfinx.condensation.local_solver import LocalSolver, Projection
from mh2m_dolfinx.condensation.tile import Tile, split_into_tiles
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.forms.bilinear import Operator
from mh2m_dolfinx.meshes.reference_cells import has_facet_means
from mh2m_dolfinx.skeleton.coupling import Coupling
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.support.arrays import Floats, Ints, flatten, inverse_permutation
from mh2m_dolfinx.support.native.bindings import Struct, contiguous, sparse_struct
from mh2m_dolfinx.support.native.gather import gather
from mh2m_dolfinx.support.system.threads import run_tasks

_NODES_PER_RUN = 20_000


class _Interior:
    """The factor's pattern, and the numbering of ``implicit.c``: its unknowns, then the ports."""

    def __init__(self, coupling: Coupling):
        graph = NodeGraph(coupling.nodes, coupling.ports)
        self.symbolic, self.nodes = factor_of_interior(graph, coupling)
        self.ends = gather(inverse_permutation(self.nodes), graph.ends)
        self.chains = None
        if has_facet_means(coupling.nodes.element):
            self.chains = Chains(coupling.batch.submesh, coupling.nodes)


class ImplicitTile(Tile):
    """A tile whose trace dofs are its ports."""

    def __init__(
        self, number: int, coupling: Coupling, interior: _Interior, rows: slice, batch: Batch
    ):
        super().__init__(number, coupling, interior.symbolic, rows, batch)
        self.interior = interior


class ImplicitFactors(Factors):
    """Assembles K, and factors K_ii.

    Args:
        globs: As for :meth:`Tile.assemble_checked`.
    """

    _by_row = ("diagonals", "_row_sums")
    _by_pack = ("K", "_cholesky")

    tile: ImplicitTile

    def __init__(self, tile: ImplicitTile, a: Operator, storage: Floats, globs: Ints | None):
        self.tile = tile
        shape = tile.packed(tile.graph.num_entries)
        self.K = storage[: math.prod(shape)].reshape(shape)
        self._cholesky = storage[self.K.size :].reshape(tile.packed(tile.symbolic.factor_size))
        self.inspection = tile.assemble_checked(a.whole, self.K, globs)
        self._factor(self.K, self._cholesky, None)
        self.diagonals = tile.unpacked(np.take(self.K, tile.ports, axis=1))
        self._row_sums = a.row_sums(tile.batch, tile.nodes)
        self._arrays_changed()
        self._eliminate_reaction(self._row_sums)

    def _arrays_changed(self) -> None:
        tile = self.tile
        self.fields = {
            "symbolic": tile.symbolic.struct,
            "nodes": tile.interior.nodes,
            "ends": tile.interior.ends,
            "num_elements": len(tile.batch),
            "matrices": self.K,
            "factors": self._cholesky,
            "row_sums": self._row_sums,
            "base_dofs": self.diagonals.argmax(axis=1),
        }
        self.struct = Struct("ImplicitSchur", self.fields)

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

    def energies(self, values: Floats, levels: Floats) -> Floats:
        """For each element, the energy of its level plus nodal values ``(element, node)``."""
        energies = self.tile.edge_energies(self.K, values)
        if self._row_sums is not None:
            energies += np.einsum("en,en->e", self._row_sums, (values + levels[:, None]) ** 2)
        return np.abs(energies)

    def require_positive(self, row: int) -> None:
        """Raise unless one element's S is positive semi-definite, up to round-off."""
        count, size = self.diagonals.shape
        S = np.empty((size, size))
        self.tile.native.implicit_project(
            schur=self.struct,
            dofs=np.tile(np.arange(size, dtype=np.int32), count),
            modes=sparse_struct(sparse.eye_array(size, format="csr")),
            first_mode=contiguous(size * (np.arange(count + 1) > row), np.int32),
            element_modes=np.arange(size, dtype=np.int32),
            first_entry=np.zeros(count, np.int64),
            projected=S,
        )
        try:
            np.linalg.cholesky(S + np.diag(1e-11 * self.diagonals[row]))
        except np.linalg.LinAlgError:
            raise not_positive(self.tile.batch.describe(row)) from None


def not_positive(where: str) -> InputError:
    return InputError(
        f"a is not positive on {where}, so no error bound can be proved. Raise the penalty of "
        "Nitsche terms, or use Dirichlet conditions."
    )


class ImplicitSolver(LocalSolver[ImplicitFactors]):
    """The local problems of the fine skeleton. Its ``diagonals`` are those of K_pp."""

    def __init__(self, skeleton: Skeleton, tiles: list[Tile], a: Operator, keep_factors: bool):
        super().__init__(skeleton, tiles, a, keep_factors)
        self._labels = skeleton.globs.labels
        self._offsets = np.cumsum([0, *(len(tile.batch) * tile.num_dofs for tile in tiles)])
        self._runs = _runs(tiles)
        self._run_structs: dict[range, Struct] = {}

    @staticmethod
    def plan(skeleton: Skeleton) -> list[Tile]:
        tiles: list[Tile] = []
        for number, coupling in enumerate(skeleton.couplings):
            interior = _Interior(coupling)
            tiles += [
                ImplicitTile(number, coupling, interior, rows, batch)
                for rows, batch in split_into_tiles(coupling)
            ]
        return tiles

    def _storage_size(self, tile: Tile) -> int:
        return math.prod(tile.packed(tile.graph.num_entries + tile.symbolic.factor_size))

    def _factor(
        self, tile: Tile, storage: Floats, room: Floats | None
    ) -> tuple[ImplicitFactors, GlobEdges | None]:
        assert isinstance(tile, ImplicitTile)
        if room is None:
            return ImplicitFactors(tile, self.a, storage, None), None
        dofs = self.tiling.dofs(tile)
        labels = np.take(self._labels, dofs)
        globs = np.full((len(dofs), tile.nodes.size), -1, np.int32)
        globs[:, tile.ports] = labels
        factors = ImplicitFactors(tile, self.a, storage, globs)
        found = factors.inspection
        # The cells of such an element give no lower bound on its energy, but zero is one.
        for row in np.flatnonzero(found.is_indefinite).tolist():
            factors.require_positive(row)
            (found.least_energies if found.arms is None else found.arms)[row] = 0
        if (chains := tile.interior.chains) is None:
            return factors, _glob_edges(factors, dofs, labels)
        assert found.arms is not None and found.arm_diagonals is not None
        factors.diagonals[:, : len(chains.port_arms)] = chains.diagonals(found.arm_diagonals, globs)
        return factors, chain_edges(chains, found.arms, dofs, labels)

    @staticmethod
    def _joined(parts: list[GlobEdges]) -> GlobEdges:
        return GlobEdges.joined(parts)

    @property
    def glob_edges(self) -> list[GlobEdges]:
        """By tile."""
        return [self._lasting[tile] for tile in self.tiling.tiles]

    def multiply(self, traces: Floats, is_rough: bool) -> Floats:
        products = np.empty_like(traces)

        def work(run: range) -> None:
            tiles = self.tiling.tiles[run.start : run.stop]
            entries = slice(self._offsets[run.start], self._offsets[run.stop])
            if (struct := self._run_structs.get(run)) is None:
                if not traces[entries].any():
                    products[entries] = 0
                    return
                struct = Struct("ImplicitSchur", *(self._factors_of(t).fields for t in tiles))
            if self._keep:
                self._run_structs[run] = struct
            tiles[0].native.implicit_multiply(
                num_tiles=len(run),
                tiles=struct,
                offsets=self._offsets[run.start :],
                is_refined=not is_rough,
                traces=traces,
                products=products,
            )

        run_tasks(work, self._runs, "Local problems")
        return products

    def energies(self, traces: Floats, levels: Floats) -> Floats:
        def work(tile: Tile) -> Floats:
            factors = self._factors_of(tile)
            trace = self.tiling.entries(tile, traces)
            base = self._bases(tile, trace)
            level = levels[self.tiling.places(tile)] + base
            (rest,) = factors.substitute([None], [trace - base[:, None]], [level])
            return factors.energies(rest, level)

        return flatten(run_tasks(work, self.tiling.tiles, "Local problems"), np.float64)

    def energies_of_values(self, values: list[Floats], levels: Floats) -> Floats:
        """By element, the energy of a level by element plus nodal values by batch."""

        def work(tile: Tile) -> Floats:
            own = values[tile.batch.number][tile.batch.rows]
            return self._factors_of(tile).energies(own, levels[self.tiling.places(tile)])

        return flatten(run_tasks(work, self.tiling.tiles, "Local problems"), np.float64)

    def project(self, projection: Projection, places: Ints) -> None:
        modes = sparse_struct(projection.modes)
        first_mode = contiguous(projection.touching.indptr, np.int32)
        element_modes = contiguous(projection.touching.indices, np.int32)

        def work(stretch: tuple[Tile, slice]) -> None:
            tile, rows = stretch
            part = tile.part(rows)
            first = self.tiling.places(part).start
            tile.native.implicit_project(
                schur=self._factors_of(tile, part).struct,
                dofs=self.tiling.dofs(part),
                modes=modes,
                first_mode=first_mode[first:],
                element_modes=element_modes,
                first_entry=projection.first_entry[first:],
                projected=projection.entries,
            )

        run_tasks(work, self.tiling.stretches(places), "Local problems")


def _runs(tiles: list[Tile]) -> list[range]:
    """Successive tiles that one call of C multiplies. Unlike elements each have a small tile."""
    starts = []
    size = 0
    for number, tile in enumerate(tiles):
        if not number or size >= _NODES_PER_RUN or tile.native is not tiles[number - 1].native:
            starts.append(number)
            size = 0
        size += len(tile.batch) * tile.nodes.size
    return [range(*ends) for ends in itertools.pairwise([*starts, len(tiles)])]


def _glob_edges(factors: ImplicitFactors, dofs: Ints, labels: Ints) -> GlobEdges:
    """The edges whose ends are in one glob, for dofs and their globs ``(element, port)``."""
    least_energies = factors.inspection.least_energies
    ends = np.empty((least_energies.size, 2), np.int32)
    stiff, loose = np.empty((2, least_energies.size))
    starts = np.zeros(len(dofs) + 1, np.int64)
    count = factors.tile.native.list_glob_edges(
        schur=factors.struct,
        dofs=dofs,
        labels=labels,
        least_energies=least_energies,
        ends=ends,
        stiff=stiff,
        loose=loose,
        starts=starts,
    )
    return GlobEdges(ends[:count].copy(), stiff[:count].copy(), loose[:count].copy(), starts)
