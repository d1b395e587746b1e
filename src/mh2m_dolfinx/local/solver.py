"""The local problems: from the fine unknowns to the trace, and back."""

from dataclasses import dataclass

import numpy as np

from mh2m_dolfinx.arrays import Bools, Floats
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.local.forms import CELLS_PER_CHUNK, FormData
from mh2m_dolfinx.local.loads import Load
from mh2m_dolfinx.local.symbolic import Plan
from mh2m_dolfinx.memory import require_memory
from mh2m_dolfinx.native import contiguous, library
from mh2m_dolfinx.parallel.collective import any_rank, shared_errors
from mh2m_dolfinx.parallel.threads import run_tasks
from mh2m_dolfinx.skeleton.group import Group
from mh2m_dolfinx.submeshes.batch import Batch, format_point

_FAULTS = {
    1: "The coefficient of a is not finite in the fine cell at {}. Remove NaN and infinite values.",
    2: "a is not symmetric in the fine cell at {}. The method needs a symmetric A, and no "
    "advection term.",
    4: "a is not positive definite in the fine cell at {}. A must be positive definite in every "
    "cell, reaction and Robin coefficients must not be negative, and the quadrature degree must "
    "suit the element.",
}
_HAS_REACTION = 8


class Chunk:
    """Some elements of a group, few enough for their matrices to stay in the cache."""

    def __init__(self, number: int, group: Group, plan: Plan, rows: slice, batch: Batch):
        self.number, self.plan, self.rows, self.batch = number, plan, rows, batch
        self.nodes, self.kept = group.nodes, group.extension.shape[1]
        self.native = library(packed=2 * len(batch) > library().lanes)
        self.packs = -(-len(batch) // self.native.lanes)

    def packed(self, size: int) -> tuple[int, int, int]:
        return self.packs, size, self.native.lanes

    def factor(
        self, a: FormData, matrices: Floats, keep: bool
    ) -> tuple[Floats | None, Bools, Floats]:
        """Write the condensed matrices.

        Returns:
            The factors, which elements have a reaction term, and the largest entry of each K.
        """
        count, plan, dofs = len(self.batch), self.plan, self.nodes.element.dim
        K, status = np.zeros(self.packed(plan.num_entries)), np.zeros((count, 2), np.int64)
        record = a.record(self.batch)
        self.native.call(
            "assemble_matrices", record, dofs, plan.positions, plan.num_entries, K, status
        )
        for flag, message in _FAULTS.items():
            for row in np.flatnonzero(status[:, 0] & flag)[:1]:
                x = self.batch[row : row + 1].vertices(self.batch.template.cells[status[row, 1]])
                raise InputError(
                    message.format(format_point(x[0].mean(0), self.batch.template.dim))
                )
        factors = np.empty(self.packed(plan.factor_size)) if keep else None
        self.native.call("factor", plan.record, count, plan.num_entries, K, factors, matrices)
        for row in np.flatnonzero(~np.isfinite(matrices[:, 0, 0]))[:1]:
            raise InputError(
                f"The local problem of {self.batch.describe(row)} is singular to round-off. "
                "Keep the contrast of A within one element below about 1e12."
            )
        has_reaction = status[:, 0] & _HAS_REACTION > 0
        # Constants must have no energy at all, or round-off leaks flow at high contrast.
        diagonals = np.einsum("eii->ei", matrices)
        diagonals -= matrices.sum(axis=2) * ~has_reaction[:, None]
        largest = np.ascontiguousarray(K[:, plan.diagonal].swapaxes(1, 2)).max(axis=2)
        return factors, has_reaction, largest.ravel()[:count]

    def eliminate(self, factors: Floats, load: Load) -> tuple[Floats, Floats, float]:
        """The state for :meth:`substitute`, the condensed loads, and the size of the load."""
        F = load.vectors(self.batch, self.nodes)
        size = float(np.abs(F).sum())
        if not np.isfinite(size):
            where = self.batch.describe(int(np.isfinite(F).all(axis=1).argmin()))
            raise InputError(f"The source is not finite in {where}. Check L and point_sources.")
        state = np.empty(self.packed(self.plan.num_eliminated))
        condensed = np.empty((len(F), self.kept))
        self.native.call("eliminate", self.plan.record, len(F), factors, F, state, condensed)
        return state, condensed, size

    def substitute(self, factors: Floats, state: Floats, traces: Floats) -> Floats:
        values = np.empty((len(self.batch), self.nodes.size))
        known = contiguous(traces, np.float64)
        self.native.call("substitute", self.plan.record, len(values), factors, state, known, values)
        return values


def plan_chunks(groups: list[Group]) -> list[Chunk]:
    """The work on all groups. It depends on the geometry alone."""
    chunks, lanes = [], library().lanes
    plans: dict[tuple[int | bytes, ...], Plan] = {}
    for number, group in enumerate(groups):
        T = group.basis()
        kept = group.extension.shape[1]
        key = (
            id(group.nodes),
            kept,
            *(a.tobytes() for a in (T.indptr, T.indices, T.data.round(13))),
        )
        if key not in plans:
            plans[key] = Plan(group.nodes, T, kept)
        size = lanes * max(1, CELLS_PER_CHUNK // (lanes * len(group.nodes.dofmap.ravel()) // 3))
        chunks += [Chunk(number, group, plans[key], *part) for part in group.batch.chunks(size)]
    return chunks


@dataclass
class Condensed:
    """A load after elimination.

    Attributes:
        vectors: By group, the loads on the trace dofs.
        bubbles: By group, the energy of the local solutions for a zero trace.
        states: By chunk, what reconstruction starts from, unless it is dropped to save memory.
        size: The sum of the magnitudes of the fine load's entries.
    """

    load: Load
    vectors: list[Floats]
    bubbles: list[Floats]
    states: list[Floats | None]
    size: float = 0.0


class LocalSolver:
    """The factors of all local problems for one state of ``a``. It never changes afterwards.

    Args:
        keep_factors: If false, each pass over the elements factors them again.

    Attributes:
        matrices: By group, each element's Dirichlet-to-Neumann matrix on its trace dofs. They
            are filled by the first :meth:`condense`.
    """

    def __init__(self, groups: list[Group], chunks: list[Chunk], a: FormData, keep_factors: bool):
        self.groups, self.chunks, self.a, self._keep = groups, chunks, a, keep_factors
        self.layout = a.form.layout
        shapes = [(len(g.batch), g.extension.shape[1], g.extension.shape[1]) for g in groups]
        numbers = sum(int(np.prod(shape)) for shape in shapes)
        numbers += keep_factors * sum(int(np.prod(c.packed(c.plan.factor_size))) for c in chunks)
        with shared_errors(self.layout.comm):
            advice = "Use low_memory=True, fewer trace segments or a coarser mesh."
            require_memory(8 * numbers, "Factoring the local problems", advice)
        self.matrices = [np.empty(shape) for shape in shapes]
        self.has_reaction = [np.zeros(len(group.batch), bool) for group in groups]
        self._largest = [np.zeros(len(group.batch)) for group in groups]
        self.is_factored = False
        self._factors: dict[int, Floats] = {}

    def _factors_of(self, number: int, needed: bool) -> Floats:
        chunk = self.chunks[number]
        if number in self._factors:
            return self._factors[number]
        matrices = self.matrices[chunk.number][chunk.rows]
        if self.is_factored:
            matrices = np.empty_like(matrices)
        factors, has_reaction, largest = chunk.factor(self.a, matrices, needed or self._keep)
        self.has_reaction[chunk.number][chunk.rows] = has_reaction
        self._largest[chunk.number][chunk.rows] = largest
        if self._keep and factors is not None:
            self._factors[number] = factors
        return np.empty(0) if factors is None else factors

    def any_reaction(self) -> bool:
        """Whether constants have energy anywhere. Collective."""
        return any_rank(self.layout.comm, any(flags.any() for flags in self.has_reaction))

    def energies(self, traces: list[Floats]) -> list[Floats]:
        """By group, the energy of each element's local solution for a trace and no source."""
        energies = []
        for S, has_reaction, trace in zip(self.matrices, self.has_reaction, traces, strict=True):
            varying = trace - trace[:, :1] * ~has_reaction[:, None]
            energies.append(
                np.abs(np.einsum("ei,ei->e", varying, (S @ varying[..., None])[..., 0]))
            )
        return energies

    def roundoff(self, traces: list[Floats]) -> float:
        """About how much energy round-off in the local problems can add or take. Collective.

        It matters where a seal carries the whole drop beside far more permeable cells.
        """
        total = 0.0
        for largest, reacts, trace in zip(self._largest, self.has_reaction, traces, strict=True):
            total += (
                largest @ np.where(reacts, np.abs(trace).max(axis=1), np.ptp(trace, axis=1)) ** 2
            )
        return 1e-15 * self.layout.comm.allreduce(float(total))

    def condense(self, loads: list[Load]) -> list[Condensed]:
        """Eliminate the fine unknowns from all loads, in one pass over the factors. Collective."""
        results = [
            Condensed(
                load,
                [np.empty(S.shape[:2]) for S in self.matrices],
                [np.empty(len(S)) for S in self.matrices],
                [None] * len(self.chunks),
            )
            for load in loads
        ]

        def work(number: int) -> list[float]:
            chunk, factors, sizes = self.chunks[number], self._factors_of(number, bool(loads)), []
            for result in results:
                state, vectors, size = chunk.eliminate(factors, result.load)
                result.vectors[chunk.number][chunk.rows] = vectors
                energies = np.einsum("pil,pil->pl", state, state).ravel()
                result.bubbles[chunk.number][chunk.rows] = energies[: len(vectors)]
                result.states[number] = state if self._keep else None
                sizes.append(size)
            return sizes

        with shared_errors(self.layout.comm):
            sizes = run_tasks(work, range(len(self.chunks)), "Local problems")
        self.is_factored = True
        totals = self.layout.comm.allreduce(sum(map(np.array, sizes), np.zeros(len(loads))))
        for result, total in zip(results, totals, strict=True):
            result.size = total
        return results

    def reconstruct(self, condensed: Condensed | None, traces: list[Floats]) -> list[Floats]:
        """The nodal values by batch, from a load, if any, and the trace dofs by group."""
        sizes = {group.batch.number: group.nodes.size for group in self.groups}
        values = [np.empty((len(batch), sizes[batch.number])) for batch in self.layout.batches]

        def work(number: int) -> None:
            chunk, factors = self.chunks[number], self._factors_of(number, True)
            state = None if condensed is None else condensed.states[number]
            if condensed is None:
                state = np.zeros(chunk.packed(chunk.plan.num_eliminated))
            elif state is None:
                state = chunk.eliminate(factors, condensed.load)[0]
            known = traces[chunk.number][chunk.rows]
            values[chunk.batch.number][chunk.batch.rows] = chunk.substitute(factors, state, known)

        run_tasks(work, range(len(self.chunks)), "Fine values")
        return values
