"""The meaning of a deck: apply its keywords, in order, to a grid."""

import math
import warnings
from pathlib import Path

import numpy as np

from mh2m_dolfinx.darcy.medium import Medium, Shape
from mh2m_dolfinx.darcy.readers.eclipse import keywords
from mh2m_dolfinx.darcy.readers.eclipse.grid import Box, Grid
from mh2m_dolfinx.darcy.readers.eclipse.scanner import Scanner
from mh2m_dolfinx.darcy.readers.words import COMMA_ADVICE, format_shape, quote, to_number
from mh2m_dolfinx.errors import InputError

_ARITHMETIC: dict[str, np.ufunc] = {
    "ADD": np.add,
    "MULTIPLY": np.multiply,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}


def read_deck(
    path: Path, text: str, shape: Shape | None, spacing: tuple[float, ...] | None
) -> Medium:
    """Read the deck ``text``, whose includes are found relative to ``path``."""
    scanner = Scanner(path, text)
    deck = _Deck(scanner, shape, has_spacing=spacing is not None)
    try:
        deck.read()
    except InputError as error:
        raise InputError(f"{scanner.location}: {error}") from None
    try:
        medium = deck.grid.medium(spacing or ())
    except InputError as error:
        # A misspelt keyword is a likely reason for a missing array.
        hint = f" Unknown keywords: {', '.join(deck.unknown)}." if deck.unknown else ""
        raise InputError(f"{error}{hint}") from None
    for meaning, names in deck.ignored.items():
        warnings.warn(f"Not supported, and ignored: {', '.join(names)} ({meaning}).", stacklevel=2)
    return medium


