"""NumPy masks in the user's data, which ``np.asarray`` drops without a word."""

from typing import Any

import numpy as np
import numpy.typing as npt

from mh2m_dolfinx.errors import InputError


def with_mask(values: Any) -> np.ma.MaskedArray:
    """The values as a masked array, also where masked arrays lie inside nested lists.

    Args:
        values: A number, an array, or nested lists or tuples of them.
    """
    if isinstance(values, list | tuple) and _holds_masks(values):
        return np.ma.stack([with_mask(part) for part in values])
    return np.ma.asarray(values if np.ma.isMaskedArray(values) else np.asarray(values))


def unmasked(values: Any, name: str) -> npt.NDArray[Any]:
    """The values as a plain array. Raises if any is masked.

    Args:
        values: A number, an array, or nested lists or tuples of them.
        name: What the error message calls them, such as "the labels".
    """
    array = with_mask(values)
    if np.ma.is_masked(array):
        raise InputError(f"Some of {name} are masked. Fill them, as with np.ma.filled.")
    return np.asarray(array)


def _holds_masks(values: list[Any] | tuple[Any, ...]) -> bool:
    kinds = set(map(type, values))
    if any(issubclass(kind, np.ma.MaskedArray) for kind in kinds):
        return True
    return bool(kinds & {list, tuple}) and any(
        _holds_masks(part) for part in values if isinstance(part, list | tuple)
    )


def filled(values: Any, fill: float) -> npt.NDArray[np.float64]:
    """The values as a new array of doubles, with the masked ones replaced.

    Args:
        values: A number, an array, or nested lists or tuples of them.
        fill: What replaces a masked value.
    """
    if type(values) is np.ndarray:
        return values.astype(np.float64)
    return np.ma.filled(with_mask(values).astype(np.float64), fill)
