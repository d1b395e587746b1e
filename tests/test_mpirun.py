"""Runs under mpirun, each with a time limit."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

TESTS = Path(__file__).parent
# More shares spread better over the workers, but each must start three ranks and collect the tests.
SHARES = 3

pytestmark = pytest.mark.long


def mpirun(ranks, *command, limit=120, folder=None):
    """A hung run is stopped with all its ranks."""
    # Open MPI refuses more ranks than cores, and root, unless it is told otherwise.
    environment = os.environ | {
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",  # Waiting MPICH ranks give up their core.
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "32",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    }
    full = ["mpirun", "-n", str(ranks), sys.executable, *map(str, command)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        full, cwd=folder, env=environment, start_new_session=True, **pipes
    ) as run:
        try:
            out, err = run.communicate(timeout=limit)
        except subprocess.TimeoutExpired:
            os.killpg(run.pid, signal.SIGTERM)
            raise
    return subprocess.CompletedProcess(full, run.returncode, out, err)


@pytest.mark.timeout(1000)
@pytest.mark.parametrize("share", [f"{number + 1}/{SHARES}" for number in range(SHARES)])
def test_marked_tests_pass_on_three_ranks(share):
    options = ["-q", "-x", "-m", "parallel", "-p", "no:cacheprovider", "--tb=short"]
    run = mpirun(3, "-m", "pytest", TESTS, *options, f"--share={share}", limit=900)
    assert run.returncode == 0, run.stdout[-6000:] + run.stderr[-2000:]


def test_one_two_and_three_ranks_give_the_same_answers():
    runs = [mpirun(ranks, TESTS / "scripts" / "answers.py") for ranks in (1, 2, 3)]
    assert [run.returncode for run in runs] == [0, 0, 0], runs[-1].stderr
    serial, *others = (json.loads(run.stdout) for run in runs)
    for answers in others:
        for name, values in serial.items():
            assert answers[name] == pytest.approx(values, rel=1e-7, abs=1e-10), name


def test_building_and_dropping_problems_leaks_nothing():
    run = mpirun(2, TESTS / "scripts" / "leaks.py", 60)
    assert run.returncode == 0, run.stderr
    growth = json.loads(run.stdout)
    assert growth["communicators"] <= 0
    assert growth["megabytes"] < 3


def test_a_long_history_of_functions_can_be_kept():
    run = mpirun(2, TESTS / "scripts" / "history.py")
    assert run.returncode == 0, run.stderr


def test_command_on_several_ranks(tmp_path):
    values = np.random.default_rng(0).lognormal(size=(6, 12))
    np.save(tmp_path / "k.npy", values)
    command = ["-m", "mh2m_dolfinx", "darcy", "k.npy", "--json"]
    run = mpirun(3, *command, "--compare", "-o", "out", folder=tmp_path)
    report = json.loads(run.stdout)
    assert report["energy_error"] <= report["estimated_error"] <= 0.01
    with np.load(tmp_path / "out" / "flows.npz") as flows:
        assert flows["flow_y"].sum(axis=0) * 2 == pytest.approx(report["lower_bound"], rel=1e-3)
    assert json.loads((tmp_path / "out" / "result.json").read_text()) == report
    for mistake in (["--layer", "3"], ["--refine", "0"], ["-o", "k.npy"]):
        run = mpirun(2, *command, *mistake, folder=tmp_path)
        assert (run.returncode, run.stdout, run.stderr.count("mh2m: error")) == (2, "", 1)
        assert "Traceback" not in run.stderr


@pytest.mark.parametrize(
    "demo", sorted((TESTS.parent / "demos").glob("*.py")), ids=lambda p: p.stem
)
def test_demos(demo, tmp_path):
    run = mpirun(2, demo, "--small", folder=tmp_path)
    assert run.returncode == 0, run.stderr
    label, value = run.stdout.splitlines()[-1].split(": ")
    assert "error" in label.lower()
    assert float(value) < 0.1
