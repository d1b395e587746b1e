"""Deflated CG on the fine skeleton, with a guaranteed bound on its energy error."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from mh2m_dolfinx.solvers.gauss_radau import GaussRadau
from mh2m_dolfinx.solvers.preconditioner import TwoLevelPreconditioner
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.threads import progress_bar

# CG's recurrences lose their meaning once the residual has shrunk by about this factor.
_NOISE = 1e-7
_EXHAUSTED = 1e-11
_MAX_RUNS = 8

type Goal = Callable[[Floats], float]
"""From a trace to the absolute error at which to stop."""


class Iteration:
    """Improves a trace. All methods are collective.

    Each run of CG solves for a correction, and takes that correction's load from what is left.
    Round-off thus scales with the correction, and never with the trace or with a penalty.

    Args:
        load: The right-hand side on the owned dofs.
        start: A trace with the Dirichlet values.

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
        self._residual = preconditioner.free * load
        self.trace = np.zeros(len(start))
        self.error = np.inf
        self.steps = 0
        self.is_disproved = False
        self._add(preconditioner.constants.centred(start))

    def improve(self, goal: Goal) -> None:
        """Iterate until the error is at most ``goal(trace)``, or as far as possible."""
        for _ in range(_MAX_RUNS):
            before = self.error
            deflation, residual = self._deflated()
            run = _Run(self._preconditioner, self.trace, deflation, goal)
            self._add(run.solve(residual, self._max_steps - self.steps))
            self.steps += run.steps
            if run.is_disproved:
                self.is_disproved = True
                self.error = np.inf
                return
            self.error = self._error_after(run)
            if self.error <= run.goal or self.steps >= self._max_steps or self.error > before / 2:
                return

    def _add(self, correction: Floats) -> None:
        preconditioner = self._preconditioner
        self.trace = self.trace + correction
        residual = self._residual - preconditioner.multiply(correction)
        self._residual = preconditioner.constants.balanced(residual)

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
            rest = preconditioner.constants.balanced(rest)
            before = schur.dot(self._residual, self._residual / schur.diagonal)
            if attempt == 2 or schur.dot(rest, rest / schur.diagonal) >= 1e-8 * before:
                break
            self._add(correction)
        return correction, rest

    def _error_after(self, run: "_Run") -> float:
        preconditioner = self._preconditioner
        if run.bound is None:
            return preconditioner.error_of(self._residual)
        # CG updates its residual by recurrence, which round-off lets drift from the true one.
        drift = preconditioner.error_of(self._residual - run.residual, 0.01 * run.bound)
        coarse = preconditioner.coarse.correction(run.residual)
        left_in_coarse_space = np.sqrt(abs(preconditioner.schur.dot(run.residual, coarse)))
        return float(run.bound + drift + left_in_coarse_space)


class _Run:
    """One call of PETSc's CG. It is that call's operator, preconditioner and stopping test.

    Args:
        deflation: The part of the correction that is known before CG starts.

    Attributes:
        bound: On the energy error for ``residual``; ``None`` if CG broke down.
        residual: CG's own last residual.
    """

    def __init__(
        self, preconditioner: TwoLevelPreconditioner, start: Floats, deflation: Floats, goal: Goal
    ):
        self._preconditioner = preconditioner
        self._index = preconditioner.schur.index
        self._start = start
        self._deflation = deflation
        self._goal_for = goal
        self._curvature = 0.0
        self.goal = goal(start + deflation)
        self.steps = 0
        self.bound: float | None = None
        self.is_disproved = False
        self.residual = np.zeros(self._index.num_owned)

    def solve(self, load: Floats, max_steps: int) -> Floats:
        """The correction to the start, on the local dofs."""
        comm = self._index.comm
        size = (len(load), self._index.size_global)
        self._max_steps = max_steps
        operator = PETSc.Mat().createPython((size, size), self, comm)
        x, b = operator.createVecs()
        b.array[:] = load
        ksp = PETSc.KSP().create(comm)
        ksp.setOperators(operator)
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(max_it=max_steps + 1)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(self)
        ksp.setConvergenceTest(self._test)
        try:
            with progress_bar("Iterating") as self._progress:
                ksp.solve(b, x)
            if ksp.getConvergedReason() < 0:
                self._break_down()
            return self._deflation + self._index.spread(x.array_r)
        finally:
            for handle in (ksp, operator, x, b):
                handle.destroy()

    def mult(self, _: PETSc.Mat, p: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self._preconditioner.multiply_roughly(self._index.spread(p.array_r))
        self._curvature = p.dot(out)

    def apply(self, _: PETSc.PC, r: PETSc.Vec, out: PETSc.Vec) -> None:
        self.residual = r.array_r.copy()
        out.array[:] = self._preconditioner.apply(self.residual)[: len(self.residual)]

    def _test(self, ksp: PETSc.KSP, iteration: int, natural_norm: float) -> int:
        stop = PETSc.KSP.ConvergedReason.CONVERGED_ATOL
        self.steps = iteration
        if iteration == 0:
            self._rule = GaussRadau(self._preconditioner.lower_bound, natural_norm**2)
        else:
            self._progress()
            if not self._rule.advance(self._curvature, natural_norm**2):
                self._break_down()
                return stop
        self.bound = self._rule.error_bound
        # The goal costs about as much as a step, so it is renewed only when it matters.
        if iteration and (self.bound <= self.goal or iteration % 16 == 0):
            correction = self._deflation + self._index.spread(ksp.getSolution().array_r)
            self.goal = self._goal_for(self._start + correction)
        is_exhausted = self._rule.reduction <= _EXHAUSTED or iteration >= self._max_steps
        return stop if self.bound <= self.goal or is_exhausted else 0

    def _break_down(self) -> None:
        """CG has met what the theory excludes. That is harmless only in the round-off."""
        is_noise = self.bound is not None and self._rule.reduction <= _NOISE
        self.is_disproved = not is_noise
        self.bound = None
