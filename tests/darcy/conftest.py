import json

import numpy as np
import pytest
from helpers import data_file

from mh2m_dolfinx.cli import main


@pytest.fixture
def darcy(capfd):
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
    from mh2m_dolfinx.darcy import read_permeability

    path = tmp_path_factory.mktemp("spe10") / "k.npy"
    np.save(path, read_permeability(data_file("spe_perm.dat.gz")).permeability)
    return path, "--spacing", "20x10x2"
