"""What the readers of images share."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.readers.words import format_shape
from mh2m_dolfinx.support.system.memory import require_memory

# The file's bytes, the array, and the masks of its labels.
_COPIES = 4
# ImageJ writes the micro sign as an escape, and people type the Greek letter for it.
_MICRONS = dict.fromkeys(["µm", "μm", "\\u00b5m", "um", "micron", "microns"], 1.0)
_MICRONS |= {"nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6}
COLOURED = (
    "The image has colours or several channels. Save one channel, as 8 or 16 bits of grey or with "
    "a palette."
)


@dataclass(frozen=True)
class Stack:
    """The content of an image file.

    Attributes:
        values: Indexed ``[z, y, x]``.
        spacing: The widths of a voxel along x, y and z, as far as the file gives them.
        palette: The colours that the values stand for, if they do.
    """

    values: NDArray[Any]
    spacing: tuple[float, ...] | None = None
    palette: bytes | None = None


def damaged(reason: object) -> InputError:
    return InputError(f"The image is corrupt or cut short ({reason}). Copy or export it again.")


@contextmanager
def as_damage() -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into an :class:`InputError`."""
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except FileNotFoundError as error:
        raise InputError(f"Its data file {error.filename} is missing. Put it back.") from None
    except Exception as error:
        raise damaged(" ".join(str(error).split()) or type(error).__name__) from None


def require_room(shape: Sequence[int], dtype: DTypeLike) -> None:
    """Refuse the size that a header claims, before anything is allocated for it.

    Args:
        shape: With x last.
        dtype: The type of the values.
    """
    sizes = tuple(map(int, shape))[::-1]
    if min(sizes, default=0) < 1:
        raise damaged("it has no voxels")
    require_memory(
        _COPIES * np.dtype(dtype).itemsize * math.prod(sizes),
        f"An image of {format_shape(sizes)} voxels",
        "Check its header, or use a smaller image.",
    )


def in_one_unit(widths: Sequence[float], units: Sequence[object]) -> tuple[float, ...]:
    """The widths in the unit of the first."""
    names = [str(unit).lower() for unit in units[: len(widths)]]
    if len(set(names)) < 2:
        return tuple(widths)
    if len(names) < len(widths) or set(names) - _MICRONS.keys():
        warnings.warn(
            f"The axes have the units {', '.join(names)}, which are not converted. "
            "Give the widths of a voxel in one unit with --spacing.",
            stacklevel=2,
        )
        return tuple(widths)
    scales = [_MICRONS[name] / _MICRONS[names[0]] for name in names]
    return tuple(h * scale for h, scale in zip(widths, scales, strict=True))


def require_right_angles(directions: NDArray[Any]) -> None:
    """Refuse a sheared image. Each row is the direction of an axis."""
    lengths = np.linalg.norm(directions, axis=1)
    if np.triu(np.abs(directions @ directions.T) > 1e-3 * np.outer(lengths, lengths), 1).any():
        raise InputError("The axes of the image are not at right angles. Resample it.")


def grey(values: NDArray[Any], axis: int) -> NDArray[Any]:
    """The one channel of an image whose colours are all grey. Any opacity is left out."""
    channels = np.moveaxis(values, axis, 0)
    colours = channels[: 3 if len(channels) > 2 else 1]
    has_even_opacity = all(rest.min() == rest.max() for rest in channels[len(colours) :])
    if (colours != colours[0]).any() or not has_even_opacity:
        raise InputError(COLOURED)
    return channels[0]


def as_slices(values: NDArray[Any]) -> NDArray[Any]:
    """An array ``[y, x]``, or one with further axes before those, as ``[z, y, x]``."""
    if values.ndim < 2 or sum(n > 1 for n in values.shape[:-2]) > 1:
        raise InputError(
            f"The image has {format_shape(values.shape[::-1])} values. Save one 2D or 3D image, "
            "with one channel and one time."
        )
    return values.reshape(-1, *values.shape[-2:])
