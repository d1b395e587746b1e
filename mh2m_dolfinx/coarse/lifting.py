"""The part of a trace that the data give without a global solve, and its forces."""

from typing import NamedTuple

import numpy as np

from mh2m_dolfinx.coarse.space import CoarseProblem, Lift
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.global_system.grounding import FluctuationProblem, Grounding
from mh2m_dolfinx.support.arrays import Floats

# A change may be this many times as large as the data that it leads to. It costs as many digits.
_MOST_CANCELLATION = 8


class Lifted(NamedTuple):
    """A trace x on the local dofs, and S x on the owned ones."""

    trace: Floats
    forces: Floats

    def plus(self, other: "Lifted") -> "Lifted":
        return Lifted(self.trace + other.trace, self.forces + other.forces)


class _Response:
    """Remembers the answer for some data, and lifts only the change from them. Collective.

    The remembered answer is never one that was found in this way, so no round-off builds up.

    Args:
        weights: Make the entries of the data comparable.
    """

    def __init__(
        self, schur: SchurComplement, grounding: Grounding, lift: Lift, weights: Floats | float
    ):
        self._schur = schur
        self._grounding = grounding
        self._lift = lift
        self._weights = weights
        self._known: tuple[Floats, Lifted] | None = None

    def afresh(self, data: list[Floats]) -> list[Lifted]:
        traces = [self._grounding.centred(trace) for trace in self._lift(data)]
        return list(map(Lifted, traces, self._schur.apply_to_all(traces)))

    def __call__(self, data: Floats) -> Lifted:
        if self._known is not None and data is self._known[0]:
            return self._known[1]
        if self._known is not None and (change := self._slight_change(data)) is not None:
            return self._known[1].plus(*self.afresh([change]))
        (answer,) = self.afresh([data])
        self._known = data, answer
        return answer

    def _slight_change(self, data: Floats) -> Floats | None:
        """The change from the known data, if that is less work and as accurate."""
        assert self._known is not None
        comm = self._schur.comm
        known = self._known[0]
        if comm.allreduce(2 * np.count_nonzero(data != known) - np.count_nonzero(data != 0)) >= 0:
            return None
        change = data - known
        moved, held = (
            max(comm.allgather(np.abs(values * self._weights).max(initial=0)))
            for values in (change, data)
        )
        return change if moved <= _MOST_CANCELLATION * held else None


class Lifting:
    """The trace that goes with zero for all global unknowns. All methods are collective.

    Args:
        schur: The global operator S.
        grounding: What ties down its null space.
        coarse: The coarse problem, which says how the data are lifted.
    """

    def __init__(self, schur: SchurComplement, grounding: Grounding, coarse: CoarseProblem):
        of_boundary = coarse.lift_boundary
        of_loads = coarse.lift_loads
        self._fixed_dofs = np.flatnonzero(~schur.skeleton.free)
        self._boundary = _Response(schur, grounding, of_boundary, 1.0)
        self._loads = of_loads and _Response(schur, grounding, of_loads, schur.diagonal**-0.5)

    def __call__(self, problems: list[FluctuationProblem]) -> list[Lifted]:
        """The lifted trace and its forces, for each of some problems that differ only in load."""
        boundary = problems[0].boundary
        fixed = self._boundary(boundary)
        # A sum of two answers can miss the Dirichlet values in their last digit.
        fixed.trace[self._fixed_dofs] = boundary[self._fixed_dofs]
        if self._loads is None:
            return [fixed] * len(problems)
        if len(problems) == 1:
            return [fixed.plus(self._loads(problems[0].load))]
        return [fixed.plus(free) for free in self._loads.afresh([p.load for p in problems])]
