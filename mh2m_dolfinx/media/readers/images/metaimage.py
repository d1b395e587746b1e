"""MetaImage files: lines of ``key = value``, and raw data after them or in another file."""

import math
import re
import zlib
from pathlib import Path
from typing import BinaryIO

import numpy as np

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.readers.images.stack import (
    COLOURED,
    Stack,
    as_slices,
    damaged,
    require_right_angles,
    require_room,
)

_TYPES = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8"}
_TYPES |= {f"U{name}": code.replace("i", "u") for name, code in _TYPES.items()}
_TYPES |= {"FLOAT": "f4", "DOUBLE": "f8"}


def is_metaimage(head: bytes) -> bool:
    return re.search(rb"(?im)(^|\r)(\xef\xbb\xbf)?\s*(NDims|DimSize)\s*=", head) is not None


def read_metaimage(path: Path) -> Stack:
    """The axes are those of the file, with x the fastest."""
    with path.open("rb") as file:
        header = _read_header(file)
        shape = [int(n) for n in header["dimsize"].split()][::-1]
        dtype = _type(header)
        if int(header.get("ndims", len(shape))) != len(shape):
            raise damaged("NDims and DimSize disagree")
        if int(header.get("elementnumberofchannels", 1)) != 1:
            raise InputError(COLOURED)
        require_room(shape, dtype)
        for key in header.keys() & {"transformmatrix", "rotation", "orientation"}:
            require_right_angles(np.array(header[key].split(), float).reshape(len(shape), -1))
        name = header["elementdatafile"]
        if (
            name.upper().startswith("LIST")
            or "%" in name
            or not _is_set(header, "binarydata", True)
        ):
            raise InputError(
                "Its data are text, or lie in several files. Save them as one raw file."
            )
        data = file.read() if name.upper() == "LOCAL" else (path.parent / name).read_bytes()

    size = math.prod(shape) * dtype.itemsize
    skipped = int(header.get("headersize", 0))
    if _is_set(header, "compresseddata"):
        stream = zlib.decompressobj(zlib.MAX_WBITS | 32)
        data = stream.decompress(data[max(skipped, 0) :], size + 1)
        if len(data) <= size and not stream.eof:
            raise damaged("its compressed data end early")
    else:
        # The size -1 means that the data come last.
        data = data[-size:] if skipped == -1 else data[skipped:]
    if len(data) != size:
        raise damaged(f"its header calls for {size:,} bytes of data, but there are {len(data):,}")
    widths = header.get("elementspacing", header.get("elementsize", "")).split()
    values = np.frombuffer(data, dtype).reshape(shape)
    return Stack(as_slices(values), tuple(abs(float(h)) for h in widths[:3]) or None)


def _read_header(file: BinaryIO) -> dict[str, str]:
    """The values by their keys in lower case. The name of the data file comes last."""
    header: dict[str, str] = {}
    while "elementdatafile" not in header and (line := file.readline(4096)):
        if not header and b"\r" in line.strip():
            raise InputError("The lines of its header end in CR alone. Save it with LF or CRLF.")
        key, _, value = line.decode("utf-8-sig", "replace").partition("=")
        header[key.strip().lower()] = value.strip()
    for key in ("DimSize", "ElementType", "ElementDataFile"):
        if not header.get(key.lower()):
            raise damaged(f"its header has no {key}")
    return header


def _is_set(header: dict[str, str], key: str, default: bool = False) -> bool:
    return header[key].lower() in ("true", "t", "1") if key in header else default


def _type(header: dict[str, str]) -> np.dtype:
    if (code := _TYPES.get(header["elementtype"].upper().removeprefix("MET_"))) is None:
        raise InputError(f"The ElementType {header['elementtype']} is not known. Use MET_UCHAR.")
    is_big = _is_set(header, "binarydatabyteordermsb") or _is_set(header, "elementbyteordermsb")
    return np.dtype("<>"[is_big] + code)
