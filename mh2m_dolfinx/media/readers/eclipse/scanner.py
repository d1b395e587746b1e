"""The syntax of a deck: keywords, records that end in a slash, comments and includes."""

import re
import warnings
from array import array
from collections.abc import Container, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.medium import FloatArray
from mh2m_dolfinx.media.readers.eclipse import keywords
from mh2m_dolfinx.media.readers.eclipse.lines import (
    KEYWORD,
    TERMINATOR,
    ends_skipping,
    interrupts_report,
    is_remark,
    is_title,
    name_of,
    repeat,
    replaces_title,
    split,
)
from mh2m_dolfinx.media.readers.files import decode, read_bytes
from mh2m_dolfinx.media.readers.words import COMMA_ADVICE, COMMA_BETWEEN_DIGITS, quote, to_number
from mh2m_dolfinx.support.system.memory import require_memory

_NAMES = "RUNSPEC|DIMENS|SPECGRID|INCLUDE|EQUALS|PERM[XYZ]|D[XYZ]V?|ACTNUM|PORO|COORD|ZCORN"
_DECK_KEYWORD = re.compile(
    rf"""^[ \t]*(?:{_NAMES})
    (?:[ \t,;]*(?:$|--|\#) | [ \t,;]+(?:[-+.\d'"] | .*/[ \t]*$))""",
    re.IGNORECASE | re.MULTILINE | re.VERBOSE,
)
# With text after it, a keyword looks like a title, unless a slash closes the numbers below.
_KEYWORD_WITH_TEXT = re.compile(rf"^[ \t]*(?:{_NAMES})\b.*", re.IGNORECASE | re.MULTILINE)
_CLOSED_NUMBERS = re.compile(r"^[-+.*\d \t,;eEdD]*/[ \t]*(?:$|--)", re.MULTILINE)
_FILE_NAME = re.compile(r"""[\s,;]*(?:'([^']*)'|"([^"]*)"|([^\s,;]+?)(?=/?(?:[\s,;]|--|$)))""")
# More than any record other than an array has.
_MAX_ITEMS = 1000


def is_deck(text: str) -> bool:
    """Tell a deck from a table, whose heading may also say PERMX but which has no slashes."""
    if "/" not in text:
        return False
    keyword = _DECK_KEYWORD.search(text)
    if keyword and TERMINATOR.search(text, keyword.start()):
        return True
    keyword = _KEYWORD_WITH_TEXT.search(text)
    return keyword is not None and _CLOSED_NUMBERS.search(text, keyword.end()) is not None


@dataclass
class _File:
    path: Path
    lines: list[str]
    number: int = 0  # That of the last line read.
    started: bool = False  # Whether a keyword has been seen. Titles come before that.


