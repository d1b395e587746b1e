"""A medium as a corner-point grid, for the GRID section of an Eclipse deck."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mh2m_dolfinx.media.medium import Medium

# Eclipse reads 132 characters of a line.
_VALUES_ON_A_LINE = 4


def write_grdecl(path: Path, medium: Medium, comment: str) -> None:
    """Write the box with its corner at the origin. Each number reads back to the last digit.

    Args:
        path: The file.
        medium: A cell is inactive if it has neither permeability nor pores.
        comment: The lines at the top of the file.
    """
    x, y, z = (np.append(0.0, np.cumsum(widths)) for widths in medium.spacing)
    nx, ny, nz = medium.shape
    pillars = [(a, b, z[0], a, b, z[-1]) for b in y for a in x]
    arrays = {"COORD": np.ravel(pillars), "ZCORN": np.repeat(z, 2)[1:-1].repeat(4 * nx * ny)}
    by_cell = dict(zip(("PERMX", "PERMY", "PERMZ"), medium.permeability, strict=True))
    is_active = medium.permeability.any(axis=0)
    if medium.porosity is not None:
        by_cell["PORO"] = medium.porosity
        is_active |= medium.porosity > 0
    by_cell = {"ACTNUM": is_active.astype(int)} | by_cell
    arrays |= {name: values.ravel(order="F") for name, values in by_cell.items()}
    with path.open("w") as file:
        file.writelines(f"-- {line}\n" for line in comment.splitlines())
        file.write(f"\nSPECGRID\n{nx} {ny} {nz} 1 F /\n")
        for name, values in arrays.items():
            lines = map(" ".join, itertools.batched(_with_repeats(values), _VALUES_ON_A_LINE))
            file.writelines(f"{line}\n" for line in ("", name, *lines, "/"))


def _with_repeats(values: Any) -> Iterator[str]:
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    for value, count in zip(
        values[starts].tolist(), np.diff(starts, append=len(values)), strict=True
    ):
        yield f"{count}*{value!r}" if count > 1 else repr(value)
