"""The syntax of a deck: keywords, records that end in a slash, comments and includes."""

import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from mh2m_dolfinx.darcy.medium import FloatArray
from mh2m_dolfinx.darcy.readers.eclipse import keywords
from mh2m_dolfinx.darcy.readers.files import decode, read_bytes
from mh2m_dolfinx.darcy.readers.words import COMMA_ADVICE, COMMA_BETWEEN_DIGITS, quote, to_number
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.memory import require_memory

_DECK_KEYWORD = re.compile(
    r"""^[ \t]*(?:RUNSPEC|DIMENS|SPECGRID|INCLUDE|EQUALS|PERM[XYZ]|D[XYZ]V?|ACTNUM|PORO|COORD|ZCORN)
    (?:[ \t,;]*(?:$|--|\#) | [ \t,;]+(?:[-+.\d'"] | .*/[ \t]*$))""",
    re.IGNORECASE | re.MULTILINE | re.VERBOSE,
)
_TERMINATOR = re.compile(r"/(?![^\s,;-])")
_KEYWORD = re.compile(r"[\s,;]*([A-Za-z][A-Za-z0-9_]*(?:-(?!-))?)(?=$|[\s,;/'\"#]|--)")
_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|--.*|\#.*|/.*|(?:(?!--)[^\s,;/])+""")
_NOT_PLAIN = re.compile(r"""['"/#,;]|--""")
_FILE_NAME = re.compile(r"""[\s,;]*(?:'([^']*)'|"([^"]*)"|([^\s,;]+?)(?=/?(?:[\s,;]|--|$)))""")
_REPEAT = re.compile(r"(0*[1-9][0-9]{0,300})\*(.*)")
# More than any record other than an array has.
_MAX_ITEMS = 1000


def is_deck(text: str) -> bool:
    """Tell a deck from a table, whose heading may also say PERMX but which has no slashes."""
    if "/" not in text:
        return False
    keyword = _DECK_KEYWORD.search(text)
    return keyword is not None and _TERMINATOR.search(text, keyword.start()) is not None


@dataclass
class _File:
    path: Path
    lines: Iterator[tuple[int, str]]
    number: int = 0
    started: bool = False  # Whether a keyword has been seen. Titles come before that.


