"""Numbers as Fortran reads them, freely or by a format such as ``(10E12.4)``."""

import re
from dataclasses import dataclass

from mh2m_dolfinx.media.readers.words import to_number

_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[-+]\d+$)")
_GROUP = re.compile(r"(\d{0,6})\(([^()]*)\)")
_EDIT = re.compile(
    r"(?P<scale>[-+]?\d{1,2})P|(?P<skip>\d{0,4})X|BN|,"
    r"|(?P<repeat>\d{0,9})(?P<letter>E[SN]?|[IFGD])(?P<width>[1-9]\d{0,2})"
    r"(?:\.(?P<decimals>\d{1,2})(?:E\d)?)?"
)
_LONGEST_FORMAT = 10**6


@dataclass(frozen=True)
class Field:
    """The columns of one value.

    Attributes:
        decimals: How many digits are decimals when the value has no point.
        scale: The power of ten that divides a value with no exponent.
    """

    start: int
    stop: int
    decimals: int
    scale: int

    def value(self, word: str) -> float | None:
        """Return the value of the text in this field, or ``None`` when it is not a number."""
        number = fortran_number(word)
        if number is None:
            return None
        shift = 0 if "." in word else self.decimals
        if self.scale and word.lstrip("+-").replace(".", "").isdigit():
            shift += self.scale
        return number / 10.0**shift


def fortran_number(word: str) -> float | None:
    """Return the value of a word. Fortran may leave out the E of an exponent, as in 1.0-100."""
    number = to_number(word)
    return to_number(_BARE_EXPONENT.sub("e", word)) if number is None else number


def row_layout(format: str, count: int) -> list[list[Field]] | None:
    """Return the fields on each line of a row of ``count`` values.

    A format that runs out starts again on a new line, from its last group in brackets if it has
    one. The result is ``None`` for a format with other edits than I, F, E, G, D, X and P.
    """
    edits = format[1:-1]
    lines: list[list[Field]] = []
    scale = 0
    while count:
        line = _line_layout(_expanded(edits), count, scale)
        if not line:
            return None
        lines.append(line)
        count -= len(line)
        scale = line[-1].scale
        edits = _from_last_group(edits)
    return lines


def _from_last_group(edits: str) -> str:
    start = depth = 0
    for bracket in re.finditer(r"\d*\(|\)", edits):
        if depth == 0:
            start = bracket.start()
        depth += -1 if bracket[0] == ")" else 1
    return edits[start:]


def _expanded(edits: str) -> str:
    while group := _GROUP.search(edits):
        repeat = int(group[1] or 1)
        if len(edits) + repeat * len(group[2]) > _LONGEST_FORMAT:
            return ""
        edits = edits[: group.start()] + f",{group[2]}," * repeat + edits[group.end() :]
    return edits


def _line_layout(edits: str, most: int, scale: int) -> list[Field] | None:
    fields: list[Field] = []
    column = position = 0
    while position < len(edits) and len(fields) < most:
        edit = _EDIT.match(edits, position)
        if not edit:
            return None
        position = edit.end()
        if edit["scale"]:
            scale = int(edit["scale"])
        elif edit["skip"] is not None:
            column += int(edit["skip"] or 1)
        elif edit["letter"]:
            is_real = edit["letter"] != "I"
            decimals = int(edit["decimals"] or 0) * is_real
            for _ in range(min(int(edit["repeat"] or 1), most - len(fields))):
                stop = column + int(edit["width"])
                fields.append(Field(column, stop, decimals, scale * is_real))
                column = stop
    return fields
