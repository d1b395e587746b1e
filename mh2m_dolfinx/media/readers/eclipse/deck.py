"""The meaning of a deck: apply its keywords, in order, to a grid."""

import math
import warnings
from pathlib import Path

import numpy as np

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.medium import Medium, Shape
from mh2m_dolfinx.media.readers.eclipse import keywords
from mh2m_dolfinx.media.readers.eclipse.boxes import fills_alike, next_box, whole_number
from mh2m_dolfinx.media.readers.eclipse.grid import Box, Grid
from mh2m_dolfinx.media.readers.eclipse.scanner import Scanner
from mh2m_dolfinx.media.readers.headers import warn_of_skipped_numbers
from mh2m_dolfinx.media.readers.words import COMMA_ADVICE, format_shape, quote, to_number

_ARITHMETIC: dict[str, np.ufunc] = {
    "ADD": np.add,
    "MULTIPLY": np.multiply,
    "MINVALUE": np.maximum,
    "MAXVALUE": np.minimum,
}
_MAY_CLOSE = "cells of zero porosity stay active here, so switch them off with ACTNUM"
_LENGTH_UNITS = {"METRES": "METRES", "METERS": "METRES", "FEET": "FEET", "CM": "CM"}


def read_deck(
    path: Path, lines: list[str], shape: Shape | None, spacing: tuple[float, ...] | None
) -> Medium:
    """Read the deck in ``lines``, whose includes are found relative to ``path``."""
    scanner = Scanner(path, lines)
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
    if deck.grid_unit not in (None, deck.length_unit) and len(spacing or ()) < 3:
        warnings.warn(
            f"GRIDUNIT gives the cell widths in {deck.grid_unit}. They are not converted to "
            f"{deck.length_unit}, which leaves the effective permeability the same.",
            stacklevel=2,
        )
    warn_of_skipped_numbers(scanner.prose)
    return medium


