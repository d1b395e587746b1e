"""Noticing that a large array has changed, without a second one to compare it with."""

import numpy as np

from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.native.bindings import contiguous, library


def fingerprint(values: Floats) -> bytes:
    """A hash of an array. A change of n values goes unnoticed with a chance of about n / 2⁶⁴.

    Args:
        values: An array of any shape, which is read as doubles.
    """
    words = contiguous(values, np.float64).reshape(-1).view(np.uint64)
    states = np.empty(4, np.uint64)
    library().fingerprint(count=len(words), words=words, states=states)
    return states.tobytes()