class _Deck:
    """The state that keywords share: the grid, the current box and the section."""

    def __init__(self, scanner: Scanner, shape: Shape | None, has_spacing: bool) -> None:
        self.ignored: dict[str, list[str]] = {}
        self._scanner = scanner
        self._shape = shape
        self._has_spacing = has_spacing
        self._grid: Grid | None = None
        self._box: Box | None = None
        self._in_runspec = False

    @property
    def grid(self) -> Grid:
        if self._grid is None:
            if self._shape is None:
                raise InputError(
                    "The size of the grid is not known. Put DIMENS or SPECGRID first, or give "
                    "the numbers of cells with --shape, or shape= in Python."
                )
            self._grid = Grid(self._shape)
        return self._grid

    @property
    def unknown(self) -> list[str]:
        return self.ignored.get("unknown", [])

    def read(self) -> None:
        for name in self._scanner:
            if name == "END":
                return
            if name in keywords.LATER_SECTIONS:
                for later in self._scanner.lone_words():
                    if later in keywords.WARNED or later in keywords.PERMEABILITIES:
                        self._ignore(later, f"after {name}, where the grid ends")
                return
            self._apply(name)

    def _apply(self, name: str) -> None:
        if name in ("RUNSPEC", "GRID", "EDIT"):
            self._in_runspec, self._box = name == "RUNSPEC", None
        elif name in ("DIMENS", "SPECGRID"):
            self._read_dimensions(name)
        elif name == "BOX":
            self._box = self._parse_box(self._scanner.record(), self.grid.whole)
        elif name == "ENDBOX":
            self._box = None
        elif name in keywords.ARRAYS:
            self._read_array(name)
        elif name in keywords.WIDTH_VECTORS:
            self._read_width_vector(name)
        elif name in keywords.OPERATIONS:
            self._read_operations(name)
        elif name in keywords.OTHER_OPERATIONS:
            self._check_other_operations(name)
        elif name.startswith("RPT") and not self._in_runspec:
            self._scanner.record()  # Its items are names of arrays, which look like keywords.
        elif name not in keywords.FLAGS:
            self._pass_over(name)
            self._scanner.skip()

    def _pass_over(self, name: str) -> None:
        """Refuse a keyword or array that is not read, or note it if it could matter."""
        if name in keywords.REFUSED:
            raise InputError(
                f"{name} ({keywords.REFUSED[name]}) is not supported. "
                "Export the model as text, on a single Cartesian grid."
            )
        if name in keywords.CORNER_POINT:
            if not self._has_spacing:
                raise InputError(
                    f"{name} describes a corner-point grid, which is not supported. Use DX, DY "
                    "and DZ, or put the properties on a Cartesian grid with --spacing, or "
                    "spacing= in Python."
                )
            self._ignore(name, "corner-point geometry, replaced by the spacing given")
        elif name in keywords.WARNED:
            self._ignore(name, keywords.WARNED[name])
        elif name not in keywords.HARMLESS and not self._in_runspec:
            self._ignore(name, "unknown")

    def _ignore(self, name: str, meaning: str) -> None:
        if name not in self.ignored.setdefault(meaning, []):
            self.ignored[meaning].append(name)

    def _read_dimensions(self, name: str) -> None:
        items = self._scanner.record()
        counts = [_integer(item, name) for item in items[:3] if item is not None]
        if len(counts) != 3 or min(counts) < 1 or len(items) > (3 if name == "DIMENS" else 5):
            raise InputError(f"{name} takes three positive numbers of cells, and then a /.")
        if (items[-1] or "").upper().startswith("T"):
            raise InputError("SPECGRID describes a radial grid. Use a Cartesian one.")
        nx, ny, nz = counts
        if self._shape not in (None, (nx, ny, nz)):
            raise InputError(
                f"{name} gives {format_shape((nx, ny, nz))} cells, but the shape was already "
                f"given as {format_shape(self._shape or ())}. Remove or correct one of the two."
            )
        self._shape = nx, ny, nz
        self._grid = self._grid or Grid(self._shape)

    def _read_array(self, name: str) -> None:
        self._in_runspec = False  # GRID may have been left out.
        box = self._box or self.grid.whole
        nx, ny, nz = (part.stop - part.start for part in box)
        sizes = [nx * ny * nz]
        if name == "TOPS" or (name in keywords.WIDTHS and box == self.grid.whole):
            sizes.append(nx * ny)  # The top layer alone.
        target = f"the {'BOX' if self._box else 'grid'} of {format_shape((nx, ny, nz))} cells"
        values, given = (
            array.reshape((nx, ny, -1), order="F")
            for array in self._scanner.values(tuple(sizes), target)
        )
        if name == "TOPS":  # Unlike widths, the depths of the top layer do not hold below it.
            box = (*box[:2], slice(box[2].start, box[2].start + values.shape[2]))
        self.grid.set(name, box, values, given)

    def _read_width_vector(self, name: str) -> None:
        axis = keywords.WIDTH_VECTORS.index(name)
        along = [n if a == axis else 1 for a, n in enumerate(self.grid.shape)]
        values, given = self._scanner.values((math.prod(along),), f"the {'xyz'[axis]} axis")
        self.grid.set(
            keywords.WIDTHS[axis], self.grid.whole, values.reshape(along), given.reshape(along)
        )

    def _read_operations(self, operation: str) -> None:
        box = current = self._box or self.grid.whole
        for record in self._scanner.records():
            first, second = [(item or "").upper() for item in [*record, None][:2]]
            # "PERMZ 0,1" would otherwise be the factor 0 in a box that starts at 1.
            if self._scanner.has_commas and len(record) not in (2, 8):
                raise InputError(f"A record of {operation} is ambiguous. {COMMA_ADVICE}")
            if not second or not first[:1].isalpha() or first in keywords.COMMANDS:
                raise InputError(
                    f"{operation} has a record that starts with {quote(first)}. Each takes an "
                    f"array, {'another array' if operation == 'COPY' else 'a number'} and an "
                    "optional box, and a / on its own line ends the list."
                )
            box = self._parse_box(record[2:], box)
            # This rule surprises people, so say when it makes a difference.
            target = second if operation == "COPY" else first
            if target in keywords.ARRAYS and box != self._parse_box(record[2:], current):
                warnings.warn(
                    f"{self._scanner.location}: {operation} on {target} takes the box limits that "
                    "it leaves out from the record before. Give all six limits to be explicit.",
                    stacklevel=2,
                )
            if operation == "COPY":
                self._copy(first, second, box)
            else:
                self._compute(operation, first, second, box)

    def _copy(self, source: str, target: str, box: Box) -> None:
        if target not in keywords.ARRAYS:
            self._pass_over(target)
        elif source not in keywords.ARRAYS:
            raise InputError(f"COPY from {source} is not supported. Give the values of {target}.")
        else:
            self.grid.set(target, box, *self.grid.get(source, box))

    def _compute(self, operation: str, target: str, operand: str, box: Box) -> None:
        if (number := to_number(operand)) is None:
            raise InputError(f"{operation} needs a number after {target}, not {quote(operand)}.")
        if target not in keywords.ARRAYS:
            self._pass_over(target)
        elif operation == "EQUALS":
            self.grid.set(target, box, number)
        else:
            values, given = self.grid.get(target, box)
            with np.errstate(all="ignore"):  # An overflow is reported later, with its cell.
                self.grid.set(target, box, _ARITHMETIC[operation](values, number), given)

    def _check_other_operations(self, operation: str) -> None:
        position = keywords.OTHER_OPERATIONS[operation]
        for record in self._scanner.records():
            target = ([*record, None][position] or "").upper()
            if target in keywords.ARRAYS - {"PORO"}:
                raise InputError(
                    f"{operation} on {target} is not supported. "
                    "Use EQUALS, ADD, MULTIPLY or COPY with a box, or give the values."
                )
            if target != "PORO":
                self._pass_over(target)

    def _parse_box(self, items: list[str | None], default: Box) -> Box:
        name = self._scanner.keyword
        if len(items) > 6:
            raise InputError(f"{name} has too many items for a box. Check for a missing /.")
        limits = [None if item is None else _integer(item, name) for item in items]
        limits += [None] * (6 - len(limits))
        box = []
        for axis, n in enumerate(self.grid.shape):
            low, high = limits[2 * axis : 2 * axis + 2]
            low = default[axis].start + 1 if low is None else low
            high = default[axis].stop if high is None else high
            if not 1 <= low <= high <= n:
                raise InputError(
                    f"{name} has {'IJK'[axis]} from {low} to {high}. "
                    f"Use limits from 1 to {n}, the lower one first."
                )
            box.append(slice(low - 1, high))
        return tuple(box)


def _integer(item: str, keyword: str) -> int:
    number = to_number(item)
    if number is None or not number.is_integer():
        raise InputError(
            f"{keyword} needs a whole number, not {quote(item)}. "
            "Correct it, or add the missing / before it."
        )
    return int(number)
