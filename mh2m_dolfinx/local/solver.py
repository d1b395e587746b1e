"""The local problems of all elements: from the fine unknowns to the trace, and back."""

import math
from dataclasses import dataclass

import numpy as np

from mh2m_dolfinx.local.bilinear import Operator
from mh2m_dolfinx.local.loads import Load
from mh2m_dolfinx.local.tile import Factors, Tile
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.support.arrays import Floats, Ints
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
    interiors: list[Floats | None]


class LocalSolver:
    """The factors of all local problems for one operator. It never changes afterwards.

    The attributes are lists by coupling, with a row for each element. The first :meth:`condense`
    fills them, so that a solve without stored factors needs only one pass.

    Args:
        keep_factors: If false, each pass over the elements factors them again.

    Attributes:
        matrices: The Dirichlet-to-Neumann matrices S, of shape ``(element, dof, dof)``.
        row_sums: s = S 1, to full relative accuracy, of shape ``(element, dof)``.
        anchors: The dof with the largest diagonal entry.
        stiffness: As in :class:`Factors`.
        anisotropy: As in :class:`Factors`.
        leaks: As in :meth:`Tile.leaks`.
    """

    def __init__(self, skeleton: Skeleton, tiles: list[Tile], a: Operator, keep_factors: bool):
        self.skeleton = skeleton
        self.a = a
        self._tiles = tiles
        self._keep = keep_factors
        self._comm = skeleton.partition.comm
        shapes = [dofs.shape for dofs in skeleton.index.local]
        numbers = sum(count * size**2 for count, size in shapes)
        if keep_factors:
            numbers += sum(math.prod(tile.packed(tile.symbolic.factor_size)) for tile in tiles)
        with shared_errors(self._comm):
            advice = "Use low_memory=True, fewer trace segments or a coarser mesh."
            require_memory(8 * numbers, "Factoring the local problems", advice)
        self.matrices = [np.empty((count, size, size)) for count, size in shapes]
        self.row_sums = [np.zeros(shape) for shape in shapes]
        self.anchors: list[Ints] = [np.zeros(count, np.int64) for count, _ in shapes]
        self.stiffness = self._by_element()
        self.anisotropy = self._by_element()
        self.leaks = self._by_element()
        self.is_factored = False
        self._factors: dict[int, Factors] = {}
        self._diffusion_weights: dict[int, Floats] = {}

    def _by_element(self) -> list[Floats]:
        return [np.zeros(len(S)) for S in self.matrices]

    def _factors_of(self, number: int) -> Factors:
        if number in self._factors:
            return self._factors[number]
        tile = self._tiles[number]
        matrices = self.matrices[tile.number][tile.rows]
        if self.is_factored:
            return tile.factor(self.a, np.empty_like(matrices))
        factors = tile.factor(self.a, matrices)
        if factors.reaction is not None:
            self.row_sums[tile.number][tile.rows] = factors.reaction.condensed
        self.anchors[tile.number][tile.rows] = np.einsum("eii->ei", matrices).argmax(axis=1)
        self.stiffness[tile.number][tile.rows] = factors.stiffness
        self.anisotropy[tile.number][tile.rows] = factors.anisotropy
        self.leaks[tile.number][tile.rows] = tile.leaks(factors)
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
                vectors=[np.empty(S.shape[:2]) for S in self.matrices],
                bubbles=self._by_element(),
                sizes=self._by_element(),
                absorbed=self._by_element(),
                interiors=[None] * len(self._tiles),
            )
            for load in loads
        ]

        def work(number: int) -> None:
            tile = self._tiles[number]
            factors = self._factors_of(number)
            for result in results:
                load = tile.eliminate(factors, result.load)
                result.vectors[tile.number][tile.rows] = load.condensed
                result.bubbles[tile.number][tile.rows] = tile.dot(load.interior, load.interior)
                result.sizes[tile.number][tile.rows] = load.size
                result.absorbed[tile.number][tile.rows] = load.absorbed
                result.interiors[number] = load.interior if self._keep else None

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
            interior = None if condensed is None else condensed.interiors[number]
            if condensed is not None and interior is None:
                interior = tile.eliminate(factors, condensed.load).interior
            # Round-off grows with the values, so each element works relative to one of its own.
            trace = traces[tile.number][tile.rows]
            anchors = self.anchors[tile.number][tile.rows]
            base = np.take_along_axis(trace, anchors[:, None], axis=1)
            level = levels[tile.number][tile.rows] + base[:, 0]
            rest = tile.substitute(factors, interior, trace - base, level)
            values[tile.batch.number][tile.batch.rows] = rest + base

        run_tasks(work, range(len(self._tiles)), "Fine values")
        return values

    def fine_energies(self, fields: list[list[Floats]]) -> Floats:
        """a(w, w) for each of some functions w, given as nodal values by batch. Collective.

        With r = K 1, this is  Σ r_i w_i² - Σ_{i<j} K_ij (w_i - w_j)²,  in which a constant
        cannot cause round-off.
        """

        def work(tile: Tile) -> Floats:
            weights = tile.edge_weights(self.a.whole)
            row_sums = self.a.row_sums(tile.batch, tile.nodes)
            energies = np.zeros(len(fields))
            for number, field in enumerate(fields):
                w = field[tile.batch.number][tile.batch.rows]
                energies[number] = tile.edge_energy(weights, w)
                if row_sums is not None:
                    energies[number] += (row_sums * w**2).sum()
            return energies

        total = sum(run_tasks(work, self._tiles, "Energy"), np.zeros(len(fields)))
        return np.abs(self._comm.allreduce(total))

    def diffusion_energy(self, field: list[Floats]) -> float:
        """The integral of A grad w . grad w, for nodal values by batch. Collective."""

        def work(number: int) -> float:
            tile = self._tiles[number]
            if (weights := self._diffusion_weights.get(number)) is None:
                weights = tile.edge_weights(self.a.diffusion)
            if self._keep:
                self._diffusion_weights[number] = weights
            return tile.edge_energy(weights, field[tile.batch.number][tile.batch.rows])

        energies = run_tasks(work, range(len(self._tiles)), "Energy")
        return abs(self._comm.allreduce(sum(energies, 0.0)))
