from mpi4py import MPI

import pytest


@pytest.fixture
def shared_folder(tmp_path):
    """The same temporary folder on every rank."""
    return MPI.COMM_WORLD.bcast(tmp_path)


@pytest.fixture
def factorisations(monkeypatch):
    """The number of elements in each call of the local factorisation."""
    from mh2m_dolfinx.local.solver import Chunk

    counts, factor = [], Chunk.factor

    def counting(chunk, *arguments):
        counts.append(len(chunk.batch))
        return factor(chunk, *arguments)

    monkeypatch.setattr(Chunk, "factor", counting)
    return counts
