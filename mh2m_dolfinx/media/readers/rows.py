"""Lines of numbers, with the separators and comments that people and spreadsheets write."""

import re
from array import array
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.medium import FloatArray
from mh2m_dolfinx.media.readers.words import COMMA_ADVICE, COMMA_BETWEEN_DIGITS, quote, to_number

# A "#" that starts a spreadsheet error such as #N/A stands for a value, not for a comment.
COMMENT = re.compile(r"(?:^|(?<=[\s,;]))(?:#(?!N/A|[A-Z/0]+[!?])|%|!|--|//|```).*")
_SEPARATORS = str.maketrans(",;\"'", "    ")
_EMPTY_FIELD = re.compile(r"[^\s,;]\s*[,;](?:\s*[,;])+\s*[^\s,;]")
_QUOTED = re.compile(r'"[^"]*"')
_UNQUOTED = re.compile(r"[^\s;]+")
_SPACE_BETWEEN_NUMBERS = re.compile(r"[\d.] +[-+.\d]")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_SPACE_IN_THOUSANDS = re.compile(r"\d[^\S\t]\d{3}\b")


@dataclass(frozen=True)
class Rows:
    """The numbers of some lines, in the order of the file."""

    values: FloatArray
    columns: int | None  # None when the rows differ in length.
    hint: str = ""  # A likely cause, should the count of values be wrong.


def read_rows(lines: list[str], start: int) -> Rows:
    """Read the lines from index ``start`` on. Any word that is not a number is refused."""
    if not any(map(split_words, lines[start:])):
        raise InputError("The file has no values below its header. Export it again.")
    # Most large tables are rectangular and clean, and NumPy reads those several times faster.
    with suppress(ValueError):
        rows = np.loadtxt(lines[start:], comments=None, ndmin=2)
        return Rows(rows.ravel(), rows.shape[1])

    body = {n: COMMENT.sub("", line) for n, line in enumerate(lines[start:], start + 1)}
    body = with_decimal_points(body)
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
    return Rows(np.array(values), columns, _likely_cause(body, lengths))


def split_words(line: str) -> list[str]:
    """Return the words of a line, without its comment, separators and quotes."""
    return COMMENT.sub("", line).translate(_SEPARATORS).split()


def first_data_line(lines: list[str]) -> int:
    """Return the index of the first line of numbers, or the number of lines if there is none."""
    return next((i for i, line in enumerate(lines) if starts_data(line)), len(lines))


def starts_data(line: str) -> bool:
    """Tell numbers from a title. A line of mostly numbers is data with a mistake in it."""
    words = split_words(line)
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


def with_decimal_points(body: dict[int, str]) -> dict[int, str]:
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
