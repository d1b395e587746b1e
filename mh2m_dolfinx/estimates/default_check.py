"""Warning a user who chose neither a trace nor a tolerance, when the default trace is too poor."""

from contextlib import suppress
from functools import cached_property

from mpi4py import MPI

import numpy as np

from mh2m_dolfinx.bounds import roundoff
from mh2m_dolfinx.bounds.distance import diffusion_distance, energy_distance
from mh2m_dolfinx.coarse.polynomial import PolynomialSpace
from mh2m_dolfinx.engine.engine import Engine
from mh2m_dolfinx.engine.global_solver import Tolerance
from mh2m_dolfinx.engine.routes import Route
from mh2m_dolfinx.errors import ConvergenceError, InputError, warn
from mh2m_dolfinx.global_system.options import SolverOptions
from mh2m_dolfinx.global_system.state import SolveState
from mh2m_dolfinx.skeleton.conditions.coarse_facets import FREE
from mh2m_dolfinx.skeleton.conditions.marks import Conditions
from mh2m_dolfinx.skeleton.coupling import identity_coupling
from mh2m_dolfinx.skeleton.polynomial.faces import richer_skeleton
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.support.parallel.collective import any_rank

_REFERENCE_RTOL = 0.05
_LIMIT = 0.095
# A richer trace shows only part of the error.
_LIMIT_BY_RICHER_TRACE = 0.05
# The share of the solution's range by which it may miss a Dirichlet value.
_LIMIT_ON_BOUNDARY = 0.1


class DefaultCheck:
    """Compares each solution with a better one, until it has warned once. Collective.

    Flux jumps would be cheaper, but they miss a stiff channel that the trace holds in the wrong
    place: it feels no more force than the soft cells around it can exert.

    Args:
        engine: The problem's engine.
        uses_fine_solution: Whether a conforming fine solution exists, and there is memory for it.
            If not, a skeleton with more trace segments stands in for it.
    """

    def __init__(self, engine: Engine, uses_fine_solution: bool):
        self._engine = engine
        self._tolerance = engine.tolerance_route if uses_fine_solution else None
        self._has_warned = False

    @cached_property
    def _boundary(self) -> Skeleton:
        return _dirichlet_skeleton(self._engine.weak_form.conditions)

    @cached_property
    def _richer(self) -> Route | None:
        try:
            skeleton = richer_skeleton(self._engine.weak_form.faces)
        except InputError:
            # The submeshes resolve no richer trace, so this one leaves little to gain.
            return None
        return Route(lambda: PolynomialSpace(skeleton, SolverOptions({}, "mh2m_check_")))

    def __call__(self, state: SolveState) -> None:
        if self._has_warned or (finding := self._finding(state)) is None:
            return
        self._has_warned = True
        better = (
            "a trace with more segments"
            if state.skeleton.block_size > 1
            else "trace=Trace.adapted()"
        )
        remedy = f"Call solve(rtol=0.01) for a guaranteed error, or pass {better}."
        if not state.skeleton.partition.is_conforming:
            remedy = "Pass a trace with more segments, or use subdivide() and solve(rtol=0.01)."
        warn(f"{finding} {remedy} Passing any trace, even Trace(), turns this check off.")

    def _finding(self, state: SolveState) -> str | None:
        if self._tolerance is not None:
            with suppress(InputError, ConvergenceError):
                error = self._distance(state, self._tolerance)
                finding = f"The default trace leaves an energy error of about {error:.0%}."
                return finding if error > _LIMIT else None
            self._tolerance = None
        return self._by_richer_trace(state) or self._by_boundary_values(state)

    def _by_boundary_values(self, state: SolveState) -> str | None:
        """A function can have a narrow inlet between the nodes of both traces."""
        conditions = state.skeleton.conditions
        if not any_rank(
            state.schur.comm, any(c.function is not None for c in conditions.conditions)
        ):
            return None
        boundary = self._boundary
        try:
            wanted = boundary.boundary_values(state.dirichlet)
        except InputError as error:
            return f"The default trace passes over bad values between its nodes. {error}"
        values = list(state.u.values)
        miss = 0.0
        for coupling, dofs in zip(boundary.couplings, boundary.index.local, strict=True):
            fixed = ~boundary.free[dofs]
            u = values[coupling.batch.number][coupling.batch.rows[:, None], coupling.interface]
            miss = max(miss, np.abs(u - wanted[dofs])[fixed].max(initial=0.0))
        values.append(wanted[~boundary.free])
        extremes = np.array(
            [
                miss,
                max(part.max(initial=-np.inf) for part in values),
                -min(part.min(initial=np.inf) for part in values),
            ]
        )
        state.schur.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        miss, high, low = extremes * [1, 1, -1]
        # The range of a solution at rest is round-off.
        if miss <= max(_LIMIT_ON_BOUNDARY * (high - low), 1e-11 * max(high, -low)):
            return None
        return (
            f"The default trace misses the Dirichlet values at some fine nodes by {miss:.3g}, "
            f"which is {miss / (high - low):.0%} of the range of values."
        )

    def _by_richer_trace(self, state: SolveState) -> str | None:
        if self._richer is None:
            return None
        try:
            error = self._distance(state, self._richer)
        except (InputError, ConvergenceError):
            return "The error of the default trace could not be checked."
        finding = (
            f"The default trace is too poor: a richer one changes the solution by {error:.0%}."
        )
        return finding if error > _LIMIT_BY_RICHER_TRACE else None

    def _distance(self, state: SolveState, route: Route) -> float:
        """The relative distance to a route's solution, in the energy or the diffusion norm."""
        condensed, solver = self._engine.posed_on(route, state, state.condensed.load)
        (outcome,) = solver.solve([condensed], state.dirichlet, Tolerance(_REFERENCE_RTOL))
        if outcome.failure:
            raise ConvergenceError(outcome.failure)
        better = outcome.state
        norm = better.norm()
        distance = energy_distance(better, state)
        # A solution at rest differs from another only by round-off.
        noise = 100 * roundoff.total_roundoff(better, None, np.inf)
        error = roundoff.relative(distance, max(norm, noise))
        if state.schur.has_reaction:
            distance = diffusion_distance(better, state)
            error = max(error, roundoff.relative(distance, max(better.diffusion_norm(), noise)))
        return min(error, 9.99)


def _dirichlet_skeleton(conditions: Conditions) -> Skeleton:
    """The fine boundary nodes of the elements that have a Dirichlet condition. Collective."""
    couplings = []
    for batch in conditions.partition.batches:
        layout = batch.submesh.layout(conditions.element)
        touching = (conditions.marks(batch, layout.sites[layout.boundary]) != FREE).any(axis=1)
        if touching.any():
            couplings.append(identity_coupling(batch[touching], layout, layout.boundary))
    degree = conditions.element.degree
    return Skeleton(conditions, couplings, degree, degree)
