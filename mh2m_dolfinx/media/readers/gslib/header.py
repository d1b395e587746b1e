"""The header of a GSLIB file: a title, the number of columns, and a line to name each.

The count may be followed by ``nx ny nz``, then by the first centre and the cell widths, and
last by the number of realisations. SGeMS puts the shape in the title, as ``(nx x ny x nz)``.
"""

import re
from dataclasses import dataclass

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.medium import Shape
from mh2m_dolfinx.media.readers.rows import first_data_line, split_words, starts_data
from mh2m_dolfinx.media.readers.words import quote, to_number

_COUNT = r"([1-9]\d{0,8})"
_TITLE_SHAPES = [
    re.compile(pattern.replace("#", _COUNT), re.IGNORECASE)
    for pattern in (
        r"\(\s*#\s*[x×]\s*#\s*[x×]\s*#\s*\)",
        r"\bnx[\s=:]*#[\s,;]+ny[\s=:]*#(?:[\s,;]+nz[\s=:]*#)?",
        r"(?<![\d.])#\s*(?:[x×*]|by)\s*#(?:\s*(?:[x×*]|by)\s*#)?(?![\d.]*\d)",
        r"^\D*(?<![\w.])#[\s,;]+#[\s,;]+#(?![\d.])",
    )
]
# How many numbers may follow the count.
_LENGTHS_WITH_SHAPE = (2, 3, 4, 9, 10)
_LENGTHS_WITH_SPACING = (9, 10)


@dataclass(frozen=True)
class Header:
    """What a file says above its values.

    Attributes:
        start: The index of the first line below the header.
        shape: The shape on the count line.
        origin: The centre of the first cell, on the count line.
        title_shape: What looks like a shape in the title, and could be something else.
        unused: The lines, with their numbers, that may have meaning but are not read.
    """

    names: list[str]
    start: int
    shape: Shape | None
    origin: tuple[float, ...] | None
    spacing: tuple[float, ...] | None
    title_shape: Shape | None
    unused: list[tuple[int, str]]


def is_gslib(lines: list[str]) -> bool:
    """Tell whether a count is followed by names, which no plain table has below a number."""
    return _count_line(lines) is not None


def read_header(lines: list[str]) -> Header:
    """Read the header of a file that ``is_gslib`` has accepted."""
    index = _count_line(lines)
    assert index is not None
    count, *numbers = (to_number(word) or 0.0 for word in split_words(lines[index]))
    start = index + 1 + first_data_line(lines[index + 1 :])
    names = [line.strip("\"',; \t") for line in lines[index + 1 : start] if split_words(line)]
    if len(names) != count:
        raise InputError(
            f"Line {index + 1} announces {count:g} columns of a GSLIB grid, but {len(names)} "
            f"names follow it, the last being {quote(names[-1])}. Correct the count or the names."
        )

    unused = list(enumerate(lines[:index], 1))
    shape = None
    if len(numbers) >= 2 and all(n.is_integer() and n > 0 for n in numbers[:3]):
        nx, ny, nz = map(int, [*numbers, 1][:3])
        shape = nx, ny, nz
    if numbers and not (shape and len(numbers) in _LENGTHS_WITH_SHAPE):
        unused.append((index + 1, lines[index]))
    spacing = tuple(numbers[6:9]) if shape and len(numbers) in _LENGTHS_WITH_SPACING else None
    origin = tuple(numbers[3:6]) if spacing else None
    title_shape, _ = split_title(" ".join(lines[:index]))
    return Header(names, start, shape, origin, spacing, title_shape, unused)


def split_title(title: str) -> tuple[Shape | None, str]:
    """Return the shape in a title, and the rest of the title."""
    for pattern in _TITLE_SHAPES:
        if match := pattern.search(title):
            nx, ny, nz = (int(count or 1) for count in match.groups())
            return (nx, ny, nz), title.replace(match[0], " ")
    return None, title


def _count_line(lines: list[str]) -> int | None:
    """Return the index of the first line of numbers, if names and more numbers follow it."""
    filled = (i for i in range(first_data_line(lines), len(lines)) if split_words(lines[i]))
    index = next(filled, None)
    below = next(filled, None)
    if index is None or below is None:
        return None
    # The title may be mostly numbers too.
    is_title = split_title(lines[index])[0] or len(split_words(lines[below])) == 1
    if is_title and starts_data(lines[below]):
        index = below
        below = next(filled, index)
    words = split_words(lines[index])
    if not words[0].isdecimal() or None in map(to_number, words):
        return None
    # With no title above them, several numbers are more likely the first row of a table.
    if index == 0 and len(words) > 1:
        return None
    name = lines[below].lstrip("\"'_([ \t")
    if not name[:1].isalpha() or starts_data(name):
        return None
    return index if any(starts_data(lines[i]) for i in filled) else None
