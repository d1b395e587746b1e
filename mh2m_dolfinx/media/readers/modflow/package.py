"""The named arrays of a MODFLOW file.

An array fills the grid, or one layer of it, from the top down. Its first row is the northern
one. The arrays are those of the conductivity, unless MODFLOW 6 names say otherwise.
"""

import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.medium import FloatArray, Shape
from mh2m_dolfinx.media.readers.files import decode, read_bytes
from mh2m_dolfinx.media.readers.headers import warn_of_skipped_numbers
from mh2m_dolfinx.media.readers.modflow.blocks import Blocks
from mh2m_dolfinx.media.readers.modflow.control import (
    Control,
    is_control,
    is_fixed_constant,
    parse_control,
)
from mh2m_dolfinx.media.readers.modflow.fortran import fortran_number
from mh2m_dolfinx.media.readers.modflow.model import locate
from mh2m_dolfinx.media.readers.modflow.values import Lines, read_values
from mh2m_dolfinx.media.readers.rows import split_words, starts_data
from mh2m_dolfinx.media.readers.words import format_shape, quote

RATIOS = ("K22OVERK", "K33OVERK")
_NAMES = (
    *("K", "K22", "K33", "ICELLTYPE", "WETDRY", "ANGLE1", "ANGLE2", "ANGLE3"),
    *("DELR", "DELC", "IDOMAIN"),
)
# Outside a block, "Top" is more likely the title of a layer.
_NAMES_IN_BLOCK = (*_NAMES, "TOP", "BOTM")
_MODIFIERS = ("LAYERED", "NETCDF")


@dataclass
class _Array:
    number: int  # That of its control line.
    control: Control
    lines: Lines = field(default_factory=dict)

    @property
    def is_inline(self) -> bool:
        return not (self.control.is_constant or self.control.file)


