"""The error of a multiscale solution, without the fine solution."""

from dataclasses import dataclass

import numpy as np

from mh2m_dolfinx.accuracy.iteration import FineSolvers, relative_bound
from mh2m_dolfinx.arrays import Floats
from mh2m_dolfinx.model import step
from mh2m_dolfinx.parallel.collective import require
from mh2m_dolfinx.results.state import State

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


def estimate_error(state: State, solvers: FineSolvers) -> ErrorEstimate:
    """Compare with a better trace, whose own error has a guaranteed bound. Collective.

    Inside the elements both functions solve the fine equations, so their distance is the
    energy of the difference of their boundary values.
    """
    layout, fine = state.model.layout, state.model.fine
    skeleton, index = fine.skeleton, fine.skeleton.index
    _check_boundary_unchanged(state)
    local, condensed = state.local, state.condensed
    if state.skeleton is not skeleton:
        local = fine.local(state.local.a)
        with step("local problems"):
            (condensed,) = local.condense([state.condensed.load])
    solver = solvers.solver(local)
    own = [state.u.values[g.batch.number][g.batch.rows[:, None], g.ports] for g in skeleton.groups]

    def squares(trace: Floats) -> list[Floats]:
        energies = local.energies(
            [u - trace[dofs] for u, dofs in zip(own, index.local, strict=True)]
        )
        if state.has_bubbles:
            return energies
        return [e + bubble for e, bubble in zip(energies, condensed.bubbles, strict=True)]

    def distance(trace: Floats) -> float:
        return float(np.sqrt(layout.comm.allreduce(sum(float(e.sum()) for e in squares(trace)))))

    with step("iteration"):
        stiffness = [np.einsum("eii->ei", S) for S in local.matrices]
        weighted = index.sum([d * u for d, u in zip(stiffness, own, strict=True)])
        mean = index.spread(weighted / solver.split.diagonal)
        start = np.where(skeleton.free, mean, skeleton.boundary_values(state.dirichlet))
        norm = solver.norm(condensed, start)

        def target(trace: Floats) -> float:
            return max(
                _SHARPNESS * min(distance(trace), solver.norm(condensed, trace)), 1e-12 * norm
            )

        better = solver.iterate(condensed, start, target)
    apart = distance(better.trace)
    absolute = apart + better.error
    shares = np.sqrt(layout.by_element([g.batch for g in skeleton.groups], squares(better.trace)))
    relative = relative_bound(absolute, solver.norm(condensed, better.trace) - better.error)
    return ErrorEstimate(
        relative + state.roundoff(), absolute, shares * (absolute / apart if apart else 0.0)
    )


def _check_boundary_unchanged(state: State) -> None:
    """A ``FineBC`` is a function, so a solution cannot keep a copy of it."""
    fixed = ~state.skeleton.free
    require(
        state.model.layout.comm,
        np.array_equal(state.boundary_values()[fixed], state.trace[fixed]),
        "A FineBC has changed since this solve. Call estimate() before changing it.",
    )
