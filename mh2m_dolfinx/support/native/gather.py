"""Picking rows of large arrays."""

import math
from typing import Any

import numpy as np
import numpy.typing as npt

from mh2m_dolfinx.support.arrays import Ints
from mh2m_dolfinx.support.native.bindings import library

_FEW = 4096


def gather(values: npt.NDArray[Any], indices: Ints) -> npt.NDArray[Any]:
    """Compute ``values[indices]``. NumPy would first copy 32-bit indices to 64 bits.

    Args:
        values: An array of any type, whose rows are picked.
        indices: Row numbers, in an array of any shape.
    """
    if indices.size < _FEW or indices.dtype not in (np.int32, np.int64):
        return np.take(values, indices, axis=0)
    out = np.empty(indices.shape + values.shape[1:], values.dtype)
    is_outside = library().gather_rows(
        row_bytes=values.itemsize * math.prod(values.shape[1:]),
        num_rows=len(values),
        rows=_bytes(values),
        index_bytes=indices.itemsize,
        count=indices.size,
        indices=_bytes(indices),
        out=_bytes(out),
    )
    return np.take(values, indices, axis=0) if is_outside else out


def _bytes(array: npt.NDArray[Any]) -> npt.NDArray[np.uint8]:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)
