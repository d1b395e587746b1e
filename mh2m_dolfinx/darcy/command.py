"""What ``mh2m darcy`` and ``mh2m demo`` do."""

import json
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

from mh2m_dolfinx.darcy.flow import Flow, has_direct_reference
from mh2m_dolfinx.darcy.generated import channelised
from mh2m_dolfinx.darcy.grid import Grid, flow_grid
from mh2m_dolfinx.darcy.medium import Medium
from mh2m_dolfinx.darcy.readers import read_permeability
from mh2m_dolfinx.darcy.readers.doubts import undeclared_no_data
from mh2m_dolfinx.errors import ConvergenceError, InputError
from mh2m_dolfinx.skeleton.spaces import Flux, Trace
from mh2m_dolfinx.solution import Solution
from mh2m_dolfinx.solvers.roundoff import TOO_MUCH_CONTRAST
from mh2m_dolfinx.support import environment  # noqa: F401
from mh2m_dolfinx.support.collective import shared_errors
from mh2m_dolfinx.support.output import check_writable, replacing

COMM = MPI.COMM_WORLD


def run(options: Namespace) -> None:
    """Collective."""
    grid, no_data = _load(options)
    if options.output:
        check_writable(COMM, options.output)
    report: dict[str, Any] = {
        "shape": list(grid.shape),
        "direction": options.direction,
        "dropped_pockets": grid.pockets,
        "dropped_cells": grid.dropped_cells,
    }
    if COMM.allreduce(len(grid.cells)):
        try:
            flow, solution = _solve(grid, options, report)
        except (ConvergenceError, InputError) as error:
            if no_data is None:
                raise
            reason = str(error).replace(TOO_MUCH_CONTRAST, "").strip()
            raise type(error)(f"{reason} {no_data}") from None
        if options.output:
            from mh2m_dolfinx.darcy.picture import draw

            solution.write(options.output / "solution.bp")
            draw(flow, solution, options.output / "solution.png")
    else:
        _warn(f"No path leads from the inlet to the outlet along {options.direction}: no flow.")
        nothing = {"effective_permeability": 0.0, "seconds": 0.0}
        report |= nothing | {"global_dofs": 0, "fine_dofs": 0, "estimated_error": 0.0}
        report |= {"energy_error": 0.0, "reference": nothing} if options.compare else {}
    if options.output:
        with replacing(COMM, options.output / "result.json") as path, shared_errors(COMM):
            if COMM.rank == 0:
                path.write_text(json.dumps(report, indent=2) + "\n")
    if COMM.rank == 0:
        print(json.dumps(report) if options.json else _as_text(report, options))


def _load(options: Namespace) -> tuple[Grid, str | None]:
    """Rank 0 reads the file. Each rank gets its own blocks, and any sign of a no-data code."""
    nodes = len(set(COMM.allgather(MPI.Get_processor_name())))
    parts = no_data = None
    with shared_errors(COMM), _plain_warnings():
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
            grid = flow_grid(
                medium,
                options.direction,
                options.refine,
                options.block,
                nodes,
                bool(options.segments),
            )
            parts = grid.parts(COMM.size)
    grid = COMM.scatter(parts)
    if grid.pockets:
        _warn(
            f"Dropped {grid.pockets} isolated pocket(s) with {grid.dropped_cells} cell(s), which "
            "do not join the inlet to the outlet."
        )
    return grid, COMM.bcast(no_data)


def _solve(grid: Grid, options: Namespace, report: dict[str, Any]) -> tuple[Flow, Solution]:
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
        flux = Flux(0, 2 * options.segments)
        solution = flow.problem(trace=trace, flux=flux).solve()
    else:
        solution = flow.problem().solve(rtol=options.rtol)
    solution.nodal_values()
    report["effective_permeability"] = flow.effective_permeability(solution)
    report["seconds"] = _clock() - start
    report |= {"global_dofs": solution.num_global_dofs, "fine_dofs": flow.num_dofs}
    error = solution.estimate().relative if solution.error_bound is None else solution.error_bound
    if not np.isfinite(error):
        raise ConvergenceError("The error of this solution has no bound. Use --rtol.")
    report["estimated_error"] = error
    if options.segments and error > 0.1:
        _warn(f"The estimated energy error is {error:.0%}. Use more --segments, or --rtol.")
    if options.compare:
        start = _clock()
        reference = flow.reference()
        seconds = mesh_seconds + _clock() - start
        permeability = flow.effective_permeability(reference)
        report["reference"] = {"effective_permeability": permeability, "seconds": seconds}
        report["energy_error"] = solution.error(reference)
    return flow, solution


def _compile_forms(dim: int) -> None:
    """Solve a tiny problem both ways, so that no timing includes the compiler."""
    tiny = flow_grid(Medium(np.ones((3,) * dim)), "x", 1, (2,) * dim)
    flow = Flow(COMM, tiny.parts(COMM.size)[COMM.rank])
    flow.problem().solve(rtol=0.5)
    flow.reference()


def _clock() -> float:
    COMM.barrier()
    return time.perf_counter()


def _warn(message: object) -> None:
    if COMM.rank == 0:
        print(f"mh2m: warning: {message}", file=sys.stderr)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *_, **__: _warn(message)
        yield


def _as_text(report: dict[str, Any], options: Namespace) -> str:
    rows = [
        ("Grid", f"{' x '.join(map(str, report['shape']))} cells, flow along {options.direction}"),
        ("Fine unknowns", f"{report['fine_dofs']:,}"),
        ("Global unknowns", f"{report['global_dofs']:,}"),
        ("Effective permeability", f"{report['effective_permeability']:.7g}"),
        ("Estimated energy error", f"at most {100 * report['estimated_error']:.3g} %"),
        ("Time", f"{report['seconds']:.2f} s"),
    ]
    if reference := report.get("reference"):
        rows += [
            ("Plain DOLFINx: permeability", f"{reference['effective_permeability']:.7g}"),
            ("Plain DOLFINx: time", f"{reference['seconds']:.2f} s"),
            ("Energy error against it", f"{100 * report['energy_error']:.3g} %"),
        ]
        rows.append(("Compared", _comparison(report)))
    if options.output:
        names = ["solution.png", "solution.bp"] * bool(report["effective_permeability"])
        rows.append(
            ("Wrote", ", ".join(str(options.output / name) for name in [*names, "result.json"]))
        )
    return "\n".join(f"{name:<29}{value}" for name, value in rows)


def _comparison(report: dict[str, Any]) -> str:
    is_direct = has_direct_reference(len(report["shape"]), report["fine_dofs"])
    solver = "an exact direct solve" if is_direct else "CG with GAMG to 1e-8"
    return f"with {solver}, not at equal accuracy"
