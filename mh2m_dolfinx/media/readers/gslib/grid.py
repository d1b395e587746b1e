"""The cells of a GSLIB file: one record each, with x fastest unless coordinates place them."""

import math
import warnings

import numpy as np
from numpy.typing import NDArray

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.medium import FloatArray, Medium, Shape, first_cell
from mh2m_dolfinx.media.readers.gslib.cells import Cells, find_cells, spacing_of_centres
from mh2m_dolfinx.media.readers.gslib.columns import Columns, identify
from mh2m_dolfinx.media.readers.gslib.header import Header, read_header, split_title
from mh2m_dolfinx.media.readers.headers import (
    SHAPE_ADVICE,
    merged_spacing,
    require_same_shape,
    warn_of_skipped_numbers,
)
from mh2m_dolfinx.media.readers.rows import read_rows
from mh2m_dolfinx.media.readers.words import format_shape

# The format does not declare its no-data code. These are customary; the last is that of SGeMS.
_NO_DATA = (-99, -999, -999.25, -999.99, -9999, -99999, -999999, -9966699)
# GSLIB's programs trim values at 1e21.
_TRIMMED = 1e20


def read_gslib(lines: list[str], shape: Shape | None, spacing: tuple[float, ...] | None) -> Medium:
    """Read the permeability of the first realisation."""
    header = read_header(lines)
    records = _records(lines, header)
    columns = identify(header.names)
    values = records[:, columns.permeability].T
    stored = header.spacing
    if columns.coordinates or columns.indices:
        if header.shape:
            require_same_shape(header.shape, shape)
        with np.errstate(all="ignore"):  # Coordinates that overflow fit no grid.
            cells, shape = find_cells(records, columns, header, header.shape or shape)
            permeability = _place(values, cells, shape)
            if columns.coordinates:
                stored = _spacing(records, columns, cells, header, len(spacing or ()))
    else:
        shape = _shape(header, len(records), shape)
        first = values[:, : math.prod(shape)]
        permeability = np.stack([k.reshape(shape, order="F") for k in first])
    medium = Medium(_with_holes(permeability), merged_spacing(stored, spacing))
    unused = [(n, line) for n, line in header.unused if not _is_only_shape(line, medium.shape)]
    warn_of_skipped_numbers(unused)
    return medium


def _is_only_shape(title: str, shape: Shape) -> bool:
    found, rest = split_title(title)
    return found == shape and not any(map(str.isdigit, rest))


def _records(lines: list[str], header: Header) -> FloatArray:
    rows = read_rows(lines, header.start)
    count = len(header.names)
    # Any line breaks will do for one variable. With several, they reveal lost values.
    if count > 1 and rows.columns != count:
        found = rows.hint or f"Its lines have {rows.columns} values."
        raise InputError(
            f"The header names {count} columns. {found} Give each cell one line of {count} values."
        )
    return rows.values.reshape(-1, count)


def _shape(header: Header, records: int, given: Shape | None) -> Shape:
    """Return the shape of one realisation."""
    stored = header.shape
    # A title may give the size of a cell instead, so it yields to a shape that fits better.
    if title := header.title_shape:
        given_fits = given is not None and math.prod(given) == records
        if math.prod(title) == records or not given_fits:
            stored = stored or title
    shape = stored or given
    if shape is None:
        raise InputError(
            f"The GSLIB file has {records:,} cells and does not say how they form a grid. "
            f"{SHAPE_ADVICE}"
        )
    require_same_shape(shape, given)
    realisations, rest = divmod(records, math.prod(shape))
    if rest or (realisations > 1 and not (header.shape or stored == given)):
        raise InputError(
            f"The GSLIB file has values for {records:,} cells, but a grid of "
            f"{format_shape(shape)} has {math.prod(shape):,}. Check the shape and the file. If it "
            "holds several realisations, put nx, ny and nz after its number of columns."
        )
    if realisations > 1:
        warnings.warn(
            f"The file holds {realisations} realisations. The first is read.", stacklevel=2
        )
    return shape


def _place(values: FloatArray, cells: Cells, shape: Shape) -> FloatArray:
    """Put each record in its cell. Cells with no record are holes."""
    counts = np.zeros(shape, dtype=np.intp)
    np.add.at(counts, tuple(cells), 1)
    if (counts > 1).any():
        raise InputError(
            f"Several lines have the coordinates of {first_cell(counts > 1)[1]}. "
            "Keep one realisation, and give a coordinate for each axis."
        )
    if missing := np.count_nonzero(counts == 0):
        warnings.warn(
            f"{missing:,} of the {format_shape(shape)} cells have no line, and are holes.",
            stacklevel=2,
        )
    permeability = np.zeros((3, *shape))
    permeability[:, *cells] = values
    return permeability


def _spacing(
    records: FloatArray, columns: Columns, cells: Cells, header: Header, given: int
) -> tuple[float, ...]:
    """Return the widths on the count line, or failing that those of the coordinates."""
    if not header.spacing:
        return spacing_of_centres(records, columns, cells, given)
    for axis, column in columns.coordinates.items():
        centres, first = np.unique(records[:, column], return_index=True)
        expected = np.abs(np.diff(cells[axis, first])) * header.spacing[axis]
        if not np.allclose(np.diff(centres), expected, rtol=0.02, atol=0.0):
            warnings.warn(
                f"The coordinates along {'xyz'[axis]} are not {header.spacing[axis]:g} apart, as "
                "the count line says. The cells have the width on the count line.",
                stacklevel=2,
            )
    return header.spacing


def _with_holes(permeability: FloatArray) -> FloatArray:
    coded: NDArray[np.bool_] = np.isnan(permeability)
    coded |= np.isfinite(permeability) & (np.abs(permeability) >= _TRIMMED)
    for code in _NO_DATA:
        coded |= np.isclose(permeability, code, rtol=1e-5)  # Some programs write six digits.
    holes = coded.any(axis=0)
    if holes.any():
        codes = ", ".join(f"{code:.7g}" for code in np.unique(permeability[coded])[:4])
        warnings.warn(
            f"In {np.count_nonzero(holes):,} of the cells, the value ({codes}) is taken for a "
            "no-data code. They are holes.",
            stacklevel=2,
        )
    return np.where(holes, 0.0, permeability)
