"""What ``mh2m darcy`` and ``mh2m demo`` do."""

import json
import sys
import warnings
from argparse import Namespace
from contextlib import suppress
from typing import Any

from mpi4py.util import pkl5

from mh2m_dolfinx.bounds.roundoff import TOO_MUCH_CONTRAST
from mh2m_dolfinx.command.failures import Stranded, raise_advice, reason
from mh2m_dolfinx.command.footprint import (
    limit_threads,
    require_room_for_bounds,
    require_room_for_flow,
)
from mh2m_dolfinx.command.report import as_text, plain_warnings, warn
from mh2m_dolfinx.command.solve import COMM, Result, solve
from mh2m_dolfinx.errors import ConvergenceError, InputError
from mh2m_dolfinx.media.generated import channelised
from mh2m_dolfinx.media.medium import Medium
from mh2m_dolfinx.media.readers import read_permeability
from mh2m_dolfinx.media.readers.doubts import undeclared_no_data
from mh2m_dolfinx.permeability import bounds
from mh2m_dolfinx.permeability.grid import Grid, flow_grid
from mh2m_dolfinx.support.parallel.collective import shared_errors
from mh2m_dolfinx.support.parallel.output import check_writable
from mh2m_dolfinx.support.system.environment import check_build_for
from mh2m_dolfinx.support.system.form_cache import usable_form_cache
from mh2m_dolfinx.support.system.memory import release_free_memory

check_build_for("mh2m")


def run(options: Namespace) -> None:
    """Read the medium, solve, and report. An error ends the command on all ranks. Collective.

    Args:
        options: The command line, as the parser gives it.
    """
    limit_threads()
    try:
        try:
            with usable_form_cache():
                _run(options)
        except Exception as error:
            raise_advice(error)
            raise
    except Stranded as stranded:
        print(f"mh2m: error: {stranded}", file=sys.stderr)
        COMM.Abort(stranded.status)


def _run(options: Namespace) -> None:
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
    try:
        result = solve(grid, options) if COMM.allreduce(len(grid.cells)) else _no_flow(options)
    except (ConvergenceError, InputError) as error:
        if no_data is None:
            raise
        cause = str(error).replace(TOO_MUCH_CONTRAST, "").strip()
        raise type(error)(f"{cause} {no_data}") from None
    if result.failure:
        warn(f"No lower bound was found, so it is given as 0. {result.failure}")
    elif options.gap:
        result = _refined(result, medium, grid, options)
    if result.clipping:
        scope = " The range still holds for the file's own values." if options.bounds else ""
        warn(f"{result.clipping} The figures are those of that medium.{scope}")

    written = []
    try:
        if options.output:
            from mh2m_dolfinx.command.files import write

            written = write(COMM, options.output, result, _report(result, grid, options))
    finally:
        # The figures outlive a failure to write them.
        if COMM.rank == 0:
            _print(result, grid, options, written)
    if options.gap and result.range.gap > options.gap:
        raise ConvergenceError(_shortfall(result, options))


def _report(result: Result, grid: Grid, options: Namespace) -> dict[str, Any]:
    report: dict[str, Any] = {
        "shape": list(grid.shape),
        "direction": options.direction,
        "dropped_pockets": grid.pockets,
        "dropped_cells": grid.dropped_cells,
    }
    report |= result.figures
    if options.bounds:
        report |= {"lower_bound": result.range.lower, "upper_bound": result.range.upper}
    return report


def _print(result: Result, grid: Grid, options: Namespace, written: list[str]) -> None:
    report = _report(result, grid, options)
    print(json.dumps(report) if options.json else as_text(report, options, written, result.seconds))


def _shortfall(result: Result, options: Namespace) -> str:
    return (
        f"--gap {options.gap:g} was not reached. The best range is {result.range}. {result.failure}"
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


def _distributed(medium: Medium | None, options: Namespace, refine: int) -> Grid:
    """Divide rank 0's medium into blocks, and return this rank's share."""
    # The user's blocks suit the user's refinement.
    block = options.block if refine == options.refine else None
    has_segments = bool(options.segments)
    parts = None
    with shared_errors(COMM):
        if medium is not None:
            grid = flow_grid(medium, options.direction, refine, block, has_segments)
            parts = grid.parts(COMM.size)
    # Unlike the plain scatter, this one takes more than 2 GB.
    grid = pkl5.Intracomm(COMM).scatter(parts)
    require_room_for_flow(COMM, grid, has_segments)
    return grid


def _no_flow(options: Namespace) -> Result:
    warn(f"No path leads from the inlet to the outlet along {options.direction}: no flow.")
    nothing = {"effective_permeability": 0.0, "seconds": 0.0}
    figures: dict[str, Any] = nothing | {"global_dofs": 0, "fine_dofs": 0, "estimated_error": 0.0}
    figures |= {"energy_error": 0.0, "reference": nothing} if options.compare else {}
    figures |= {"refine": options.refine} if options.gap else {}
    return Result(figures, bounds.Range(0.0, 0.0))


def _refined(result: Result, medium: Medium | None, grid: Grid, options: Namespace) -> Result:
    """Double the refinement until the range is narrow enough, or that fails."""
    while result.range.gap > options.gap and not result.failure:
        if options.gap <= (least := bounds.least_gap(grid)):
            result.failure = f"Round-off alone leaves a gap of {least:.2g}. Ask for a larger one."
            break
        try:
            try:
                refine = _next_refinement(grid)
                if COMM.rank == 0:
                    progress = f"--refine {grid.refine} gives {result.range}. Trying {refine}."
                    print(progress, file=sys.stderr)
                with warnings.catch_warnings(action="ignore"):
                    grid = _distributed(medium, options, refine)
                finer = solve(grid, options)
            except Exception as error:
                result.failure = reason(error)
                break
        except Stranded as stranded:
            result.failure = str(stranded)
            _print(result, grid, options, [])
            raise Stranded(_shortfall(result, options), 1) from None
        finer.range &= result.range
        finer.seconds += result.seconds
        if not finer.failure and finer.range.gap >= result.range.gap:
            finer.failure = f"--refine {refine} did not narrow it."
        result = finer
    return result


def _next_refinement(grid: Grid) -> int:
    """Twice the grid's refinement, or else the largest that fits in the memory."""
    release_free_memory()
    for refine in range(2 * grid.refine, grid.refine + 1, -1):
        with suppress(InputError):
            require_room_for_bounds(COMM, grid, refine)
            return refine
    require_room_for_bounds(COMM, grid, grid.refine + 1)
    return grid.refine + 1