class Scanner:
    """Reads a deck piece by piece, since only a keyword tells what kind of data follows it.

    Attributes:
        keyword: The keyword being read.
        has_commas: Whether the last record had a comma between digits.
    """

    def __init__(self, path: Path, text: str) -> None:
        self.keyword = ""
        self.has_commas = False
        self._files = [_File(path, enumerate(text.split("\n"), 1))]
        self._aliases: dict[str, str] = {}
        self._rest = ""  # The unread part of the current line.
        self._skipping = False

    @property
    def location(self) -> str:
        """The current line, with its file when that is an included one."""
        file = self._files[-1]
        return f"Line {file.number}" + (f" of {file.path}" if len(self._files) > 1 else "")

    def __iter__(self) -> Iterator[str]:
        """Yield the keywords in upper case. The caller reads or skips the data of each."""
        while True:
            line = self._line()
            name = "ENDINC" if line is None else self._keyword_in(line)
            if name == "ENDINC":
                if len(self._files) == 1:
                    return
                self._files.pop()
                self._rest, self._skipping = "", False
            elif name == "INCLUDE":
                self._include()
            elif name == "PATHS":
                self._aliases |= {r[0] or "": r[-1] or "" for r in self.records()}
            elif name in ("SKIP", "SKIP100"):
                if "ENDSKIP" not in self.lone_words():
                    raise InputError(f"{name} is never closed. Add ENDSKIP.")
            elif name == "TITLE":
                self._skip_title()
            elif name:
                yield name

    def skip(self) -> None:
        """Pass over the data of the current keyword, whatever its structure."""
        self._rest, self._skipping = "", True

    def lone_words(self) -> Iterator[str]:
        """Go through the rest of the current file, yielding the words alone on their lines."""
        while (line := self._line()) is not None:
            words, closing = _split(line)
            if len(words) == 1 and closing is None:
                yield words[0].upper()

    def record(self) -> list[str | None]:
        """Read the items up to a slash. An item left to its default is ``None``."""
        items: list[str | None] = []
        for word in self._words():
            count, item = _repeat(word)
            if len(items) + count > _MAX_ITEMS:
                raise InputError(
                    f"{self.keyword} has too many items. Check its repeat counts and its /."
                )
            items += [item.strip("'\"").strip() or None] * count
        return items

    def records(self) -> Iterator[list[str | None]]:
        """Read records up to an empty one."""
        while record := self.record():
            yield record

    def values(self, sizes: tuple[int, ...], target: str) -> tuple[FloatArray, NDArray[np.bool_]]:
        """Read an array with one of the lengths ``sizes``, which ``target`` calls for.

        Returns:
            The values, and whether each was given rather than left to its default.
        """
        values = array("d")
        repeats: dict[int, int] = {}
        defaults = []
        for word in self._words():
            item = word
            if "*" in word:
                repeats[len(values)], item = _repeat(word)
                if not item:
                    defaults.append(len(values))
                    item = "0"
            if (value := to_number(item)) is None:
                raise InputError(
                    f"{self.keyword} has {quote(word)}, which is not a number. "
                    "Correct it, or add the missing / before it."
                )
            values.append(value)

        # Repeats are counted before they are expanded, so that a wild one costs nothing.
        total = len(values) + sum(repeats.values()) - len(repeats)
        if total not in sizes:
            found = f"{self.keyword} has {total:,} values, but {target} needs {sizes[0]:,}."
            require_memory(8 * total, f"{found} Expanding them", "Correct the repeat count.")
            advice = COMMA_ADVICE if self.has_commas and total > sizes[0] else ""
            raise InputError(f"{found} Check the values and their repeat counts. {advice}".strip())
        counts = np.ones(len(values), dtype=np.intp)
        counts[list(repeats)] = list(repeats.values())
        given = np.ones(len(values), dtype=bool)
        given[defaults] = False
        return np.repeat(values, counts), np.repeat(given, counts)

    def _line(self) -> str | None:
        """Return the next line, or ``None`` at the end of the current file."""
        if self._rest:
            line, self._rest = self._rest, ""
            return line
        file = self._files[-1]
        file.number, text = next(file.lines, (file.number, None))
        return text

    def _words(self) -> Iterator[str]:
        self.has_commas = False
        while (line := self._line()) is not None:
            words, closing = _split(line)
            if "," in line and COMMA_BETWEEN_DIGITS.search(line.partition("--")[0]):
                self.has_commas = True
            yield from words
            if closing is not None:
                self._after_slash(closing)
                return
        raise InputError(f"The file ends inside {self.keyword}. Add the missing /.")

    def _after_slash(self, text: str) -> None:
        """Eclipse takes the rest of the line as a comment. Refuse one that looks like input."""
        words, closing = _split(text)
        if not words and closing is not None and not _split(closing)[0]:
            self._rest = "/"
        elif words and closing is not None and _name(words[0]) in keywords.SIGNIFICANT:
            raise InputError(
                f"{quote(text.strip())} follows a /, where it counts as a comment. "
                "Move it to a new line, or put -- before it."
            )

    def _keyword_in(self, line: str) -> str | None:
        """Return the keyword that a line starts with, or ``None`` for a line to pass over."""
        words, closing = _split(line)
        if not any(map(str.isalnum, "".join(words))):  # Blank, a spare slash or a ruler.
            return None
        file = self._files[-1]
        if not file.started and _is_title(words, closing):
            return None
        match = _KEYWORD.match(line)
        name = match[1].upper() if match else ""
        alone = len(words) == 1 and closing is None
        if self._skipping and not (match and (alone or name in keywords.SIGNIFICANT)):
            return None
        if not match:
            raise InputError(
                f"{quote(line.strip())} belongs to no keyword. Look for a misplaced / above it, "
                "or put -- before it if it is a comment."
            )
        file.started, self._skipping = True, False
        self.keyword, self._rest = name, line[match.end() :]
        return name

    def _skip_title(self) -> None:
        """The title is the next line, whatever words it starts with."""
        line: str | None = self._line() if self._rest.strip() else ""
        self._rest = ""
        while line is not None and not _split(line)[0]:
            line = self._line()
        # A title that was left out must not swallow the keyword after it.
        if line and line.strip() in keywords.SIGNIFICANT:
            self._rest = line

    def _include(self) -> None:
        name = self._file_name().replace("\\", "/")
        name = re.sub(r"\$(\w+)", lambda alias: self._aliases.get(alias[1], alias[0]), name)
        # Eclipse starts from the main deck. Files written by hand often start from their own.
        candidates = [file.path.parent / name for file in (self._files[0], self._files[-1])]
        try:
            path = next(filter(Path.exists, candidates), candidates[0])
            text = decode(read_bytes(path))
        except (InputError, OSError) as error:
            raise InputError(f"INCLUDE of {candidates[0]} failed. {error}") from None
        if any(path.samefile(file.path) for file in self._files):
            chain = " -> ".join(p.name for p in [*(file.path for file in self._files), path])
            raise InputError(f"The includes form a cycle: {chain}. Remove one INCLUDE.")
        self._files.append(_File(path, enumerate(text.split("\n"), 1)))

    def _file_name(self) -> str:
        # Not an ordinary record, since a name without quotes can have slashes in it.
        line = self._line()
        while line is not None and not line.lstrip().startswith("/") and not _split(line)[0]:
            line = self._line()
        match = _FILE_NAME.match(line or "")
        name = (match[1] or match[2] or match[3] or "").strip() if match else ""
        if match and name.strip("/"):
            self._rest = match.string[match.end() :]
            if not self.record():
                self._rest = ""
                return name
        raise InputError("INCLUDE takes one file name in quotes, and then a /.")


def _split(line: str) -> tuple[list[str], str | None]:
    """Return the words before any comment or slash, and the text after a slash if there is one."""
    if not _NOT_PLAIN.search(line):
        return line.split(), None
    words = _TOKEN.findall(line)
    if words and words[-1].startswith(("/", "--", "#")):
        last = words.pop()
        return words, last[1:] if last.startswith("/") else None
    return words, None


def _repeat(word: str) -> tuple[int, str]:
    """Split ``3*0.5`` into its count and item. ``3*`` and ``*`` stand for defaults."""
    if word == "*":
        return 1, ""
    match = _REPEAT.fullmatch(word)
    return (int(match[1]), match[2]) if match else (1, word)


def _name(word: str) -> str:
    return word.strip("'\" ").upper()


def _is_title(words: list[str], closing: str | None) -> bool:
    """Tell prose above the first keyword, even "Grid of 20 cells", from a keyword or data."""
    if closing is not None and not closing.strip():
        return False
    first = words[0].upper()
    if len(words) == 1:
        return not _KEYWORD.fullmatch(first) and to_number(_repeat(first)[1]) is None
    if first in keywords.SIGNIFICANT:
        data = to_number(_repeat(words[1])[1] or "0") is not None
        named = _name(words[1]) in keywords.ARRAYS
        return not (data or named or first in ("INCLUDE", "TITLE"))
    return any(to_number(_repeat(word)[1]) is None for word in words)
