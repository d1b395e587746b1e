"""Deflated CG on the fine skeleton, with a guaranteed bound on its energy error.

Deflated CG is due to Nicolaides, SIAM J. Numer. Anal. 24 (1987). Restarting it from the true
residual is iterative refinement.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mh2m_dolfinx.krylov.runs import BoundedRun, Goal, InexactRun, Run, run_bounded
from mh2m_dolfinx.krylov.two_level import TwoLevelPreconditioner
from mh2m_dolfinx.support.arrays import Floats

_MAX_RUNS = 8
_MAX_INEXACT_STEPS = 200


@dataclass
class Iteration:
    """A trace on its way to the solution of S x = load. :func:`improve` changes it.

    Attributes:
        load: The right-hand side on the owned dofs.
        trace: The latest trace, on the local dofs.
        residual: The load that it leaves.
        start_energy: xᵀSx of the first trace.
        steps_left: The most iterations that may still be taken.
        error: A bound on the absolute energy error.
        steps: The iterations so far.
        is_disproved: Whether CG has met an eigenvalue below the preconditioner's lower bound. The
            error is then infinite.
    """

    load: Floats
    trace: Floats
    residual: Floats
    start_energy: float
    steps_left: int
    error: float = np.inf
    steps: int = 0
    is_disproved: bool = False


class Task(NamedTuple):
    """How far to improve an iteration.

    Attributes:
        goal: Gives the absolute energy error at which to stop, for a trace.
        guess: Estimates the goal from the energy xᵀSx of the trace, which saves a call of ``goal``.
    """

    iteration: Iteration
    goal: Goal
    guess: Callable[[float], float] | None = None


def begin(
    preconditioner: TwoLevelPreconditioner, load: Floats, starts: Sequence[Floats], max_steps: int
) -> Iteration:
    """An iteration that has taken no step yet. Collective.

    Args:
        preconditioner: The two-level preconditioner, which also applies S.
        load: The right-hand side on the owned dofs.
        starts: Traces x on the local dofs, with the Dirichlet values. It takes the nearest, as
            round-off grows with the distance. Its square is  xᵀSx - 2 xᵀload  plus a constant.
        max_steps: The most iterations of all runs together.
    """
    schur = preconditioner.schur
    traces = list(map(preconditioner.grounding.centred, starts))
    pairs = [(trace, schur.apply(trace)) for trace in traces]
    trace, forces = min(pairs, key=lambda pair: schur.dot(pair[1] - 2 * load, pair[0]))
    residual = preconditioner.grounding.balanced(preconditioner.free * (load - forces))
    return Iteration(load, trace, residual, schur.dot(forces, trace), max_steps)


def improve(preconditioner: TwoLevelPreconditioner, tasks: list[Task]) -> None:
    """Iterate side by side until each error meets its goal, or as far as possible. Collective.

    Each run of CG solves for a correction, and takes that correction's load from what is left.
    Round-off thus scales with the correction, and never with the trace or with a penalty.

    Args:
        preconditioner: That of the iterations.
        tasks: The iterations, and their goals.
    """
    if preconditioner.is_iterative and preconditioner.coarse.is_plain:
        for task in tasks:
            _approach(preconditioner, task)
    for _ in range(_MAX_RUNS):
        if not tasks:
            return
        iterations = [task.iteration for task in tasks]
        before = [iteration.error for iteration in iterations]
        starts = zip(tasks, _deflated(preconditioner, iterations), strict=True)
        runs = [_run_for(preconditioner, task, *deflated) for task, deflated in starts]
        run_bounded(preconditioner, runs)
        _take(preconditioner, iterations, runs)
        _bound_errors(preconditioner, iterations, runs)
        tasks = [
            task
            for task, own, run, earlier in zip(tasks, iterations, runs, before, strict=True)
            if run.goal < own.error <= earlier / 2 and own.steps_left and not own.is_disproved
        ]


def unconfirmed(preconditioner: TwoLevelPreconditioner, tasks: list[Task]) -> list[Task]:
    """Bound the errors without iterating, and return the tasks that fall short. Collective.

    Args:
        preconditioner: That of the iterations.
        tasks: Iterations whose traces are likely to be exact, and their goals.
    """
    coarse = preconditioner.coarse.corrections([task.iteration.residual for task in tasks])
    left = []
    for task, correction in zip(tasks, coarse, strict=True):
        own = task.iteration
        goal = task.goal(own.trace)
        own.error = preconditioner.error_of(own.residual, correction, goal)
        if not own.error <= goal:
            own.error = np.inf
            left.append(task)
    return left


def _approach(preconditioner: TwoLevelPreconditioner, task: Task) -> None:
    """Get near the goal with cheap coarse solves, which prove nothing."""
    own = task.iteration
    steps = min(own.steps_left, _MAX_INEXACT_STEPS)
    run = InexactRun(preconditioner, own.trace, 0 * own.trace, own.residual, task.goal, steps)
    run.run()
    _take(preconditioner, [own], [run])


def _run_for(
    preconditioner: TwoLevelPreconditioner, task: Task, deflation: Floats, rest: Floats
) -> BoundedRun:
    own = task.iteration
    first_goal = None
    if task.guess and not own.steps:
        # The start x plus the deflation d has the energy  xᵀSx + dᵀ(2 load - residual).
        energy = own.start_energy + preconditioner.schur.dot(2 * own.load - own.residual, deflation)
        first_goal = task.guess(energy) if energy > 0 else None
    return BoundedRun(
        preconditioner, own.trace, deflation, rest, task.goal, own.steps_left, first_goal
    )


def _take(
    preconditioner: TwoLevelPreconditioner, iterations: list[Iteration], runs: Sequence[Run]
) -> None:
    _add(preconditioner, iterations, [run.result() for run in runs])
    for own, run in zip(iterations, runs, strict=True):
        own.steps += run.steps
        own.steps_left -= run.steps


def _add(
    preconditioner: TwoLevelPreconditioner, iterations: list[Iteration], corrections: list[Floats]
) -> None:
    forces = preconditioner.multiply(corrections)
    for own, correction, taken in zip(iterations, corrections, forces, strict=True):
        own.trace = own.trace + correction
        own.residual = preconditioner.grounding.balanced(own.residual - taken)


def _deflated(
    preconditioner: TwoLevelPreconditioner, iterations: list[Iteration], attempts: int = 3
) -> list[tuple[Floats, Floats]]:
    """For each, a correction that makes the residual orthogonal to the coarse space, and that.

    The error bound assumes this. If a coarse solve leaves next to nothing, that is round-off and
    needs another.
    """
    schur = preconditioner.schur

    def size(load: Floats) -> float:
        return schur.dot(load, load / schur.diagonal)

    corrections = preconditioner.coarse.corrections([own.residual for own in iterations])
    forces = preconditioner.multiply_roughly(corrections)
    found = []
    for own, correction, taken in zip(iterations, corrections, forces, strict=True):
        rest = preconditioner.grounding.balanced(own.residual - taken)
        if attempts > 1 and size(rest) < 1e-8 * size(own.residual):
            _add(preconditioner, [own], [correction])
            found += _deflated(preconditioner, [own], attempts - 1)
        else:
            found.append((correction, rest))
    return found


def _bound_errors(
    preconditioner: TwoLevelPreconditioner, iterations: list[Iteration], runs: list[BoundedRun]
) -> None:
    """CG updates its residual by recurrence, which round-off lets drift from the true one."""
    pairs = list(zip(iterations, runs, strict=True))
    own_residuals = [run.residual * (run.bound is not None) for run in runs]
    drifts = [own.residual - rest for own, rest in zip(iterations, own_residuals, strict=True)]
    coarse = preconditioner.coarse.corrections(drifts + own_residuals)
    for number, (own, run) in enumerate(pairs):
        own.is_disproved = run.is_disproved
        bound = run.bound or 0.0
        drift = preconditioner.error_of(drifts[number], coarse[number], 0.01 * bound)
        left = preconditioner.schur.dot(own_residuals[number], coarse[len(pairs) + number])
        own.error = np.inf if run.is_disproved else float(bound + drift + np.sqrt(abs(left)))
