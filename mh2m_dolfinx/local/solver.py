"""The local problems of all elements: from the fine unknowns to the trace, and back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mh2m_dolfinx.local.bilinear import Operator
from mh2m_dolfinx.local.factors import Factors
from mh2m_dolfinx.local.loads import Load
from mh2m_dolfinx.local.tile import Tile
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.support.arrays import Floats, Ints, side_by_side
from mh2m_dolfinx.support.collective import shared_errors
from mh2m_dolfinx.support.memory import require_memory
from mh2m_dolfinx.support.threads import run_tasks


@dataclass(frozen=True)
class Condensed:
    """A load after elimination.

    Attributes:
        vectors: By coupling, the loads g on the trace dofs, of shape ``(element, dof)``.
        bubbles: By coupling, the energy of each element's local solution for a zero trace.
        sizes: By coupling, the sum of |F| in each element.
        absorbed: By coupling, the part of each element's sources that the reaction takes up inside.
        interiors: By tile, what back substitution starts from, unless it is dropped to save memory.
    """

    load: Load
    vectors: list[Floats]
    bubbles: list[Floats]
    sizes: list[Floats]
    absorbed: list[Floats]
    interiors: dict[int, Floats | None]


@dataclass(frozen=True)
class Projection:
    """The matrices PᵀS_τP of this rank's elements, to be filled in.

    Attributes:
        modes: P, with a row for each local dof and sorted columns.
        touching: A row for each element, by coupling, with the sorted modes that it has.
        first_entry: Where each element's matrix starts in ``entries``.
    """

    modes: sparse.csr_array
    touching: sparse.csr_array
    first_entry: Ints
    entries: Floats


class LocalSolver[F: Factors](ABC):
    """The factors of all local problems for one operator. It never changes afterwards.

    They stand for each element's Dirichlet-to-Neumann matrix S, which a subclass stores or applies.
    The attributes are lists by coupling, with a row for each element. The first :meth:`condense`
    fills them, so that a solve without stored factors needs only one pass.

    Args:
        tiles: From :meth:`plan`.
        keep_factors: If false, each pass over the elements factors them again.

    Attributes:
        row_sums: s = S 1, to full relative accuracy, of shape ``(element, dof)``.
        diagonals: The diagonal of S, or an upper bound, of the same shape.
        base_dofs: The dof with the largest of those. Each element works relative to its value.
        stiffness: As in :class:`Inspection`.
        anisotropy: As in :class:`Inspection`.
        leaks: As in :meth:`Factors.leaks`.
    """

    def __init__(self, skeleton: Skeleton, tiles: list[Tile], a: Operator, keep_factors: bool):
        self.skeleton = skeleton
        self.a = a
        self._tiles = tiles
        self._keep = keep_factors
        self._comm = skeleton.partition.comm
        sizes = [self._storage_size(tile) for tile in tiles] if keep_factors else []
        with shared_errors(self._comm):
            advice = "Use low_memory=True, fewer trace segments or a coarser mesh."
            numbers = sum(sizes) + self._other_storage()
            require_memory(8 * numbers, "Factoring the local problems", advice)
        self._storage = side_by_side(sizes)
        self.row_sums = self._by_dof()
        self.diagonals = self._by_dof()
        self.base_dofs: list[Ints] = [np.zeros(len(s), np.int64) for s in self.row_sums]
        self.stiffness = self._by_element()
        self.anisotropy = self._by_element()
        self.leaks = self._by_element()
        self.is_factored = False
        self._factors: dict[int, F] = {}
        self._diffusion_matrices: dict[int, Floats] = {}

    @staticmethod
    @abstractmethod
    def plan(skeleton: Skeleton) -> list[Tile]:
        """The work on all couplings. It depends on the geometry alone."""

    @abstractmethod
    def _storage_size(self, tile: Tile) -> int:
        """The numbers that the factors of a tile take."""

    def _other_storage(self) -> int:
        """The numbers that are stored even when the factors are not."""
        return 0

    @abstractmethod
    def _factor(self, number: int, storage: Floats) -> F:
        """Assemble and factor a tile."""

    @abstractmethod
    def multiply(self, traces: Floats, is_rough: bool) -> Floats:
        """S x for each element, with the traces x of all elements end to end.

        A stiff region on which x is nearly constant causes no round-off, at any contrast.

        Args:
            is_rough: Allow such round-off, if that is faster.
        """

    @abstractmethod
    def energies(self, traces: list[Floats], levels: list[Floats]) -> list[Floats]:
        """By coupling, ρᵀSρ for each element. The arguments are as for :meth:`reconstruct`."""

    @abstractmethod
    def project(self, projection: Projection) -> None:
        """Fill in the entries."""

    def _by_element(self) -> list[Floats]:
        return [np.zeros(len(dofs)) for dofs in self.skeleton.index.local]

    def _by_dof(self) -> list[Floats]:
        return [np.zeros(dofs.shape) for dofs in self.skeleton.index.local]

    def _factors_of(self, number: int) -> F:
        if number in self._factors:
            return self._factors[number]
        tile = self._tiles[number]
        storage = self._storage[number] if self._keep else np.empty(self._storage_size(tile))
        factors = self._factor(number, storage)
        if not self.is_factored:
            if factors.reaction is not None:
                self.row_sums[tile.coupling][tile.rows] = factors.reaction.condensed
            self.diagonals[tile.coupling][tile.rows] = factors.diagonals
            self.base_dofs[tile.coupling][tile.rows] = factors.diagonals.argmax(axis=1)
            self.stiffness[tile.coupling][tile.rows] = factors.inspection.stiffness
            self.anisotropy[tile.coupling][tile.rows] = factors.inspection.anisotropy
            self.leaks[tile.coupling][tile.rows] = factors.leaks()
        del factors.inspection
        if self._keep:
            self._factors[number] = factors
        return factors

    def condense(self, loads: list[Load]) -> list[Condensed]:
        """Eliminate the fine unknowns from all loads, in one pass over the factors. Collective."""
        if self.is_factored and not loads:
            return []
        results = [
            Condensed(
                load,
                vectors=self._by_dof(),
                bubbles=self._by_element(),
                sizes=self._by_element(),
                absorbed=self._by_element(),
                interiors={},
            )
            for load in loads
        ]

        def work(number: int) -> None:
            tile = self._tiles[number]
            factors = self._factors_of(number)
            for result in results:
                load = factors.eliminate(result.load)
                result.vectors[tile.coupling][tile.rows] = load.condensed
                result.bubbles[tile.coupling][tile.rows] = factors.product(load, load)
                result.sizes[tile.coupling][tile.rows] = load.size
                result.absorbed[tile.coupling][tile.rows] = load.absorbed
                if self._keep or load.interior is None:
                    result.interiors[number] = load.interior

        with shared_errors(self._comm):
            run_tasks(work, range(len(self._tiles)), "Local problems")
        self.is_factored = True
        return results

    def reconstruct(
        self, condensed: Condensed | None, traces: list[Floats], levels: list[Floats]
    ) -> list[Floats]:
        """The nodal values of u less its level, by batch, of shape ``(element, node)``.

        Args:
            condensed: The load, if any.
            traces: By coupling, ρ less its level, of shape ``(element, dof)``.
            levels: By coupling, a constant for each element.
        """
        sizes = {coupling.batch.number: coupling.nodes.size for coupling in self.skeleton.couplings}
        batches = self.skeleton.partition.batches
        values = [np.empty((len(batch), sizes[batch.number])) for batch in batches]

        def work(number: int) -> None:
            tile = self._tiles[number]
            factors = self._factors_of(number)
            interior = None
            if condensed is not None and number in condensed.interiors:
                interior = condensed.interiors[number]
            elif condensed is not None:
                interior = factors.eliminate(condensed.load).interior
            base = self._bases(tile, traces)
            rest = traces[tile.coupling][tile.rows] - base[:, None]
            found = factors.substitute(interior, rest, levels[tile.coupling][tile.rows] + base)
            found += base[:, None]
            values[tile.batch.number][tile.batch.rows] = found

        run_tasks(work, range(len(self._tiles)), "Fine values")
        return values

    def _bases(self, tile: Tile, traces: list[Floats]) -> Floats:
        """Round-off grows with the values, so each element works relative to one of its own."""
        trace = traces[tile.coupling][tile.rows]
        return trace[np.arange(len(trace)), self.base_dofs[tile.coupling][tile.rows]]

    def fine_energies(self, fields: list[list[Floats]]) -> Floats:
        """a(w, w) for each of some functions w, given as nodal values by batch. Collective.

        With r = K 1, this is  Σ r_i w_i² - Σ_{i<j} K_ij (w_i - w_j)²,  in which a constant
        cannot cause round-off.
        """

        def work(tile: Tile) -> Floats:
            K = tile.assemble(self.a.whole)
            row_sums = self.a.row_sums(tile.batch, tile.nodes)
            energies = np.zeros(len(fields))
            for number, field in enumerate(fields):
                w = field[tile.batch.number][tile.batch.rows]
                energies[number] = tile.edge_energies(K, w).sum()
                if row_sums is not None:
                    energies[number] += (row_sums * w**2).sum()
            return energies

        total = sum(run_tasks(work, self._tiles, "Energy"), np.zeros(len(fields)))
        return np.abs(self._comm.allreduce(total))

    def flat_cell_energies(self, field: list[Floats]) -> list[Floats]:
        """By coupling, Σ α k d² over the cells of each element, for nodal values by batch.

        A cell has the anisotropy α, the stiffness k, and values that spread over d.
        """
        energies = self._by_element()

        def work(tile: Tile) -> None:
            flatness = np.empty((len(tile.batch), len(tile.nodes.dofmap)))
            K = np.empty(tile.packed(tile.graph.num_entries))
            tile.assemble_checked(self.a.whole, K, flatness=flatness)
            values = field[tile.batch.number][tile.batch.rows]
            spreads = np.ptp(np.take(values, tile.nodes.dofmap.T, axis=1), axis=1)
            energies[tile.coupling][tile.rows] = (flatness * spreads**2).sum(axis=1)

        run_tasks(work, self._tiles, "Energy")
        return energies

    def diffusion_energy(self, field: list[Floats]) -> float:
        """The integral of A grad w . grad w, for nodal values by batch. Collective."""

        def work(number: int) -> float:
            tile = self._tiles[number]
            if (K := self._diffusion_matrices.get(number)) is None:
                K = tile.assemble(self.a.diffusion)
            if self._keep:
                self._diffusion_matrices[number] = K
            return tile.edge_energies(K, field[tile.batch.number][tile.batch.rows]).sum()

        energies = run_tasks(work, range(len(self._tiles)), "Energy")
        return abs(self._comm.allreduce(sum(energies, 0.0)))
