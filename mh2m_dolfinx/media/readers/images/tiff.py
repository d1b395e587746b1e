"""TIFF stacks, as ImageJ and scanners save them."""

import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.readers.images.stack import Stack, as_slices, damaged, grey, require_room

_MICRONS = {"nm": 1e-3, "µm": 1.0, "um": 1.0, "micron": 1.0, "\\u00B5m": 1.0, "mm": 1e3, "cm": 1e4}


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
    if "S" in axes:
        values = grey(values, axes.index("S"))
    return Stack(as_slices(values), spacing, palette)


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """tifffile only logs the loss of slices, and reads what is left. An odd tag does no harm."""
    found: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        source, _, text = record.getMessage().partition("> ")
        if record.levelno >= logging.WARNING and "TiffTag" not in source:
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
        text = file.ome_metadata
        sizes = dict(re.findall(r'PhysicalSize([XYZ])="([^"]+)"', text))
        units = dict(re.findall(r'PhysicalSize([XYZ])Unit="([^"]+)"', text))
        if "X" not in sizes:
            return None
        scales = [_MICRONS.get(units.get(axis, "µm"), 1.0) for axis in "XYZ"]
        return tuple(
            float(sizes[axis]) * scale / scales[0] if axis in sizes else float(sizes["X"])
            for axis, scale in zip("XYZ", scales, strict=True)
        )
    resolutions = page.resolution
    if not all(0 < own < np.inf for own in resolutions):
        return None
    dx, dy = (1 / own for own in resolutions)
    if (metadata := file.imagej_metadata) is None:
        return None if dx == dy else (1.0, dy / dx, 1.0)
    names = [metadata.get(key, metadata.get("unit")) for key in ("unit", "yunit", "zunit")]
    scales = [_MICRONS.get(unit, 1.0) / _MICRONS.get(names[0], 1.0) for unit in names]
    if "spacing" not in metadata and dx != 1 and metadata.get("images", 1) > 1:
        warnings.warn(
            f"The file gives no distance between its slices, so it is taken as {dx:g}, the width "
            "of a pixel. If that is wrong, give --spacing.",
            stacklevel=2,
        )
    return dx, dy * scales[1], abs(metadata.get("spacing", 0)) * scales[2] or dx
