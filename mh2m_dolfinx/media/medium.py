"""A porous medium on a Cartesian grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.support.masks import with_mask

__all__ = ["Medium"]

type Shape = tuple[int, int, int]
type FloatArray = NDArray[np.float64]
type Spacing = ArrayLike | Sequence[ArrayLike]


@dataclass(frozen=True, eq=False, init=False)
class Medium:
    """A diagonal permeability tensor in each cell of a Cartesian grid.

    Args:
        permeability: An array of shape ``(3, nx, ny, nz)``, or an isotropic one of shape
            ``(nx, ny)`` or ``(nx, ny, nz)``. Masked entries count as zero.
        spacing: One width for all cells, or an entry for each axis, which is a width or an array of
            widths. A grid of one layer may leave out the z entry.
        porosity: That of each cell, which only ``upscale`` reads.

    Attributes:
        permeability: Kx, Ky and Kz, of shape ``(3, nx, ny, nz)``; zero in inactive cells.
        spacing: The widths of the cells along x, y and z.
        porosity: Of shape ``(nx, ny, nz)``, with NaN where it is not known; or ``None``.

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
    porosity: FloatArray | None

    def __init__(
        self, permeability: ArrayLike, spacing: Spacing = 1.0, porosity: ArrayLike | None = None
    ) -> None:
        object.__setattr__(self, "permeability", _tensor(permeability))
        object.__setattr__(self, "spacing", cell_widths(spacing, self.shape))
        pores = None if porosity is None else np.atleast_3d(_real(porosity, "porosity"))
        if pores is not None and (pores.shape != self.shape or (pores < 0).any()):
            raise InputError(f"The porosity must have the shape {self.shape}, and not be negative.")
        object.__setattr__(self, "porosity", pores)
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
        pores = None if self.porosity is None else self.porosity[..., n - 1 : n]
        return Medium(self.permeability[..., n - 1 : n], (dx, dy, dz[n - 1 : n]), pores)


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


def cell_widths(spacing: Spacing, shape: tuple[int, ...]) -> tuple[FloatArray, ...]:
    """The widths along x, y and z of a grid, from a spacing as :class:`Medium` takes it."""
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
