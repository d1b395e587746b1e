"""The error of a multiscale solution, without the fine solution."""

from dataclasses import dataclass

import numpy as np

from mh2m_dolfinx.bounds import roundoff
from mh2m_dolfinx.condensation.condensed import Condensed
from mh2m_dolfinx.condensation.local_solver import LocalSolver
from mh2m_dolfinx.engine.cache import OperatorCache
from mh2m_dolfinx.engine.route import Route
from mh2m_dolfinx.engine.tolerance import DISPROVED, ToleranceRoute, ToleranceSolver
from mh2m_dolfinx.errors import ConvergenceError
from mh2m_dolfinx.global_system.state import Fields
from mh2m_dolfinx.krylov.start import at_ports, joined, level_steps
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.parallel.collective import require
from mh2m_dolfinx.support.system.timing import step

# The iterate is this much closer to the fine solution than to the one under test, which
# keeps the estimate within (1 + 0.2) / (1 - 0.2) times the true error.
_SHARPNESS = 0.2


@dataclass(frozen=True)
class ErrorEstimate:
    """The energy error against the conforming solution on the same fine cells.

    Attributes:
        relative: An upper bound on the error over the norm of the fine solution.
        absolute: An upper bound on the error.
        by_element: The error in each of this rank's coarse elements. The squares over all
            ranks add up to the square of ``absolute``.
    """

    relative: float
    absolute: float
    by_element: Floats


def estimate_error(fields: Fields, cache: OperatorCache, route: ToleranceRoute) -> ErrorEstimate:
    """Compare u with a better function u', whose own error has a guaranteed bound. Collective.

        |u - u_fine|  ≤  |u - u'| + |u' - u_fine| + round-off

    Inside the elements, u and u' both solve the fine equations. So their distance is the energy
    of the difference of their values on each element's boundary.
    """
    _check_boundary_unchanged(fields)
    condensed, solver = posed_on(route, fields, cache)
    schur = solver.schur
    skeleton = schur.skeleton
    problem = solver.constants.departure(condensed, skeleton.boundary_values(fields.dirichlet))

    own = at_ports(fields, schur)
    offsets = level_steps(fields, schur, problem.level)

    def fields_of(trace: Floats) -> Fields:
        return Fields(schur, condensed, fields.dirichlet, problem.level, trace)

    def squared_distances(trace: Floats) -> Floats:
        energies = schur.local.energies(own - trace[schur.index.flat], offsets)
        return energies if fields.has_bubbles else energies + condensed.bubbles

    def goal(trace: Floats) -> float:
        distance = float(np.sqrt(schur.total(squared_distances(trace))))
        norm = fields_of(trace).norm()
        return max(_SHARPNESS * min(distance, norm), 1e-14 * norm)

    with step("iteration"):
        iteration = solver.iteration(problem.load, joined(own, schur, problem))
        iteration.improve(goal)
    if iteration.is_disproved:
        raise ConvergenceError(DISPROVED)

    better = fields_of(iteration.trace)
    squares = squared_distances(iteration.trace)
    distance = float(np.sqrt(schur.total(squares)))
    negligible = 0.01 * distance
    uncertainty = iteration.error + solver.roundoff(better, negligible)
    absolute = distance + uncertainty + roundoff.total_roundoff(fields, False, negligible)

    shares = squares[skeleton.places]
    if distance == 0:
        shares[:] = 1
    by_element = absolute * np.sqrt(shares / schur.total(shares))
    return ErrorEstimate(
        roundoff.relative(absolute, better.norm() - uncertainty), absolute, by_element
    )


def posed_on(
    route: Route, fields: Fields, cache: OperatorCache
) -> tuple[Condensed, ToleranceSolver]:
    """The load of a solution on another route, and that route's solver for its a. Collective."""
    local = local_solver_on(route, fields, cache)
    condensed = fields.condensed
    if local is not fields.local:
        with step("local problems"):
            (condensed,) = local.condense([fields.condensed.load])
    return condensed, cache.global_solver(route, local)


def local_solver_on(route: Route, fields: Fields, cache: OperatorCache) -> LocalSolver:
    """A route's local problems for the a of a solution: its own, if they serve. Collective."""
    if route.skeleton is fields.skeleton and type(fields.local) is route.local_solver:
        return fields.local
    return cache.local_solver(route, fields.local.a)


def _check_boundary_unchanged(fields: Fields) -> None:
    """A ``FineBC`` is a function, so a solution cannot keep a copy of it."""
    fixed = ~fields.skeleton.free
    departure = fields.skeleton.boundary_values(fields.dirichlet) - fields.level
    require(
        fields.schur.comm,
        np.array_equal(departure[fixed], fields.trace[fixed]),
        "A FineBC has changed since this solve. Call estimate() before changing it.",
    )
