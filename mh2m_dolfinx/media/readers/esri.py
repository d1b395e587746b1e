"""ESRI ASCII grids.

The header has a name and a value on each line, in any case and order. The ``nrows`` rows of
``ncols`` values follow, the northern row first, and line breaks may fall anywhere among them.
Cells that hold ``NODATA_value``, by default -9999, are holes.
"""

import math
import re
import warnings

import numpy as np
from numpy.typing import NDArray

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.medium import FloatArray, Medium, Shape
from mh2m_dolfinx.media.readers.headers import (
    merged_spacing,
    require_same_shape,
    warn_of_skipped_numbers,
)
from mh2m_dolfinx.media.readers.rows import COMMENT, first_data_line, read_rows, split_words
from mh2m_dolfinx.media.readers.words import COMMA_BETWEEN_DIGITS, quote, to_number

_ENTRY = re.compile(
    r"""[\s"']*(ncols|nrows|[xy]ll(?:corner|center|centre)|cell_?size|d[xy]|[xy]dim
    |no_?data(?:[_ ]?value)?)(?:["'\s,;:=]+(.*))?""",
    re.IGNORECASE | re.VERBOSE,
)
_ALIASES = {"xdim": "dx", "ydim": "dy", "nodatavalue": "nodata"}
_DEFAULT_NO_DATA = -9999.0
# A comma that cannot separate thousands, since it is not followed by exactly three digits.
_DECIMAL_COMMA = re.compile(r"\d,(?:\d{1,2}|\d{4,})(?!\d)|(?<!\d)0,\d")

type _Header = dict[str, str]


def is_esri(lines: list[str]) -> bool:
    """Tell whether the header has ``ncols`` or ``nrows``, and entries that no table has."""
    names = {entry[0] for line in lines[: _header_length(lines)] if (entry := _entry(line))}
    if names >= {"ncols", "nrows", "dx", "dy"}:
        return True
    return bool(names & {"ncols", "nrows"} and names - {"ncols", "nrows", "dx", "dy"})


def read_esri(lines: list[str], shape: Shape | None, spacing: tuple[float, ...] | None) -> Medium:
    """Read one layer, with x to the east and y to the north."""
    start = _header_length(lines)
    header = _read_header(lines[:start])
    nx = _count(header, "ncols")
    ny = _count(header, "nrows")
    require_same_shape((nx, ny, 1), shape)

    rows = read_rows(_without_decimal_commas(lines, start, nx * ny), start)
    if rows.values.size != nx * ny:
        raise InputError(
            f"The grid has {rows.values.size:,} values, but ncols {nx} and nrows {ny} call for "
            f"{nx * ny:,}. Check the header and the values. {rows.hint}".strip()
        )
    if rows.columns == ny != nx and min(nx, ny) > 1:
        warnings.warn(
            f"The grid has {nx} lines of {ny} values, but is read as {ny} rows of {nx}, as its "
            "header says. If each line is a row, swap ncols and nrows.",
            stacklevel=2,
        )
    values = rows.values.reshape(ny, nx)
    values = np.where(_holes(values, header), 0.0, values)
    _require_valid(values)

    widths = _cell_size(header)
    if not (widths or spacing):
        warnings.warn("The header has no cellsize, so the cells are unit squares.", stacklevel=2)
    medium = Medium(values[::-1].T, merged_spacing(widths, spacing))
    titles = [(n, line) for n, line in enumerate(lines[:start], 1) if not _entry(line)]
    warn_of_skipped_numbers(titles)
    return medium


def _entry(line: str) -> tuple[str, str] | None:
    """Return the name and the value on a line of the header."""
    match = _ENTRY.fullmatch(COMMENT.sub("", line))
    if not match:
        return None
    name = re.sub("[_ ]", "", match[1].lower())
    return _ALIASES.get(name, name), (match[2] or "").strip("\"',; \t")


def _header_length(lines: list[str]) -> int:
    # An entry such as "cellsize 0,5" has enough numbers in it to pass for data.
    start = first_data_line(lines)
    while start < len(lines) and _entry(lines[start]):
        start += 1 + first_data_line(lines[start + 1 :])
    return start


def _read_header(lines: list[str]) -> _Header:
    header: _Header = {}
    for name, value in filter(None, map(_entry, lines)):
        if header.setdefault(name, value) != value:
            raise InputError(f"The header gives {name} twice. Remove one of the two.")
    return header


def _numbers(header: _Header, name: str, most: int = 1) -> list[float]:
    """Return the numbers of an entry, which a unit may follow."""
    text = header[name]
    if "." not in text and _DECIMAL_COMMA.search(text):
        text = text.replace(",", ".")
    words = [to_number(word) for word in split_words(text)]
    numbers = [number for number in words if number is not None]
    if not 1 <= len(numbers) <= most or words[0] is None:
        raise InputError(
            f"The header gives {name} as {quote(header[name])}. Write one number, such as 1234.5."
        )
    return numbers


def _count(header: _Header, name: str) -> int:
    if name not in header:
        raise InputError(f"The header has no {name}. Add it.")
    [count] = _numbers(header, name)
    if not (count.is_integer() and count > 0):
        raise InputError(
            f"The header gives {name} as {quote(header[name])}. Use a positive whole number."
        )
    return int(count)


def _cell_size(header: _Header) -> tuple[float, float] | None:
    if "dx" in header and "dy" in header:
        widths = _numbers(header, "dx") + _numbers(header, "dy")
    elif "dx" in header or "dy" in header:
        raise InputError("The header has only one of dx and dy. Give both, or cellsize alone.")
    elif "cellsize" in header:
        # Some programs write two widths here, but "1,250" is never meant as two.
        widths = _numbers(header, "cellsize", 1 if "," in header["cellsize"] else 2)
    else:
        return None
    if not all(0 < width < math.inf for width in widths):
        raise InputError("The cell size in the header must be positive and finite. Correct it.")
    return widths[0], widths[-1]


def _without_decimal_commas(lines: list[str], start: int, cells: int) -> list[str]:
    """Undo the decimal commas that GIS programs write, between spaces, in some locales."""
    body = "\n".join(lines[start:])
    if "." in body or not _DECIMAL_COMMA.search(body):
        return lines
    words = body.split()
    if len(words) != cells or any(word.count(",") > 1 for word in words):
        return lines
    body = COMMA_BETWEEN_DIGITS.sub(lambda match: match[0].replace(",", "."), body)
    return lines[:start] + body.split("\n")


def _holes(values: FloatArray, header: _Header) -> NDArray[np.bool_]:
    [code] = _numbers(header, "nodata") if "nodata" in header else [_DEFAULT_NO_DATA]
    # The header and the cells may round a single-precision code differently, above all the
    # largest such number, which the cells often give to six digits.
    tolerance = 1e-5 if abs(code) > 1e20 else 0.0 if code.is_integer() else 1e-7
    return np.isclose(values, code, rtol=tolerance, atol=0.0, equal_nan=True)


def _require_valid(values: FloatArray) -> None:
    """Name a bad value by its place in the file, where rows count from the north."""
    bad = np.argwhere(~np.isfinite(values) | (values < 0))
    if len(bad):
        row, column = bad[0]
        raise InputError(
            f"Row {row + 1}, column {column + 1} holds {values[row, column]:g}, which is not a "
            "permeability. Correct it, or give it as NODATA_value if it marks a hole."
        )