class _Deck:
    """The state that keywords share: the grid, the current box and the section."""

    def __init__(self, scanner: Scanner, shape: Shape | None, has_spacing: bool) -> None:
        self.ignored: dict[str, list[str]] = {}
        self.length_unit = keywords.UNIT_SYSTEMS["METRIC"]
        self.grid_unit: str | None = None
        self._scanner = scanner
        self._shape = shape
        self._has_spacing = has_spacing
        self._grid: Grid | None = None
        self._box: Box | None = None
        self._in_runspec = False
        self._porosity_edit: str | None = None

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
        self._read_keywords()
        edits = keywords.CORNER_POINT_EDITS.intersection(self.unknown)
        if edits and self.grid.corner_point:
            raise InputError(f"{min(edits)} is not supported. Export ZCORN with its changes made.")

    def _read_keywords(self) -> None:
        for name in self._scanner:
            if name == "END":
                return
            if name in keywords.LATER_SECTIONS:
                for later in self._scanner.leading_words():
                    if later in keywords.WARNED or later in (*keywords.PERMEABILITIES, "ACTNUM"):
                        self._ignore(later, f"after {name}, where the grid ends")
                return
            self._apply(name)

    def _apply(self, name: str) -> None:
        if name in ("RUNSPEC", "GRID", "EDIT"):
            self._in_runspec = name == "RUNSPEC"
            self._box = None
        elif name in ("DIMENS", "SPECGRID"):
            self._read_dimensions(name)
        elif name == "BOX":
            self._read_box()
        elif name == "ENDBOX":
            self._box = None
        elif name in keywords.UNIT_SYSTEMS:
            self.length_unit = keywords.UNIT_SYSTEMS[name]
        elif name == "GRIDUNIT":
            self._read_grid_unit()
        elif name in keywords.CORNER_POINT and not self._has_spacing:
            self._read_corner_point(name)
        elif name in keywords.FACTORS:
            if not self._scanner.skip_ones():
                self._pass_over(name)
        elif name in keywords.ARRAYS:
            self._read_array(name)
        elif name in keywords.WIDTH_VECTORS:
            self._read_width_vector(name)
        elif name in keywords.OPERATIONS:
            self._read_operations(name)
        elif name in keywords.OTHER_OPERATIONS:
            self._check_other_operations(name)
        elif name.startswith("RPT") and not self._in_runspec:
            self._scanner.skip_report()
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
                raise InputError(f"Operations on {name} are not supported. Give its values.")
            self._ignore(name, "corner-point geometry, replaced by the spacing given")
        elif name in keywords.WARNED:
            self._ignore(name, keywords.WARNED[name])
        elif name not in keywords.HARMLESS and not self._in_runspec:
            self._ignore(name, "unknown")

    def _ignore(self, name: str, meaning: str) -> None:
        if name not in self.ignored.setdefault(meaning, []):
            self.ignored[meaning].append(name)

    def _is_ignored(self, name: str) -> bool:
        return any(name in names for names in self.ignored.values())

    def _read_dimensions(self, name: str) -> None:
        items = self._scanner.record()
        counts = [whole_number(item, name) for item in items[:3] if item is not None]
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

    def _read_grid_unit(self) -> None:
        if unit := self._scanner.find_word(_LENGTH_UNITS):
            self.grid_unit = _LENGTH_UNITS[unit]
        else:
            self._ignore("GRIDUNIT", "its unit is not METRES, FEET or CM")

    def _read_corner_point(self, name: str) -> None:
        self._in_runspec = False
        nx, ny, nz = self.grid.shape
        count = 6 * (nx + 1) * (ny + 1) if name == "COORD" else 8 * nx * ny * nz
        self.grid.require_corner_point_memory()
        target = f"a corner-point grid of {format_shape(self.grid.shape)} cells"
        values, given = self._scanner.values(count, target)
        # The limit is far beyond any map, and keeps products of lengths finite.
        if (bad := ~given | ~(np.abs(values) < 1e30)).any():
            raise InputError(
                f"Value {np.argmax(bad) + 1:,} of {name} is left to a default, not a number or "
                "too large. Give every coordinate."
            )
        self.grid.corner_point[name] = values

    def _read_array(self, name: str) -> None:
        self._in_runspec = False  # GRID may have been left out.
        box = self._box or self.grid.whole
        nx, ny, nz = (part.stop - part.start for part in box)
        layer = nx * ny
        may_stop = name == "TOPS" or (name in keywords.WIDTHS and box == self.grid.whole)
        target = f"the {'BOX' if self._box else 'grid'} of {format_shape((nx, ny, nz))} cells"
        values, given = self._scanner.values(layer * nz, target, layer if may_stop else None)
        if len(values) % layer:
            warnings.warn(
                f"{self._scanner.location}: {name} stops inside a layer, after {len(values):,} "
                "values. The other cells follow from those above them.",
                stacklevel=2,
            )
        # A cell past the last value takes that of the cell above it.
        last = len(values)
        cells = np.arange(layer * nz)
        sources = np.where(cells < last, cells, last - layer + (cells - last) % layer)
        given = given[sources]
        if name == "TOPS":  # Unlike a width, a depth does not hold below its cell.
            given[last:] = False
        self.grid.set(
            name,
            box,
            values[sources].reshape((nx, ny, nz), order="F"),
            given.reshape((nx, ny, nz), order="F"),
        )

    def _read_width_vector(self, name: str) -> None:
        axis = keywords.WIDTH_VECTORS.index(name)
        along = [n if a == axis else 1 for a, n in enumerate(self.grid.shape)]
        values, given = self._scanner.values(math.prod(along), f"the {'xyz'[axis]} axis")
        self.grid.set(
            keywords.WIDTHS[axis], self.grid.whole, values.reshape(along), given.reshape(along)
        )

    def _read_box(self) -> None:
        items = self._scanner.record()
        self._box = next_box("BOX", items, self._box or self.grid.whole, self.grid.whole)
        if not fills_alike(items, self._box, self.grid.whole):
            warnings.warn(
                f"{self._scanner.location}: BOX has no limits, so the box before stays in force, "
                "as in OPM. Use ENDBOX for the whole grid.",
                stacklevel=2,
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
            before = box
            box = next_box(operation, record[2:], before, self.grid.whole)
            target = second if operation == "COPY" else first
            # These rules surprise people, so say when they make a difference.
            is_plain = all(fills_alike(record[2:], box, other) for other in (before, current))
            if target in keywords.ARRAYS and not is_plain:
                source = "the whole grid, as in OPM" if any(record[2:]) else "the record before"
                warnings.warn(
                    f"{self._scanner.location}: {operation} on {target} takes the box limits that "
                    f"it leaves out from {source}. Give all six limits to be explicit.",
                    stacklevel=2,
                )
            if operation == "COPY":
                self._copy(first, second, box)
            else:
                self._compute(operation, first, second, box)

    def _copy(self, source: str, target: str, box: Box) -> None:
        if target not in keywords.ARRAYS:
            is_one = source in keywords.FACTORS and not self._is_ignored(source)
            if not (is_one and target in keywords.FACTORS):
                self._pass_over(target)
        elif source not in keywords.ARRAYS:
            raise InputError(f"COPY from {source} is not supported. Give the values of {target}.")
        else:
            values, given = self.grid.get(source, box)
            if source == "PORO" and self._porosity_edit and np.isnan(values).any():
                raise InputError(
                    f"COPY from PORO is not supported after {self._porosity_edit} has changed it. "
                    f"Give the values of {target}."
                )
            self.grid.set(target, box, values, given)

    def _compute(self, operation: str, target: str, operand: str, box: Box) -> None:
        if (number := to_number(operand)) is None:
            raise InputError(f"{operation} needs a number after {target}, not {quote(operand)}.")
        if target not in keywords.ARRAYS:
            leaves_one = number == (0 if operation == "ADD" else 1)
            if not (leaves_one and target in keywords.FACTORS):
                self._pass_over(target)
        elif operation == "EQUALS":
            self.grid.set(target, box, number)
        else:
            values, given = self.grid.get(target, box)
            if target == "PORO" and number <= 0 and np.isnan(values).any():
                self._ignore(f"{operation} on PORO", _MAY_CLOSE)
            with np.errstate(all="ignore"):  # An overflow is reported later, with its cell.
                self.grid.set(target, box, _ARITHMETIC[operation](values, number), given)

    def _check_other_operations(self, operation: str) -> None:
        position, most = keywords.OTHER_OPERATIONS[operation]
        for record in self._scanner.records(most):
            target = ([*record, None][position] or "").upper()
            if target in keywords.ARRAYS - {"PORO"}:
                raise InputError(
                    f"{operation} on {target} is not supported. "
                    "Use EQUALS, ADD, MULTIPLY or COPY with a box, or give the values."
                )
            if target == "PORO":
                self._forget_porosity(operation, record)
            else:
                self._pass_over(target)

    def _forget_porosity(self, operation: str, record: list[str | None]) -> None:
        """Regions and formulas are not followed, so PORO is unknown until it is set again."""
        number = to_number([*record, None][1] or "0") or 0.0
        keeps_open = operation in ("EQUALREG", "MULTIREG", "ADDREG") and number > 0
        if not keeps_open or self.grid.without_pores().any():
            self._ignore(f"{operation} on PORO", _MAY_CLOSE)
        self._porosity_edit = operation
        self.grid.set("PORO", self.grid.whole, np.nan)
