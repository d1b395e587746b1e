"""Plain tables of numbers, among them the SPE10 layout."""

import math
import re
import warnings

import numpy as np

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.medium import FloatArray, Medium, Shape
from mh2m_dolfinx.media.readers.headers import (
    SHAPE_ADVICE,
    warn_if_transposed,
    warn_of_skipped_numbers,
)
from mh2m_dolfinx.media.readers.rows import Rows, first_data_line, read_rows, split_words
from mh2m_dolfinx.media.readers.words import format_shape, quote

_SPE10_SHAPE = (60, 220, 85)
_SPE10_SPACING = (20.0, 10.0, 2.0)

_UNIT = re.compile(r"\(.*?\)|\[.*?\]|[_ ]md\b")
_COMPONENT = re.compile(r"(?:k|perm|permeability)_?([xyz])\1?")
_QUANTITY = re.compile(r"(?:k|perm|permeability)_?(xx?|yy?|zz?|[ijkhv]|11|22|33)?")
_POSITION = re.compile(r"[xyzij]")
_PROPERTY = re.compile(r"poro(?:sity)?|phi|ntg|facies")


def read_table(lines: list[str], shape: Shape | None, spacing: tuple[float, ...] | None) -> Medium:
    """Read one or three values for each cell, with x running fastest."""
    start = first_data_line(lines)
    heading = [line for line in lines[:start] if line.strip()]
    if start == len(lines):
        found = "has no line of numbers" if heading else "is empty"
        raise InputError(f"The file {found}. Give a table of permeabilities or an Eclipse deck.")
    table = read_rows(lines, start)
    count = table.values.size
    if shape is None:
        if count != 3 * math.prod(_SPE10_SHAPE):
            raise InputError(
                f"The table has {count:,} values and does not say how they form a grid "
                f"(SPE10 has {3 * math.prod(_SPE10_SHAPE):,}). {SHAPE_ADVICE}"
            )
        shape = _SPE10_SHAPE
        spacing = spacing or ()
        spacing += _SPE10_SPACING[len(spacing) :]

    _refuse_other_columns(table, heading)
    cells = math.prod(shape)
    if table.columns == 3 and any(map(_column_names, heading)) and count != 3 * cells:
        raise InputError(
            f"The table has Kx, Ky and Kz for {count // 3:,} cells, but a grid of "
            f"{format_shape(shape)} has {cells:,}. Check the shape and the file."
        )
    if count == cells:
        warn_if_transposed(table.columns, shape)
        permeability = table.values.reshape(shape, order="F")
    elif count == 3 * cells:
        components = _components(table, heading, shape)
        permeability = np.stack([k.reshape(shape, order="F") for k in components])
    else:
        raise InputError(_wrong_count(table, heading, shape))
    medium = Medium(permeability, spacing or 1.0)
    warn_of_skipped_numbers(enumerate(lines[:start], 1))
    return medium


def _components(table: Rows, heading: list[str], shape: Shape) -> FloatArray:
    """Return Kx, Ky and Kz as rows. Only a table of three columns has two readings."""
    blocks = table.values.reshape(3, -1)
    if table.columns != 3 or _says_blocks(heading):
        return blocks
    columns = table.values.reshape(-1, 3).T
    if names := next(filter(None, map(_column_names, heading)), None):
        return columns[[names.index(name) for name in "xyz"]]
    if np.array_equal(blocks, columns, equal_nan=True):
        return blocks
    advice = (
        "Start the file with the line 'kx ky kz' if each line is one cell, or with the line "
        "'blocks' if it lists all of Kx, then Ky, then Kz."
    )
    if shape[0] != 3:
        raise InputError(f"The table has three columns, which can be read in two ways. {advice}")
    warnings.warn(f"The three columns are read as the three cells along x. {advice}", stacklevel=2)
    return blocks


def _says_blocks(heading: list[str]) -> bool:
    return any(line.strip('#,;" \t').lower() == "blocks" for line in heading)


def _refuse_other_columns(table: Rows, heading: list[str]) -> None:
    """Named columns are no list of cells, even if the count of their values happens to fit."""
    if _says_blocks(heading):
        return
    for line in heading:
        words = _heading_words(line)
        if len(words) != table.columns or _column_names(line) or set(words) == set("ijk"):
            continue
        quantities = [match for word in words if (match := _QUANTITY.fullmatch(word))]
        positions = sum(bool(_POSITION.fullmatch(word)) for word in words)
        properties = sum(bool(_PROPERTY.fullmatch(word)) for word in words)
        # Titles such as "Perm X" or "kx ky kz stacked" may have a word for each column too.
        if not quantities or len(quantities) + positions + properties < len(words):
            continue
        if len({match[1] for match in quantities} - {None}) > 1 or positions > 1 or properties:
            raise InputError(
                f"The table has the columns {quote(line.strip())}. Give the permeability alone, "
                "or exactly the three columns 'kx ky kz'. In 2D, kz may repeat kx."
            )


def _heading_words(line: str) -> list[str]:
    return split_words(_UNIT.sub("", line.lower()).lstrip("#%!-/ "))


def _column_names(line: str) -> list[str]:
    """Return the axes of the columns, if a line has Kx, Ky, Kz and at most their units."""
    words = _heading_words(line)
    names = [match[1] if (match := _COMPONENT.fullmatch(word)) else "" for word in words]
    return names if sorted(names) == ["x", "y", "z"] else []


def _wrong_count(table: Rows, heading: list[str], shape: Shape) -> str:
    count = table.values.size
    cells = math.prod(shape)
    layout = f" ({count // table.columns:,} lines of {table.columns})" if table.columns else ""
    message = (
        f"The table has {count:,} values{layout}, but a grid of {format_shape(shape)} cells needs "
        f"{cells:,}, or {3 * cells:,} for Kx, Ky and Kz. Check the shape and the file."
    )
    if table.hint:
        message += f" {table.hint}"
    titles = [line for line in heading if split_words(line)]
    if titles and count < 3 * cells:
        message += f" The line {quote(titles[-1].strip())} was skipped as a title."
    return message
