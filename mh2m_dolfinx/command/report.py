"""The command's words: its warnings, and its report as text."""

import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal

from mpi4py import MPI

from mh2m_dolfinx.properties.flow import has_direct_reference
from mh2m_dolfinx.properties.range import Range

_WIDE = 0.05
_QUIET_SECONDS = 3.0


def warn(message: object) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(f"mh2m: warning: {message}", file=sys.stderr)


def announcer() -> Callable[[str], None]:
    """A function that tells of the progress on standard error, once the run has taken a while."""
    start = time.monotonic()

    def announce(message: str) -> None:
        seconds = time.monotonic() - start
        if MPI.COMM_WORLD.rank == 0 and (seconds > _QUIET_SECONDS or sys.stderr.isatty()):
            print(f"mh2m: {seconds:.0f} s: {message}", file=sys.stderr)

    return announce


def as_columns(rows: list[tuple[str, str]]) -> str:
    """Names and their values, as a table for the terminal."""
    return "\n".join(f"{name:<29}{value}" for name, value in rows)


@contextmanager
def plain_warnings(action: Literal["always", "ignore"] = "always") -> Iterator[None]:
    """Python's warnings, in the command's own form."""
    with warnings.catch_warnings():
        warnings.simplefilter(action, UserWarning)
        warnings.showwarning = lambda message, *_, **__: warn(message)
        yield


def as_text(report: dict[str, Any], options: Namespace, written: list[str], seconds: float) -> str:
    """The report of ``darcy`` as a table for the terminal.

    Args:
        report: The figures, as ``--json`` prints them.
        options: The command line.
        written: The names of the files that were written.
        seconds: The time of all solves, including those for the bounds.
    """
    grid = f"{' x '.join(map(str, report['shape']))} cells, flow along {options.direction}"
    if (refine := report.get("refine", options.refine)) > 1:
        grid += f", each cut {refine} times an axis"
    value = f"{report['effective_permeability']:.7g}"
    rows = [("Effective permeability", value)]
    time = f"{report['seconds']:.2f} s"
    if "lower_bound" in report:
        found = Range(report["lower_bound"], report["upper_bound"])
        rows = [("Effective permeability", f"{found} (the true value of the data lies between)")]
        if not options.gap:
            rows += [("", line) for line in _advice(found, report["estimated_error"], refine)]
        rows.append(
            ("With bilinear cells" if len(report["shape"]) == 2 else "With trilinear cells", value)
        )
        time += f", and {seconds:.2f} s with the bounds"
    rows += [
        (
            "Estimated energy error",
            f"at most {100 * report['estimated_error']:.3g} %, against the fine cells",
        ),
        ("Grid", grid),
        ("Fine unknowns", f"{report['fine_dofs']:,}"),
        ("Global unknowns", f"{report['global_dofs']:,}"),
        ("Time", time),
    ]
    if reference := report.get("reference"):
        rows += [
            ("Plain DOLFINx: permeability", f"{reference['effective_permeability']:.7g}"),
            ("Plain DOLFINx: time", f"{reference['seconds']:.2f} s"),
            ("Energy error against it", f"{100 * report['energy_error']:.3g} %"),
        ]
        rows.append(("Compared", _comparison(report)))
    if written:
        rows.append(("Wrote", ", ".join(str(options.output / name) for name in written)))
    return as_columns(rows)


def _advice(found: Range, error: float, refine: int) -> list[str]:
    if found.gap <= _WIDE or not found.lower:
        return []
    apart = f"{found.gap:.0%} above" if found.gap < 1 else f"{1 + found.gap:,.3g} times"
    remedy = (
        f"--refine {2 * refine} narrows it, and --gap G refines until it is within the share G."
    )
    if 4 * error**2 > found.gap:
        remedy = "A smaller --rtol narrows it."
    return [f"This range is wide: the upper bound is {apart} the lower one.", remedy]


def _comparison(report: dict[str, Any]) -> str:
    is_direct = has_direct_reference(len(report["shape"]), report["fine_dofs"])
    solver = "an exact direct solve" if is_direct else "CG with GAMG to 1e-8"
    return f"with {solver}, not at equal accuracy"
