"""Ghost updates agree with sums over all ranks' keys."""

import numpy as np
import pytest
from helpers import COMM

from mh2m_dolfinx.support.parallel.shared_index import SharedIndex


@pytest.mark.parallel
@pytest.mark.parametrize("op", [np.add, np.minimum, np.maximum])
@pytest.mark.parametrize("dtype", [np.float64, np.int32, np.int64, np.uint8, np.uint64])
@pytest.mark.parametrize("row", [(), (2, 3), (0,)], ids=str)
def test_collect_and_spread(row, dtype, op):
    random = np.random.default_rng(COMM.rank)
    keys = random.permutation(30)[: 20 * (COMM.rank != 1)].astype(np.uint64)
    index = SharedIndex(COMM, [keys])
    values = random.integers(50, size=(index.size, *row)).astype(dtype)
    everywhere = COMM.allgather(dict(zip(index.keys, values, strict=True)))
    combined = index.spread(index.collect(values, op))
    for key, value in zip(index.keys, combined, strict=True):
        assert np.array_equal(value, op.reduce([held[key] for held in everywhere if key in held]))
    assert index.size_global == len(set().union(*everywhere))
