"""Read an image, or any grid of ``read_permeability``, as ``docs/formats.md`` describes."""

import os
from collections.abc import Sequence
from pathlib import Path

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.image import Image
from mh2m_dolfinx.media.medium import Shape
from mh2m_dolfinx.media.readers import checked_shape, checked_spacing, read_grid
from mh2m_dolfinx.media.readers.arrays import is_numpy, numpy_values
from mh2m_dolfinx.media.readers.files import is_binary, naming, read_bytes
from mh2m_dolfinx.media.readers.headers import merged_spacing, require_same_shape
from mh2m_dolfinx.media.readers.images.metaimage import is_metaimage, read_metaimage
from mh2m_dolfinx.media.readers.images.nrrd import is_nrrd, read_nrrd
from mh2m_dolfinx.media.readers.images.raw import RAW_SUFFIXES, fits, read_raw
from mh2m_dolfinx.media.readers.images.slices import is_picture, read_folder, read_picture
from mh2m_dolfinx.media.readers.images.stack import Stack, as_damage
from mh2m_dolfinx.media.readers.images.tiff import is_tiff, read_tiff

_HEAD = 4096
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
            raise InputError("This file gives the type of its values. Leave out --dtype.")
        return Image(stack.values.T, merged_spacing(stack.spacing, widths))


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


def _read_without_header(
    file: Path, shape: Shape | None, spacing: tuple[float, ...] | None, dtype: str | None
) -> Image:
    head = read_bytes(file, _HEAD)
    if is_numpy(head) and dtype is None:
        return Image(*numpy_values(read_bytes(file), shape, spacing))
    if dtype is None and not is_binary(head):
        try:
            return Image.of(read_grid(file, shape, spacing))
        except InputError:
            # Labels such as 48 and 49 are letters too.
            if not (RAW_SUFFIXES & {*map(str.lower, file.suffixes)} and fits(file, shape)):
                raise
    return Image(read_raw(file, shape, dtype), spacing or 1.0)
