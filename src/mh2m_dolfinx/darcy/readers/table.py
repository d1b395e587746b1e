"""Plain tables of numbers, among them the SPE10 layout."""

import math
import re
import warnings
from array import array
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mh2m_dolfinx.darcy.medium import FloatArray, Medium, Shape
from mh2m_dolfinx.darcy.readers.words import (
    COMMA_ADVICE,
    COMMA_BETWEEN_DIGITS,
    format_shape,
    quote,
    to_number,
)
from mh2m_dolfinx.errors import InputError

_SPE10_SHAPE = (60, 220, 85)
_SPE10_SPACING = (20.0, 10.0, 2.0)

# A "#" that starts a spreadsheet error such as #N/A stands for a value, not for a comment.
_COMMENT = re.compile(r"(?:^|(?<=[\s,;]))(?:#(?!N/A|[A-Z/0]+[!?])|%|!|--|//|```).*")
_SEPARATORS = str.maketrans(",;\"'", "    ")
_EMPTY_FIELD = re.compile(r"[^\s,;]\s*[,;](?:\s*[,;])+\s*[^\s,;]")
_QUOTED = re.compile(r'"[^"]*"')
_UNQUOTED = re.compile(r"[^\s;]+")
_SPACE_BETWEEN_NUMBERS = re.compile(r"[\d.] +[-+.\d]")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_SPACE_IN_THOUSANDS = re.compile(r"\d[^\S\t]\d{3}\b")
_UNIT = re.compile(r"\(.*?\)|\[.*?\]|[_ ]md\b")
_COMPONENT = re.compile(r"(?:k|perm|permeability)_?([xyz])\1?")


@dataclass(frozen=True)
class _Table:
    values: FloatArray
    columns: int | None  # None when the rows differ in length.
    heading: list[str]  # The lines above the numbers.
    hint: str = ""  # A likely cause, should the count of values be wrong.


def read_table(text: str, shape: Shape | None, spacing: tuple[float, ...] | None) -> Medium:
    """Read one or three values for each cell, with x running fastest."""
    table = _parse(text)
    count = table.values.size
    if shape is None:
        if count != 3 * math.prod(_SPE10_SHAPE):
            raise InputError(
                f"The table has {count:,} values and does not say how they form a grid "
                f"(SPE10 has {3 * math.prod(_SPE10_SHAPE):,}). "
                "Give the numbers of cells with --shape, or shape= in Python."
            )
        shape = _SPE10_SHAPE
        spacing = spacing or ()
        spacing += _SPE10_SPACING[len(spacing) :]

    cells = math.prod(shape)
    if table.columns == 3 and _column_names(table) and count != 3 * cells:
        raise InputError(
            f"The table has Kx, Ky and Kz for {count // 3:,} cells, but a grid of "
            f"{format_shape(shape)} has {cells:,}. Check the shape and the file."
        )
    if count == cells:
        _warn_if_transposed(table, shape)
        permeability = table.values.reshape(shape, order="F")
    elif count == 3 * cells:
        permeability = np.stack([k.reshape(shape, order="F") for k in _components(table, shape)])
    else:
        raise InputError(_wrong_count(table, shape))
    return Medium(permeability, spacing or 1.0)


def _parse(text: str) -> _Table:
    lines = text.split("\n")
    start = next((i for i, line in enumerate(lines) if _starts_data(line)), None)
    if start is None:
        found = "has no line of numbers" if text.strip() else "is empty"
        raise InputError(f"The file {found}. Give a table of permeabilities or an Eclipse deck.")
    heading = [line for line in lines[:start] if line.strip()]
    # Most large tables are rectangular and clean, and NumPy reads those several times faster.
    with suppress(ValueError):
        rows = np.loadtxt(lines[start:], comments=None, ndmin=2)
        return _Table(rows.ravel(), rows.shape[1], heading)

    body = {n: _COMMENT.sub("", line) for n, line in enumerate(lines[start:], start + 1)}
    body = _resolve_commas(body)
    values = array("d")
    lengths: dict[int, int] = {}
    for number, line in body.items():
        if _EMPTY_FIELD.search(line.replace('""', "")):
            raise InputError(
                f"Line {number} has an empty field. Fill it in, with 0 for an inactive cell."
            )
        words = line.translate(_SEPARATORS).split()
        for word in words:
            if (value := to_number(word)) is None:
                raise InputError(
                    f"Line {number} has {quote(word)}, which is not a number. "
                    "Correct it, or start the line with # if it is a comment."
                )
            values.append(value)
        if words:
            lengths[number] = len(words)
    distinct = set(lengths.values())
    columns = distinct.pop() if len(distinct) == 1 else None
    return _Table(np.array(values), columns, heading, _likely_cause(body, lengths))


