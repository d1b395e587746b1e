"""Solving in a space of traces, to more digits than its assembled matrix has."""

import math
from functools import cached_property

from mpi4py import MPI

import numpy as np

from mh2m_dolfinx.coarse.space import CoarseProblem
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.errors import ConvergenceError
from mh2m_dolfinx.global_system.grounding import Grounding
from mh2m_dolfinx.support.arrays import Floats

_USELESS = 0.5
# The assembled matrix is off by less than this share of the diagonal of S.
_MOST_ROUNDOFF = 1e-14


class GalerkinSolver:
    """x = P (PᵀSP)⁻¹ Pᵀ load, for the basis P of a space. All methods are collective.

    Round-off in the assembled matrix PᵀSP ties each stiff inclusion to zero, by a force that can
    rival that of the soft cells around it. :meth:`calibrate` measures this, and later solves then
    repair it by iterative refinement with the accurate products of ``schur``. See Higham, Accuracy
    and Stability of Numerical Algorithms, 2nd edition (2002), chapter 12.

    Args:
        schur: The global operator S.
        grounding: What ties down its null space.
        problem: The assembled matrix, with its diagonal shifts.

    Attributes:
        is_calibrated: Whether :meth:`calibrate` has run.
        is_spoilt: Whether refinement cannot repair the matrix.
        compliance: The largest response to forces that equal the diagonal of S. It is about the
            condition number of the scaled matrix. Until that is measured, it is 1 / ε.
    """

    def __init__(self, schur: SchurComplement, grounding: Grounding, problem: CoarseProblem):
        self._schur = schur
        self._grounding = grounding
        self._problem = problem
        self._solve = problem.solve
        self._refinements = 0
        self.is_calibrated = False
        self.is_spoilt = False
        self.compliance = 1 / float(np.finfo(float).eps)
        self._shifts = np.zeros(schur.index.num_owned)
        if grounding.shifts is not None:
            self._shifts = schur.index.sum(grounding.shifts)

    @property
    def is_plain(self) -> bool:
        """Whether round-off is so mild that :meth:`correction` is just the problem's ``solve``."""
        is_accurate = not self._refinements and not self.is_spoilt
        return is_accurate and not self._grounding.is_weakly_held

    def calibrate(self, accuracy: float = 1e-7) -> None:
        """Measure by how much a step of refinement shrinks the error.

        The load is the diagonal of S, which moves stiff inclusions far more than anything else.

        Args:
            accuracy: The relative error that later solves may keep.
        """
        self._measure(accuracy)
        self.is_calibrated = True

    def _measure(self, accuracy: float) -> None:
        load = self._schur.diagonal
        try:
            first = self._solve(load)
            self.compliance = size = self._largest(first)
            if _MOST_ROUNDOFF * size <= accuracy:
                return
            second = self._solve(self._residual(load, first))
        except ConvergenceError:
            self.is_spoilt = True
            return
        contraction = self._largest(second) / size if size else 0.0
        self.is_spoilt = not contraction < _USELESS
        if accuracy < contraction < _USELESS:
            self.__dict__.pop("_weak_responses", None)
            self._refinements = math.floor(math.log(accuracy) / math.log(contraction))

    def correction(self, load: Floats) -> Floats:
        """The Galerkin solution x in the space, with PᵀS x = Pᵀ load, on the local dofs.

        Args:
            load: On the owned dofs. It must do no work on the singular vectors.
        """
        trace = self._refined(load)
        if not self._grounding.is_weakly_held:
            return trace
        return self._grounding.without_shifts(trace, self._weak_responses)

    def corrections(self, loads: list[Floats]) -> list[Floats]:
        """:meth:`correction` for several loads, as a block if the matrix is factored."""
        if len(loads) > 1 and self.is_plain and self._problem.system.solver.is_direct:
            return list(np.ascontiguousarray(self._solve(np.column_stack(loads)).T))
        return list(map(self.correction, loads))

    def with_shifts(self, load: Floats) -> Floats:
        """The Galerkin solution for S plus its diagonal shifts, on the local dofs.

        Args:
            load: On the owned dofs. That matrix is definite, so any load will do.
        """
        return self._refined(load)

    def shift_forces(self, trace: Floats) -> Floats:
        """What the diagonal shifts add to S x, on the owned dofs.

        Args:
            trace: x, on the local dofs.
        """
        return self._shifts * trace[: len(self._shifts)]

    @cached_property
    def _weak_responses(self) -> list[Floats]:
        return list(map(self._refined, self._grounding.weak_loads()))

    def _refined(self, load: Floats) -> Floats:
        trace = self._solve(load)
        for _ in range(self._refinements):
            trace = trace + self._solve(self._residual(load, trace))
        return trace

    def _residual(self, load: Floats, trace: Floats) -> Floats:
        return load - self._schur.apply(trace) - self.shift_forces(trace)

    def _largest(self, trace: Floats) -> float:
        return self._schur.comm.allreduce(float(np.abs(trace).max(initial=0)), MPI.MAX)
