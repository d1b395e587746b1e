"""The medium of a MODFLOW file: its conductivity, on the grid of its model if it has one."""

import math
import warnings
from pathlib import Path

import numpy as np

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.medium import FloatArray, Medium, Shape
from mh2m_dolfinx.media.readers.files import naming
from mh2m_dolfinx.media.readers.headers import SHAPE_ADVICE, require_same_shape
from mh2m_dolfinx.media.readers.modflow.blocks import Blocks, block_begun, read_blocks, split_blocks
from mh2m_dolfinx.media.readers.modflow.control import is_control
from mh2m_dolfinx.media.readers.modflow.grid import Grid, Mask, first_place, read_grid, read_shape
from mh2m_dolfinx.media.readers.modflow.model import Model, find_model
from mh2m_dolfinx.media.readers.modflow.package import RATIOS, Package
from mh2m_dolfinx.media.readers.rows import split_words, starts_data
from mh2m_dolfinx.media.readers.words import format_shape
from mh2m_dolfinx.support.system.memory import require_memory

_COMPONENTS = ("K", "K22", "K33")
# These concern output, the water table or MODFLOW's own scheme, and leave the medium as it is.
_HARMLESS_ARRAYS = ("ICELLTYPE", "WETDRY")
_HARMLESS_OPTIONS = (
    *("SAVE_", "PRINT_", "EXPORT_", "DEV_", "ALTERNATIVE_CELL_AVERAGING", "XT3D"),
    *("THICKSTRT", "VARIABLECV", "PERCHED", "REWET", "HIGHEST_CELL_SATURATION"),
)
# The three components, and the medium's copy of them with its temporaries.
_BYTES_PER_CELL = 96
# The first control line is near the top, below any options or package header.
_LINES_SEARCHED = 1000


def is_modflow(lines: list[str]) -> bool:
    """Tell whether a file has blocks or control lines, not a title such as "Constant 5 mD"."""
    head = [line for line in lines[:_LINES_SEARCHED] if split_words(line)]
    for line, below in zip(head, [*head[1:], ""], strict=False):
        is_title = split_words(line)[0].upper() == "CONSTANT" and starts_data(below)
        if is_control(line) and (is_control(below) or not is_title):
            return True
        if block_begun(line) and not starts_data(below):
            return True
    return False


def read_modflow(
    path: Path, lines: list[str], shape: Shape | None, spacing: tuple[float, ...] | None
) -> Medium:
    """Read arrays, an NPF file or a name file.

    Args:
        path: The file, from which the others of its model are found.
        lines: Its lines.
        shape: The numbers of columns, rows and layers, if the user gives them.
        spacing: The cell widths that the user gives.
    """
    blocks = split_blocks(path, lines)
    if not blocks.inside:
        return _read_medium(blocks, path.parent, _even_grid(shape, spacing))
    if "DIMENSIONS" in blocks.inside:
        raise InputError("The file has no array K. Give the NPF file or the model's name file.")
    model = find_model(blocks)
    grid = _model_grid(model, shape, spacing)
    if model.has_barriers:
        warnings.warn("Not supported, and ignored: HFB6 (barriers to flow).", stacklevel=2)
    if model.npf == path:
        return _read_medium(blocks, model.root, grid)
    with naming(model.npf):
        return _read_medium(read_blocks(model.npf), model.root, grid)


def _model_grid(model: Model, shape: Shape | None, spacing: tuple[float, ...] | None) -> Grid:
    reason = "No DIS file of this model lies beside the NPF file"
    if len(model.grids) > 1:
        names = " or ".join(path.name for path in model.grids)
        reason = f"The DIS file could be {names}, and only the model's name file would tell"
    elif model.grids:
        [path] = model.grids
        with naming(path):
            blocks = read_blocks(path)
            stored = read_shape(blocks)
            if model.is_certain or shape in (None, stored):
                require_same_shape(stored, shape)
                _require_memory(stored)
                return read_grid(blocks, model.root, stored, spacing)
        reason = f"The DIS file {path.name} is not read, as it has {format_shape(stored)} cells"
    if shape is None:
        raise InputError(f"{reason}. {SHAPE_ADVICE} Or give the name file of the MODFLOW model.")
    widths = "" if spacing else " They are unit cubes, unless --spacing or spacing= gives widths."
    warnings.warn(f"{reason}. All cells are taken as active.{widths}", stacklevel=2)
    return _even_grid(shape, spacing)


def _even_grid(shape: Shape | None, spacing: tuple[float, ...] | None) -> Grid:
    if shape is None:
        raise InputError(
            f"A MODFLOW array does not say how many columns, rows and layers it has. {SHAPE_ADVICE}"
        )
    _require_memory(shape)
    return Grid(np.ones(shape, dtype=bool), spacing or 1.0)


def _require_memory(shape: Shape) -> None:
    require_memory(
        _BYTES_PER_CELL * math.prod(shape),
        f"A grid of {format_shape(shape)} cells",
        "Check the shape, or use a smaller grid.",
    )


def _read_medium(blocks: Blocks, root: Path, grid: Grid) -> Medium:
    nx, ny, nz = grid.active.shape
    package = Package(blocks, root, (nx, ny, nz))
    if "K" not in package.arrays:
        raise InputError("The file has no array K. Give the NPF file, or the array alone.")
    ratios = _ratios(blocks, package)
    components = [_read_component(package, "K", grid.active)] * 3
    for axis, name in enumerate(_COMPONENTS[1:], 1):
        if name in package.arrays:
            scale = components[0] if f"{name}OVERK" in ratios else 1.0
            with np.errstate(over="ignore"):  # It is reported later, with its cell.
                components[axis] = scale * _read_component(package, name, grid.active)
    medium = Medium(np.stack(components), grid.spacing)
    package.warn_of_unread(_COMPONENTS + _HARMLESS_ARRAYS)
    return medium


def _ratios(blocks: Blocks, package: Package) -> set[str]:
    """Return the options that make an array a ratio to K, and name those that are ignored."""
    ratios = set()
    ignored = []
    for line in blocks.inside.get("OPTIONS", {}).values():
        option, *rest = split_words(line.upper())
        if option in RATIOS and option.removesuffix("OVERK") in package.arrays:
            ratios.add(option)
        elif not option.startswith(_HARMLESS_OPTIONS):
            ignored.append(option)
        ignored += [word for word in rest if word in RATIOS]  # MODFLOW reads one on each line.
    if ratios and next(iter(blocks.inside)) != "OPTIONS":
        raise InputError(f"MODFLOW misses {min(ratios)} unless OPTIONS comes first. Move it up.")
    if ignored:
        warnings.warn(f"These options are ignored: {', '.join(ignored)}.", stacklevel=2)
    return ratios


def _read_component(package: Package, name: str, active: Mask) -> FloatArray:
    nx, ny, nz = active.shape
    # Inactive cells often hold a marker such as -999.
    values = np.where(active, package.read(name, (nx, ny, nz)), 0.0)
    if (bad := ~np.isfinite(values) | (values < 0)).any():
        index, place = first_place(bad)
        raise InputError(
            f"{name} is {values[index]:g} in {place}. "
            "Use finite values that are not negative, and 0 for an inactive cell."
        )
    return values
