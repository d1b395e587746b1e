"""The boundary between Python and C."""

from mpi4py import MPI

import numpy as np
import pytest
from helpers import COMM, unit_mesh
from problems import boxes

from mh2m_dolfinx.support import native

pytestmark = pytest.mark.parallel


def test_a_failed_c_compile_is_raised_on_every_rank(monkeypatch, tmp_path):
    fine = unit_mesh("triangle", 4)
    if MPI.COMM_WORLD.rank == COMM.size - 1:
        monkeypatch.setattr(native, "_library", native._library.__wrapped__)
        monkeypatch.setenv("CC", "false")
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with pytest.raises(RuntimeError, match="set CC"):
        boxes(fine)


def test_arguments_are_checked_by_name_and_type():
    S, x, y = np.ones((1, 2, 2)), np.array([[1.0, 4.0]]), np.empty((1, 2))
    good = {"products": y, "traces": x, "matrices": S, "n": 2, "num_elements": 1}
    native.library().multiply_differences(**good)
    assert y.tolist() == [[3, -3]]
    for bad in (
        {"traces": x.astype(np.float32)},
        {"matrices": np.ones((1, 2, 4))[..., ::2]},
        {"m": 2},
    ):
        with pytest.raises(TypeError, match=r"must be a C-ordered array of double|takes"):
            native.library().multiply_differences(**good | bad)
    with pytest.raises(TypeError, match="Sparse takes"):
        native.Struct("Sparse", {"num_rows": 0})
