"""Numbers as text files spell them, and pieces of files as messages show them."""

import re

_FORTRAN_EXPONENT = str.maketrans("dD", "ee")

COMMA_BETWEEN_DIGITS = re.compile(r"\d,\d")
COMMA_ADVICE = (
    "Commas separate values: if these are decimal commas or thousands separators, "
    "write the numbers as 1234.5."
)


def to_number(word: str) -> float | None:
    """Return the value of a word, or ``None`` when it is not a number.

    NaN and infinity are numbers here, so that they can be reported later with their cell.
    """
    if "_" in word:  # Python would read 1_2 as 12.
        return None
    try:
        return float(word)
    except ValueError:
        try:
            return float(word.translate(_FORTRAN_EXPONENT))
        except ValueError:
            return None


def quote(text: str, longest: int = 40) -> str:
    """Return a piece of a file as it is shown in a message."""
    return repr(text if len(text) <= longest else text[: longest - 3] + "...")


def format_shape(shape: tuple[int, ...]) -> str:
    """Return a shape as it is shown in a message."""
    return " x ".join(map(str, shape))
