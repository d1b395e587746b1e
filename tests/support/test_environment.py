"""Builds of DOLFINx and PETSc, and sizes, that the package cannot work with."""

import numpy as np
import pytest
from helpers import COMM

from mh2m_dolfinx import (
    InputError,
)
from mh2m_dolfinx.support.parallel.collective import require_indices
from mh2m_dolfinx.support.system.environment import check_environment

pytestmark = pytest.mark.parallel


def test_another_dolfinx_or_scalar_type_is_refused():
    check_environment("0.11.1", np.float64)
    for cause, found in [
        ("needs DOLFINx 0.11", ("0.12.0.dev0", np.float64)),
        ("real double", ("0.11.0", np.complex128)),
        ("real double", ("0.11.0", np.float32)),
    ]:
        with pytest.raises(ImportError, match=cause):
            check_environment(*found)


def test_the_advice_for_another_dolfinx_leaves_its_environment_alone():
    with pytest.raises(ImportError, match="conda create") as caught:
        check_environment("0.10.0", np.float64)
    assert "pip install" not in str(caught.value)


def test_too_many_indices_on_one_rank_are_refused_on_all():
    count = 2**31 * (COMM.rank == COMM.size - 1)
    require_indices(COMM, count, "Rows", np.int64)
    with pytest.raises(InputError, match="Rows are too many for indices of 32 bits"):
        require_indices(COMM, count, "Rows")