class Package:
    """The arrays in the GRIDDATA block of a file, or failing that outside its blocks.

    Args:
        blocks: The lines of the file.
        root: The folder from which the paths in the file start.
        shape: The numbers of columns, rows and layers.
    """

    def __init__(self, blocks: Blocks, root: Path, shape: Shape) -> None:
        self.arrays: dict[str, list[_Array]] = {}
        self._blocks = blocks
        self._folders = root, blocks.path.parent
        self._modifiers: dict[str, list[str]] = {}
        self._has_griddata = "GRIDDATA" in blocks.inside
        self._skipped = dict(blocks.outside) if self._has_griddata else {}
        self._split(blocks.inside.get("GRIDDATA", blocks.outside), shape)

    def read(self, name: str, shape: Shape) -> FloatArray:
        """Return the arrays of one name as values indexed ``[x, y, z]``, with y to the north."""
        nx, ny, nz = shape
        arrays = self.arrays.get(name)
        modifiers = self._modifiers.get(name, [])
        if "NETCDF" in modifiers:
            raise InputError(f"{name} is in a NetCDF file, which is not read. Write it as text.")
        if not arrays:
            raise InputError(
                f"The file has no values for {name}. Below its name, add a line such as "
                "CONSTANT 1.0, or INTERNAL and the values."
            )
        if len(arrays) != nz and (len(arrays) > 1 or "LAYERED" in modifiers):
            raise InputError(
                f"The file has {len(arrays)} arrays of {name}, but the grid has {nz} layers. Give "
                f"one array for each layer, or the shape {format_shape((nx, ny, len(arrays)))}."
            )
        layers = []
        for array in arrays:
            try:
                layers.append(self._read_array(array, (nx, ny, nz // len(arrays))))
            except InputError as error:
                raise InputError(f"Line {array.number}: {error}") from None
        return np.concatenate(layers)[:, ::-1].T

    def warn_of_unread(self, known: tuple[str, ...]) -> None:
        """Name the arrays that are not ``known``, and the other lines that could have mattered."""
        file = self._blocks.path.name
        if ignored := [name for name in self.arrays if name not in known]:
            warnings.warn(f"Not supported, and ignored: {', '.join(ignored)}.", stacklevel=2)
        for name, words in self._modifiers.items():
            if remark := " ".join(word for word in words if word not in _MODIFIERS):
                warnings.warn(f"{quote(remark)} after {name} is skipped in {file}.", stacklevel=2)
        for block in self._blocks.unclosed:
            warnings.warn(f"{block} has no END in {file}, which may be cut short.", stacklevel=2)
        titles = []
        for number, line in sorted(self._skipped.items()):
            place = f"{number} of {file}" if self._blocks.inside else number
            is_input = split_words(line.upper())[0] in (*_NAMES[1:], *RATIOS, "BEGIN")
            if is_input or number in self._blocks.inside.get("GRIDDATA", ()):
                warnings.warn(
                    f"Line {place}: {quote(line.strip())} is skipped, as MODFLOW has no such "
                    "input there. Correct it, or put # before it if it is a comment.",
                    stacklevel=2,
                )
            else:
                titles.append((place, line))
        warn_of_skipped_numbers(titles)

    def _split(self, lines: Lines, shape: Shape) -> None:
        name = "K"
        array: _Array | None = None
        for number, line in lines.items():
            words = split_words(line.upper())
            if is_control(line) or (is_fixed_constant(line) and _is_complete(array, shape)):
                try:
                    array = _Array(number, parse_control(line))
                except InputError as error:
                    raise InputError(f"Line {number}: {error}") from None
                self.arrays.setdefault(name, []).append(array)
            elif array and array.is_inline and _has_values(words):
                array.lines[number] = line
            elif self._is_name(words):
                name, *rest = words
                array = None
                if name in self.arrays:
                    raise InputError(f"Line {number} names {name} a second time. Keep one of them.")
                self.arrays[name] = []
                self._modifiers[name] = rest
            elif starts_data(line):
                raise InputError(
                    f"Line {number}, {quote(line.strip())}, belongs to no array. Give a file with "
                    "only the arrays of the conductivity, each below its control line."
                )
            else:
                self._skipped[number] = line

    def _is_name(self, words: list[str]) -> bool:
        """Tell the name of an array from a title, such as "K of layer 2"."""
        first, *rest = words
        if rest:
            is_new = self._has_griddata and first in _NAMES_IN_BLOCK and first not in self.arrays
            return is_new or rest[0] == "NETCDF" or set(rest) <= set(_MODIFIERS)
        return first[0].isalpha() if self._has_griddata else first in _NAMES

    def _read_array(self, array: _Array, shape: Shape) -> FloatArray:
        control = array.control
        if control.is_constant:
            return np.full(shape[::-1], control.number)
        if control.file:
            file = locate(control.file, *self._folders)
            try:
                lines = enumerate(decode(read_bytes(file)).split("\n"), 1)
                filled = {number: line for number, line in lines if split_words(line)}
                values = read_values(filled, control.format, *shape)
            except InputError as error:
                raise InputError(f"OPEN/CLOSE of {file} failed. {error}") from None
        elif control.unit is not None and not array.lines:
            raise InputError(
                f"The values are on unit {control.unit}, which only the model's name file knows. "
                "Write OPEN/CLOSE, the name of their file, the multiplier and the format instead."
            )
        else:
            values = read_values(array.lines, control.format, *shape)
        if control.number == 0:
            warnings.warn(
                f"Line {array.number}: the multiplier 0 counts as 1, as in MODFLOW.", stacklevel=2
            )
        with np.errstate(all="ignore"):  # An overflow is reported later, with its cell.
            return values * (control.number or 1.0)


def _has_values(words: list[str]) -> bool:
    return not words[0][0].isalpha() or fortran_number(words[0]) is not None


def _is_complete(array: _Array | None, shape: Shape) -> bool:
    """Tell whether the next line cannot be a row of the last array."""
    if array is None or not array.is_inline:
        return True
    nx, ny, _ = shape
    with warnings.catch_warnings(action="ignore"):
        try:
            read_values(array.lines, array.control.format, nx, ny, 1)
        except InputError:
            return False
    return True
