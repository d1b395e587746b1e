"""Numbering distinct keys without sorting them."""

import numpy as np

from mh2m_dolfinx.support.arrays import Ints, Keys
from mh2m_dolfinx.support.native.bindings import contiguous, library


def number_keys(keys: Keys) -> tuple[Keys, Ints]:
    """Number the distinct keys in order of first appearance, with a hash table.

    Args:
        keys: An array of any shape.

    Returns:
        The distinct keys, and the position of each given key among them, shaped like ``keys``.
    """
    numbers = np.empty(keys.shape, np.int32)
    distinct = np.empty(keys.size, np.uint64)
    count = library().number_keys(
        count=keys.size, keys=contiguous(keys, np.uint64), numbers=numbers, distinct=distinct
    )
    return distinct[:count].copy(), numbers
