"""The error of a multiscale solution, without the fine solution."""

from dataclasses import dataclass

import numpy as np

from mh2m_dolfinx.bounds import roundoff
from mh2m_dolfinx.bounds.distance import energy_distance, squared_distances
from mh2m_dolfinx.engine.engine import Engine
from mh2m_dolfinx.engine.tolerance import DISPROVED
from mh2m_dolfinx.errors import ConvergenceError
from mh2m_dolfinx.global_system.state import SolveState
from mh2m_dolfinx.krylov.iteration import Task, improve
from mh2m_dolfinx.krylov.start import at_interface, joined
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.parallel.collective import require
from mh2m_dolfinx.support.system.timing import step

# The iterate is this much closer to the fine solution than to the one under test, which
# keeps the estimate within (1 + 0.2) / (1 - 0.2) times the true error.
_SHARPNESS = 0.2


@dataclass(frozen=True)
class ErrorEstimate:
    """The energy error against the conforming solution on the same fine cells.

    :meth:`Solution.estimate` returns it.

    Attributes:
        relative: An upper bound on the error over the norm of the fine solution.
        absolute: An upper bound on the error.
        by_element: The error in each of this rank's coarse elements. The squares over all
            ranks add up to the square of ``absolute``.

    Example:
        >>> from mpi4py import MPI
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mh2m_dolfinx import MultiscaleProblem, subdivide
        >>> coarse = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> V = fem.functionspace(coarse, ("Lagrange", 1))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = fem.Constant(coarse, 1.0) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        >>> L = fem.Constant(coarse, 1.0) * v * ufl.dx
        >>> bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
        >>> problem = MultiscaleProblem(a, L, bcs=[bc], submeshes=subdivide(coarse, 4))
        >>> estimate = problem.solve().estimate()
        >>> print(0 < estimate.relative < 0.2)
        True
    """

    relative: float
    absolute: float
    by_element: Floats


def estimate_error(engine: Engine, state: SolveState) -> ErrorEstimate:
    """Compare u with a better function u', whose own error has a guaranteed bound. Collective.

        |u - u_fine|  ≤  |u - u'| + |u' - u_fine| + round-off

    Args:
        engine: The engine that has found u.
        state: The solution u.
    """
    _check_boundary_unchanged(state)
    condensed, solver = engine.posed_on(engine.tolerance_route, state, state.condensed.load)
    schur = solver.schur
    skeleton = schur.skeleton
    problem = solver.grounding.fluctuation(condensed, skeleton.boundary_values(state.dirichlet))

    def as_state(trace: Floats) -> SolveState:
        return SolveState(schur, condensed, state.dirichlet, problem.offset, trace)

    def goal(trace: Floats) -> float:
        iterate = as_state(trace)
        norm = iterate.norm()
        return max(_SHARPNESS * min(energy_distance(iterate, state), norm), 1e-14 * norm)

    with step("iteration"):
        iteration = solver.iteration(
            problem.load, joined(at_interface(state, schur), schur, problem)
        )
        improve(solver.preconditioner, [Task(iteration, goal)])
    if iteration.is_disproved:
        raise ConvergenceError(DISPROVED)

    better = as_state(iteration.trace)
    squares = squared_distances(better, state)
    distance = float(np.sqrt(schur.total(squares)))
    negligible = 0.01 * distance
    uncertainty = iteration.error + solver.roundoff(better, negligible)
    absolute = distance + uncertainty + roundoff.total_roundoff(state, None, negligible)

    shares = squares[skeleton.places]
    if distance == 0:
        shares[:] = 1
    by_element = absolute * np.sqrt(shares / schur.total(shares))
    return ErrorEstimate(
        roundoff.relative(absolute, better.norm() - uncertainty), absolute, by_element
    )


def _check_boundary_unchanged(state: SolveState) -> None:
    """A ``FineBC`` is a function, so a solution cannot keep a copy of it."""
    fixed = ~state.skeleton.free
    fluctuation = state.skeleton.boundary_values(state.dirichlet) - state.offset.trace
    require(
        state.schur.comm,
        np.array_equal(fluctuation[fixed], state.trace[fixed]),
        "A FineBC has changed since this solve. Call estimate() before changing it.",
    )
