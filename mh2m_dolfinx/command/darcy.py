"""What ``mh2m darcy`` and ``mh2m demo`` do."""

import json
import sys
from argparse import Namespace
from contextlib import suppress
from typing import Any

from mh2m_dolfinx.bounds.roundoff import TOO_MUCH_CONTRAST
from mh2m_dolfinx.command.failures import Stranded, reason
from mh2m_dolfinx.command.reading import COMM, from_rank_zero, read_medium
from mh2m_dolfinx.command.report import as_text, warn
from mh2m_dolfinx.command.solve import Result, solve
from mh2m_dolfinx.errors import ConvergenceError, InputError
from mh2m_dolfinx.media.generated import channelised
from mh2m_dolfinx.media.readers.doubts import undeclared_no_data
from mh2m_dolfinx.properties import bounds
from mh2m_dolfinx.properties.grid import Grid, flow_grid
from mh2m_dolfinx.properties.range import Range
from mh2m_dolfinx.support.parallel.output import check_writable
from mh2m_dolfinx.support.system.memory import release_free_memory


def run(options: Namespace) -> None:
    """Read the medium, solve, and report. Collective."""
    if options.gap and options.segments:
        raise InputError("--gap chooses the accuracy itself. Leave out --segments.")
    grid, no_data = from_rank_zero(lambda: _read(options))
    grid.require_room_for_flow(COMM, bool(options.segments))
    if grid.pockets:
        warn(
            f"Dropped {grid.pockets} isolated pocket(s) with {grid.dropped_cells} cell(s), which "
            "do not join the inlet to the outlet."
        )
    if options.output:
        check_writable(COMM, options.output)
    try:
        result = solve(grid, options) if grid.num_cells else _no_flow(options)
    except (ConvergenceError, InputError) as error:
        if no_data is None:
            raise
        cause = str(error).replace(TOO_MUCH_CONTRAST, "").strip()
        raise type(error)(f"{cause} {no_data}") from None
    if result.failure:
        warn(f"No lower bound was found, so it is given as 0. {result.failure}")
    elif options.gap:
        result = _refined(result, grid, options)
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


def _read(options: Namespace) -> tuple[Grid, str | None]:
    """The grid, and any sign of a no-data code."""
    medium = channelised() if options.file is None else read_medium(options)
    if options.layer is not None:
        medium = medium.layer(options.layer)
    has_segments = bool(options.segments)
    grid = flow_grid(medium, options.direction, options.refine, options.block, has_segments)
    return grid, undeclared_no_data(medium)


def _no_flow(options: Namespace) -> Result:
    warn(f"No path leads from the inlet to the outlet along {options.direction}: no flow.")
    nothing = {"effective_permeability": 0.0, "seconds": 0.0}
    figures: dict[str, Any] = nothing | {"global_dofs": 0, "fine_dofs": 0, "estimated_error": 0.0}
    figures |= {"energy_error": 0.0, "reference": nothing} if options.compare else {}
    figures |= {"refine": options.refine} if options.gap else {}
    return Result(figures, Range(0.0, 0.0))


def _refined(result: Result, grid: Grid, options: Namespace) -> Result:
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
                grid = grid.refined(refine)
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
            grid.refined(refine).require_room_for_bounds(COMM)
            return refine
    grid.refined(grid.refine + 1).require_room_for_bounds(COMM)
    return grid.refine + 1
