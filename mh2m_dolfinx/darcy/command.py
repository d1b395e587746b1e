"""What ``mh2m darcy`` and ``mh2m demo`` do."""

import json
import math
import sys
import time
import warnings
from argparse import Namespace
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np

from mh2m_dolfinx.darcy import bounds
from mh2m_dolfinx.darcy.flow import Flow
from mh2m_dolfinx.darcy.generated import channelised
from mh2m_dolfinx.darcy.grid import BYTES_WITH_BOUNDS, Grid, flow_grid
from mh2m_dolfinx.darcy.medium import Medium
from mh2m_dolfinx.darcy.readers import read_permeability
from mh2m_dolfinx.darcy.readers.doubts import undeclared_no_data
from mh2m_dolfinx.darcy.report import as_text, plain_warnings, warn
from mh2m_dolfinx.errors import ConvergenceError, InputError
from mh2m_dolfinx.skeleton.spaces import Flux, Trace
from mh2m_dolfinx.solution import Solution
from mh2m_dolfinx.solvers.roundoff import TOO_MUCH_CONTRAST
from mh2m_dolfinx.support import environment  # noqa: F401
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.collective import shared_errors
from mh2m_dolfinx.support.memory import release_free_memory, require_memory
from mh2m_dolfinx.support.output import check_writable, replacing

COMM = MPI.COMM_WORLD


@dataclass
class _Result:
    """Of one refinement. The solution and what follows it are kept only to be written.

    Attributes:
        figures: Its keys of the JSON object.
        failure: Why there is no lower bound, if one was wanted.
    """

    figures: dict[str, Any] = field(default_factory=dict)
    range: bounds.Range = field(default_factory=bounds.Range)
    failure: str | None = None
    solved: tuple[Flow, Solution] | None = None
    disagreement: Floats | None = None
    face_flows: dict[str, Floats] | None = None


def run(options: Namespace) -> None:
    """Collective."""
    if options.gap and options.segments:
        raise InputError("--gap chooses the accuracy itself. Leave out --segments.")
    medium, no_data = _read(options)
    with plain_warnings():
        grid = _distributed(medium, options, options.refine)
    medium = medium if options.gap else None
    if grid.pockets:
        warn(
            f"Dropped {grid.pockets} isolated pocket(s) with {grid.dropped_cells} cell(s), which "
            "do not join the inlet to the outlet."
        )
    if options.output:
        check_writable(COMM, options.output)
    start = _clock()
    try:
        result = _solve(grid, options) if COMM.allreduce(len(grid.cells)) else _no_flow(options)
    except (ConvergenceError, InputError) as error:
        if no_data is None:
            raise
        reason = str(error).replace(TOO_MUCH_CONTRAST, "").strip()
        raise type(error)(f"{reason} {no_data}") from None
    if result.failure:
        warn(f"No lower bound was found, so it is given as 0. {result.failure}")
    elif options.gap:
        result = _refined(result, medium, grid, options)
    seconds = _clock() - start

    report: dict[str, Any] = {
        "shape": list(grid.shape),
        "direction": options.direction,
        "dropped_pockets": grid.pockets,
        "dropped_cells": grid.dropped_cells,
    }
    report |= result.figures
    if options.bounds:
        report |= {"lower_bound": result.range.lower, "upper_bound": result.range.upper}
    written = _write(result, report, options) if options.output else []
    if COMM.rank == 0:
        print(json.dumps(report) if options.json else as_text(report, options, written, seconds))
    if options.gap and result.range.gap > options.gap:
        raise ConvergenceError(
            f"--gap {options.gap:g} was not reached. The best range is {result.range}. "
            f"{result.failure}"
        )


def _read(options: Namespace) -> tuple[Medium | None, str | None]:
    """Rank 0 reads the file. Each rank gets any sign of a no-data code."""
    medium = no_data = None
    with shared_errors(COMM), plain_warnings():
        if COMM.rank == 0:
            if options.file is None:
                medium = channelised()
            else:
                medium = read_permeability(
                    options.file, shape=options.shape, spacing=options.spacing
                )
            if options.layer is not None:
                medium = medium.layer(options.layer)
            no_data = undeclared_no_data(medium)
    return medium, COMM.bcast(no_data)


def _num_machines() -> int:
    return len(set(COMM.allgather(MPI.Get_processor_name())))


def _distributed(medium: Medium | None, options: Namespace, refine: int) -> Grid:
    """Each rank's own blocks."""
    machines = _num_machines()
    # The user's blocks suit the user's refinement.
    block = options.block if refine == options.refine else None
    parts = None
    with shared_errors(COMM):
        if medium is not None:
            has_segments = bool(options.segments)
            grid = flow_grid(medium, options.direction, refine, block, machines, has_segments)
            parts = grid.parts(COMM.size)
    return COMM.scatter(parts)


def _no_flow(options: Namespace) -> _Result:
    warn(f"No path leads from the inlet to the outlet along {options.direction}: no flow.")
    nothing = {"effective_permeability": 0.0, "seconds": 0.0}
    figures: dict[str, Any] = nothing | {"global_dofs": 0, "fine_dofs": 0, "estimated_error": 0.0}
    figures |= {"energy_error": 0.0, "reference": nothing} if options.compare else {}
    figures |= {"refine": options.refine} if options.gap else {}
    return _Result(figures, bounds.Range(0.0, 0.0))


