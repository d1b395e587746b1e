"""Every change of an array shows in its fingerprint."""

import numpy as np

from mh2m_dolfinx.support.native.fingerprint import fingerprint


def test_last_digits_signs_and_swaps_all_show():
    values = np.tile([1.0, 0.0, 0.0, 2.0, 0.0], 7)
    variants = [values]
    for i in range(len(values)):
        for new in (np.nextafter(values[i], 3), -values[i] - 1):
            variants.append(np.where(np.arange(len(values)) == i, new, values))
        for j in np.flatnonzero(values[:i] != values[i]):
            variants.append(values.copy())
            variants[-1][[i, j]] = values[[j, i]]
    assert len(set(map(fingerprint, variants))) == len(variants)
    assert fingerprint(values.copy()) == fingerprint(values)
