"""Read an image, or any grid of ``read_permeability``, as ``docs/formats.md`` describes."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.image import Image
from mh2m_dolfinx.media.medium import Shape
from mh2m_dolfinx.media.readers import checked_shape, checked_spacing, read_grid
from mh2m_dolfinx.media.readers.arrays import is_numpy, numpy_values
from mh2m_dolfinx.media.readers.files import naming, read_bytes
from mh2m_dolfinx.media.readers.headers import merged_spacing, require_same_shape
from mh2m_dolfinx.media.readers.images.metaimage import is_metaimage, read_metaimage
from mh2m_dolfinx.media.readers.images.nrrd import is_nrrd, read_nrrd
from mh2m_dolfinx.media.readers.images.raw import has_raw_suffix, is_raw, read_raw
from mh2m_dolfinx.media.readers.images.slices import is_picture, read_folder, read_picture
from mh2m_dolfinx.media.readers.images.stack import Stack, as_damage
from mh2m_dolfinx.media.readers.images.tiff import is_tiff, read_tiff

_HEAD = 4096
_HAS_TYPE = "This file gives the type of its values. Leave out --dtype."
_READERS = (
    (is_tiff, read_tiff),
    (is_picture, read_picture),
    (is_nrrd, read_nrrd),
    (is_metaimage, read_metaimage),
)


def read_image(
    path: str | os.PathLike[str],
    *,
    shape: Sequence[int] | None = None,
    spacing: Sequence[float] | None = None,
    dtype: str | None = None,
) -> Image:
    """Read a TIFF stack, a folder of slices, a raw, NRRD or MetaImage file, or a permeability grid.

    It is not collective.

    Args:
        path: The file or the folder.
        shape: The numbers of voxels, ``(nx, ny)`` or ``(nx, ny, nz)``. A raw file needs them.
        spacing: The widths of a voxel. They replace those of the file.
        dtype: The type of a raw file's values, such as ``"uint16"`` or ``">f4"``. By default it
            follows from the file.

    Returns:
        An image to pass to :func:`homogenize_image`. Its ``values`` are indexed ``[x, y, z]``,
        where z counts the slices. Its ``spacing`` has the widths along each axis.

    Raises:
        InputError: The file is missing, damaged, ambiguous, unsupported or too large.

    Example:
        >>> from pathlib import Path
        >>> from mh2m_dolfinx import read_image
        >>> _ = Path("scan.raw").write_bytes(bytes([0, 1, 2, 3, 4, 5]))
        >>> read_image("scan.raw", shape=(3, 2)).values[:, 1, 0].tolist()
        [3, 4, 5]
    """
    file = Path(path)
    cells = None if shape is None else checked_shape(shape)
    widths = None if spacing is None else checked_spacing(spacing)
    with naming(file):
        if (stack := _read_stack(file)) is None:
            return _read_without_header(file, cells, widths, dtype)
        nx, ny, nz = stack.values.shape[::-1]
        require_same_shape((nx, ny, nz), cells)
        if dtype is not None:
            raise InputError(_HAS_TYPE)
        return Image(stack.values.T, merged_spacing(_stored_spacing(stack, widths), widths))


def is_image(path: Path) -> bool:
    """Whether a file is an image with a header."""
    with naming(path):
        return any(test(read_bytes(path, _HEAD)) for test, _ in _READERS)


def _read_stack(file: Path) -> Stack | None:
    if file.is_dir():
        return read_folder(file)
    head = read_bytes(file, _HEAD)
    for test, read in _READERS:
        if test(head):
            with as_damage():
                with file.open("rb") as stream:
                    if stream.read(len(head)) != head:
                        raise InputError("This image is gzipped. Unpack it first.")
                return read(file)
    return None


def _stored_spacing(stack: Stack, given: tuple[float, ...] | None) -> tuple[float, ...] | None:
    stored = stack.spacing
    if stored is None or len(stored) > 2 or len(stack.values) == 1 or len(given or ()) > 2:
        return stored
    depth = (given or stored)[0]
    warnings.warn(
        f"The file gives no distance between its slices, so it is taken as {depth:g}, the width "
        "of a pixel. If that is wrong, give --spacing.",
        stacklevel=2,
    )
    return (*stored, depth)


def _read_without_header(
    file: Path, shape: Shape | None, spacing: tuple[float, ...] | None, dtype: str | None
) -> Image:
    head = read_bytes(file, _HEAD)
    if not head:
        raise InputError("The file is empty. Copy or export it again.")
    if is_numpy(head):
        if dtype is not None:
            raise InputError(_HAS_TYPE)
        return Image(*numpy_values(read_bytes(file), shape, spacing))
    if dtype is not None or is_raw(file, head):
        return Image(read_raw(file, shape, dtype), spacing or 1.0)
    try:
        return Image.of(read_grid(file, shape, spacing))
    except InputError as error:
        hint = " If it is a raw image, give --shape and --dtype."
        needs_hint = has_raw_suffix(file) or not head.isascii()
        raise InputError(f"{error}{hint * needs_hint}") from None