def _refined(result: _Result, medium: Medium | None, grid: Grid, options: Namespace) -> _Result:
    """Double the refinement until the range is narrow enough, or that fails."""
    while result.range.gap > options.gap and not result.failure:
        try:
            refine = _next_refinement(grid)
            if COMM.rank == 0:
                progress = f"--refine {grid.refine} gives {result.range}. Trying {refine}."
                print(progress, file=sys.stderr, flush=True)
            with warnings.catch_warnings(action="ignore"):
                grid = _distributed(medium, options, refine)
            finer = _solve(grid, options)
        except (ConvergenceError, InputError) as error:
            result.failure = str(error)
        else:
            finer.range &= result.range
            result = finer
    return result


def _next_refinement(grid: Grid) -> int:
    """Twice the grid's, or the most that fits in the memory."""
    release_free_memory()
    for refine in range(2 * grid.refine, grid.refine + 1, -1):
        with suppress(InputError):
            _require_room_for_bounds(grid, refine)
            return refine
    _require_room_for_bounds(grid, grid.refine + 1)
    return grid.refine + 1


def _require_room_for_bounds(grid: Grid, refine: int) -> None:
    dim = len(grid.edges)
    needed = (
        BYTES_WITH_BOUNDS[dim] * COMM.allreduce(len(grid.cells)) * refine**dim // _num_machines()
    )
    with shared_errors(COMM):
        require_memory(needed, f"The lower bound at --refine {refine}", "Use more machines.")


def _solve(grid: Grid, options: Namespace) -> _Result:
    result = _Result({"refine": grid.refine} if options.gap else {})
    # Each bound gives away up to rtol².
    rtol = min(options.rtol, math.sqrt(options.gap or math.inf) / 4)
    try:
        _require_room_for_bounds(grid, grid.refine)
    except InputError as error:
        result.failure = str(error) if options.bounds else None
    flow, conforming = _with_conforming_cells(grid, options, rtol, result)
    if not options.bounds:
        return result
    result.range = bounds.upper_bound(flow, conforming)
    if result.failure:
        return result
    # The second solve takes the place of the first one's factors.
    kept = conforming if options.output else None
    del conforming
    release_free_memory()
    try:
        problem = flow.conservative_problem()
        release_free_memory()
        conservative = problem.solve(rtol=rtol)
    except (ConvergenceError, InputError) as error:
        result.failure = str(error)
        return result
    result.range &= bounds.lower_bound(flow, conservative)
    if kept is not None:
        result.disagreement = bounds.disagreement(flow, kept, conservative)
        result.face_flows = bounds.face_flows(flow, conservative)
    return result


def _with_conforming_cells(
    grid: Grid, options: Namespace, rtol: float, result: _Result
) -> tuple[Flow, Solution]:
    """Fills in the figures. The solution that it returns is continuous, if bounds are wanted."""
    if options.compare:
        _compile_forms(len(grid.edges))
    start = _clock()
    flow = Flow(COMM, grid)
    mesh_seconds = _clock() - start
    if options.compare:
        # A large problem has kernels of its own to compile.
        flow.problem()
        start = _clock() - mesh_seconds
    if options.segments:
        trace = Trace(1, options.segments)
        problem = flow.problem(trace=trace, flux=Flux(0, 2 * options.segments))
        solution = problem.solve()
    else:
        solution = flow.problem().solve(rtol=rtol)
    solution.nodal_values()
    figures = result.figures
    figures["effective_permeability"] = flow.effective_permeability(solution)
    figures["seconds"] = _clock() - start
    figures |= {"global_dofs": solution.num_global_dofs, "fine_dofs": flow.num_dofs}
    error = solution.estimate().relative if solution.error_bound is None else solution.error_bound
    if not np.isfinite(error):
        raise ConvergenceError("The error of this solution has no bound. Use --rtol.")
    figures["estimated_error"] = error
    if options.segments and error > 0.1:
        warn(f"The estimated energy error is {error:.0%}. Use more --segments, or --rtol.")
    if options.compare:
        start = _clock()
        reference = flow.reference()
        seconds = mesh_seconds + _clock() - start
        permeability = flow.effective_permeability(reference)
        figures["reference"] = {"effective_permeability": permeability, "seconds": seconds}
        figures["energy_error"] = solution.error(reference)
    if options.output:
        result.solved = flow, solution
    if options.segments and options.bounds:
        solution = problem.solve(rtol=rtol)
    return flow, solution


def _write(result: _Result, report: dict[str, Any], options: Namespace) -> list[str]:
    """Returns the names of the files."""
    folder = options.output
    names = []
    if result.solved is not None:
        from mh2m_dolfinx.darcy.picture import draw

        flow, solution = result.solved
        solution.write(folder / "solution.bp")
        draw(flow, solution, result.disagreement, folder / "solution.png")
        names += ["solution.png", "solution.bp"]
    if result.face_flows is not None:
        with replacing(COMM, folder / "flows.npz") as path, shared_errors(COMM):
            if COMM.rank == 0:
                np.savez(path, **result.face_flows)  # type: ignore[arg-type]
        names.append("flows.npz")
    with replacing(COMM, folder / "result.json") as path, shared_errors(COMM):
        if COMM.rank == 0:
            path.write_text(json.dumps(report, indent=2) + "\n")
    return [*names, "result.json"]


def _compile_forms(dim: int) -> None:
    """Solve a tiny problem both ways, so that no timing includes the compiler."""
    tiny = flow_grid(Medium(np.ones((3,) * dim)), "x", 1, (2,) * dim)
    flow = Flow(COMM, tiny.parts(COMM.size)[COMM.rank])
    flow.problem().solve(rtol=0.5)
    flow.reference()


def _clock() -> float:
    COMM.barrier()
    return time.perf_counter()
