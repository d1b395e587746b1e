"""The cell of each line of a GSLIB file that has columns of coordinates or of cell numbers."""

import math
import warnings

import numpy as np
from numpy.typing import NDArray

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.medium import FloatArray, Shape
from mh2m_dolfinx.media.readers.gslib.columns import Columns
from mh2m_dolfinx.media.readers.gslib.header import Header

type Cells = NDArray[np.intp]  # Of shape (3, records), counted from 0.

# Rounded centres may be this fraction of a cell away from even spacing.
_TOLERANCE = 0.01
# Points that fill less than this fraction of their grid are samples, not cells.
_LEAST_FILL = 0.1


def find_cells(
    records: FloatArray, columns: Columns, header: Header, stated: Shape | None
) -> tuple[Cells, Shape]:
    """Return the cell of each record, and the shape, which is ``stated`` if that is known."""
    positions = np.zeros((3, len(records)))
    for axis, column in (columns.coordinates | columns.indices).items():
        positions[axis] = records[:, column]
        if not np.isfinite(positions[axis]).all():
            raise InputError(f"A coordinate along {'xyz'[axis]} is not finite. Correct it.")
    first_number = 0 if any(positions[axis].min() == 0 for axis in columns.indices) else 1

    counts = []
    for axis, name in enumerate("xyz"):
        levels, ranks = np.unique(positions[axis], return_inverse=True)
        count = stated[axis] if stated else None
        if axis in columns.indices:
            numbers = _from_indices(levels, first_number, count, name)
        elif axis not in columns.coordinates or len(levels) == count:
            numbers = np.arange(len(levels), dtype=float)
        elif header.origin and header.spacing:
            numbers = _on_lattice(levels, header.origin[axis], header.spacing[axis])
        else:
            numbers = _from_centres(levels)
        is_anchored = axis in columns.indices or (axis in columns.coordinates and header.origin)
        if count and not (
            0 <= numbers[0] <= numbers[-1] < count if is_anchored else numbers[-1] == count - 1
        ):
            raise InputError(
                f"The shape gives {count} cells along {name}, but the lines have {len(levels)} "
                f"positions, from {levels[0]:g} to {levels[-1]:g}, that do not match them. Correct "
                "the shape or the count line, or list the missing cells with -999 as their value."
            )
        positions[axis] = numbers[ranks]
        counts.append(count or numbers[-1] + 1)
    if not len(records) >= _LEAST_FILL * math.prod(counts):
        raise InputError(
            f"The {len(records):,} points are scattered, or their grid is rotated. "
            "Export every cell of a grid along x, y and z, or leave out the coordinates."
        )
    nx, ny, nz = map(int, counts)
    return positions.astype(np.intp), (nx, ny, nz)


def spacing_of_centres(
    records: FloatArray, columns: Columns, cells: Cells, given: int
) -> tuple[float, ...]:
    """Return the distances between centres, which must be even past the axes ``given``."""
    centres = np.zeros((len(records), 3))
    for axis, column in columns.coordinates.items():
        centres[:, axis] = records[:, column] - records[0, column]
    if not np.isfinite(centres).all():
        raise InputError("A coordinate is not finite. Correct it.")
    offsets = (cells - cells[:, :1]).T
    steps = np.zeros((3, 3))  # From a cell to the next along each axis.
    for axis in range(3):
        if span := np.ptp(offsets[:, axis]):
            steps[axis, axis] = np.ptp(centres[:, axis]) / span
    if columns.indices:  # The grid may be turned or mirrored on the map.
        fitted = np.linalg.lstsq(offsets, centres, rcond=None)[0]
        is_aligned = np.allclose(np.abs(fitted), steps, rtol=_TOLERANCE, atol=1e-9 * steps.max())
        steps = np.copysign(steps, fitted) if is_aligned else fitted

    is_measured = [a in columns.coordinates and bool(offsets[:, a].any()) for a in range(3)]
    widths = np.where(is_measured, np.linalg.norm(steps, axis=1), 1.0)
    misfits = np.ptp(centres - offsets @ steps, axis=0)
    products = np.abs(steps @ steps.T) * ~np.eye(3, dtype=bool)
    for axis in np.flatnonzero(is_measured).tolist():
        is_even = misfits[axis] <= 2 * _TOLERANCE * widths[axis]
        is_square = (products[axis] <= _TOLERANCE * widths[axis] * widths).all()
        if is_even and is_square and widths[axis] > 0:
            continue
        fault = f"The coordinates along {'xyz'[axis]} are not evenly spaced"
        if axis >= given:
            raise InputError(
                f"{fault}, so they do not tell the cell widths. Export a regular grid, or give "
                "the widths with --spacing, or spacing= in Python."
            )
        warnings.warn(f"{fault}. The cells are put side by side, with no gaps.", stacklevel=2)
    return tuple(map(float, widths))


def _from_indices(levels: FloatArray, first: int, count: int | None, name: str) -> FloatArray:
    numbers = levels - levels[0]
    if (numbers != np.round(numbers)).any():
        raise InputError(f"The cell numbers along {name} are not whole. Correct them.")
    if count and numbers[-1] + 1 != count:
        return np.floor(levels) - first
    if not count and levels[0] > first and len(levels) > 1:
        warnings.warn(
            f"The cell numbers along {name} start at {levels[0]:g}, and so does the grid. Give "
            "the shape if the missing cells before them are holes.",
            stacklevel=2,
        )
    return numbers


def _from_centres(levels: FloatArray) -> FloatArray:
    """Number centres, with gaps where they leave out whole cells of an even grid."""
    ranks = np.arange(len(levels), dtype=float)
    if len(levels) < 3:
        return ranks
    gaps = np.diff(levels)
    cells = np.round(gaps / gaps.min()).sum()
    numbers = _on_lattice(levels, levels[0], gaps.sum() / cells)
    return ranks if np.isnan(numbers).any() else numbers


def _on_lattice(levels: FloatArray, origin: float, width: float) -> FloatArray:
    """Number the centres of even cells. All are NaN if one of them is not such a centre."""
    numbers = (levels - origin) / width
    fits = np.abs(numbers - np.round(numbers)).max() <= _TOLERANCE
    return np.round(numbers) if fits else np.full(len(levels), np.nan)
