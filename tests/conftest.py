import json
import os
from collections import Counter
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

# DOLFINx reads its JIT options here, also in the processes that tests start. Forms compile faster
# with less optimising, and a test may have to wait while another compiles the form that both need.
os.environ["XDG_CONFIG_HOME"] = str(Path(__file__).parent / "config")


def pytest_collection_modifyitems(items):
    """On several ranks, a test marked ``parallel(every=n)`` runs only every n-th of its cases."""
    seen = Counter()

    def is_kept(item):
        marker = item.get_closest_marker("parallel")
        seen[item.function] += 1
        return not marker or (seen[item.function] - 1) % marker.kwargs.get("every", 1) == 0

    if MPI.COMM_WORLD.size > 1:
        items[:] = filter(is_kept, items)


@pytest.fixture
def shared_folder(tmp_path):
    """The same temporary folder on every rank."""
    return MPI.COMM_WORLD.bcast(tmp_path)


@pytest.fixture
def factorisations(monkeypatch):
    """The number of elements in each call of the local factorisation."""
    from mh2m_dolfinx.condensation.factors import Factors

    counts, factor = [], Factors._factor

    def counting(factors, *arguments):
        counts.append(len(factors.tile.batch))
        return factor(factors, *arguments)

    monkeypatch.setattr(Factors, "_factor", counting)
    return counts


@pytest.fixture
def darcy(capfd):
    from mh2m_dolfinx.cli import main

    def run(*arguments):
        assert main(["darcy", *map(str, arguments), "--json"]) == 0
        output = capfd.readouterr()
        return json.loads(output.out) | {"stderr": output.err}

    return run


@pytest.fixture
def saved(tmp_path):
    def save(values):
        np.save(tmp_path / "k.npy", values)
        return tmp_path / "k.npy"

    return save


@pytest.fixture(scope="session")
def spe10(tmp_path_factory):
    """The file in a form that loads at once."""
    from helpers import data_file

    from mh2m_dolfinx.darcy import read_permeability

    path = tmp_path_factory.mktemp("spe10") / "k.npy"
    np.save(path, read_permeability(data_file("spe_perm.dat.gz")).permeability)
    return path, "--spacing", "20x10x2"
