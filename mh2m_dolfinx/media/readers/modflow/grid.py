"""The DIS file of MODFLOW 6: the numbers of cells, their widths, and those that are active."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.medium import FloatArray, Shape
from mh2m_dolfinx.media.readers.headers import merged_spacing
from mh2m_dolfinx.media.readers.modflow.blocks import Blocks
from mh2m_dolfinx.media.readers.modflow.package import Package
from mh2m_dolfinx.media.readers.rows import split_words

type Mask = NDArray[np.bool_]

# Thicknesses that differ by less than this fraction were rounded by the program that wrote them.
_TOLERANCE = 1e-5
# What is left of an inactive layer of no thickness, as a fraction of the grid.
_COLLAPSED = 1e-9


@dataclass(frozen=True)
class Grid:
    """The cells of a model, with y to the north and z down."""

    active: Mask
    spacing: tuple[FloatArray | float, ...] | float


def read_shape(blocks: Blocks) -> Shape:
    """Return the numbers of columns, rows and layers."""
    lines = (split_words(line.upper()) for line in blocks.inside.get("DIMENSIONS", {}).values())
    counts = {words[0]: "".join(words[1:2]) for words in lines}
    if "NCPL" in counts or "NODES" in counts:
        raise InputError(
            f"A {'DISV' if 'NCPL' in counts else 'DISU'} grid is not supported. "
            "Use a model on a DIS grid, which has rows and columns."
        )
    shape = []
    for name in ("NCOL", "NROW", "NLAY"):
        count = counts.get(name, "").removeprefix("+")
        if not (count.isdecimal() and len(count) < 19 and int(count) > 0):
            raise InputError(f"DIMENSIONS needs {name} and a positive whole number. Correct it.")
        shape.append(int(count))
    return shape[0], shape[1], shape[2]


def read_grid(blocks: Blocks, root: Path, shape: Shape, spacing: tuple[float, ...] | None) -> Grid:
    """Read a DIS file, whose paths start from ``root``. ``spacing`` replaces the leading widths."""
    package = Package(blocks, root, shape)
    active = np.ones(shape, dtype=bool)
    if "IDOMAIN" in package.arrays:
        active = _active(package.read("IDOMAIN", shape))
    widths: tuple[FloatArray, ...] | None = None
    try:
        widths = _all_widths(package, active)
    except InputError as error:
        if spacing is None or (len(spacing) < 3 and shape[2] > 1):
            raise InputError(
                f"{error} To put the conductivity on an even grid instead, give three cell widths "
                "with --spacing, or spacing= in Python."
            ) from None
        warnings.warn(
            f"The spacing given replaces the geometry of {blocks.path.name}, which cannot be used. "
            f"{error}",
            stacklevel=2,
        )
    package.warn_of_unread(("DELR", "DELC", "TOP", "BOTM", "IDOMAIN"))
    return Grid(active, merged_spacing(widths, spacing))


def first_place(mask: Mask) -> tuple[tuple[int, int, int], str]:
    """Return the index of the first true cell in the order of the file, and its MODFLOW name."""
    layer, row, column = map(int, np.argwhere(mask.T[:, ::-1])[0])
    index = column, mask.shape[1] - 1 - row, layer
    return index, f"layer {layer + 1}, row {row + 1}, column {column + 1}"


def _active(idomain: FloatArray) -> Mask:
    if (bad := idomain != np.round(idomain)).any():
        index, place = first_place(bad)
        raise InputError(f"IDOMAIN is {idomain[index]:g} in {place}. Use whole numbers.")
    active = idomain > 0
    # A pass-through cell is a plain hole, unless a run of them joins two active cells.
    below_active = np.zeros_like(active)
    for k in range(1, active.shape[2]):
        below_active[..., k] = (idomain[..., k] < 0) & (active | below_active)[..., k - 1]
    if (joining := below_active[..., :-1] & active[..., 1:]).any():
        raise InputError(
            f"IDOMAIN is negative in {first_place(joining)[1]}, which joins the cells above and "
            "below it. Such pass-through cells are not supported. Use 1, or 0 for no flow."
        )
    return active


def _all_widths(package: Package, active: Mask) -> tuple[FloatArray, ...]:
    nx, ny, nz = active.shape
    dx = _widths(package, "DELR", nx)
    dy = _widths(package, "DELC", ny)[::-1]
    planes = np.dstack([package.read("TOP", (nx, ny, 1)), package.read("BOTM", (nx, ny, nz))])
    with np.errstate(all="ignore"):  # Inactive cells may hold anything.
        return dx, dy, _thicknesses(planes, active)


def _widths(package: Package, name: str, count: int) -> FloatArray:
    widths = package.read(name, (count, 1, 1)).ravel()
    if (bad := ~(np.isfinite(widths) & (widths > 0))).any():
        raise InputError(f"{name} has the value {widths[bad][0]:g}. Use finite, positive widths.")
    return widths


def _thicknesses(planes: FloatArray, active: Mask) -> FloatArray:
    cells = planes[..., :-1] - planes[..., 1:]
    is_valid = np.isfinite(cells) & (cells > 0)
    # Inactive cells count only in a layer that has no other.
    counted = is_valid & (active | ~active.any(axis=(0, 1)))
    dz = cells.max(axis=(0, 1), where=counted, initial=0.0)
    round_off = 2 * np.finfo(np.float32).eps * np.abs(planes[..., 1:])
    if (bad := active & ~(is_valid & (dz - cells <= _TOLERANCE * dz + round_off))).any():
        index, place = first_place(bad)
        fault = f"TOP and BOTM give a thickness of {cells[index]:g} in {place}"
        if is_valid[index]:
            fault += f", but {dz[index[2]]:g} elsewhere in that layer"
        raise InputError(f"{fault}. Give each layer one positive thickness.")
    # In a flat stack of layers, every cell implies the same elevation for the top of the grid.
    surface = (planes[..., 1:] + np.cumsum(dz))[active]
    if surface.size and (spread := np.ptp(surface)) > 1e-3 * dz[dz > 0].min():
        warnings.warn(
            f"TOP and BOTM describe sloping layers (by up to {spread:g}). They are taken as flat.",
            stacklevel=2,
        )
    return np.where(dz > 0, dz, _COLLAPSED * dz.sum())
