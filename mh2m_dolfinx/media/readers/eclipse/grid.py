"""The arrays of a deck while it is read, and the medium that they finally describe."""

import math
import warnings

import numpy as np

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.medium import FloatArray, Medium, Shape, first_cell
from mh2m_dolfinx.media.readers.eclipse.corner_point import Mask, box_widths
from mh2m_dolfinx.media.readers.eclipse.keywords import CORNER_POINT, PERMEABILITIES, WIDTHS
from mh2m_dolfinx.media.readers.words import format_shape
from mh2m_dolfinx.support.system.memory import require_memory

type Box = tuple[slice, ...]

# Nine arrays with their masks, the medium and temporaries.
_BYTES_PER_CELL = 160
# Three coordinates of eight corners, and temporaries.
_BYTES_PER_CORNER_POINT_CELL = 800
# Sizes that differ by less than this fraction were rounded by the program that wrote them.
_TOLERANCE = 1e-5


class Grid:
    """Arrays of shape ``(nx, ny, nz)`` by keyword, each with the cells in which it is set."""

    def __init__(self, shape: Shape) -> None:
        _require_memory(_BYTES_PER_CELL, shape)
        self.shape = shape
        self.whole: Box = tuple(slice(0, n) for n in shape)
        self.corner_point: dict[str, FloatArray] = {}  # COORD and ZCORN, as the deck lists them.
        self._values: dict[str, FloatArray] = {"ACTNUM": np.ones(shape)}
        self._given: dict[str, Mask] = {"ACTNUM": np.ones(shape, dtype=bool)}

    def require_corner_point_memory(self) -> None:
        """Refuse a grid whose corners would not fit in memory."""
        _require_memory(_BYTES_PER_CORNER_POINT_CELL, self.shape)

    def get(self, name: str, box: Box) -> tuple[FloatArray, Mask]:
        """Return the values of an array in a box, and where they are set."""
        if name not in self._values or not self._given[name][box].any():
            raise InputError(f"{name} is used before it has values. Set it first.")
        return self._values[name][box], self._given[name][box]

    def set(
        self, name: str, box: Box, values: FloatArray | float, given: Mask | bool = True
    ) -> None:
        """Set an array in those cells of a box where ``given`` holds."""
        if name not in self._values:
            self._values[name] = np.zeros(self.shape)
            self._given[name] = np.zeros(self.shape, dtype=bool)
        np.copyto(self._values[name][box], values, where=given)
        self._given[name][box] |= given

    def without_pores(self) -> Mask:
        """Return the cells in which PORO is set, and is not positive."""
        if "PORO" not in self._values:
            return np.zeros(self.shape, dtype=bool)
        return self._given["PORO"] & (self._values["PORO"] <= 0)

    def medium(self, spacing: tuple[float, ...]) -> Medium:
        """Check the arrays and return their medium. ``spacing`` replaces the leading widths."""
        active = self._active()
        permeability = self._permeability(active)
        pores = self._porosity(active)
        if replaced := [name for name in WIDTHS[: len(spacing)] if name in self._values]:
            warnings.warn(f"The spacing given replaces {', '.join(replaced)}.", stacklevel=2)
        if self.corner_point:
            medium = Medium(permeability, self._corner_point_widths(active), pores)
        elif spacing or any(name in self._values for name in WIDTHS):
            widths = [np.full(n, h) for n, h in zip(self.shape, spacing, strict=False)]
            widths += [self._widths(axis, active) for axis in range(len(spacing), 3)]
            medium = Medium(permeability, widths, pores)
        else:
            medium = Medium(permeability, porosity=pores)
            warnings.warn(
                "The deck has no DX, DY or DZ, so the cells are unit cubes. "
                "Give their widths with --spacing, or spacing= in Python.",
                stacklevel=2,
            )
        self._warn_about_tops(medium.spacing[2], active)
        self._warn_about_porosity(medium)
        return medium

    def _active(self) -> Mask:
        flags = self._values["ACTNUM"]
        if (bad := (flags != 0) & (flags != 1)).any():
            index, cell = first_cell(bad)
            raise InputError(f"ACTNUM is {flags[index]:g} in {cell}. Use 0 or 1.")
        return flags == 1

    def _permeability(self, active: Mask) -> FloatArray:
        if "PERMX" not in self._values:
            raise InputError("The deck has no PERMX. Add it, or INCLUDE the file that has it.")
        for name in PERMEABILITIES:
            self._extend_top_layer(name, active)
        components = []
        missing = []
        for name, n in zip(PERMEABILITIES, self.shape, strict=True):
            source = name if name in self._values else "PERMX"
            if source != name and n > 1:
                missing.append(name)
            if (unset := active & ~self._given[source]).any():
                raise InputError(
                    f"{source} is not set in {first_cell(unset)[1]}. "
                    "Set it in every active cell, or switch the cell off with ACTNUM."
                )
            # Inactive cells often hold a marker such as -999.
            components.append(np.where(active, self._values[source], 0.0))
        if missing:
            warnings.warn(
                f"The deck has no {' or '.join(missing)}. PERMX is used instead.", stacklevel=2
            )
        return np.stack(components)

    def _porosity(self, active: Mask) -> FloatArray | None:
        if (values := self._values.get("PORO")) is None:
            return None
        is_known = self._given["PORO"] & np.isfinite(values) & (values >= 0)
        return np.where(active, np.where(is_known, values, np.nan), 0.0)

    def _extend_top_layer(self, name: str, active: Mask) -> None:
        """Simulators let a permeability of the top layer alone hold for all layers."""
        if name not in self._values or self._given[name][..., 1:].any():
            return
        if self._given[name][..., 0].all() and active[..., 1:].any():
            self.set(name, self.whole, self._values[name][..., :1].copy())
            warnings.warn(
                f"{name} is set in the top layer only. Its values hold for all layers.",
                stacklevel=2,
            )

    def _corner_point_widths(self, active: Mask) -> list[FloatArray]:
        if missing := [name for name in CORNER_POINT if name not in self.corner_point]:
            raise InputError(
                f"{next(iter(self.corner_point))} describes a corner-point grid, but the deck has "
                f"no {missing[0]}. Add it, or INCLUDE the file that has it."
            )
        with np.errstate(all="ignore"):  # Junk pillars may overflow. They fit no box.
            widths = box_widths(self.corner_point["COORD"], self.corner_point["ZCORN"], active)
        if unused := [name for name in WIDTHS if name in self._values]:
            warnings.warn(f"COORD and ZCORN replace {', '.join(unused)}.", stacklevel=2)
        return widths

    def _widths(self, axis: int, active: Mask) -> FloatArray:
        name = WIDTHS[axis]
        if name not in self._values:
            if self.shape[axis] == 1:
                return np.ones(1)
            raise InputError(
                f"The deck has no {name}. Add it, or give all three cell widths with --spacing, "
                "or spacing= in Python."
            )
        values = self._values[name].copy()
        given = self._given[name].copy()
        for k in range(1, self.shape[2]):  # A cell without a size has that of the one above it.
            np.copyto(values[..., k], values[..., k - 1], where=~given[..., k])
            given[..., k] |= given[..., k - 1]

        # Inactive cells count only in a slice that has no other.
        others = tuple(a for a in range(3) if a != axis)
        counted = active | ~active.any(axis=others, keepdims=True)
        if (unset := counted & ~given).any():
            raise InputError(f"{name} is not set in {first_cell(unset)[1]}. Set it in every cell.")
        if (bad := counted & ~(np.isfinite(values) & (values > 0))).any():
            index, cell = first_cell(bad)
            raise InputError(f"{name} is {values[index]:g} in {cell}. Use finite, positive widths.")
        widths = values.max(axis=others, where=counted, initial=0.0, keepdims=True)
        if (bad := counted & (values < (1 - _TOLERANCE) * widths)).any():
            index, cell = first_cell(bad)
            raise InputError(
                f"{name} is {values[index]:g} in {cell} but {widths.flat[index[axis]]:g} in "
                f"another cell with the same {'IJK'[axis]}. The grid must be Cartesian: "
                f"let {name} vary along {'xyz'[axis]} only."
            )
        return widths.ravel()

    def _warn_about_tops(self, dz: FloatArray, active: Mask) -> None:
        if "TOPS" not in self._values:
            return
        # In a flat stack of layers, every cell implies the same depth for the top of the grid.
        surface = (self._values["TOPS"] - (np.cumsum(dz) - dz))[self._given["TOPS"] & active]
        if not np.isfinite(surface).all():
            warnings.warn("TOPS has values that are not finite. It is ignored.", stacklevel=2)
        elif surface.size and (spread := np.ptp(surface)) > 1e-3 * dz.min():
            warnings.warn(
                f"TOPS describes dipping or separated layers (by up to {spread:g}). "
                "It is ignored: the layers are taken as flat and in contact.",
                stacklevel=2,
            )

    def _warn_about_porosity(self, medium: Medium) -> None:
        if count := np.count_nonzero(self.without_pores() & medium.permeability.any(axis=0)):
            warnings.warn(
                f"PORO is zero in {count} of the permeable cells. They stay active here, unlike "
                "in a reservoir simulator. Switch them off with ACTNUM.",
                stacklevel=2,
            )


def _require_memory(bytes_per_cell: int, shape: Shape) -> None:
    require_memory(
        bytes_per_cell * math.prod(shape),
        f"A grid of {format_shape(shape)} cells",
        "Check the dimensions, or use a smaller grid.",
    )
