"""The numbers below a control line, row by row.

With a Fortran format, each row starts on a new line and each value has its own columns, so
that values may touch. Without one, separators part the values, and ``3*0.5`` repeats one.
"""

import math
import re
import warnings
from array import array
from contextlib import suppress

import numpy as np

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.medium import FloatArray
from mh2m_dolfinx.media.readers.headers import warn_if_transposed, warn_of_skipped_numbers
from mh2m_dolfinx.media.readers.modflow.fortran import fortran_number, row_layout
from mh2m_dolfinx.media.readers.rows import COMMENT, split_words, with_decimal_points
from mh2m_dolfinx.media.readers.words import COMMA_ADVICE, COMMA_BETWEEN_DIGITS, quote

type Lines = dict[int, str]  # By their numbers in the file.

_REPEAT = re.compile(r"([1-9]\d{0,17})\*(.+)")


def read_values(lines: Lines, format: str | None, nx: int, ny: int, layers: int) -> FloatArray:
    """Return the values of an array, of shape ``(layers, ny, nx)`` and in the file's order."""
    shape = (layers, ny, nx)
    if format is None:
        return _read_free(lines, shape)
    try:
        return _read_fixed(lines, format, shape)
    except InputError:
        # Files that were edited by hand often keep a format that they no longer follow.
        with suppress(InputError):
            values = _read_free(lines, shape)
            warnings.warn(
                f"The values from line {min(lines)} on do not follow the format {format} for rows "
                f"of {nx}, and are read as (FREE). Check the format and the shape.",
                stacklevel=2,
            )
            return values
        raise


def _read_free(lines: Lines, shape: tuple[int, int, int]) -> FloatArray:
    layers, ny, nx = shape
    values = array("d")
    counts = array("q")
    total = 0
    lengths = set()
    remarks = []
    uncommented = {number: COMMENT.sub("", line) for number, line in lines.items()}
    for number, line in with_decimal_points(uncommented).items():
        before = total
        words = split_words(line)
        for position, word in enumerate(words):
            repeat = _REPEAT.fullmatch(word) if "*" in word else None
            value = fortran_number(repeat[2] if repeat else word)
            if value is None:
                # MODFLOW reads no further on the last line of a row.
                if position and total % nx == 0 and word[0].isalpha():
                    remarks.append((number, " ".join(words[position:])))
                    break
                raise InputError(
                    f"Line {number} has {quote(word)}, which is not a number. Correct it, or "
                    "give the Fortran format on the control line if values touch."
                )
            values.append(value)
            counts.append(int(repeat[1]) if repeat else 1)
            total += counts[-1]
        lengths.add(total - before)

    if total != layers * ny * nx:
        has_commas = any(map(COMMA_BETWEEN_DIGITS.search, uncommented.values()))
        raise InputError(
            f"The array has {total:,} values, but {_size(shape)} need {layers * ny * nx:,}. Check "
            f"the file, and the shape: columns, rows, layers. {COMMA_ADVICE * has_commas}".strip()
        )
    warn_if_transposed(lengths.pop() if len(lengths) == 1 else None, (nx, ny, 1))
    warn_of_skipped_numbers(remarks)
    return np.repeat(values, counts).reshape(shape)


def _read_fixed(lines: Lines, format: str, shape: tuple[int, int, int]) -> FloatArray:
    layers, ny, nx = shape
    layout = row_layout(format, nx)
    if layout is None:
        raise InputError(
            f"The format {format} is not supported. Use one such as (10E12.4), or (FREE)."
        )
    if len(lines) != layers * ny * len(layout):
        raise InputError(
            f"The array has {len(lines):,} lines, but {_size(shape)} in the format {format} need "
            f"{layers * ny * len(layout):,}. Check the file, and the shape: columns, rows, layers."
        )
    values = array("d")
    blank = []
    shifted = []
    remarks = []
    for index, (number, line) in enumerate(lines.items()):
        fields = layout[index % len(layout)]
        words = [line[field.start : field.stop].strip() for field in fields]
        if not _is_aligned(line, words, fields[-1].stop):
            raise InputError(
                f"Line {number} does not have {len(fields)} values in the columns of the format "
                f"{format}. Check the format and the shape."
            )
        for field, word in zip(fields, words, strict=True):
            value = field.value(word) if word else 0.0
            if value is None or not math.isfinite(value):
                raise InputError(
                    f"Line {number} has {quote(word)} in columns {field.start + 1} to "
                    f"{field.stop}, which is not a number. Correct it, or the format {format}."
                )
            if not word:
                blank.append(len(values))
            elif (field.scale or "." not in word) and value != fortran_number(word):
                shifted.append(f"Line {number}: the format {format} makes {word} mean {value:g}")
            values.append(value)
        if remark := line[fields[-1].stop :].strip():
            remarks.append((number, remark))

    if sum(position % nx == nx - 1 for position in blank) == layers * ny:
        raise InputError(
            f"No row has {nx} values in the format {format}. Check the format and the shape."
        )
    if blank:
        warnings.warn(
            f"{len(blank):,} fields from line {min(lines)} on are blank. They are read as 0, as "
            "in MODFLOW, and so are holes.",
            stacklevel=2,
        )
    if shifted:
        warnings.warn(f"{shifted[0]}, as in MODFLOW. Use (FREE) if it should not.", stacklevel=2)
    warn_of_skipped_numbers(remarks)
    return np.array(values).reshape(shape)


def _is_aligned(line: str, words: list[str], stop: int) -> bool:
    """Tell whether fields that end at ``stop`` cut a line into ``words`` in the right places."""
    rest = split_words(line[stop:])
    if rest and fortran_number(rest[0]) is not None:
        return False
    spaced = split_words(line)
    return spaced == words or len(spaced) != len(words) or None in map(fortran_number, spaced)


def _size(shape: tuple[int, int, int]) -> str:
    layers, ny, nx = shape
    return f"{layers} layers of " * (layers > 1) + f"{ny} rows of {nx}"
