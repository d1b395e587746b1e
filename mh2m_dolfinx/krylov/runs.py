"""Runs of CG on the fine skeleton, several side by side.

Each run has its own recurrence and stops on its own. They share the passes over the local factors
and the coarse solves, which the speed of the memory limits. PETSc's CG has no such mode.
"""

import copy
from collections import deque
from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np

from mh2m_dolfinx.bounds.gauss_radau import GaussRadau
from mh2m_dolfinx.krylov.two_level import TwoLevelPreconditioner
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.system.threads import progress_bar

# CG's recurrences lose their meaning once the residual has shrunk by about this factor.
_NOISE = 1e-7
_EXHAUSTED = 1e-11

type Goal = Callable[[Floats], float]
"""From a trace to the absolute error at which to stop."""


class Run:
    """The state of CG for one correction. All methods are collective.

    Args:
        preconditioner: The two-level preconditioner, which also applies S.
        start: The trace that is to be corrected, on the local dofs.
        deflation: The part of the correction that is known before CG starts.
        residual: The load that this part leaves, on the owned dofs.
        goal: Gives the absolute energy error at which to stop, for a trace.
        max_steps: The most iterations.
        first_goal: A guess at that error, which is renewed before CG stops on it.

    Attributes:
        correction: The deflation plus CG's iterate, on the local dofs.
        residual: CG's own residual.
        has_failed: Whether CG has broken down.
    """

    def __init__(
        self,
        preconditioner: TwoLevelPreconditioner,
        start: Floats,
        deflation: Floats,
        residual: Floats,
        goal: Goal,
        max_steps: int,
        first_goal: float | None = None,
    ):
        self._preconditioner = preconditioner
        self._dot = preconditioner.schur.dot
        self._start = start
        self._goal_for = goal
        self._max_steps = max_steps
        self._is_guessed = first_goal is not None
        self._renewed_at = 0
        self._curvature = 0.0
        self.correction = deflation
        self.residual = residual
        self.goal = goal(start + deflation) if first_goal is None else first_goal
        self.steps = 0
        self.has_failed = False

    def _step(self, direction: Floats, forces: Floats, work: float) -> bool:
        """Move along p, given S p and rᵀp. Returns whether S is positive on p."""
        self._curvature = self._dot(forces, direction)
        self.has_failed = not self._curvature > 0
        if not self.has_failed:
            self.correction = self.correction + work / self._curvature * direction
            self.residual = self.residual - work / self._curvature * forces
            self.steps += 1
        return not self.has_failed

    def result(self) -> Floats:
        """The correction to take."""
        return self.correction

    def _is_done(self, error: float) -> bool:
        # The goal costs about as much as a step, so it is renewed only when it matters.
        is_due = self.steps >= self._renewed_at + 16
        if (self.steps or self._is_guessed) and (error <= self.goal or is_due):
            self.goal = self._goal_for(self._start + self.result())
            self._renewed_at = self.steps
        return error <= self.goal or self.steps >= self._max_steps


class BoundedRun(Run):
    """CG on a deflated residual, stopped by the Gauss-Radau bound."""

    _rule: GaussRadau | None = None
    _product = 0.0
    _balanced: tuple[int, Floats] | None = None
    direction: Floats | float = 0.0

    @property
    def bound(self) -> float | None:
        """A bound on the energy error that ``residual`` stands for; ``None`` if CG broke down."""
        return None if self.has_failed or self._rule is None else self._rule.error_bound

    @property
    def is_disproved(self) -> bool:
        """Whether CG has met what the theory excludes, and not just in the round-off."""
        return self.has_failed and (self._rule is None or self._rule.reduction > _NOISE)

    def result(self) -> Floats:
        """The forces S P have single precision, so the sources must be balanced once more."""
        if not (self.steps and self._preconditioner.uses_forces):
            return self.correction
        if self._balanced is None or self._balanced[0] != self.steps:
            coarse = self._preconditioner.coarse.correction(self.residual)
            self._balanced = self.steps, self.correction + coarse
        return self._balanced[1]

    def _advanced(self, product: float) -> GaussRadau | None:
        """The rule for the present residual, given rᵀz; ``None`` if that contradicts the theory."""
        if not product >= 0:
            return None
        if self._rule is None:
            return GaussRadau(self._preconditioner.lower_bound, product)
        rule = copy.copy(self._rule)
        return rule if rule.advance(self._curvature, product) else None

    def stops_early(self, smooth: Floats) -> bool:
        """Test with J r for z. As Pᵀr = 0, rᵀz = rᵀJr, so the last step needs no more of z."""
        rule = self._advanced(self._dot(self.residual, smooth))
        if rule is None or not self._is_done(rule.error_bound):
            return False
        self._rule = rule
        return True

    def turns(self, z: Floats) -> bool:
        """Take the next direction from the preconditioned residual, unless it is time to stop."""
        product = self._dot(self.residual, z)
        rule = self._advanced(product)
        self.has_failed = rule is None
        self._rule = rule or self._rule
        if rule is None or self._is_done(rule.error_bound) or rule.reduction <= _EXHAUSTED:
            return False
        self.direction = z + product / (self._product or np.inf) * self.direction
        self._product = product
        return True

    def moves(self, forces: Floats) -> bool:
        """Step along the direction p, given S p, unless CG breaks down."""
        return self._step(np.asarray(self.direction), forces, self._product)


def run_bounded(preconditioner: TwoLevelPreconditioner, runs: Sequence[BoundedRun]) -> None:
    """Iterate until each run has stopped. Collective.

    Args:
        preconditioner: That of the runs.
        runs: They are left with their results.
    """
    with progress_bar("Iterating") as advance:
        while runs:
            pairs = [(run, preconditioner.smooth(run.residual)) for run in runs]
            if preconditioner.coarse.is_plain:
                pairs = [(run, smooth) for run, smooth in pairs if not run.stops_early(smooth)]
            residuals = [run.residual for run, _ in pairs]
            completed = preconditioner.complete(residuals, [smooth for _, smooth in pairs])
            runs = [run for (run, _), z in zip(pairs, completed, strict=True) if run.turns(z)]
            forces = preconditioner.multiply_roughly([np.asarray(run.direction) for run in runs])
            runs = [run for run, own in zip(runs, forces, strict=True) if run.moves(own)]
            advance()


class InexactRun(Run):
    """Flexible CG with inexact coarse solves, until a bounded run would likely stop at once.

    See Notay, "Flexible conjugate gradients", SIAM J. Sci. Comput. 22 (2000).
    """

    _MEMORY: ClassVar[int] = 30

    def run(self) -> None:
        """Iterate, alone: multigrid takes one load at a time."""
        preconditioner = self._preconditioner
        earlier: deque[tuple[Floats, Floats]] = deque(maxlen=self._MEMORY)
        first_norm = 0.0
        with progress_bar("Iterating") as advance:
            while True:
                z = preconditioner.apply_inexactly(self.residual)
                norm = abs(self._dot(self.residual, z)) ** 0.5
                first_norm = first_norm or norm
                if (
                    self._is_done(norm / preconditioner.lower_bound**0.5)
                    or not norm > _NOISE * first_norm
                ):
                    return
                direction = z - sum(self._dot(scaled, z) * p for p, scaled in earlier)
                (forces,) = preconditioner.multiply_roughly([direction])
                if not self._step(direction, forces, self._dot(self.residual, direction)):
                    return
                earlier.append((direction, forces / self._curvature))
                advance()
