"""What ``mh2m upscale`` does."""

import json
import math
from argparse import Namespace
from typing import Any

import numpy as np

from mh2m_dolfinx.command import picture
from mh2m_dolfinx.command.reading import COMM, from_rank_zero, read_medium
from mh2m_dolfinx.command.report import announcer, as_columns, plain_warnings
from mh2m_dolfinx.media.material import of_medium
from mh2m_dolfinx.media.medium import Medium
from mh2m_dolfinx.media.readers.words import format_shape
from mh2m_dolfinx.properties.homogenize_image import ImageJob
from mh2m_dolfinx.properties.image_properties import ranges
from mh2m_dolfinx.properties.range import Range
from mh2m_dolfinx.properties.upscale import VALUES, UpscaledGrid, upscale
from mh2m_dolfinx.support.parallel.collective import shared_errors
from mh2m_dolfinx.support.parallel.output import check_writable, replacing_together

_NAMES = _DECK, _BOUNDS, _PICTURE, _REPORT = (
    "coarse.grdecl",
    "bounds.npz",
    "coarse.png",
    "result.json",
)
# The coarse model is solved on finer cells, so that its own range is narrow.
_MOST_REFINEMENT = 4
_WIDE = 0.1


def run(options: Namespace) -> None:
    """Read the medium, solve its blocks, and write the coarse grid. Collective."""
    medium = from_rank_zero(lambda: read_medium(options))
    check_writable(COMM, options.output)
    settings = {key: getattr(options, key) for key in ("boundary", "rtol", "refine")}
    with plain_warnings():
        coarse = upscale(medium, options.block, **settings, comm=COMM)
    report = _report(medium, coarse, options)
    _write(coarse, report, options)
    try:
        if options.compare:
            # The coarse grid is on the disk by now, whatever becomes of these longer solves.
            report["flow"] = _compared(medium, coarse.medium(options.value), options)
            _write(coarse, report, options)
    finally:
        if COMM.rank == 0:
            print(json.dumps(report) if options.json else _as_text(report, options))


def _report(medium: Medium, coarse: UpscaledGrid, options: Namespace) -> dict[str, Any]:
    def summary(lower: Any, upper: Any) -> list[float | None]:
        if not (is_open := upper > 0).any():
            return [None, None]
        with np.errstate(divide="ignore"):
            gaps = upper[is_open] / lower[is_open] - 1
        return [gap if math.isfinite(gap) else None for gap in (np.median(gaps), gaps.max())]

    median, widest = zip(*map(summary, coarse.lower, coarse.upper), strict=True)
    return {
        "shape": list(coarse.lower.shape[1:]),
        "fine_shape": list(medium.shape),
        "boundary": options.boundary,
        "value": options.value,
        "median_gap": list(median),
        "widest_gap": list(widest),
        "blocked": np.count_nonzero(coarse.upper == 0, axis=(1, 2, 3)).tolist(),
    }


def _compared(fine: Medium, coarse: Medium, options: Namespace) -> dict[str, Any]:
    """For a drop along each axis of the whole grid, the two ranges and how far they lie apart."""
    refine = round((math.prod(fine.shape) / math.prod(coarse.shape)) ** (1 / 3))
    found = []
    for medium, cuts in ((fine, 1), (coarse, min(refine, _MOST_REFINEMENT))):
        job = ImageJob(COMM, "mixed", options.rtol, cuts, None, False, announcer())
        with plain_warnings("ignore"):
            result = job.run([of_medium(medium).elliptic()])
        assert result.lower_bound is not None and result.upper_bound is not None
        found.append(ranges(result.lower_bound, result.upper_bound))
    return {
        name: {
            "fine": [own.lower, own.upper],
            "coarse": [other.lower, other.upper],
            "distance": _distance(own, other),
        }
        for name, own, other in zip("xyz", *found, strict=True)
    }


def _distance(fine: Range, coarse: Range) -> float | None:
    """The least relative error of the coarse flow; ``None`` if the fine grid has no flow."""
    if coarse.lower > fine.upper:
        return coarse.lower / fine.upper - 1 if fine.upper else None
    return coarse.upper / fine.lower - 1 if coarse.upper < fine.lower else 0.0


def _write(coarse: UpscaledGrid, report: dict[str, Any], options: Namespace) -> None:
    with replacing_together(COMM, options.output, _NAMES) as scratch, shared_errors(COMM):
        if COMM.rank == 0:
            coarse.write(scratch / _DECK, options.value)
            np.savez(scratch / _BOUNDS, lower=coarse.lower, upper=coarse.upper)
            picture.draw_blocks(coarse, options.value, scratch / _PICTURE)
            (scratch / _REPORT).write_text(json.dumps(report, indent=2) + "\n")


def _as_text(report: dict[str, Any], options: Namespace) -> str:
    def percent(gap: float | None) -> str:
        return "infinitely far" if gap is None else f"{100 * gap:,.{1 if gap < 1 else 0}f} %"

    shapes = (
        f"{format_shape(report['shape'])} blocks, from {format_shape(report['fine_shape'])} cells"
    )
    rows = [("Coarse grid", shapes), ("Permeability", f"the {VALUES[options.value]}")]
    gaps = zip("xyz", report["median_gap"], report["widest_gap"], report["blocked"], strict=True)
    for name, median, widest, blocked in gaps:
        text = f"{percent(median)} apart in the median block, and at most {percent(widest)}"
        if blocked:
            text = f"{text}; " * (blocked < math.prod(report["shape"]))
            text += f"0 in {blocked:,} blocked or inactive blocks"
        rows.append((f"Bounds along {name}", text))
    if any(gap is not None and gap > _WIDE for gap in report["median_gap"]):
        rows.append(("To narrow them", f"use --refine {2 * options.refine}"))
    for name, flow in report.get("flow", {}).items():
        distance = flow["distance"]
        verdict = "the ranges overlap" if distance == 0 else "only the coarse grid has a flow"
        if distance:
            verdict = f"at least {percent(abs(distance))} too {'high' if distance > 0 else 'low'}"
        both = f"fine {Range(*flow['fine'])}, coarse {Range(*flow['coarse'])}"
        rows.append((f"Whole grid along {name}", f"{both}: {verdict}"))
    rows.append(("Wrote", ", ".join(str(options.output / name) for name in _NAMES)))
    return as_columns(rows)
