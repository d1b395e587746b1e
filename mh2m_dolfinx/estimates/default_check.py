"""Warning a user who chose neither a trace nor a tolerance, when the default trace is too poor."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

from mpi4py import MPI

import numpy as np

from mh2m_dolfinx.bounds import roundoff
from mh2m_dolfinx.coarse.polynomial import PolynomialRoute
from mh2m_dolfinx.engine.cache import OperatorCache
from mh2m_dolfinx.engine.route import Route, Tolerance
from mh2m_dolfinx.engine.tolerance import ToleranceRoute
from mh2m_dolfinx.errors import ConvergenceError, InputError, warn
from mh2m_dolfinx.estimates.estimate import posed_on
from mh2m_dolfinx.global_system.linear_solver import SolverOptions
from mh2m_dolfinx.global_system.state import Fields
from mh2m_dolfinx.skeleton.conditions.coarse_facets import FREE
from mh2m_dolfinx.skeleton.conditions.marks import Conditions
from mh2m_dolfinx.skeleton.coupling import identity_coupling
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
        tolerance: The route to the fine solution, unless there is none or memory is short.
        richer: Builds a skeleton with more trace segments, which stands in for it then.
    """

    def __init__(
        self, cache: OperatorCache, tolerance: ToleranceRoute | None, richer: Callable[[], Skeleton]
    ):
        self._cache = cache
        self._tolerance = tolerance
        self._build_richer = richer
        self._has_warned = False
        self._rim: Skeleton | None = None

    @cached_property
    def _richer(self) -> Route | None:
        try:
            skeleton = self._build_richer()
        except InputError:
            # The submeshes resolve no richer trace, so this one leaves little to gain.
            return None
        return PolynomialRoute(lambda: skeleton, SolverOptions({}, "mh2m_check_"))

    def __call__(self, fields: Fields) -> None:
        if self._has_warned or (finding := self._finding(fields)) is None:
            return
        self._has_warned = True
        remedy = "Call solve(rtol=0.01) for a guaranteed error, or pass trace=Trace.adapted()."
        if not fields.skeleton.partition.is_conforming:
            remedy = "Pass a trace with more segments, or use subdivide() and solve(rtol=0.01)."
        warn(f"{finding} {remedy} Passing any trace, even Trace(), turns this check off.")

    def _finding(self, fields: Fields) -> str | None:
        if self._tolerance is not None:
            with suppress(InputError, ConvergenceError):
                error = self._distance(fields, self._tolerance)
                finding = f"The default trace leaves an energy error of about {error:.0%}."
                return finding if error > _LIMIT else None
            self._tolerance = None
        return self._by_richer_trace(fields) or self._by_boundary_values(fields)

    def _by_boundary_values(self, fields: Fields) -> str | None:
        """A function can have a narrow inlet between the nodes of both traces."""
        conditions = fields.skeleton.conditions
        if not any_rank(
            fields.schur.comm, any(c.function is not None for c in conditions.conditions)
        ):
            return None
        rim = self._rim = self._rim or _rim(conditions)
        try:
            wanted = rim.boundary_values(fields.dirichlet)
        except InputError as error:
            return f"The default trace passes over bad values between its nodes. {error}"
        values = list(fields.u.values)
        miss = 0.0
        for coupling, dofs in zip(rim.couplings, rim.index.local, strict=True):
            fixed = ~rim.free[dofs]
            u = values[coupling.batch.number][coupling.batch.rows[:, None], coupling.ports]
            miss = max(miss, np.abs(u - wanted[dofs])[fixed].max(initial=0.0))
        values.append(wanted[~rim.free])
        extremes = np.array(
            [
                miss,
                max(part.max(initial=-np.inf) for part in values),
                -min(part.min(initial=np.inf) for part in values),
            ]
        )
        fields.schur.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        miss, high, low = extremes * [1, 1, -1]
        # The range of a solution at rest is round-off.
        if miss <= max(_LIMIT_ON_BOUNDARY * (high - low), 1e-11 * max(high, -low)):
            return None
        return (
            f"The default trace misses the Dirichlet values at some fine nodes by {miss:.3g}, "
            f"which is {miss / (high - low):.0%} of the range of values."
        )

    def _by_richer_trace(self, fields: Fields) -> str | None:
        if self._richer is None:
            return None
        try:
            error = self._distance(fields, self._richer)
        except (InputError, ConvergenceError):
            return "The error of the default trace could not be checked."
        finding = (
            f"The default trace is too poor: a richer one changes the solution by {error:.0%}."
        )
        return finding if error > _LIMIT_BY_RICHER_TRACE else None

    def _distance(self, fields: Fields, route: Route) -> float:
        """The relative distance to a route's solution, in the energy or the diffusion norm."""
        condensed, solver = posed_on(route, fields, self._cache)
        (outcome,) = solver.solve([condensed], fields.dirichlet, Tolerance(_REFERENCE_RTOL))
        if outcome.failure:
            raise ConvergenceError(outcome.failure)
        better = outcome.fields
        batches = fields.skeleton.partition.batches
        values = zip(batches, fields.departure.values, better.departure.values, strict=True)
        difference = [
            (u - other) + (fields.levels_on(batch) - better.levels_on(batch))
            for batch, u, other in values
        ]
        norm = better.norm()
        distance = float(np.sqrt(fields.local.fine.whole([difference])[0]))
        # A solution at rest differs from another only by round-off.
        noise = 100 * roundoff.total_roundoff(better, False, np.inf)
        error = roundoff.relative(distance, max(norm, noise))
        if fields.schur.has_reaction:
            distance = float(np.sqrt(better.local.fine.diffusion(difference)))
            error = max(error, roundoff.relative(distance, max(better.diffusion_norm(), noise)))
        return min(error, 9.99)


def _rim(conditions: Conditions) -> Skeleton:
    """The fine boundary nodes of the elements that have a Dirichlet condition. Collective."""
    couplings = []
    for batch in conditions.partition.batches:
        nodes = batch.submesh.nodes(conditions.element)
        touching = (conditions.marks(batch, nodes.sites[nodes.boundary]) != FREE).any(axis=1)
        if touching.any():
            couplings.append(identity_coupling(batch[touching], nodes, nodes.boundary))
    degree = conditions.element.degree
    return Skeleton(conditions, couplings, degree, degree)
