"""VTX files, read back with ADIOS2 in a process of its own, as DOLFINx has another copy."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from problems import poisson

from mh2m_dolfinx import InputError

READ = """
import json, adios2
with adios2.Stream("series.bp", "r") as file:
    steps = [
        (float(file.read("step")), file.read("temperature", block_id=0).max()) for _ in file.steps()
    ]
with adios2.FileReader("last.bp") as file:
    print(json.dumps({"steps": steps, "names": list(file.available_variables())}))
"""


def test_a_thousand_steps_in_one_file_with_flat_memory(tmp_path):
    def python(*arguments):
        return subprocess.check_output([sys.executable, *arguments], cwd=tmp_path, timeout=200)

    assert float(python(Path(__file__).parents[1] / "scripts" / "time_series.py", "1000")) < 3
    found = json.loads(python("-c", READ))
    times, highest = np.transpose(found["steps"])
    assert times == pytest.approx(1e-4 * np.arange(1, 1001))
    assert highest == pytest.approx(np.exp(-(np.pi**2) * times), rel=0.01)
    assert {"temperature", "heat_flux"} <= set(found["names"]) and "pressure" not in found["names"]


@pytest.mark.parametrize("names", ["ab", ("a", "a"), ("a",), ("a", "geometry")], ids=str)
def test_bad_names(names, tmp_path):
    with pytest.raises(InputError, match="two different names"):
        poisson().solve(rtol=0.1).write(tmp_path / "u.bp", names=names)
