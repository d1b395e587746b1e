"""The blocks of a MODFLOW 6 file, from ``BEGIN name`` to ``END name``."""

from dataclasses import dataclass, field
from pathlib import Path

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.readers.files import decode, read_bytes
from mh2m_dolfinx.media.readers.modflow.values import Lines
from mh2m_dolfinx.media.readers.rows import split_words

# Those that are read, and one whose arrays must not pass for the conductivity.
_NAMES = ("OPTIONS", "DIMENSIONS", "GRIDDATA", "PACKAGES", "MODELS", "PERIOD")


@dataclass
class Blocks:
    """The lines of a file that are neither blank nor comments.

    Attributes:
        inside: Those of each block, by its name and in the order of the file.
        outside: The others, which MODFLOW 6 skips.
        unclosed: The names of the blocks that have no ``END``.
    """

    path: Path
    inside: dict[str, Lines] = field(default_factory=dict)
    outside: Lines = field(default_factory=dict)
    unclosed: list[str] = field(default_factory=list)


def block_begun(line: str) -> str | None:
    """Return the name of the block that a line begins, if it does."""
    first, second, *_ = [*split_words(line.upper()), "", ""]
    return second if first == "BEGIN" and second in _NAMES else None


def read_blocks(path: Path) -> Blocks:
    """Read a file and sort its lines."""
    return split_blocks(path, decode(read_bytes(path)).split("\n"))


def split_blocks(path: Path, lines: list[str]) -> Blocks:
    """Sort the lines of the file at ``path``."""
    blocks = Blocks(path)
    current = blocks.outside
    for number, line in enumerate(lines, 1):
        words = split_words(line.upper())
        if not words:
            continue
        if words[0] == "BEGIN" and (name := block_begun(line)):
            if name in blocks.inside and name != "PERIOD":
                raise InputError(f"Line {number} begins a second {name} block. Join the two.")
            current = blocks.inside[name] = {}
            blocks.unclosed.append(name)
        elif words[0] == "END" and current is not blocks.outside:
            current = blocks.outside
            blocks.unclosed.pop()
        elif words[0] == "OPEN/CLOSE" and current is blocks.inside.get("OPTIONS"):
            raise InputError(f"Line {number}: OPEN/CLOSE of OPTIONS is not supported. Paste them.")
        else:
            current[number] = line
    return blocks
