"""Single pictures, and folders that have one for each slice."""

import io
import itertools
import re
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.readers.files import naming, read_bytes
from mh2m_dolfinx.media.readers.images.stack import Stack, as_damage, grey, require_room
from mh2m_dolfinx.media.readers.images.tiff import is_tiff, read_tiff

_SUFFIXES = (".tif", ".tiff", ".png", ".bmp", ".jpg", ".jpeg")


def is_picture(head: bytes) -> bool:
    """PNG, BMP or JPEG."""
    is_bmp = head.startswith(b"BM") and head[6:10] == bytes(4)
    return is_bmp or head.startswith((b"\x89PNG\r\n", b"\xff\xd8\xff"))


def read_picture(path: Path) -> Stack:
    """One slice. With a palette, its values are the indices."""
    import imagecodecs

    data = path.read_bytes()
    picture = _open(data)
    require_room(picture.size[::-1], np.float32)
    if getattr(picture, "n_frames", 1) > 1:
        raise InputError("The picture is an animation. Save its frames as a TIFF stack.")
    if picture.format == "PNG":
        _open(data).verify()  # Decoding alone passes over the checksums.
    elif picture.format == "BMP" and picture.mode in ("1", "L"):
        # Pillow guesses the bits of a pixel from a grey palette, so its first colour gets a tint.
        at = 14 + int.from_bytes(data[14:18], "little")
        picture = _open(data[:at] + b"\1" + data[at + 1 :])
    # Of several 16-bit channels, Pillow keeps the high bytes only.
    is_deep = picture.format == "PNG" and data[24] == 16 and len(picture.getbands()) > 1
    values = imagecodecs.png_decode(data) if is_deep else np.asarray(picture)
    palette = bytes(picture.getpalette() or ()) if picture.mode == "P" else None
    # Pillow's true is the byte 255, which NumPy does not expect.
    values = values.view(np.uint8) > 0 if values.dtype == bool else values
    return Stack((grey(values, 2) if values.ndim == 3 else values)[None], None, palette)


def _open(data: bytes) -> Any:
    """Unlike ``Image.open``, this leaves the limit on the size to the memory that is free."""
    from PIL.BmpImagePlugin import BmpImageFile
    from PIL.JpegImagePlugin import JpegImageFile
    from PIL.PngImagePlugin import PngImageFile

    kinds = {b"BM": BmpImageFile, b"\xff\xd8": JpegImageFile}
    return kinds.get(data[:2], PngImageFile)(io.BytesIO(data))


def read_folder(folder: Path) -> Stack:
    """The slices of a folder, in the order of the numbers in their names."""
    first, *others = paths = _in_order(folder)
    model = _read_slice(first)
    require_room((len(paths), *model.values.shape[1:]), model.values.dtype)
    slices = [model.values]
    for path in others:
        own = _read_slice(path)
        is_alike = own.values.shape == model.values.shape and own.values.dtype == model.values.dtype
        if not is_alike or own.palette != model.palette:
            raise InputError(
                f"{path.name} differs from {first.name} in its size, its type or its palette. "
                "Save all slices alike."
            )
        slices.append(own.values)
    return Stack(np.concatenate(slices), model.spacing)


def _read_slice(path: Path) -> Stack:
    with naming(Path(path.name)), as_damage():
        stack = read_tiff(path) if is_tiff(read_bytes(path, 4)) else read_picture(path)
        if len(stack.values) > 1:
            raise InputError("This is a whole stack. Give its path, and not that of its folder.")
    return stack


def _in_order(folder: Path) -> list[Path]:
    with as_damage():
        found = [p for p in folder.iterdir() if p.suffix.lower() in _SUFFIXES and p.name[0] != "."]
    if not found:
        raise InputError(
            "This directory has no TIFF, PNG or BMP slices. Give one that has, or a file."
        )
    by_pattern = defaultdict(list)
    for path in sorted(found):
        by_pattern[re.sub(r"\d+", "#", path.name.lower())].append(path)
    *rest, paths = sorted(by_pattern.values(), key=len)
    if rest and (len(rest[-1]) > 1 or len(rest) >= len(paths)):
        raise InputError(
            f"{paths[0].name} and {rest[-1][0].name} are not named alike, so the order of the "
            "slices is not known. Keep one numbered series in the folder."
        )
    if rest:
        names = ", ".join(path.name for (path,) in rest)
        warnings.warn(
            f"These pictures are left out, as not named like a slice: {names}.", stacklevel=2
        )
    numbers = {path: tuple(map(int, re.findall(r"\d+", path.name))) for path in paths}
    paths.sort(key=numbers.__getitem__)
    steps = [tuple(np.subtract(numbers[b], numbers[a])) for a, b in itertools.pairwise(paths)]
    for at, step in enumerate(steps):
        if not any(step) or step != min(steps):
            raise InputError(
                f"The slices are not numbered evenly: {paths[at + 1].name} follows "
                f"{paths[at].name}. Restore what is missing, or remove what is double."
            )
    return paths