class Scanner:
    """Reads a deck piece by piece, since only a keyword tells what kind of data follows it.

    Attributes:
        keyword: The keyword being read.
        has_commas: Whether the last record had a comma between digits.
        prose: The titles, and the remarks after keywords, each with its place.
    """

    def __init__(self, path: Path, lines: list[str]) -> None:
        self.keyword = ""
        self.has_commas = False
        self.prose: list[tuple[str, str]] = []
        self._files = [_File(path, lines)]
        self._aliases: dict[str, str] = {}
        self._rest = ""  # The unread part of the current line.
        self._skipping = False

    @property
    def location(self) -> str:
        """The current line, with its file when that is an included one."""
        return f"Line {self._place}"

    @property
    def _place(self) -> str:
        file = self._files[-1]
        return str(file.number) + (f" of {file.path}" if len(self._files) > 1 else "")

    def __iter__(self) -> Iterator[str]:
        """Yield the keywords in upper case. The caller reads or skips the data of each."""
        while True:
            line = self._line()
            name = "ENDINC" if line is None else self._keyword_in(line)
            if name == "ENDINC":
                if len(self._files) == 1:
                    return
                self._files.pop()
                self._rest = ""
                self._skipping = False
            elif name == "INCLUDE":
                self._include()
            elif name == "PATHS":
                self._aliases |= {r[0] or "": r[-1] or "" for r in self.records(2)}
            elif name in ("SKIP", "SKIP100"):
                if "ENDSKIP" not in self.leading_words():
                    raise InputError(f"{name} is never closed. Add ENDSKIP.")
            elif name == "TITLE":
                self._skip_title()
            elif name:
                yield name

    def skip(self) -> None:
        """Pass over the data of the current keyword, whatever its structure."""
        self._rest = ""
        self._skipping = True

    def skip_report(self) -> None:
        """Pass over the items of a report, up to their slash or to a keyword that comes first."""
        closing = split(self._rest)[1]
        self._rest = ""
        while closing is None:
            line = self._line()
            if line is None or interrupts_report(line, self._below()):
                warnings.warn(
                    f"{self.location}: {self.keyword} has no closing /, and is taken to end "
                    "here. A simulator would read on to the next /, so add one.",
                    stacklevel=2,
                )
                self._rest = line or ""
                return
            closing = split(line)[1]
        self._after_slash(closing)

    def leading_words(self) -> Iterator[str]:
        """Go through the rest of the current file, yielding the first word of each line."""
        while (line := self._line()) is not None:
            if words := split(line)[0]:
                yield name_of(words[0])

    def find_word(self, choices: Container[str]) -> str | None:
        """Return the first item of a keyword's data if it is among ``choices``. Skip the rest."""
        words = split(self._rest)[0]
        if not (words and name_of(words[0]) in choices):
            words = split(self._below())[0]
            if not (words and name_of(words[0]) in choices):
                self.skip()
                return None
            self._rest = ""
            while not split(self._line() or "")[0]:
                pass
        self.skip()
        return name_of(words[0])

    def skip_ones(self) -> bool:
        """Pass over an array, and tell whether each of its values is 1 or left to its default."""
        while (line := self._line()) is not None:
            words, closing = split(line)
            if any(to_number(repeat(word)[1] or "1") != 1 for word in words):
                self.skip()
                self._rest = line  # It has the next keyword if the slash is missing.
                return False
            if closing is not None:
                break
        self.skip()
        return True

    def record(self) -> list[str | None]:
        """Read the items up to a slash. An item left to its default is ``None``."""
        items: list[str | None] = []
        for word in self._words():
            count, item = repeat(word)
            if len(items) + count > _MAX_ITEMS:
                raise InputError(
                    f"{self.keyword} has too many items. Check its repeat counts and its /."
                )
            items += [item.strip("'\"").strip() or None] * count
        return items

    def records(self, most: int = _MAX_ITEMS) -> Iterator[list[str | None]]:
        """Read records, of up to ``most`` items, until an empty one."""
        while record := self.record():
            if any(record[most:]):
                raise InputError(
                    f"{self.keyword} has too many items in the record of {quote(record[0] or '')}. "
                    "Check for a missing /. A / on its own line ends the list."
                )
            yield record

    def values(
        self, most: int, target: str, least: int | None = None
    ) -> tuple[FloatArray, NDArray[np.bool_]]:
        """Read an array of the length ``most`` that ``target`` calls for, or down to ``least``.

        Returns:
            The values, and whether each was given rather than left to its default.
        """
        inline, closing = split(self._rest)
        place = self._place
        values = array("d")
        repeats: dict[int, int] = {}
        defaults = []
        for word in self._words():
            item = word
            if "*" in word:
                repeats[len(values)], item = repeat(word)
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
        surplus = total - most
        if closing is None and 0 < surplus == sum(repeat(word)[0] for word in inline) < most:
            warnings.warn(
                f"Line {place}: {quote(' '.join(inline))} after {self.keyword} is taken for a "
                "comment, since the lines below have all its values.",
                stacklevel=2,
            )
        elif not (least or most) <= total <= most:
            found = f"{self.keyword} has {total:,} values, but {target} needs {most:,}."
            require_memory(8 * total, f"{found} Expanding them", "Correct the repeat count.")
            advice = COMMA_ADVICE if self.has_commas and surplus > 0 else ""
            raise InputError(f"{found} Check the values and their repeat counts. {advice}".strip())
        counts = np.ones(len(values), dtype=np.intp)
        counts[list(repeats)] = list(repeats.values())
        given = np.ones(len(values), dtype=bool)
        given[defaults] = False
        return np.repeat(values, counts)[-most:], np.repeat(given, counts)[-most:]

    def _line(self) -> str | None:
        """Return the next line, or ``None`` at the end of the current file."""
        if self._rest:
            line = self._rest
            self._rest = ""
            return line
        file = self._files[-1]
        if file.number == len(file.lines):
            return None
        file.number += 1
        return file.lines[file.number - 1]

    def _below(self) -> str:
        """Return the next line with more than a comment on it, without moving on."""
        file = self._files[-1]
        lines = (file.lines[i] for i in range(file.number, len(file.lines)))
        return next((line for line in lines if split(line) != ([], None)), "")

    def _words(self) -> Iterator[str]:
        self.has_commas = False
        while (line := self._line()) is not None:
            words, closing = split(line)
            if "," in line and COMMA_BETWEEN_DIGITS.search(line.partition("--")[0]):
                self.has_commas = True
            if len(words) == 1 and closing is None and words[0].upper() in keywords.COMMANDS:
                raise InputError(
                    f"{self.keyword} runs into {quote(words[0])}. Add the missing / before it. "
                    "After several records, a / on its own line ends the list."
                )
            yield from words
            if closing is not None:
                self._after_slash(closing)
                return
        raise InputError(f"The file ends inside {self.keyword}. Add the missing /.")

    def _after_slash(self, text: str) -> None:
        """Eclipse takes the rest of the line as a comment. Refuse one that looks like input."""
        words, closing = split(text)
        if not words and closing is not None and not split(closing)[0]:
            self._rest = "/"
        elif words and closing is not None and name_of(words[0]) in keywords.SIGNIFICANT:
            raise InputError(
                f"{quote(text.strip())} follows a /, where it counts as a comment. "
                "Move it to a new line, or put -- before it."
            )

    def _keyword_in(self, line: str) -> str | None:
        """Return the keyword that a line starts with, or ``None`` for a line to pass over."""
        words, _ = split(line)
        if not any(map(str.isalnum, "".join(words))):  # Blank, a spare slash or a ruler.
            return None
        file = self._files[-1]
        if not file.started and is_title(line, self._below()):
            self.prose.append((self._place, line))
            return None
        match = KEYWORD.match(line)
        name = match[1].upper() if match else ""
        if self._skipping and not (match and ends_skipping(name, line)):
            return None
        if not match:
            raise InputError(
                f"{quote(line.strip())} belongs to no keyword. Look for a misplaced / above it, "
                "or put -- before it if it is a comment."
            )
        file.started = True
        self._skipping = False
        self.keyword = name
        self._rest = line[match.end() :]
        if is_remark(name, self._rest, self._below()):
            if split(self._rest)[0]:
                self.prose.append((self._place, self._rest))
            self._rest = ""
        return name

    def _skip_title(self) -> None:
        """The title is the next line, whatever words it starts with."""
        line: str | None = self._line() if self._rest.strip() else ""
        self._rest = ""
        while line is not None and not split(line)[0]:
            line = self._line()
        if line and replaces_title(line, self._below()):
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
        self._files.append(_File(path, text.split("\n")))

    def _file_name(self) -> str:
        # Not an ordinary record, since a name without quotes can have slashes in it.
        line = self._line()
        while line is not None and not line.lstrip().startswith("/") and not split(line)[0]:
            line = self._line()
        match = _FILE_NAME.match(line or "")
        name = (match[1] or match[2] or match[3] or "").strip() if match else ""
        if match and name.strip("/"):
            self._rest = match.string[match.end() :]
            if not self.record():
                self._rest = ""
                return name
        raise InputError("INCLUDE takes one file name in quotes, and then a /.")
