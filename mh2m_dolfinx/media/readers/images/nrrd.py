"""NRRD files, with their data attached or beside them."""

import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.readers.images.stack import (
    COLOURED,
    Stack,
    as_slices,
    damaged,
    in_one_unit,
    require_right_angles,
    require_room,
)

_OF_SPACE = ("domain", "space", "???", "none")
# The many names of the types, by the bytes of a value.
_SIZES = {"64|double|long": 8, "16|short": 2, "8|char": 1, "": 4}


def is_nrrd(head: bytes) -> bool:
    return head.startswith(b"NRRD000")


def read_nrrd(path: Path) -> Stack:
    """The axes are those of the file, with x the fastest."""
    import nrrd

    with path.open("rb") as file:
        header = nrrd.read_header(file)
        for key in ("sizes", "type"):
            if key not in header:
                raise damaged(f"its header has no {key}")
        sizes = header["sizes"].tolist()
        size = next(n for names, n in _SIZES.items() if re.search(names, header["type"]))
        require_room(sizes[::-1], f"u{size}")
        values = nrrd.read_data(header, file, str(path), index_order="C")
    is_spatial = np.isin(header.get("kinds", ["space"] * len(sizes)), _OF_SPACE)
    if (np.array(sizes)[~is_spatial] > 1).any():
        raise InputError(COLOURED)
    values = values.reshape(np.array(sizes)[is_spatial][::-1])
    return Stack(as_slices(values), _spacing(header, is_spatial))


def _spacing(header: dict[str, Any], is_spatial: Any) -> tuple[float, ...] | None:
    if "space directions" in header:
        steps = np.array(header["space directions"], float)[is_spatial]
        if len(set(units := header.get("space units", []))) > 1:
            steps = np.array([in_one_unit(step, units) for step in steps])
        require_right_angles(steps)
        widths = np.linalg.norm(steps, axis=1)
    elif "spacings" in header:
        units = list(itertools.compress(header.get("units", []), is_spatial))
        widths = np.array(in_one_unit(np.abs(header["spacings"])[is_spatial], units))
    else:
        return None
    return None if np.isnan(widths).all() else tuple(widths[:3].tolist())
