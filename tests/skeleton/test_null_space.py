"""The null space's algebra, with the rigid motions of two separate bodies."""

import numpy as np
import pytest
from helpers import COMM, largest

from mh2m_dolfinx.skeleton.components import Components
from mh2m_dolfinx.skeleton.null_space import NullSpace
from mh2m_dolfinx.support.parallel.shared_index import SharedIndex


@pytest.mark.parallel
def test_a_balanced_load_does_no_work_on_the_chosen_vectors():
    # Each body is a chain of elements with four dofs, and each rank has one element of each.
    keys = 2 * COMM.rank + np.arange(4) + np.array([[0], [100]])
    index = SharedIndex(COMM, [keys.astype(np.uint64)])
    node, is_y = np.divmod(index.keys.astype(int), 2)
    rotation = np.where(is_y, np.cos(node), -np.sin(node))
    null = NullSpace(Components(index), np.column_stack([1 - is_y, is_y, rotation]))
    assert null.components.count == 2

    load = 2 + np.sin(index.keys[: index.num_owned] ** 2.0)
    is_first = np.zeros(2, bool)
    is_first[null.components.of_dofs] = index.keys < 100
    balanced = null.balanced(load, np.outer(is_first, [True, False, True]))
    work = null.work(balanced)
    assert largest(work[is_first][:, ::2]) < 1e-13 < abs(work[is_first][0, 1])
    assert np.array_equal(work[~is_first], null.work(load)[~is_first])
    assert null.combination(np.outer(is_first, [0, 0, 2])) == pytest.approx(
        2 * rotation * (index.keys < 100)
    )
