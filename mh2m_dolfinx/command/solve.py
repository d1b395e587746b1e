"""The solves of ``mh2m darcy`` at one refinement."""

import math
import time
from argparse import Namespace
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from mh2m_dolfinx.command.failures import reason
from mh2m_dolfinx.command.reading import COMM
from mh2m_dolfinx.command.report import warn
from mh2m_dolfinx.errors import ConvergenceError, InputError
from mh2m_dolfinx.media.medium import Medium
from mh2m_dolfinx.problem import MultiscaleProblem
from mh2m_dolfinx.properties import bounds
from mh2m_dolfinx.properties.clipping import clipped_grids
from mh2m_dolfinx.properties.flow import Flow
from mh2m_dolfinx.properties.grid import Grid, flow_grid
from mh2m_dolfinx.properties.range import Range
from mh2m_dolfinx.skeleton.spaces import Flux, Trace
from mh2m_dolfinx.solution import Solution
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.system.locks import seconds_in_turns
from mh2m_dolfinx.support.system.memory import release_free_memory


@dataclass
class Result:
    """The outcome at one refinement. The fields from ``solved`` on are kept only to be written.

    Attributes:
        figures: Its entries of the JSON report.
        seconds: The time of the multiscale solves, including those for the bounds.
        failure: Why there is no lower bound, if one was wanted, or no narrower range.
        is_too_hard: Whether the failure is the solver's, and so may be due to the contrast.
        clipping: How the medium was changed to be solved, if it was.
    """

    figures: dict[str, Any] = field(default_factory=dict)
    range: Range = field(default_factory=Range)
    seconds: float = 0.0
    failure: str | None = None
    is_too_hard: bool = False
    clipping: str | None = None
    solved: tuple[Flow, Solution] | None = None
    disagreement: Floats | None = None
    face_flows: dict[str, Floats] | None = None


def solve(grid: Grid, options: Namespace) -> Result:
    """Solve on the medium as it is, or on a clipped one if that fails. Collective."""
    try:
        result = _solve(grid, options)
    except (ConvergenceError, InputError):
        if clipped := _solve_clipped(grid, options):
            return clipped
        raise
    return (_solve_clipped(grid, options) if result.is_too_hard else None) or result


def _solve_clipped(grid: Grid, options: Namespace) -> Result | None:
    best = None
    for clipped in clipped_grids(grid):
        try:
            result = _solve(clipped, options)
        except (ConvergenceError, InputError):
            continue
        change = "highest are capped" if clipped.raised is None else "lowest are raised"
        result.clipping = (
            f"The permeabilities lie too far apart for double precision: the {change}."
        )
        if options.bounds and not result.range.lower:
            result.failure = result.failure or "No flow was found within the highest values alone."
        if not result.is_too_hard:
            return result
        best = best or result
    return best


def _solve(grid: Grid, options: Namespace) -> Result:
    result = Result({"refine": grid.refine} if options.gap else {})
    # Each bound gives away up to rtol².
    gap = max(options.gap or math.inf, bounds.least_gap(grid))
    rtol = min(options.rtol, math.sqrt(gap) / 4)
    try:
        grid.require_room_for_bounds(COMM)
    except InputError as error:
        result.failure = str(error) if options.bounds else None
    flow, problem, conforming = _with_conforming_cells(grid, options, rtol, result)
    if not options.bounds:
        return result
    watch = _Stopwatch()
    if options.segments:
        conforming = problem.solve(rtol=rtol)
    del problem
    result.range = bounds.upper_bound(flow, conforming)
    result.seconds += watch.seconds()
    if result.failure:
        return result
    # The second solve takes the place of the first one's factors.
    kept = conforming if options.output else None
    del conforming
    try:
        _add_lower_bound(flow, kept, rtol, result)
    except Exception as error:
        result.failure = reason(error)
        result.is_too_hard = isinstance(error, ConvergenceError | InputError)
    return result


def _add_lower_bound(flow: Flow, kept: Solution | None, rtol: float, result: Result) -> None:
    watch = _Stopwatch()
    release_free_memory()
    conservative = flow.problem(is_conservative=True).solve(rtol=rtol)
    lower = bounds.lower_bound(flow, conservative)
    result.seconds += watch.seconds()
    if kept is not None:
        result.disagreement = bounds.disagreement(flow, kept, conservative)
        result.face_flows = bounds.face_flows(flow, conservative)
    result.range &= lower


def _with_conforming_cells(
    grid: Grid, options: Namespace, rtol: float, result: Result
) -> tuple[Flow, MultiscaleProblem, Solution]:
    """Solve on bilinear or trilinear cells, and fill in the figures of ``result``."""
    if options.compare:
        _compile_reference(grid.dim)
    watch = _Stopwatch()
    flow = Flow(COMM, grid)
    if options.segments:
        trace = Trace(1, options.segments)
        problem = flow.problem(trace=trace, flux=Flux(0, 2 * options.segments))
        solution = problem.solve()
    else:
        problem = flow.problem()
        solution = problem.solve(rtol=rtol)
    solution.nodal_values()
    figures = result.figures
    figures["effective_permeability"] = flow.effective_permeability(solution)
    figures["seconds"] = result.seconds = watch.seconds()
    figures |= {"global_dofs": solution.num_global_dofs, "fine_dofs": flow.num_dofs}
    error = solution.estimate().relative if solution.error_bound is None else solution.error_bound
    if not np.isfinite(error):
        raise ConvergenceError("The error of this solution has no bound. Use --rtol.")
    figures["estimated_error"] = error
    if options.segments and error > 0.1:
        warn(f"The estimated energy error is {error:.0%}. Use more --segments, or --rtol.")
    if options.compare:
        watch = _Stopwatch()
        reference = flow.reference()
        seconds = watch.seconds()
        rate = flow.dissipation(reference)
        permeability = flow.permeability_for(rate)
        figures["reference"] = {"effective_permeability": permeability, "seconds": seconds}
        figures["energy_error"] = math.sqrt(flow.dissipation(solution, reference) / rate)
    if options.output:
        result.solved = flow, solution
    return flow, problem, solution


def _compile_reference(dim: int) -> None:
    """Solve a tiny problem, as a stopwatch cannot see when plain DOLFINx compiles."""
    tiny = flow_grid(Medium(np.ones((3,) * dim)), "x", 1, (2,) * dim)
    flow = Flow(COMM, tiny)
    # Apart, as a LinearProblem that fails to compile prints a traceback when it is deleted.
    fem.form(list(flow.on_fine_mesh()[:2]))
    flow.reference()


class _Stopwatch:
    """A stopwatch that stands still while the package compiles. Collective."""

    def __init__(self) -> None:
        COMM.barrier()
        self._start = time.perf_counter()
        self._compiled = seconds_in_turns()

    def seconds(self) -> float:
        compiling = COMM.allreduce(seconds_in_turns() - self._compiled, MPI.MAX)
        return time.perf_counter() - self._start - compiling
