import numpy as np
import pytest
from helpers import COMM

from mh2m_dolfinx.support.parallel.exchange import Exchange


@pytest.mark.parallel
def test_arrays_of_any_lengths_arrive_by_source_and_in_order():
    def array(source, destination, number):
        return np.full((number, 1 + source), 100 * source + 10 * destination + number, float)

    rows = [(rank, number) for number in range(3) for rank in reversed(range(COMM.size))]
    exchange = Exchange(COMM, np.array([rank for rank, _ in rows]))
    arrived = exchange.send_arrays([array(COMM.rank, *row) for row in rows], np.float64)
    expected = [array(rank, COMM.rank, n).ravel() for rank in range(COMM.size) for n in range(3)]
    assert [part.tolist() for part in arrived] == [part.tolist() for part in expected]
