"""What the lines above the numbers say, held against the shape and spacing that are given."""

import re
import warnings
from collections.abc import Iterable

import numpy as np

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.medium import FloatArray, Shape
from mh2m_dolfinx.media.readers.rows import COMMENT
from mh2m_dolfinx.media.readers.words import format_shape, quote

SHAPE_ADVICE = "Give the numbers of cells with --shape, or shape= in Python."

# The digits of names and units, as in SPE10 or m^2, are not numbers. Those of x1000 are.
_NUMBER = re.compile(r"(?<![A-Za-z\d^])\d|\b[xX]\d")
_MOST_QUOTED = 10
_LONGEST_QUOTE = 200


def warn_of_skipped_numbers(lines: Iterable[tuple[int | str, str]]) -> None:
    """Quote the skipped lines that have a number, which could be a factor or a no-data code.

    Args:
        lines: The number of each line, and its text. Comments in it do not count.
    """
    suspects = [(n, line) for n, line in lines if _NUMBER.search(COMMENT.sub("", line))]
    for number, line in suspects[:_MOST_QUOTED]:
        warnings.warn(
            f"Line {number}: {quote(line.strip(), _LONGEST_QUOTE)} is skipped, and its numbers "
            "are not used. Put -- before it if it is a comment.",
            stacklevel=2,
        )
    if others := suspects[_MOST_QUOTED:]:
        warnings.warn(
            f"{len(others)} more lines with numbers are skipped, up to line {others[-1][0]}.",
            stacklevel=2,
        )


def require_same_shape(stored: Shape, given: Shape | None) -> None:
    """Refuse a shape that contradicts that of the file."""
    if given not in (None, stored):
        raise InputError(
            f"The file gives {format_shape(stored)} cells along x, y and z, but the shape was "
            f"given as {format_shape(given or ())}. Leave out the shape, or correct it."
        )


def merged_spacing(
    stored: tuple[FloatArray | float, ...] | None, given: tuple[float, ...] | None
) -> tuple[FloatArray | float, ...] | float:
    """Return the cell widths: those given, then those of the file, and failing both 1.

    Args:
        stored: A width, or an array of widths, for each axis that the file describes.
        given: A width for each of the leading axes.
    """
    if not (stored and given):
        return stored or given or 1.0
    pairs = zip(given, stored, strict=False)
    if not all(np.allclose(ours, theirs, rtol=1e-9, atol=0.0) for ours, theirs in pairs):
        ranges = (dict.fromkeys([f"{np.min(h):g}", f"{np.max(h):g}"]) for h in stored)
        widths = " x ".join(" to ".join(ends) for ends in ranges)
        warnings.warn(f"The spacing given replaces that of the file, {widths}.", stacklevel=2)
    return given + stored[len(given) :]


def warn_if_transposed(columns: int | None, shape: Shape) -> None:
    """Warn when the lines of a layer are as long as its columns should be."""
    nx, ny, nz = shape
    if nz == 1 and columns == ny and nx != ny and min(nx, ny) > 1:
        warnings.warn(
            f"The table has {nx} lines of {ny} values, but is read with x running fastest, as "
            f"{ny} rows of {nx} cells. If each line is a row of the grid, "
            f"use the shape {ny} x {nx}.",
            stacklevel=2,
        )
