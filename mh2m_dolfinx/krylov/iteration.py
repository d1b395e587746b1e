"""Deflated CG on the fine skeleton, with a guaranteed bound on its energy error.

Deflated CG is due to Nicolaides, SIAM J. Numer. Anal. 24 (1987). Restarting it from the true
residual is iterative refinement.
"""

from collections.abc import Callable

import numpy as np

from mh2m_dolfinx.krylov.runs import BoundedRun, Goal, InexactRun
from mh2m_dolfinx.krylov.two_level import TwoLevelPreconditioner
from mh2m_dolfinx.support.arrays import Floats

_MAX_RUNS = 8
_MAX_INEXACT_STEPS = 200


class Iteration:
    """Improves a trace by runs of CG. All methods are collective.

    Each run of CG solves for a correction, and takes that correction's load from what is left.
    Round-off thus scales with the correction, and never with the trace or with a penalty.

    Args:
        preconditioner: The two-level preconditioner, which also applies S.
        load: The right-hand side on the owned dofs.
        start: A trace on the local dofs, with the Dirichlet values.
        max_steps: The most iterations of all runs together.

    Attributes:
        trace: The latest trace.
        error: A bound on its absolute energy error.
        steps: The iterations so far.
        is_disproved: Whether CG has met an eigenvalue below the preconditioner's lower bound. The
            error is then infinite.
    """

    def __init__(
        self, preconditioner: TwoLevelPreconditioner, load: Floats, start: Floats, max_steps: int
    ):
        self._preconditioner = preconditioner
        self._max_steps = max_steps
        self.trace = preconditioner.grounding.centred(start)
        forces = preconditioner.schur.apply(self.trace)
        self._load = load
        self._residual = preconditioner.grounding.balanced(preconditioner.free * (load - forces))
        self._start_energy = preconditioner.schur.dot(forces, self.trace)
        self.error = np.inf
        self.steps = 0
        self.is_disproved = False

    def improve(self, goal: Goal, guess: Callable[[float], float] | None = None) -> None:
        """Iterate until the error is at most ``goal(trace)``, or as far as possible.

        Args:
            goal: Gives the absolute energy error at which to stop, for a trace.
            guess: Estimates the goal from the energy xᵀSx of the trace, which saves one call of
                ``goal``.
        """
        if self._preconditioner.is_iterative and self._preconditioner.coarse.is_plain:
            self._approach(goal)
        for _ in range(_MAX_RUNS):
            before = self.error
            deflation, residual = self._deflated()
            first_goal = None
            if guess and not self.steps and (energy := self._energy_with(deflation)) > 0:
                first_goal = guess(energy)
            run = BoundedRun(self._preconditioner, self.trace, deflation, goal, first_goal)
            self._add(run.solve(residual, self._max_steps - self.steps))
            self.steps += run.steps
            if run.is_disproved:
                self.is_disproved = True
                self.error = np.inf
                return
            self.error = self._error_after(run)
            if self.error <= run.goal or self.steps >= self._max_steps or self.error > before / 2:
                return

    def _energy_with(self, deflation: Floats) -> float:
        """The energy of the start x plus the first deflation d:  xᵀSx + dᵀ(2 load - residual)."""
        work = self._preconditioner.schur.dot(2 * self._load - self._residual, deflation)
        return self._start_energy + work

    def _approach(self, goal: Goal) -> None:
        """Get near the goal with cheap coarse solves, which prove nothing."""
        run = InexactRun(self._preconditioner, self.trace, np.zeros(len(self.trace)), goal)
        self._add(run.solve(self._residual, min(self._max_steps - self.steps, _MAX_INEXACT_STEPS)))
        self.steps += run.steps

    def _add(self, correction: Floats) -> None:
        preconditioner = self._preconditioner
        self.trace = self.trace + correction
        residual = self._residual - preconditioner.multiply(correction)
        self._residual = preconditioner.grounding.balanced(residual)

    def _deflated(self) -> tuple[Floats, Floats]:
        """A correction that makes the residual orthogonal to the coarse space, and that residual.

        The error bound assumes this. If a coarse solve leaves next to nothing, that is round-off
        and needs another.
        """
        preconditioner = self._preconditioner
        schur = preconditioner.schur
        for attempt in range(3):
            correction = preconditioner.coarse.correction(self._residual)
            rest = self._residual - preconditioner.multiply_roughly(correction)
            rest = preconditioner.grounding.balanced(rest)
            before = schur.dot(self._residual, self._residual / schur.diagonal)
            if attempt == 2 or schur.dot(rest, rest / schur.diagonal) >= 1e-8 * before:
                break
            self._add(correction)
        return correction, rest

    def _error_after(self, run: BoundedRun) -> float:
        preconditioner = self._preconditioner
        if run.bound is None:
            return preconditioner.error_of(self._residual)
        # CG updates its residual by recurrence, which round-off lets drift from the true one.
        drift = preconditioner.error_of(self._residual - run.residual, 0.01 * run.bound)
        coarse = preconditioner.coarse.correction(run.residual)
        left_in_coarse_space = np.sqrt(abs(preconditioner.schur.dot(run.residual, coarse)))
        return float(run.bound + drift + left_in_coarse_space)
