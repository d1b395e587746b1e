"""The local problems of all elements: from the fine unknowns to the trace."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from mh2m_dolfinx.condensation.condensed import Condensed
from mh2m_dolfinx.condensation.factors import Factors
from mh2m_dolfinx.condensation.fine_energies import FineEnergies
from mh2m_dolfinx.condensation.projection import Projection
from mh2m_dolfinx.condensation.tile import Tile
from mh2m_dolfinx.condensation.tiling import Tiling
from mh2m_dolfinx.forms.bilinear import BilinearSnapshot
from mh2m_dolfinx.forms.loads import Load
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.support.arrays import Floats, Ints, flatten, side_by_side
from mh2m_dolfinx.support.native.gather import gather
from mh2m_dolfinx.support.parallel.collective import shared_errors
from mh2m_dolfinx.support.system.memory import require_memory
from mh2m_dolfinx.support.system.threads import run_tasks

# So many loads pass through a tile's factors together.
BLOCK_SIZE = 16
_RECORDS = (
    "null_loads",
    "diagonals",
    "base_nodes",
    "stiffness",
    "softest",
    "anisotropy",
    "factor_errors",
)


class LocalSolver[F: Factors](ABC):
    """The factors of all local problems for one snapshot of a. They never change afterwards.

    They stand for each element's Dirichlet-to-Neumann matrix S, which a subclass stores or applies.
    :meth:`factor` fills the attributes. So does the first :meth:`condense`, so that a solve without
    stored factors needs only one pass. Arrays by element follow ``skeleton.elements``, and an
    element's *place* is its position there.

    Args:
        skeleton: The trace dofs, and how they couple to each element's fine dofs.
        tiles: The result of :meth:`plan` for that skeleton.
        a: The bilinear form.
        keep_factors: If false, each pass over the elements factors them again.

    Attributes:
        null_loads: S Z, to full relative accuracy, of shape ``(k, dof)`` for the dofs of all
            elements end to end. The rows for the translations are the row sums s.
        diagonals: The diagonal of S or an upper bound, laid out like one of those rows.
        base_nodes: By element, the node with the largest diagonal entry. To limit round-off, the
            element works relative to the trace's value there.
        stiffness: By element, :attr:`Inspection.stiffness`.
        softest: By element, :attr:`Inspection.softest`.
        anisotropy: By element, :attr:`Inspection.anisotropy`.
        factor_errors: By element, the factorisation error of :meth:`Factors.factor_errors`.
    """

    def __init__(
        self, skeleton: Skeleton, tiles: list[Tile], a: BilinearSnapshot, keep_factors: bool
    ):
        self.skeleton = skeleton
        self.a = a
        self.tiling = Tiling(skeleton, tiles)
        self.fine = FineEnergies(a, self.tiling, keep_factors)
        self.keeps_factors = keep_factors
        self._comm = skeleton.partition.comm
        count = len(skeleton.elements)
        self.diagonals = np.zeros(len(skeleton.index.flat))
        self.null_loads = np.zeros((len(a.motions), len(self.diagonals)))
        self.stiffness, self.softest, self.anisotropy, self.factor_errors = np.zeros((4, count))
        self.base_nodes = np.zeros(count, np.int64)
        self.is_factored = False
        self._pending = set(tiles)
        self._storage: dict[Tile, Floats] = {}
        self._factors: dict[Tile, F] = {}
        self._lasting: dict[Tile, Any] = {}

    @staticmethod
    @abstractmethod
    def plan(skeleton: Skeleton, keep_factors: bool = True) -> list[Tile]:
        """Split the elements into tiles, and find the patterns of their factors.

        The result depends on the geometry alone, so solvers for different forms can share it.

        Args:
            skeleton: Its couplings hold this rank's elements.
            keep_factors: That of the solvers.
        """

    @abstractmethod
    def _storage_size(self, tile: Tile) -> int:
        """How many floats the factors of a tile take."""

    def _lasting_size(self, tile: Tile) -> int:
        """How many floats of a tile are stored even when its factors are not."""
        return 0

    @abstractmethod
    def _factor(self, tile: Tile, storage: Floats, room: Floats | None) -> tuple[F, Any]:
        """Assemble and factor a tile.

        Returns:
            The factors, and what lasts of them even with ``low_memory``. That can be sliced by
            element, and is wanted only if there is ``room`` for it.
        """

    @staticmethod
    @abstractmethod
    def _joined(parts: list[Any]) -> Any:
        """What lasts of a tile, from what lasts of its parts."""

    @abstractmethod
    def multiply(self, traces: Floats, is_rough: bool) -> Floats:
        """The product S x of each element, laid out like ``traces``.

        A stiff region on which x is nearly constant causes no round-off, at any contrast. Elements
        on which x is zero cost nothing.

        Args:
            traces: x on the dofs of all elements end to end, or several as ``(trace, dof)``.
            is_rough: Allow such round-off, if that is faster.
        """

    def apply(self, traces: Floats, is_rough: bool) -> Floats:
        """The products S x, summed over this rank's elements.

        Args:
            traces: Several x, of shape ``(trace, local dof)``.
            is_rough: Allow the round-off that :meth:`multiply` otherwise avoids.

        Returns:
            The loads, of shape ``(trace, local dof)``. Other ranks' shares are not included.
        """
        index = self.skeleton.index
        by_element = [gather(trace, index.flat) for trace in traces]
        products = self.multiply(
            by_element[0][None] if len(traces) == 1 else np.array(by_element), is_rough
        )
        return np.array([index.local_sum([product]) for product in products])

    def energies_of_values(self, values: list[Floats], offsets: Floats) -> Floats:
        """By element, a(u, u) for u = w + Z c, in which no translation causes round-off.

        Args:
            values: w by batch, of shape ``(element, dof)``.
            offsets: c, of shape ``(element, k)``.
        """
        block_size = self.skeleton.block_size

        def work(tile: Tile) -> Floats:
            K, row_sums = self.fine_matrices(tile)
            w = values[tile.batch.number][tile.batch.rows]
            c = offsets[self.tiling.places(tile)]
            if row_sums is not None and c[:, block_size:].any():
                rotations = c * (np.arange(c.shape[1]) >= block_size)
                w = w + self.a.motions.combination(rotations, tile.batch).reshape(w.shape)
            return np.abs(tile.energies(K, row_sums, w, c[:, None, :block_size]))

        return flatten(run_tasks(work, self.tiling.tiles, "Energy"), np.float64)

    def magnitudes(self, values: list[Floats]) -> Floats:
        """By element, Σ |K_ij| d² over the edges, for the differences d of a function.

        Args:
            values: The function by batch, of shape ``(element, dof)``.
        """

        def work(tile: Tile) -> Floats:
            sums = np.empty(len(tile.batch))
            K, _ = self.fine_matrices(tile)
            tile.edge_energies(K, values[tile.batch.number][tile.batch.rows], sums)
            return sums

        return flatten(run_tasks(work, self.tiling.tiles, "Energy"), np.float64)

    def fine_matrices(self, tile: Tile) -> tuple[Floats, Floats | None]:
        """The packed K of a tile, and its row sums unless they are zero."""
        null_loads = self.a.null_loads(tile.batch)
        row_sums = None if null_loads is None else null_loads[:, : tile.block_size]
        return tile.assemble(self.a.whole), row_sums

    @abstractmethod
    def project(self, projection: Projection, places: Ints) -> None:
        """Compute the Galerkin matrices PᵀS_τP of some elements.

        Args:
            projection: Holds P, and receives the matrices.
            places: The elements, in rising order. Others in their packs may be computed too.
        """

    def updated(self, a: BilinearSnapshot, places: Ints) -> Self:
        """The factored solver for a form that differs on some elements only. Collective.

        It shares the tiles that hold none of them. In the others, it copies the unchanged packs.

        Args:
            a: The new bilinear form.
            places: The elements on which it differs, in rising order.
        """
        new = type(self)(self.skeleton, self.tiling.tiles, a, self.keeps_factors)
        for name in _RECORDS:
            getattr(new, name)[:] = getattr(self, name)
        new._factors = dict(self._factors)
        new._lasting = dict(self._lasting)
        runs: dict[Tile, list[slice]] = {}
        for tile, rows in self.tiling.stretches(places):
            runs.setdefault(tile, []).append(rows)
        with shared_errors(self._comm):
            run_tasks(lambda tile: new._renew(tile, runs[tile]), list(runs), "Local problems")
        new._pending.clear()
        new.is_factored = True
        return new

    def _renew(self, tile: Tile, runs: list[slice]) -> None:
        parts = []
        lasting = []
        for part, is_changed in tile.cut(runs):
            if is_changed:
                rooms = map(np.empty, (self._storage_size(part), self._lasting_size(part)))
                factors, own = self._factor(part, *rooms)
                self._record(factors)
                parts.append(factors)
                lasting.append(own)
            else:
                parts += [self._factors[tile].part(part)] if self.keeps_factors else []
                lasting.append(self._lasting[tile][tile.rows_of(part)])
        self._lasting[tile] = self._joined(lasting)
        if self.keeps_factors:
            self._factors[tile] = parts[0].joined(tile, parts)

    def _reserve(self) -> None:
        tiles = [tile for tile in self.tiling.tiles if tile in self._pending]
        sizes = [self._lasting_size(t) + self.keeps_factors * self._storage_size(t) for t in tiles]
        advice = "Use low_memory=True, fewer trace segments or a coarser mesh."
        self._storage = {}
        require_memory(8 * sum(sizes), "Factoring the local problems", advice)
        self._storage = dict(zip(tiles, side_by_side(sizes), strict=True))

    def factors_of(self, tile: Tile, part: Tile | None = None) -> F:
        """The factors of a tile, which are computed if they are not stored.

        Args:
            tile: One of the tiles.
            part: Some of its packs, if it has been factored before.
        """
        part = part or tile
        if tile in self._factors:
            return self._factors[tile].part(part)
        size = self._storage_size(part)
        if tile not in self._pending:
            return self._factor(part, np.empty(size), None)[0]
        room = self._storage[tile]
        storage, lasting = (
            (room[:size], room[size:]) if self.keeps_factors else (np.empty(size), room)
        )
        factors, self._lasting[tile] = self._factor(tile, storage, lasting)
        self._record(factors)
        if self.keeps_factors:
            self._factors[tile] = factors
        self._pending.remove(tile)
        return factors

    def _record(self, factors: F) -> None:
        tile = factors.tile
        tile.check_first_order_terms(self.a.whole)
        places = self.tiling.places(tile)
        for row, reaction in itertools.zip_longest(self.null_loads, factors.reactions):
            self.tiling.entries(tile, row)[:] = reaction.condensed if reaction else 0
        self.tiling.entries(tile, self.diagonals)[:] = factors.diagonals
        self.base_nodes[places] = factors.diagonals.argmax(axis=1) // tile.block_size
        self.stiffness[places] = factors.inspection.stiffness
        self.softest[places] = factors.inspection.softest
        self.anisotropy[places] = factors.inspection.anisotropy
        self.factor_errors[places] = factors.factor_errors()
        del factors.inspection

    def factor(self) -> None:
        """Factor all elements, unless that has been done. Collective."""
        if not self.is_factored:
            self._pass([tile for tile in self.tiling.tiles if tile in self._pending], [])

    def condense(self, loads: Sequence[Load]) -> list[Condensed]:
        """Eliminate the fine unknowns from some loads, in one pass over the factors. Collective.

        Args:
            loads: The sources on the fine dofs.
        """
        results = [Condensed.zero(load, self.skeleton.index, len(self.a.motions)) for load in loads]
        self._pass(self.tiling.tiles, results)
        return results

    def impose(self, no_load: Load, values: Floats) -> list[Condensed]:
        """The loads g = -S X of some :attr:`Condensed.imposed` values X. Collective.

        Args:
            no_load: A load that is zero.
            values: Each X, of shape ``(trace, dof)``.
        """
        self.factor()
        zero = Condensed.zero(no_load, self.skeleton.index, len(self.a.motions))
        pairs = zip(values, self.multiply(values, False), strict=True)
        return [replace(zero, vectors=-forces, imposed=X) for X, forces in pairs]

    def _pass(self, tiles: list[Tile], results: list[Condensed]) -> None:
        """Factor each tile if need be, and condense the loads while its factors are at hand."""
        with shared_errors(self._comm):
            if not self.is_factored:
                self._reserve()
            run_tasks(lambda tile: self._eliminate(tile, tile, results), tiles, "Local problems")
        self.is_factored = True
        self._storage = {}

    def revised(self, earlier: Condensed, load: Load, places: Ints) -> Condensed:
        """Condense a load by redoing only some elements of an earlier result. Collective.

        Args:
            earlier: The earlier result, which is left as it is.
            load: The new load.
            places: The elements on which the load or the form a has changed, in rising order.
        """
        self.factor()
        stretches = self.tiling.stretches(places)
        result = earlier.copy(load, set(self.tiling.tiles) - {tile for tile, _ in stretches})

        def work(stretch: tuple[Tile, slice]) -> None:
            tile, rows = stretch
            self._eliminate(tile, tile.part(rows), [result])

        with shared_errors(self._comm):
            run_tasks(work, stretches, "Local problems")
        return result

    def _eliminate(self, tile: Tile, part: Tile, results: list[Condensed]) -> None:
        factors = self.factors_of(tile, part)
        places = self.tiling.places(part)
        for block in itertools.batched(results, BLOCK_SIZE):
            loads = factors.eliminate([result.load for result in block])
            for result, load in zip(block, loads, strict=True):
                self.tiling.entries(part, result.vectors)[:] = load.condensed
                result.bubbles[places] = factors.product(load, load)
                result.sizes[places] = load.size
                result.absorbed[places] = load.absorbed
                if self.keeps_factors and part is tile and load.interior is not None:
                    result.interiors[tile] = load.interior
