"""A porous medium on a Cartesian grid, and the part of it that carries flow."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.support.masks import with_mask

__all__ = ["FlowRegion", "Medium", "flow_region"]

type Shape = tuple[int, int, int]
type FloatArray = NDArray[np.float64]
type Spacing = ArrayLike | Sequence[ArrayLike]

# A zero component of a permeable cell becomes this fraction of the cell's largest one.
_FLOOR = 1e-9


@dataclass(frozen=True, eq=False, init=False)
class Medium:
    """A diagonal permeability tensor in each cell of a Cartesian grid.

    Args:
        permeability: An array of shape ``(3, nx, ny, nz)``, or an isotropic one of shape
            ``(nx, ny)`` or ``(nx, ny, nz)``. Masked entries count as zero.
        spacing: One width for all cells, or an entry for each axis, which is a width or an array of
            widths. A grid of one layer may leave out the z entry.

    Attributes:
        permeability: Kx, Ky and Kz, of shape ``(3, nx, ny, nz)``; zero in inactive cells.
        spacing: The widths of the cells along x, y and z.

    Raises:
        InputError: A shape does not fit, a permeability is negative or not finite, or a width
            is not positive.

    Example:
        >>> import numpy as np
        >>> from mh2m_dolfinx.darcy import Medium
        >>> medium = Medium(np.ones((4, 3, 2)), spacing=(20, 10, [1, 2]))
        >>> medium.shape, medium.permeability.shape
        ((4, 3, 2), (3, 4, 3, 2))
        >>> medium.layer(2).spacing[2].tolist()
        [2.0]
    """

    permeability: FloatArray
    spacing: tuple[FloatArray, FloatArray, FloatArray]

    def __init__(self, permeability: ArrayLike, spacing: Spacing = 1.0) -> None:
        object.__setattr__(self, "permeability", _tensor(permeability))
        object.__setattr__(self, "spacing", _widths(spacing, self.shape))
        # These are private copies. Locking them keeps the checks true.
        for array in (self.permeability, *self.spacing):
            array.flags.writeable = False

    @property
    def shape(self) -> Shape:
        """The numbers of cells ``(nx, ny, nz)``."""
        _, nx, ny, nz = self.permeability.shape
        return nx, ny, nz

    def layer(self, n: int) -> "Medium":
        """Return one layer, as a medium one cell thick.

        Args:
            n: The layer's index along z, counted from 1.
        """
        nz = self.shape[2]
        if not isinstance(n, int | np.integer) or not 1 <= n <= nz:
            raise InputError(f"Layer {n} is out of range. Choose a layer from 1 to {nz}.")
        dx, dy, dz = self.spacing
        return Medium(self.permeability[..., n - 1 : n], (dx, dy, dz[n - 1 : n]))


@dataclass(frozen=True, eq=False)
class FlowRegion:
    """The cells of a medium that carry flow along one axis.

    Attributes:
        cells: Of shape ``(nx, ny, nz)``; true where a cell is joined through faces to both
            the inlet and the outlet. All false when there is no path.
        pockets: The number of connected groups of permeable cells that were dropped.
        dropped_cells: The number of cells in those groups.
        permeability: Of shape ``(3, nx, ny, nz)``; positive in ``cells`` and zero elsewhere.
    """

    cells: NDArray[np.bool_]
    pockets: int
    dropped_cells: int
    permeability: FloatArray


def flow_region(medium: Medium, axis: int) -> FlowRegion:
    """Find the cells that join the two ends of an axis.

    A cell is permeable when any of its components is positive. The component across a grid
    one cell thick does not count, unless the flow is along it. Zero components of permeable
    cells are raised to 1e-9 of the cell's largest, with a warning, to keep the problem elliptic.

    Args:
        medium: The medium.
        axis: The direction of the flow: 0, 1 or 2.
    """
    if not isinstance(axis, int | np.integer) or axis not in (0, 1, 2):
        raise InputError(f"The axis must be 0, 1 or 2, not {axis!r}.")
    relevant = [a for a, n in enumerate(medium.shape) if n > 1 or a == axis]
    largest = medium.permeability[relevant].max(axis=0)
    labels, num_groups = ndimage.label(largest > 0)
    through = np.intersect1d(labels.take(0, axis), labels.take(-1, axis))
    through = through[through > 0]
    cells = np.isin(labels, through)

    zero = medium.permeability == 0
    if raised := np.count_nonzero(zero[relevant].any(axis=0) & cells):
        warnings.warn(
            f"In {raised} of the cells, the permeability is zero in some directions only. "
            f"Those components are raised to {_FLOOR:g} of the cell's largest.",
            stacklevel=2,
        )
    return FlowRegion(
        cells=cells,
        pockets=int(num_groups - through.size),
        dropped_cells=int(np.count_nonzero(labels) - np.count_nonzero(cells)),
        permeability=np.where(zero, _FLOOR * largest, medium.permeability) * cells,
    )


def first_cell(mask: NDArray[np.bool_]) -> tuple[tuple[int, ...], str]:
    """Return the index of the first true cell in file order (x fastest), and its 1-based name.

    Args:
        mask: A flag for each cell, of shape ``(nx, ny, nz)``. At least one is true.
    """
    flat = np.argmax(mask.ravel(order="F"))
    index = tuple(int(i) for i in np.unravel_index(flat, mask.shape, order="F"))
    return index, f"cell ({', '.join(str(i + 1) for i in index)})"


def _real(values: ArrayLike, what: str) -> FloatArray:
    """Return a float64 copy, refusing the casts that lose information."""
    try:
        array = with_mask(values).filled(0)
    except (TypeError, ValueError):
        raise InputError(f"The {what} must be a rectangular array of real numbers.") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"The {what} must hold real numbers, not values of type {array.dtype}.")
    return np.array(array, dtype=np.float64, order="C")


def _tensor(permeability: ArrayLike) -> FloatArray:
    values = _real(permeability, "permeability")
    isotropic = values.ndim in (2, 3)
    if values.size == 0 or not (isotropic or (values.ndim == 4 and len(values) == 3)):
        raise InputError(
            f"The permeability has shape {values.shape}. "
            "Give an array of shape (nx, ny), (nx, ny, nz) or (3, nx, ny, nz)."
        )
    if isotropic:
        values = np.stack([np.atleast_3d(values)] * 3)
    for name, component in zip(("Kx", "Ky", "Kz"), values, strict=True):
        bad = ~np.isfinite(component) | (component < 0)
        if bad.any():
            index, cell = first_cell(bad)
            value = component[index]
            shown = "NaN" if np.isnan(value) else f"{value:g}"
            if value < 0:
                shown = f"negative ({shown})"
            count = np.count_nonzero(bad)
            others = f", the first of {count} invalid cells" if count > 1 else ""
            raise InputError(
                f"The permeability {name} is {shown} in {cell}{others} (cells count from 1). "
                "Use finite values that are not negative, and 0 for an inactive cell."
            )
    return values


def _widths(spacing: Spacing, shape: Shape) -> tuple[FloatArray, ...]:
    if isinstance(spacing, tuple | list) or (isinstance(spacing, np.ndarray) and spacing.ndim):
        entries = [_real(entry, "spacing") for entry in spacing]
    else:
        entries = [_real(np.asarray(spacing), "spacing")] * 3
    if len(entries) == 2 and shape[2] == 1:
        entries.append(np.ones(1))
    if len(entries) != 3:
        raise InputError(
            f"The spacing has {len(entries)} entries, but the grid has shape {shape}. "
            "Give the cell widths along x, y and z."
        )
    for name, entry, n in zip("xyz", entries, shape, strict=True):
        if entry.shape not in ((), (n,)):
            raise InputError(
                f"The spacing along {name} has shape {entry.shape}. Give one width or {n}."
            )
        bad = ~np.isfinite(entry) | (entry <= 0)
        if bad.any():
            raise InputError(
                f"A cell width along {name} is {entry[bad][0]:g}. Use finite, positive widths."
            )
        if entry.max() > np.finfo(np.float64).max / n:
            raise InputError(
                f"The length of the grid along {name} overflows. Give the widths in a larger unit."
            )
    return tuple(np.full(n, entry) for entry, n in zip(entries, shape, strict=True))
