"""The interface of the global solve, and the solve that all fixed trace spaces share."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from mh2m_dolfinx.local.solver import Condensed, LocalSolver
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.solvers import roundoff
from mh2m_dolfinx.solvers.constants import Constants, Departure
from mh2m_dolfinx.solvers.fields import Fields
from mh2m_dolfinx.solvers.galerkin import GalerkinSolver
from mh2m_dolfinx.solvers.schur import SchurComplement
from mh2m_dolfinx.solvers.trace_system import TraceSystem
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.timing import step


@dataclass(frozen=True)
class Outcome:
    """The result of a global solve.

    Attributes:
        error_bound: On the relative energy error, if a tolerance was given.
        failure: Why the result must not be used, if so.
    """

    fields: Fields
    iterations: int
    error_bound: float | None = None
    failure: str | None = None


class GlobalSolver(Protocol):
    """A route, set up for one operator. Its methods are collective."""

    constants: Constants
    system: TraceSystem

    def solve(self, condensed: Condensed, dirichlet: Floats, rtol: float | None) -> Outcome:
        """Find the trace for a load and a snapshot of the Dirichlet conditions."""


class Route(Protocol):
    """A way to find the trace. It holds what does not depend on a. Its members are collective."""

    @property
    def skeleton(self) -> Skeleton:
        """The trace dofs that the local problems are condensed onto."""

    @property
    def local_solver(self) -> type[LocalSolver]:
        """How the elements' matrices S are held."""

    @property
    def size(self) -> int | None:
        """The number of global unknowns, or ``None`` if it depends on a."""

    def set_up(self, schur: SchurComplement) -> GlobalSolver:
        """Assemble the global system. Earlier solvers of this route become invalid."""


class FixedSpaceSolver:
    """One solve in a trace space that sets the accuracy. Collective.

    Args:
        system: The assembled matrix, with the springs of ``constants``.
        solve: From a load on the owned dofs to a trace that is zero on the fixed ones, by
            ``system``.
        lift: Gives the trace that goes with zero for all global unknowns.
        boundary_fluxes: As in :class:`Fields`.
        has_bubbles: As in :class:`Fields`.
    """

    def __init__(
        self,
        schur: SchurComplement,
        constants: Constants,
        system: TraceSystem,
        solve: Callable[[Floats], Floats],
        *,
        lift: Callable[[Departure], Floats] = lambda problem: problem.boundary,
        boundary_fluxes: Callable[[Floats], Floats] = np.negative,
        has_bubbles: bool = True,
    ):
        self.schur = schur
        self.constants = constants
        self.system = system
        self._galerkin = GalerkinSolver(schur, constants, solve)
        self._lift = lift
        self._boundary_fluxes = boundary_fluxes
        self._has_bubbles = has_bubbles

    def solve(self, condensed: Condensed, dirichlet: Floats, rtol: float | None) -> Outcome:
        schur = self.schur
        with step("global solve"):
            boundary = schur.skeleton.boundary_values(dirichlet)
            problem = self.constants.departure(condensed, boundary)
            lift = self.constants.centred(self._lift(problem))
            load = problem.load - schur.apply(lift)
            trace = lift + self._galerkin.correction(load)
            iterations = self.system.iterations
            fields = Fields(
                schur,
                condensed,
                dirichlet,
                problem.level,
                trace,
                self._boundary_fluxes,
                self._has_bubbles,
            )
            # Calibrating costs two solves, so it waits for a solution that round-off could harm.
            at_risk = roundoff.global_roundoff(fields) > 0.03 * fields.norm()
            if at_risk and not self._galerkin.is_calibrated:
                self._galerkin.calibrate()
                fields = replace(fields, trace=lift + self._galerkin.correction(load))
            norm = fields.norm()
            error = roundoff.roundoff(fields, self._galerkin.is_spoilt, 0.01 * norm)
        if not error <= 0.1 * norm:
            failure = roundoff.beyond_precision(fields, roundoff.relative(error, norm))
            return Outcome(fields, iterations, failure=failure)
        if roundoff.has_lost_fluxes(fields):
            return Outcome(fields, iterations, failure=roundoff.LOST_FLUXES)
        return Outcome(fields, iterations)
