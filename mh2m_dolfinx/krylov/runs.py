"""Single calls of PETSc's CG on the fine skeleton."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from petsc4py import PETSc

from mh2m_dolfinx.bounds.gauss_radau import GaussRadau
from mh2m_dolfinx.krylov.two_level import TwoLevelPreconditioner
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.callbacks import unwrapped_errors
from mh2m_dolfinx.support.system.threads import progress_bar

# CG's recurrences lose their meaning once the residual has shrunk by about this factor.
_NOISE = 1e-7
_EXHAUSTED = 1e-11
_STOP = PETSc.KSP.ConvergedReason.CONVERGED_ATOL

type Goal = Callable[[Floats], float]
"""From a trace to the absolute error at which to stop."""


class _Run(ABC):
    """The operator, the preconditioner and the stopping test of one call. Collective.

    Args:
        preconditioner: The two-level preconditioner, which also applies S.
        start: The trace that is to be corrected, on the local dofs.
        deflation: The part of the correction that is known before CG starts.
        goal: Gives the absolute energy error at which to stop, for a trace.
        first_goal: A guess at that error, which is renewed before CG stops on it.
    """

    method: ClassVar[str]

    def __init__(
        self,
        preconditioner: TwoLevelPreconditioner,
        start: Floats,
        deflation: Floats,
        goal: Goal,
        first_goal: float | None = None,
    ):
        self._preconditioner = preconditioner
        self._index = preconditioner.schur.index
        self._start = start
        self._deflation = deflation
        self._goal_for = goal
        self._curvature = 0.0
        self._is_guessed = first_goal is not None
        self.goal = goal(start + deflation) if first_goal is None else first_goal
        self.steps = 0
        self.has_failed = False

    def solve(self, load: Floats, max_steps: int) -> Floats:
        """The correction to the start, on the local dofs."""
        comm = self._index.comm
        size = (len(load), self._index.size_global)
        self._max_steps = max_steps
        operator = PETSc.Mat().createPython((size, size), self, comm)
        x, b = operator.createVecs()
        b.array[:] = load
        self._solution = x
        ksp = PETSc.KSP().create(comm)
        ksp.setOperators(operator)
        ksp.setType(self.method)
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(max_it=max_steps + 1)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(self)
        ksp.setConvergenceTest(self._test)
        try:
            with progress_bar("Iterating") as self._progress, unwrapped_errors():
                ksp.solve(b, x)
            self.has_failed |= ksp.getConvergedReason() < 0
            return self._deflation + self._index.spread(x.array_r)
        finally:
            for handle in (ksp, operator, x, b):
                handle.destroy()

    def mult(self, _: PETSc.Mat, p: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self._preconditioner.multiply_roughly(self._index.spread(p.array_r))
        self._curvature = p.dot(out)

    @abstractmethod
    def _test(self, ksp: PETSc.KSP, step: int, natural_norm: float) -> int:
        """A reason to stop, or 0."""

    def _is_done(self, step: int, error: float) -> bool:
        is_new = step > self.steps
        self.steps = step
        if is_new:
            self._progress()
        # The goal costs about as much as a step, so it is renewed only when it matters.
        if (step or self._is_guessed) and (error <= self.goal or (is_new and step % 16 == 0)):
            correction = self._deflation + self._index.spread(self._solution.array_r)
            self.goal = self._goal_for(self._start + correction)
        return error <= self.goal or step >= self._max_steps


class BoundedRun(_Run):
    """CG on a deflated residual, stopped by the Gauss-Radau bound.

    Attributes:
        residual: CG's own last residual.
    """

    method = "cg"
    _rule: GaussRadau | None = None
    _is_last = False

    @property
    def bound(self) -> float | None:
        """A bound on the energy error that ``residual`` stands for; ``None`` if CG broke down."""
        return None if self.has_failed or self._rule is None else self._rule.error_bound

    @property
    def is_disproved(self) -> bool:
        """Whether CG has met what the theory excludes, and not just in the round-off."""
        return self.has_failed and (self._rule is None or self._rule.reduction > _NOISE)

    def apply(self, _: PETSc.PC, r: PETSc.Vec, out: PETSc.Vec) -> None:
        preconditioner = self._preconditioner
        self.residual = r.array_r.copy()
        z = preconditioner.smooth(self.residual)
        # As Pᵀr = 0, the test needs only rᵀz = rᵀJr. So the last step can do without the rest of z.
        if (rule := copy.copy(self._rule)) is not None and preconditioner.coarse.is_plain:
            is_valid = rule.advance(self._curvature, preconditioner.schur.dot(self.residual, z))
            self._is_last = is_valid and self._is_done(self.steps + 1, rule.error_bound)
        if not self._is_last:
            z = preconditioner.complete(self.residual, z)
        out.array[:] = z[: len(self.residual)]

    def _test(self, ksp: PETSc.KSP, step: int, natural_norm: float) -> int:
        if self._rule is None:
            self._rule = GaussRadau(self._preconditioner.lower_bound, natural_norm**2)
        elif not self._rule.advance(self._curvature, natural_norm**2):
            self.steps = step
            self.has_failed = True
            return _STOP
        is_done = self._is_last or self._is_done(step, self._rule.error_bound)
        return _STOP if is_done or self._rule.reduction <= _EXHAUSTED else 0


class InexactRun(_Run):
    """Flexible CG with inexact coarse solves, until a bounded run would likely stop at once.

    See Notay, "Flexible conjugate gradients", SIAM J. Sci. Comput. 22 (2000).
    """

    method = "fcg"
    _first_norm = 0.0

    def apply(self, _: PETSc.PC, r: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self._preconditioner.apply_inexactly(r.array_r)[: r.getLocalSize()]

    def _test(self, ksp: PETSc.KSP, step: int, natural_norm: float) -> int:
        self._first_norm = self._first_norm or natural_norm
        is_done = self._is_done(step, natural_norm / np.sqrt(self._preconditioner.lower_bound))
        return _STOP if is_done or not natural_norm > _NOISE * self._first_norm else 0
