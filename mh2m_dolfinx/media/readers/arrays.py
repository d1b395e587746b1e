"""NumPy ``.npy`` and ``.npz`` files."""

import io
import math
import re
import warnings
import zipfile
import zlib
from tokenize import TokenError
from typing import IO

import numpy as np
from numpy.lib import format as npy

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.medium import Shape, Spacing
from mh2m_dolfinx.media.readers.doubts import warn_of_logarithms
from mh2m_dolfinx.media.readers.words import format_shape
from mh2m_dolfinx.support.system.memory import require_memory

# The array as stored, and the three float64 components of the medium with their temporaries.
_BYTES_PER_VALUE = 64
_ALIASES = {
    "k": "permeability",
    "perm": "permeability",
    "permx": "kx",
    "permy": "ky",
    "permz": "kz",
}
_GEOMETRY = ("spacing", "dx", "dy", "dz")
# What NumPy and zipfile raise on a damaged or encrypted file.
_DAMAGE = (
    ValueError,
    EOFError,
    OSError,
    RuntimeError,
    SyntaxError,
    SystemError,  # From the tokenizer of early Python 3.12, on a header with a zero byte.
    TokenError,
    zlib.error,
    zipfile.BadZipFile,
)


def is_numpy(data: bytes) -> bool:
    """Tell whether the content is that of a ``.npy`` file or a zip archive."""
    return data.startswith((npy.MAGIC_PREFIX, b"PK\x03\x04", b"PK\x05\x06"))


def numpy_values(
    data: bytes, shape: Shape | None, spacing: tuple[float, ...] | None
) -> tuple[np.ndarray, Spacing]:
    """The values, indexed ``[x, y, z]`` and as stored, and their spacing. Nothing is unpickled."""
    arrays = _load(data)
    stored = _pop_spacing(arrays)
    if spacing and stored is not None:
        warnings.warn("The spacing given replaces the one in the file.", stacklevel=2)
    permeability = _pop_permeability(arrays, shape)
    if arrays:
        warnings.warn(f"These arrays of the file are ignored: {', '.join(arrays)}.", stacklevel=2)
    return permeability, spacing or (1.0 if stored is None else stored)


def stores_whole_numbers(head: bytes) -> bool:
    """Tell from its start whether a file is a ``.npy`` file of integers."""
    return head.startswith(npy.MAGIC_PREFIX) and re.search(rb"'descr': '.[iu]", head) is not None


def _load(data: bytes) -> dict[str, np.ndarray]:
    try:
        if data.startswith(npy.MAGIC_PREFIX):
            return {"permeability": _load_array(io.BytesIO(data))}
        arrays = {}
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            for member in archive.namelist():
                if not member.endswith(".npy"):
                    raise InputError(
                        "This is a zip archive or a spreadsheet, not a .npz file. "
                        "Unpack it, or export the sheet as CSV."
                    )
                name = member.removesuffix(".npy").lower()
                name = _ALIASES.get(name, name)
                if name in arrays:
                    raise InputError(f"Two arrays of the file stand for {name}. Keep one.")
                with archive.open(member) as stream:
                    arrays[name] = _load_array(stream)
        return arrays
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"The NumPy file is corrupt or cut short ({error}). Save it again."
        ) from None


def _load_array(stream: IO[bytes]) -> np.ndarray:
    # NumPy allocates whatever the header announces, so the header is checked first.
    major, _ = npy.read_magic(stream)
    read_header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.kind not in "biuf":
        held = "pickled Python objects" if dtype.hasobject else f"values of type {dtype}"
        raise InputError(f"The file holds {held}. Save arrays of real numbers only.")
    require_memory(
        _BYTES_PER_VALUE * math.prod(shape),
        f"An array of {format_shape(shape)} values",
        "Use a smaller grid.",
    )
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def _pop_spacing(arrays: dict[str, np.ndarray]) -> Spacing | None:
    found = {name: arrays.pop(name) for name in _GEOMETRY if name in arrays}
    if not found:
        return None
    if list(found) == ["spacing"]:
        return found["spacing"]
    if list(found) in (["dx", "dy"], ["dx", "dy", "dz"]):
        return list(found.values())
    raise InputError(
        f"The file gives the cell widths as {', '.join(found)}. "
        "Save either spacing, or dx, dy and (in 3D) dz."
    )


def _pop_permeability(arrays: dict[str, np.ndarray], shape: Shape | None) -> np.ndarray:
    if "permeability" in arrays:
        return _on_grid(arrays.pop("permeability"), shape)
    if len(arrays) == 1:
        warn_of_logarithms(arrays)
        return _on_grid(arrays.popitem()[1], shape)
    if "kx" in arrays and "ky" in arrays:
        names = [name for name in ("kx", "ky", "kz") if name in arrays]
        components = [arrays.pop(name) for name in names]
        if any(k.shape != components[0].shape for k in components) or components[0].ndim > 3:
            raise InputError(
                f"Give {', '.join(names)} the same shape, with one value for each cell."
            )
        components = [
            np.atleast_3d(k if shape is None and k.ndim > 1 else _on_grid(k, shape))
            for k in components
        ]
        if len(components) == 2:
            if components[0].shape[2] > 1:
                raise InputError("The file has kx and ky for several layers. Add kz.")
            components.append(components[0])
        return np.stack(components)
    raise InputError(
        f"The file holds these arrays: {', '.join(arrays) or 'none'}. "
        "Name one of them permeability, or three of them kx, ky and kz."
    )


def _on_grid(array: np.ndarray, shape: Shape | None) -> np.ndarray:
    """Return an array in a form that ``Medium`` takes, checked against the shape given."""
    if shape is None:
        if array.ndim == 1:
            raise InputError(
                f"The array is a flat list of {array.size:,} values. "
                "Give the numbers of cells with --shape, or shape= in Python."
            )
        if array.ndim == 3 and len(array) == 3:
            warnings.warn(
                f"The array of shape {array.shape} is read as an isotropic grid with 3 cells "
                f"along x. If it holds Kx, Ky and Kz of one layer, give the shape "
                f"{format_shape(array.shape[1:])}.",
                stacklevel=2,
            )
        return array

    cells = math.prod(shape)
    if array.ndim == 1 and array.size in (cells, 3 * cells):
        grids = [k.reshape(shape, order="F") for k in array.reshape(-1, cells)]
        return np.stack(grids) if len(grids) == 3 else grids[0]
    # Axes of length 1 do not affect the order of the values.
    for target in (shape, (3, *shape)):
        if array.squeeze().shape == tuple(n for n in target if n > 1):
            return array.reshape(target)
    raise InputError(
        f"The array has shape {array.shape}, which does not fit a grid of {format_shape(shape)} "
        "cells. Arrays are indexed [x, y, z] or [component, x, y, z]: "
        "correct the shape, or transpose the array."
    )
