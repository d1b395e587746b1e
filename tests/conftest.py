import gc
import json
import os
from collections import Counter
from pathlib import Path

import pytest

# DOLFINx reads its JIT options here, also in the processes that tests start. Forms compile faster
# with less optimising, and a test may have to wait while another compiles the form that both need.
os.environ["XDG_CONFIG_HOME"] = str(Path(__file__).parent / "config")
# Idle threads of BLAS spin on the core of the other worker. BLAS reads these when it is loaded, so
# this file imports NumPy later. The fixture `threads` gives the package its own threads back.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"


def world():
    from mpi4py import MPI

    return MPI.COMM_WORLD


def pytest_addoption(parser):
    parser.addoption("--share", metavar="I/N", help="run the I-th of N shares of the marked cases")


def pytest_collection_modifyitems(config, items):
    if world().size > 1:
        items[:] = cases_for_several_ranks(items)
    if share := config.getoption("share"):
        number, count = map(int, share.split("/"))
        # Dealt like cards, as neighbours take about as long as each other.
        items[:] = [item for item in items if item.get_closest_marker("parallel")]
        items[:] = items[number - 1 :: count]
    # Ranks spin while one of them compiles, so the marked cases first fill the caches on one rank.
    # The long tests follow, and the short ones are left to even out the workers.
    items.sort(key=lambda item: [not item.get_closest_marker(m) for m in ("parallel", "long")])


def cases_for_several_ranks(items):
    """A test marked ``parallel(every=n)`` keeps only every n-th of its cases."""
    seen = Counter()

    def is_kept(item):
        marker = item.get_closest_marker("parallel")
        seen[item.function] += 1
        return not marker or (seen[item.function] - 1) % marker.kwargs.get("every", 1) == 0

    return list(filter(is_kept, items))


def pytest_collection_finish():
    """The command collects garbage after each stage. Spare it the search through all modules."""
    gc.collect()
    gc.freeze()


@pytest.fixture
def threads(monkeypatch):
    """In a serial run, the package spreads its work over threads."""
    if world().size == 1:
        monkeypatch.setenv("OMP_NUM_THREADS", "2")


@pytest.fixture
def shared_folder(tmp_path):
    """The same temporary folder on every rank."""
    return world().bcast(tmp_path)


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
    import numpy as np

    def save(values):
        np.save(tmp_path / "k.npy", values)
        return tmp_path / "k.npy"

    return save


@pytest.fixture(scope="session")
def spe10(tmp_path_factory):
    """The file in a form that loads at once."""
    import numpy as np
    from helpers import data_file

    from mh2m_dolfinx.darcy import read_permeability

    path = tmp_path_factory.mktemp("spe10") / "k.npy"
    np.save(path, read_permeability(data_file("spe_perm.dat.gz")).permeability)
    return path, "--spacing", "20x10x2"
