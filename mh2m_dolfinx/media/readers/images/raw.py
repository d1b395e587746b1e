"""Raw files: values with x fastest, and nothing to say what type they have."""

import math
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.medium import Shape
from mh2m_dolfinx.media.readers.files import is_binary, read_bytes
from mh2m_dolfinx.media.readers.images.stack import require_room
from mh2m_dolfinx.media.readers.words import format_shape

_SUFFIXES = {".raw", ".bin", ".vol", ".img"}
_SIZES = (1, 2, 4, 8)
_SAMPLE = 2**20
# Read with the wrong byte order or sign, neighbours differ at least this much more.
_ROUGHER = 4
_FEW_LABELS = 32


def has_raw_suffix(path: Path) -> bool:
    return not _SUFFIXES.isdisjoint(map(str.lower, path.suffixes))


def is_raw(path: Path, head: bytes) -> bool:
    """Labels such as 48 and 87 are letters too, so the suffix counts unless numbers show."""
    is_table = re.fullmatch(rb"[\s -~]*", head) and re.search(rb"\d[\s,;]", head)
    return is_binary(head) or (has_raw_suffix(path) and not is_table)


def read_raw(path: Path, shape: Shape | None, dtype: str | None) -> NDArray[Any]:
    """The values, indexed ``[x, y, z]``."""
    if shape is None:
        raise InputError(
            "The file is binary or damaged, and of no known format. If it is a raw image, give "
            "its numbers of voxels with --shape, or shape= in Python."
        )
    given = None if dtype is None else _named_type(dtype)
    require_room(shape[::-1], given or np.uint8)
    count = math.prod(shape)
    data = read_bytes(path, 8 * count + 1)
    if len(data) / count not in ([given.itemsize] if given else _SIZES):
        needed = f"{count * given.itemsize:,}" if given else f"1, 2, 4 or 8 times {count:,}"
        found = f"{len(data):,}" if len(data) <= 8 * count else f"more than {8 * count:,}"
        raise InputError(
            f"The file has {found} bytes, but a raw image of {format_shape(shape)} voxels has "
            f"{needed}. Check --shape, and that the file is whole and has no header."
        )
    return (
        np.frombuffer(data, given or _likely_type(data, len(data) // count)).reshape(shape[::-1]).T
    )


def _named_type(name: str) -> np.dtype:
    try:
        order: Any = name[0] if name[0] in "<>" else "="
        dtype = np.dtype(name.lstrip("<>")).newbyteorder(order)
        if dtype.kind in "iuf" and dtype.itemsize in _SIZES:
            return dtype
    except (TypeError, ValueError, IndexError, SyntaxError):
        pass
    raise InputError(
        f"The type {name!r} is not known. Give one such as uint8, '>uint16' or float32."
    )


def _likely_type(data: bytes, size: int) -> np.dtype:
    """The one type of this size in which the data make sense."""
    if size == 1:
        pairs = np.frombuffer(data, np.uint8, len(data) // 2 * 2).reshape(-1, 2)
        if len(pairs) > 32 and pairs.any(axis=0).sum() == 1:
            raise _ambiguous("Every other byte is zero, as in half of a 16-bit image", ["uint8"])
        return np.dtype(np.uint8)
    if _has_labels_of_one_byte(data, size):
        reason = f"The file looks like an 8-bit image with {size} times as many voxels"
        raise _ambiguous(reason, [f"uint{8 * size}"])

    def sample(code: str) -> NDArray[Any]:
        values = np.frombuffer(data, code)
        with np.errstate(invalid="ignore"):
            return values[max(len(values) - _SAMPLE, 0) // 2 :][:_SAMPLE].astype(np.float64)

    likely = _by_smoothness(sample) if size == 2 else _by_magnitude(sample, size)
    if len(likely) != 1:
        kinds = likely or [f"<{kind}{size}" for kind in "fi"]
        raise _ambiguous(f"Each voxel has {size} bytes, which can be read in several ways", kinds)
    if likely[0][0] == ">" or likely[0] == "<i2":
        warnings.warn(f"The values look like '{likely[0]}', and are read so.", stacklevel=2)
    return np.dtype(likely[0])


def _has_labels_of_one_byte(data: bytes, size: int) -> bool:
    """A shape that is too small leaves the same few labels in each byte of a voxel."""
    voxels = np.frombuffer(data, np.uint8).reshape(-1, size)
    voxels = voxels[max(len(voxels) - _SAMPLE, 0) // 2 :][:_SAMPLE]
    first, *others = (set(np.unique(column)) for column in voxels.T)
    are_alike = len(first) <= _FEW_LABELS and all(own == first for own in others)
    return are_alike and bool((voxels != voxels[:, :1]).any())


def _by_smoothness(sample: Any) -> list[str]:
    """Unsigned and little-endian, unless another reading has neighbours that differ far less."""
    if np.isin(sample("<u2"), (0, 2**16 - 1)).all():  # A mask, though 0 and -1 are smoother.
        return ["<u2"]
    roughness = {code: np.abs(np.diff(sample(code))).sum() for code in ("<u2", ">u2", "<i2", ">i2")}
    best = "<u2"
    for code in roughness:
        best = code if _ROUGHER * roughness[code] < roughness[best] else best
    swapped = "><"[best[0] == ">"] + best[1:]
    is_clear = _ROUGHER * roughness[best] <= roughness[swapped]
    # A wrong reading of labels shows, as none of them gets a value.
    return [best] if is_clear or len(np.unique(sample(best))) <= _FEW_LABELS else [best, swapped]


def _by_magnitude(sample: Any, size: int) -> list[str]:
    """As floats, whole numbers are tiny; and as whole numbers, floats are huge."""

    def is_within(code: str, least: float, most: float) -> bool:
        values = np.abs(sample(code))
        return bool(((values == 0) | ((least <= values) & (values <= most))).all())

    if not sample(f"<i{size}").any():
        return [f"<i{size}"]
    for order, other in ("<>", "><"):
        likely = [f"{order}f{size}"] * is_within(f"{order}f{size}", 1e-30, 1e30)
        likely += [f"{order}i{size}"] * is_within(f"{order}i{size}", 1, 2**16)
        if likely:
            # Swapped, a few labels can pass for other numbers: the float 1 for the integer 32831.
            is_plain = likely[0][1] == "i" or is_within(likely[0], 1e-6, 1e6)
            most = 1e6 if is_plain else 1e30
            likely += [f"{other}f{size}"] * is_within(f"{other}f{size}", 1 / most, most)
            return likely + [f"{other}i{size}"] * is_within(f"{other}i{size}", 1, 255)
    return []


def _ambiguous(reason: str, types: list[str]) -> InputError:
    examples = " or ".join(f"'{name}'" for name in types)
    return InputError(
        f"{reason}. Check --shape, and give the type with --dtype, such as {examples}."
    )
