from mpi4py import MPI

import pytest
from dolfinx import jit

# Tests run side by side, so one may have to wait while another compiles the form that both need.
jit.DOLFINX_DEFAULT_JIT_OPTIONS["timeout"] = (300, "")


@pytest.fixture
def shared_folder(tmp_path):
    """The same temporary folder on every rank."""
    return MPI.COMM_WORLD.bcast(tmp_path)


@pytest.fixture
def factorisations(monkeypatch):
    """The number of elements in each call of the local factorisation."""
    from mh2m_dolfinx.local.factors import Factors

    counts, factor = [], Factors._factor

    def counting(factors, *arguments):
        counts.append(len(factors.tile.batch))
        return factor(factors, *arguments)

    monkeypatch.setattr(Factors, "_factor", counting)
    return counts
