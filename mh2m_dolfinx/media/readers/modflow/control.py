"""The control line of an array, which says where its values are and what multiplies them.

MODFLOW-2005, free:   CONSTANT value
                      INTERNAL multiplier (format) iprn
                      EXTERNAL unit multiplier (format) iprn
                      OPEN/CLOSE file multiplier (format) iprn
MODFLOW-2005, fixed:  unit, multiplier, (format) and iprn, in 10, 10, 20 and 10 columns.
                      Unit 0 makes the multiplier a constant, and a negative unit is binary.
MODFLOW 6:            CONSTANT value
                      INTERNAL [FACTOR multiplier] [IPRN iprn]
                      OPEN/CLOSE file [FACTOR multiplier] [(BINARY)] [IPRN iprn]
"""

import math
import re
from dataclasses import dataclass

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.readers.modflow.fortran import fortran_number
from mh2m_dolfinx.media.readers.words import COMMA_ADVICE, quote

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[ed]?[-+]\d+|[ed]\d+)?"
_GAP = r"[\s,;\"']"
_FORMAT = r"\(\s*(?:free|binary|\*|[^#!]*?[ifegd][sn]?\s*\d[^#!]*?)\s*\)"
_OPTIONS = rf"(?:$|[#!]|(?:factor|iprn)\b|(?:{_NUMBER}{_GAP}*)?{_FORMAT})"
# Titles start with these words too, so the rest of the line must fit, or they must be capitals.
_FREE = re.compile(
    rf"""{_GAP}*(?:
        constant{_GAP}+{_NUMBER}(?!\w)
      | internal\b{_GAP}*(?:{_OPTIONS}|{_NUMBER}(?:{_GAP}+(?:free|{_NUMBER}))*{_GAP}*(?:$|[#!]))
      | external{_GAP}+\d+{_GAP}+(?:{_OPTIONS}|{_NUMBER})
      | (?-i:INTERNAL|EXTERNAL){_GAP}+{_NUMBER}
      | open/close\b
    )""",
    re.IGNORECASE | re.VERBOSE,
)
_FIXED = re.compile(rf"{_GAP}*[-+]?\d[-+.\de]*(?:{_GAP}+{_NUMBER})?{_GAP}*{_FORMAT}", re.IGNORECASE)
_FIXED_CONSTANT = re.compile(
    rf" {{9}}0(?=.{{0,10}}(?:\s|$)) {{0,9}}({_NUMBER})(?:\s*$|\s+[a-z#!]|( {{20,}}-?\d+)(?:\s|$))",
    re.IGNORECASE,
)
_WORD = re.compile(r"""'[^']*'|"[^"]*"|\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)|[^\s,;(]+""")


@dataclass(frozen=True)
class Control:
    """A control line.

    Attributes:
        number: The constant, or the multiplier as it is written.
        file: The name of the file that has the values.
        unit: The Fortran unit that has the values, which may be this very file.
        format: A Fortran format, or ``None`` for values between separators.
    """

    number: float
    is_constant: bool = False
    file: str | None = None
    unit: int | None = None
    format: str | None = None


def is_control(line: str) -> bool:
    """Tell whether a line can only be a control line."""
    if _FREE.match(line) or ("(" in line and _FIXED.match(line)):
        return True
    constant = _FIXED_CONSTANT.match(line)
    return constant is not None and constant[2] is not None


def is_fixed_constant(line: str) -> bool:
    """Tell whether a line is unit 0 and a constant, unless it is a row of two values."""
    return _FIXED_CONSTANT.match(line) is not None


def parse_control(line: str) -> Control:
    """Parse a line that ``is_control`` or ``is_fixed_constant`` has accepted."""
    if constant := _FIXED_CONSTANT.match(line):
        return Control(_finite(constant[1]), is_constant=True)
    if not _FREE.match(line):
        return _parse_fixed(line)
    keyword, *words = quoted_words(line)
    keyword = keyword.upper()
    if keyword == "CONSTANT":
        _refuse_decimal_comma(line)
        return Control(_finite(words[0] if words else ""), is_constant=True)
    file = unit = None
    if keyword == "OPEN/CLOSE":
        if not words:
            raise InputError("OPEN/CLOSE needs the name of a file. Add it.")
        file = words.pop(0)
    elif keyword == "EXTERNAL":
        unit = int(_finite(words.pop(0)))
    _refuse_decimal_comma(line.replace(file, "", 1) if file else line)
    return Control(_multiplier(words), file=file, unit=unit, format=_format(words))


def quoted_words(line: str) -> list[str]:
    """Return the words before any comment. Quotes and brackets hold a word together."""
    words = []
    for word in _WORD.findall(line):
        if word.startswith(("#", "!", "//")):
            break
        words.append(word.strip("'\" "))
    return words


def _parse_fixed(line: str) -> Control:
    head, bracket, tail = line.partition("(")
    _refuse_decimal_comma(line)
    words = quoted_words(head.replace('"', " ").replace("'", " "))
    if len(words) == 1 and len(head) >= 20:  # The multiplier touches the unit, or is blank.
        words = [head[:10], head[10:].strip() or "1"]
    if len(words) != 2:
        raise InputError(
            f"{quote(line.strip())} needs a unit and a multiplier before its format. "
            "Write it as INTERNAL, the multiplier and the format."
        )
    unit = int(_finite(words[0]))
    number = _finite(words[1])
    if unit == 0:
        return Control(number, is_constant=True)
    return Control(
        number,
        unit=unit,
        format=_format(["(BINARY)"] if unit < 0 else quoted_words(bracket + tail)),
    )


def _multiplier(words: list[str]) -> float:
    if words and fortran_number(words[0]) is not None:
        return _finite(words[0])
    options = [word.upper() for word in words]
    if "FACTOR" in options:
        return _finite([*words, ""][options.index("FACTOR") + 1])
    if words and options[0] != "IPRN" and not options[0].startswith("("):
        raise InputError(f"{quote(words[0])} stands in place of the multiplier. Correct it.")
    return 1.0


def _format(words: list[str]) -> str | None:
    # The format is among the first items. Later brackets belong to a remark.
    last = len(words) if {"FACTOR", "IPRN"} & set(map(str.upper, words)) else 2
    for word in words[:last]:
        text = word.upper().replace(" ", "")
        if text == "(BINARY)":
            raise InputError("The array is binary, which is not supported. Write it as text.")
        if re.fullmatch(_FORMAT, text, re.IGNORECASE):
            return None if text in ("(FREE)", "(*)") else text
    return None


def _finite(word: str) -> float:
    number = fortran_number(word.strip())
    if number is None or not math.isfinite(number):
        raise InputError(f"The control line needs a finite number, not {quote(word)}. Correct it.")
    return number


def _refuse_decimal_comma(line: str) -> None:
    """MODFLOW would read "INTERNAL 0,5" as the multiplier 0."""
    items = re.split("[(#!]", line)[0]
    if re.search(r"[\w\"][\s;]+\"?[-+]?\d+,\d", items):
        raise InputError(f"{quote(line.strip())} is ambiguous. {COMMA_ADVICE}")
