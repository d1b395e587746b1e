"""NRRD files, with their data attached or beside them."""

from pathlib import Path
from typing import Any

import numpy as np

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.readers.images.stack import COLOURED, Stack, as_slices, require_room

_OF_SPACE = ("domain", "space", "???", "none")


def is_nrrd(head: bytes) -> bool:
    return head.startswith(b"NRRD000")


def read_nrrd(path: Path) -> Stack:
    """The axes are those of the file, with x the fastest."""
    import nrrd

    with path.open("rb") as file:
        header = nrrd.read_header(file)
        sizes = header["sizes"].tolist()
        require_room(sizes[::-1], np.uint16)
        values = nrrd.read_data(header, file, str(path), index_order="C")
    is_spatial = np.isin(header.get("kinds", ["space"] * len(sizes)), _OF_SPACE)
    if (np.array(sizes)[~is_spatial] > 1).any():
        raise InputError(COLOURED)
    values = values.reshape(np.array(sizes)[is_spatial][::-1])
    return Stack(as_slices(values), _spacing(header, is_spatial))


def _spacing(header: dict[str, Any], is_spatial: Any) -> tuple[float, ...] | None:
    if "space directions" in header:
        steps = np.array(header["space directions"], float)[is_spatial]
        widths = np.linalg.norm(steps, axis=1)
        if np.abs(np.triu(steps @ steps.T / np.outer(widths, widths), 1)).max() > 1e-3:
            raise InputError("The axes of the image are not at right angles. Resample it.")
    elif "spacings" in header:
        widths = np.abs(header["spacings"])[is_spatial]
    else:
        return None
    return None if np.isnan(widths).all() else tuple(widths[:3].tolist())
