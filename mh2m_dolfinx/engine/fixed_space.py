"""The solve that all fixed trace spaces share."""

from collections.abc import Sequence
from weakref import WeakSet

import numpy as np

from mh2m_dolfinx.bounds import roundoff
from mh2m_dolfinx.coarse.galerkin import GalerkinSolver
from mh2m_dolfinx.coarse.lifting import Lifted, Lifting
from mh2m_dolfinx.coarse.space import CoarseProblem
from mh2m_dolfinx.condensation.condensed import Condensed
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.engine.global_solver import GlobalSolver, Outcome, Tolerance
from mh2m_dolfinx.global_system.grounding import FluctuationProblem, Grounding
from mh2m_dolfinx.global_system.state import SolveState
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.system.timing import step


class FixedSpaceSolver(GlobalSolver[CoarseProblem]):
    """One solve in the coarse space, which therefore sets the accuracy.

    Args:
        schur: The global operator S.
        grounding: What ties down its null space.
        coarse: The system in the coarse space.
        has_bubbles: Whether u includes each element's local solution for the source.
    """

    def __init__(
        self,
        schur: SchurComplement,
        grounding: Grounding,
        coarse: CoarseProblem,
        has_bubbles: bool = True,
    ):
        super().__init__(schur, grounding, coarse)
        self._galerkin = GalerkinSolver(schur, grounding, coarse)
        self._lifting = Lifting(schur, grounding, coarse)
        self._has_bubbles = has_bubbles

    def solve(
        self, loads: Sequence[Condensed], dirichlet: Floats, tolerance: Tolerance | None
    ) -> list[Outcome]:
        outcomes = []
        block: WeakSet[SolveState] = WeakSet()
        with step("global solve"):
            boundary = self.schur.skeleton.boundary_values(dirichlet)
            problems = [self.grounding.fluctuation(load, boundary) for load in loads]
            lifts = self._lifting(problems)
            rests = [p.load - lift.forces for p, lift in zip(problems, lifts, strict=True)]
            was_calibrated = self._galerkin.is_calibrated
            steps = zip(loads, problems, lifts, rests, self._corrections(rests), strict=True)
            for load, problem, lift, rest, (correction, iterations) in steps:
                trace = lift.trace + correction
                norm = self._rough_norm(load, problem, lift, correction)
                matrix_error = roundoff.global_roundoff(self.schur, trace)
                # Calibrating costs two solves, so it waits until round-off could do harm.
                if matrix_error > 0.03 * norm and not was_calibrated:
                    trace = lift.trace + self._after_calibrating(rest, correction)
                state = SolveState(
                    self.schur,
                    load,
                    dirichlet,
                    problem.offset,
                    trace,
                    self.coarse.lift_boundary,
                    self._has_bubbles,
                    block,
                )
                is_safe = not self._galerkin.is_spoilt and matrix_error <= 0.3 * norm
                is_safe = (
                    is_safe and roundoff.crude_roundoff(state, norm, matrix_error) <= 0.05 * norm
                )
                failure = None if is_safe else self._failure(state)
                if roundoff.is_spoilt_by_penalty(state, 0.01):
                    failure = roundoff.SPOILT_BY_PENALTY
                outcomes.append(
                    Outcome(state, self.coarse.system.size, iterations, failure=failure)
                )
        return outcomes

    def _corrections(self, loads: list[Floats]) -> list[tuple[Floats, int]]:
        """The solution in the space for each load, and its iterations."""
        system = self.coarse.system
        system.solver.expect(len(loads))
        if system.solver.is_direct:
            return [(trace, system.iterations) for trace in self._galerkin.corrections(loads)]
        return [(self._galerkin.correction(load), system.iterations) for load in loads]

    def _after_calibrating(self, load: Floats, correction: Floats) -> Floats:
        if not self._galerkin.is_calibrated:
            self._galerkin.calibrate()
        return correction if self._galerkin.is_plain else self._galerkin.correction(load)

    def _rough_norm(
        self, load: Condensed, problem: FluctuationProblem, lift: Lifted, correction: Floats
    ) -> float:
        """The energy norm without a product, but with the round-off of the global matrix.

        The correction c of the lift x has  cᵀSc = cᵀ(load - S x).  With the offset m::

            |u|² = xᵀSx + cᵀ(load + S x) + (S m)ᵀ(m + 2 x + 2 c) + bubbles
        """
        schur = self.schur
        energy = schur.dot(lift.forces, lift.trace)
        energy += schur.dot(problem.load + lift.forces, correction)
        if schur.has_reaction:
            offset = problem.offset
            energy += schur.dot(
                schur.forces_of(offset), offset.trace + 2 * (lift.trace + correction)
            )
        if self._has_bubbles:
            energy += schur.total(load.bubbles)
        return float(np.sqrt(max(energy, 0.0)))

    def _failure(self, state: SolveState) -> str | None:
        norm = state.norm()
        error = roundoff.total_roundoff(state, self._galerkin, 0.01 * norm)
        if not error <= 0.1 * norm:
            return roundoff.beyond_precision(state, roundoff.relative(error, norm))
        return roundoff.LOST_FLUXES if roundoff.has_lost_fluxes(state) else None
