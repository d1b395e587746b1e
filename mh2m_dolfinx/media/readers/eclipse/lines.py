"""One line of a deck: its words, and whether they are input or prose.

Simulators take the rest of a keyword's line as a comment. Files written by hand often have data
there, so it is read when it has the form of that keyword's data.
"""

import re

from mh2m_dolfinx.media.readers.eclipse import keywords
from mh2m_dolfinx.media.readers.words import to_number

KEYWORD = re.compile(r"[\s,;]*([A-Za-z][A-Za-z0-9_]*(?:-(?!-))?)(?=$|[\s,;:(\[/'\"#]|--)")
TERMINATOR = re.compile(r"/(?![^\s,;-])")

_TOKEN = re.compile(r"""'[^']*'|"[^"]*"|--.*|\#.*|/.*|(?:(?!--)[^\s,;/])+""")
_NOT_PLAIN = re.compile(r"""['"/#,;]|--""")
_REPEAT = re.compile(r"(0*[1-9][0-9]{0,300})\*(.*)")
_SETTING = re.compile(r"=\s*\d+")
_KNOWN = keywords.SIGNIFICANT | keywords.HARMLESS


def split(line: str) -> tuple[list[str], str | None]:
    """Return the words before any comment or slash, and the text after a slash if there is one."""
    if not _NOT_PLAIN.search(line):
        return line.split(), None
    words = _TOKEN.findall(line)
    if words and words[-1].startswith(("/", "--", "#")):
        last = words.pop()
        return words, last[1:] if last.startswith("/") else None
    return words, None


def repeat(word: str) -> tuple[int, str]:
    """Split ``3*0.5`` into its count and item. ``3*`` and ``*`` stand for defaults."""
    if word == "*":
        return 1, ""
    match = _REPEAT.fullmatch(word)
    return (int(match[1]), match[2]) if match else (1, word)


def name_of(word: str) -> str:
    """Return a word as the name of a keyword or array."""
    return word.strip("'\" ").upper()


def is_title(line: str, below: str) -> bool:
    """Tell prose above the first keyword, even "Grid of 20 cells", from a keyword or data."""
    words, closing = split(line)
    if closing is not None and not closing.strip():
        return False
    if len(words) == 1 and KEYWORD.fullmatch(words[0]):
        return False
    if words[0].upper() in ("RUNSPEC", "ENDBOX", "INCLUDE", "TITLE") or words[0] == "SKIP":
        return False
    return not (all(map(_is_value, words)) or starts_input(line, below))


def starts_input(text: str, below: str) -> bool:
    """Tell whether a text starts with a keyword, whose data follows there or on the next line."""
    match = KEYWORD.match(text)
    if not match or (name := match[1].upper()) not in _KNOWN:
        return False
    rest = text[match.end() :]
    if name in keywords.SIGNIFICANT and split(rest)[0] and _is_data(name, rest, below):
        return True
    if name in keywords.WITHOUT_DATA:
        return False
    words, closing = split(below)
    if name in keywords.HARMLESS and closing is not None and not KEYWORD.fullmatch(below):
        return not words or name_of(words[0]) not in keywords.SIGNIFICANT
    return bool(words) and _is_data(name, below, "/")


def is_remark(keyword: str, rest: str, below: str) -> bool:
    """Tell whether the rest of a keyword's line is a comment."""
    if keyword in keywords.WITHOUT_DATA:
        return not starts_input(rest, below)
    is_read = keyword in keywords.SIGNIFICANT and keyword not in keywords.WITH_FREE_TEXT
    return is_read and not _is_data(keyword, rest, below)


def ends_skipping(name: str, line: str) -> bool:
    """Tell whether a line that starts with a name is a keyword, among data of unknown form."""
    words, closing = split(line)
    if name in keywords.SIGNIFICANT or (len(words) == 1 and closing is None):
        return True
    return closing is None and words[0].isupper() and not any(map(_is_value, words[1:2]))


def interrupts_report(line: str, below: str) -> bool:
    """Tell a keyword from the items of a report, which name arrays but give them no values."""
    if not (match := KEYWORD.match(line)):
        return False
    name = match[1].upper()
    words, closing = split(line)
    is_alone = len(words) == 1 and closing is None
    if name in keywords.COMMANDS or (is_alone and name in keywords.REFUSED):
        return True
    texts = [line, below] if closing is None else [line]
    has_values = any(_is_value(w) for text in texts for w in split(_SETTING.sub("", text))[0])
    return has_values and (is_alone or starts_input(line, below))


def replaces_title(line: str, below: str) -> bool:
    """Tell whether the line below TITLE is a keyword, since the title was left out."""
    words, closing = split(line)
    if len(words) == 1 and words[0] in keywords.SIGNIFICANT:
        return True
    return (len(words) == 1 or closing is not None) and starts_input(line, below)


def _is_value(word: str) -> bool:
    return to_number(repeat(word)[1].strip("'\"") or "0") is not None


def _is_data(keyword: str, text: str, below: str) -> bool:
    """Tell whether a text has the form of a keyword's data."""
    words, closing = split(text)
    if not words or keyword in keywords.WITHOUT_DATA:
        return not words
    if keyword in ("INCLUDE", "PATHS"):
        is_quoted = words[0][0] in "'\""
        is_closed = bool(TERMINATOR.search(text)) or below.lstrip().startswith("/")
        return is_quoted or (is_closed and below.lstrip()[:1] not in ("'", '"'))
    if keyword in keywords.OPERATIONS or keyword in keywords.OTHER_OPERATIONS:
        return _is_operation(keyword, words, closing, below)
    if keyword == "SPECGRID" and name_of(words[-1]) in ("F", "T"):
        words = words[:-1] or words
    # Values that are closed by a slash are data even with a mistake among them.
    return all(map(_is_value, words)) or (_is_value(words[0]) and closing is not None)


def _is_operation(keyword: str, words: list[str], closing: str | None, below: str) -> bool:
    names = 2 if keyword.startswith("COPY") else 1
    is_regular = keyword not in keywords.OPERATIONS or all(map(_is_value, words[names:]))
    is_known = name_of(words[0]) in _KNOWN
    if closing is not None:
        return len(words) > 1 and (is_known or (is_regular and not closing.strip()))
    # An open record goes on below, unless another one starts there.
    following = split(below)[0]
    is_cut_off = len(following) > 1 and name_of(following[0]) in _KNOWN
    if is_cut_off and len(words) < names:  # That may be the target of a copy, and its box.
        is_cut_off = not _is_value(following[1])
    return is_known and is_regular and not is_cut_off