def _starts_data(line: str) -> bool:
    """Tell numbers from a title. A line of mostly numbers is data with a mistake in it."""
    words = _COMMENT.sub("", line).translate(_SEPARATORS).split()
    numbers = [word for word in words if to_number(word) is not None]
    # Titles such as "60 x 220" have whole numbers in them.
    share = 2 / 3 if all(map(str.isdigit, numbers)) else 1 / 2
    return len(numbers) > share * len(words)


def _likely_cause(body: dict[int, str], lengths: dict[int, int]) -> str:
    for number, line in body.items():
        if (";" in line or "," in line) and _SPACE_IN_THOUSANDS.search(line):
            return f"Line {number} seems to have spaces as thousands separators. Remove them."
    [(usual, _)] = Counter(lengths.values()).most_common(1)
    odd = [number for number, length in lengths.items() if length != usual]
    causes = [f"Line {n} has {lengths[n]} values, where others have {usual}." for n in odd[:1]]
    if any(map(COMMA_BETWEEN_DIGITS.search, body.values())) and (
        max(lengths.values()) == 2 or not any("." in line for line in body.values())
    ):
        causes.append(COMMA_ADVICE)
    return " ".join(causes)


def _resolve_commas(body: dict[int, str]) -> dict[int, str]:
    """Turn decimal commas into points, where the table leaves no doubt that they are such."""
    suspects = {n: line for n, line in body.items() if COMMA_BETWEEN_DIGITS.search(line)}
    lines = suspects.values()
    quoted = any("," in field for line in lines for field in _QUOTED.findall(line))
    delimited = quoted or any(";" in line.strip("; ") or "\t" in line.strip() for line in lines)
    if not delimited and not any(map(_SPACE_BETWEEN_NUMBERS.search, lines)):
        return body

    field = _QUOTED if quoted else _UNQUOTED
    words = [
        (number, word.strip('"'))
        for number, line in suspects.items()
        for word in field.findall(line)
        if COMMA_BETWEEN_DIGITS.search(word)
    ]
    if words and (
        not delimited
        or any("." in line for line in body.values())
        or any(word.count(",") > 1 for _, word in words)
        or all(_THOUSANDS.fullmatch(word) for _, word in words)
    ):
        number, word = words[0]
        raise InputError(
            f"Line {number} has {quote(word)}, where a comma could be a decimal comma, a "
            "thousands separator or the end of a value. Write the numbers as 1234.5, "
            "with one kind of separator between them."
        )
    return {n: field.sub(lambda m: m[0].replace(",", "."), line) for n, line in body.items()}


def _components(table: _Table, shape: Shape) -> FloatArray:
    """Return Kx, Ky and Kz as rows. Only a table of three columns has two readings."""
    blocks = table.values.reshape(3, -1)
    if table.columns != 3 or any(h.strip('#,;" \t').lower() == "blocks" for h in table.heading):
        return blocks
    columns = table.values.reshape(-1, 3).T
    if names := _column_names(table):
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


def _column_names(table: _Table) -> list[str]:
    """Return the axes of the columns, if a heading line has Kx, Ky, Kz and at most their units."""
    for line in table.heading:
        words = _UNIT.sub("", line.lower()).lstrip("#%!-/ ").translate(_SEPARATORS).split()
        names = [match[1] if (match := _COMPONENT.fullmatch(word)) else "" for word in words]
        if sorted(names) == ["x", "y", "z"]:
            return names
    return []


def _warn_if_transposed(table: _Table, shape: Shape) -> None:
    nx, ny, nz = shape
    if nz == 1 and table.columns == ny and nx != ny and min(nx, ny) > 1:
        warnings.warn(
            f"The table has {nx} lines of {ny} values, but is read with x running fastest, as "
            f"{ny} rows of {nx} cells. If each line is a row of the grid, "
            f"use the shape {ny} x {nx}.",
            stacklevel=2,
        )


def _wrong_count(table: _Table, shape: Shape) -> str:
    count, cells = table.values.size, math.prod(shape)
    layout = f" ({count // table.columns:,} lines of {table.columns})" if table.columns else ""
    message = (
        f"The table has {count:,} values{layout}, but a grid of {format_shape(shape)} cells needs "
        f"{cells:,}, or {3 * cells:,} for Kx, Ky and Kz. Check the shape and the file."
    )
    if table.hint:
        message += f" {table.hint}"
    titles = [line for line in table.heading if _COMMENT.sub("", line).strip()]
    if titles and count < 3 * cells:
        message += f" The line {quote(titles[-1].strip())} was skipped as a title."
    return message
