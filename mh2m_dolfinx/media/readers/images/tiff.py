"""TIFF stacks, as ImageJ and scanners save them."""

import html
import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.readers.images.stack import (
    Stack,
    as_slices,
    damaged,
    grey,
    in_one_unit,
    require_room,
)

_NOT_DEPTH = {"C": "channels", "T": "times"}
_LOST_SPACING = re.compile(r"TiffTag (270|282|283) .*invalid value offset")


def is_tiff(head: bytes) -> bool:
    """Either byte order, and BigTIFF too."""
    return head.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"))


def read_tiff(path: Path) -> Stack:
    """The values as they are stored. With a palette, those are its indices."""
    import tifffile

    with _complaints() as complaints, tifffile.TiffFile(path) as file:
        pages: list[Any] = list(map(file.pages.get, range(len(file.pages))))
        pages = [page for page in pages if not page.is_reduced]
        if not pages:
            raise damaged("it has no slices")
        require_room((len(pages), *pages[0].shape), pages[0].dtype)
        for number, page in enumerate(pages, 1):
            ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
            if not all(page.databytecounts) or max(ends) > file.filehandle.size:
                raise damaged(f"the data of slice {number} are missing")
            if (page.shape, page.dtype) != (pages[0].shape, pages[0].dtype):
                raise InputError(f"Slice {number} differs from the first in its size or its type.")
        series = file.series[0]
        if complaints:
            raise damaged(complaints[0])
        if file.is_ome and len(file.series) > 1:
            raise InputError(f"The file has {len(file.series)} images. Save one of them alone.")
        # A series knows of channels, and of the slices that ImageJ stores under one page.
        if series.size >= len(pages) * pages[0].size:
            require_room(series.shape, series.dtype)
            values, axes = series.asarray(), series.axes
        else:
            values, axes = np.array([page.asarray() for page in pages]), "Z" + pages[0].axes
        if complaints:
            raise damaged(complaints[0])
        spacing = _spacing(file, pages[0])
        palette = None if pages[0].colormap is None else pages[0].colormap.tobytes()
        if pages[0].photometric == tifffile.PHOTOMETRIC.MINISWHITE:
            warnings.warn(
                "Viewers show 0 as white here. Labels are the stored values.", stacklevel=2
            )
    slices = as_slices(grey(values, axes.index("S")) if "S" in axes else values)
    # Plain stacks are often saved under these names, so they are not refused.
    for axis in _NOT_DEPTH.keys() & set(axes):
        if len(slices) == values.shape[axes.index(axis)] > 1:
            warnings.warn(
                f"The file has {len(slices)} {_NOT_DEPTH[axis]}, which are read as slices along z. "
                "If they are not, save one of them alone.",
                stacklevel=2,
            )
    return Stack(slices, spacing, palette)


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """tifffile only logs the loss of slices, and reads what is left. An odd tag does no harm."""
    found: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        source, _, text = record.getMessage().partition("> ")
        if _LOST_SPACING.search(record.getMessage()):
            found.append("its description or its resolution is missing")
        elif record.levelno >= logging.WARNING and "TiffTag" not in source:
            found.append(text or source)
        return False

    logger = logging.getLogger("tifffile")
    level = logger.level
    logger.setLevel(logging.WARNING)
    logger.addFilter(note)
    try:
        yield found
    finally:
        logger.removeFilter(note)
        logger.setLevel(level)


def _spacing(file: Any, page: Any) -> tuple[float, ...] | None:
    """From the metadata of OME or ImageJ. Otherwise only the ratio of the resolutions is known."""
    if file.is_ome:
        found = re.findall(r"""PhysicalSize(\w+)\s*=\s*["']([^"']+)""", file.ome_metadata)
        sizes = {key: html.unescape(value) for key, value in found}
        if "X" not in sizes:
            return None
        axes = "XYZ" if "Z" in sizes else "XY"
        widths = [float(sizes.get(axis, sizes["X"])) for axis in axes]
        return in_one_unit(widths, [sizes.get(f"{axis}Unit", "µm") for axis in axes])
    resolutions = page.resolution
    if not all(0 < own < np.inf for own in resolutions):
        return None
    dx, dy = (1 / own for own in resolutions)
    if (metadata := file.imagej_metadata) is None:
        return None if dx == dy else (1.0, dy / dx)
    widths = [dx, dy, abs(dz)] if (dz := metadata.get("spacing")) else [dx, dy]
    units = [metadata.get(key, metadata.get("unit")) for key in ("unit", "yunit", "zunit")]
    return None if widths == [1, 1] else in_one_unit(widths, units)
