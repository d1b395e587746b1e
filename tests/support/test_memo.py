import numpy as np

from mh2m_dolfinx.support.memo import Memo, Same


def test_the_oldest_result_goes_first_and_equal_objects_are_told_apart():
    memo, calls = Memo(2), []
    arrays = [np.zeros(1) for _ in range(3)]
    for number in (0, 1, 0, 2, 1, 0):
        assert memo.get(Same(arrays[number]), lambda n=number: calls.append(n) or n) == number
    assert calls == [0, 1, 2, 0]
