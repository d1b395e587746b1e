"""The arrays of a MODFLOW file, and the medium that they describe.

An array fills the grid, or one layer of it, from the top down. Its first row is the northern
one. The arrays are those of the conductivity, unless MODFLOW 6 names say otherwise.
"""

import math
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mh2m_dolfinx.darcy.medium import FloatArray, Medium, Shape
from mh2m_dolfinx.darcy.readers.files import decode, read_bytes
from mh2m_dolfinx.darcy.readers.headers import SHAPE_ADVICE, warn_of_skipped_numbers
from mh2m_dolfinx.darcy.readers.modflow.control import (
    Control,
    is_control,
    is_fixed_constant,
    parse_control,
)
from mh2m_dolfinx.darcy.readers.modflow.fortran import fortran_number
from mh2m_dolfinx.darcy.readers.modflow.values import Lines, read_values
from mh2m_dolfinx.darcy.readers.rows import split_words, starts_data
from mh2m_dolfinx.darcy.readers.words import format_shape, quote
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.support.memory import require_memory

_COMPONENTS = ("K", "K22", "K33")
# These have no effect on confined flow.
_HARMLESS = ("ICELLTYPE", "WETDRY")
_NAMES = (*_COMPONENTS, *_HARMLESS, "ANGLE1", "ANGLE2", "ANGLE3", "IDOMAIN", "DELR", "DELC")
# The three components, and the medium's copy of them with its temporaries.
_BYTES_PER_CELL = 96
# The first control line is near the top, below any options or package header.
_LINES_SEARCHED = 1000


@dataclass
class _Array:
    number: int  # That of its control line.
    control: Control
    lines: Lines = field(default_factory=dict)

    @property
    def is_inline(self) -> bool:
        return not (self.control.is_constant or self.control.file)


@dataclass
class _Contents:
    arrays: dict[str, list[_Array]] = field(default_factory=dict)  # By name.
    layered: set[str] = field(default_factory=set)
    options: set[str] = field(default_factory=set)
    titles: list[tuple[int, str]] = field(default_factory=list)
    has_blocks: bool = False


def is_modflow(lines: list[str]) -> bool:
    """Tell whether a file has control lines, rather than a title such as "Constant 5 mD"."""
    head = [line for line in lines[:_LINES_SEARCHED] if split_words(line)]
    for line, below in zip(head, [*head[1:], ""], strict=False):
        is_title = split_words(line)[0].upper() == "CONSTANT" and starts_data(below)
        if is_control(line) and (is_control(below) or not is_title):
            return True
    return False


def read_modflow(
    path: Path, lines: list[str], shape: Shape | None, spacing: tuple[float, ...] | None
) -> Medium:
    """Read the arrays in ``lines``, whose other files are found relative to ``path``."""
    if shape is None:
        raise InputError(
            f"A MODFLOW array does not say how many columns, rows and layers it has. {SHAPE_ADVICE}"
        )
    require_memory(
        _BYTES_PER_CELL * math.prod(shape),
        f"A grid of {format_shape(shape)} cells",
        "Check the shape, or use a smaller grid.",
    )
    contents = _split(lines, shape)
    if "K" not in contents.arrays:
        raise InputError("The file has no array K. Give the NPF file, or the array alone.")
    components = {"K": _read_grid(path, contents, "K", shape)}
    for name in _COMPONENTS[1:]:
        components[name] = components["K"]
        if name in contents.arrays:
            is_ratio = f"{name}OVERK" in contents.options
            values = _read_grid(path, contents, name, shape)
            components[name] = _product(values, components["K"]) if is_ratio else values
    medium = Medium(np.stack(list(components.values())), spacing or 1.0)

    if ignored := [name for name in contents.arrays if name not in _COMPONENTS + _HARMLESS]:
        warnings.warn(f"Not supported, and ignored: {', '.join(ignored)}.", stacklevel=2)
    if contents.has_blocks and not spacing:
        warnings.warn(
            "The DIS file is not read, so the cells are unit cubes, all active. "
            "Give their widths with --spacing, or spacing= in Python.",
            stacklevel=2,
        )
    warn_of_skipped_numbers(contents.titles)
    return medium


def _split(lines: list[str], shape: Shape) -> _Contents:
    """Sort the lines into arrays, their names, options and titles."""
    contents = _Contents()
    name = "K"
    block = ""
    array: _Array | None = None
    for number, line in enumerate(lines, 1):
        words = split_words(line.upper())
        if not words:
            continue
        if is_control(line) or (is_fixed_constant(line) and _is_complete(array, shape)):
            try:
                array = _Array(number, parse_control(line))
            except InputError as error:
                raise InputError(f"Line {number}: {error}") from None
            contents.arrays.setdefault(name, []).append(array)
        elif array and array.is_inline and _has_values(words):
            array.lines[number] = line
        elif words[0] in ("BEGIN", "END") and len(words) == 2:
            block = words[1] if words[0] == "BEGIN" else ""
            contents.has_blocks = True
        elif block == "OPTIONS":
            contents.options.add(words[0])
        elif _is_name(words, block):
            name = words[0]
            array = None
            if name in contents.arrays:
                raise InputError(f"Line {number} names {name} a second time. Keep one of the two.")
            if "LAYERED" in words:
                contents.layered.add(name)
        elif starts_data(line):
            raise InputError(
                f"Line {number}, {quote(line.strip())}, belongs to no array. Give a file with "
                "only the arrays of the conductivity, each below its control line."
            )
        else:
            contents.titles.append((number, line))
    return contents


def _has_values(words: list[str]) -> bool:
    return not words[0][0].isalpha() or fortran_number(words[0]) is not None


def _is_name(words: list[str], block: str) -> bool:
    if words[1:] == ["LAYERED"]:
        return True
    return len(words) == 1 and words[0][0].isalpha() and (block == "GRIDDATA" or words[0] in _NAMES)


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


def _read_grid(path: Path, contents: _Contents, name: str, shape: Shape) -> FloatArray:
    """Return the arrays of one name as values indexed ``[x, y, z]``, with y to the north."""
    nx, ny, nz = shape
    arrays = contents.arrays[name]
    if len(arrays) != nz and (len(arrays) > 1 or name in contents.layered):
        raise InputError(
            f"The file has {len(arrays)} arrays, but the grid has {nz} layers. Give one array of "
            f"the conductivity for each layer, or the shape {format_shape((nx, ny, len(arrays)))}."
        )
    layers = []
    for array in arrays:
        try:
            layers.append(_read_array(path, array, (nx, ny, nz // len(arrays))))
        except InputError as error:
            raise InputError(f"Line {array.number}: {error}") from None
    values = np.concatenate(layers)
    bad = np.argwhere(~np.isfinite(values) | (values < 0))
    if len(bad):
        layer, row, column = bad[0] + 1
        raise InputError(
            f"{name} is {values[*bad[0]]:g} in layer {layer}, row {row}, column {column}. "
            "Use finite values that are not negative, and 0 for an inactive cell."
        )
    return values[:, ::-1].T


def _read_array(path: Path, array: _Array, shape: Shape) -> FloatArray:
    control = array.control
    if control.is_constant:
        return np.full(shape[::-1], control.number)
    if control.file:
        file = path.parent / control.file.replace("\\", "/")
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
    return _product(values, control.number or 1.0)


def _product(values: FloatArray, factor: FloatArray | float) -> FloatArray:
    with np.errstate(all="ignore"):  # An overflow is reported later, with its cell.
        return values * factor
