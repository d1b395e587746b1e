"""The folder of ``-o`` holds one run's files, and whatever else the user keeps there."""

import os
import shutil

import numpy as np
import pytest

from mh2m_dolfinx.cli import main

OPEN = np.ones((4, 4))
SEALED = OPEN * [1, 0, 1, 1]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("first")
    np.save(folder / "k.npy", 2 * OPEN)
    assert main(["darcy", str(folder / "k.npy"), "-o", str(folder)]) == 0
    return folder


@pytest.fixture
def out(first_run, tmp_path):
    return shutil.copytree(first_run, tmp_path / "out")


@pytest.mark.parametrize(
    ("values", "options", "left"),
    [(SEALED, [], set()), (OPEN, ["--no-bounds"], {"solution.png", "solution.bp"})],
)
def test_files_of_an_earlier_medium_go(out, darcy, saved, values, options, left):
    darcy(saved(values), "-o", out, *options)
    assert {path.name for path in out.iterdir()} == {"k.npy", "result.json"} | left


def test_files_of_others_stay(darcy, saved, tmp_path):
    path = saved(SEALED)
    np.savez(tmp_path / "flows.npz", wells=[1.0])
    (tmp_path / "solution.bp").mkdir()
    for name in ("solution.png", "solution.bp/md.idx", "solution.bp/md.0"):
        (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    assert darcy(path, "-o", tmp_path)["stderr"].count("not from mh2m") == 3
    assert before.items() <= contents(tmp_path).items()


@pytest.mark.parametrize(("kind", "status"), [(KeyboardInterrupt, 130), (PermissionError, 2)])
@pytest.mark.parametrize("failing", range(5))
def test_a_failure_among_the_renames_loses_nothing(out, saved, monkeypatch, failing, kind, status):
    calls = iter(range(99))

    def replace(source, target, original=os.replace):
        if next(calls) == failing:
            raise kind
        original(source, target)

    before = contents(out)
    monkeypatch.setattr(os, "replace", replace)
    assert main(["darcy", str(saved(SEALED)), "-o", str(out)]) == status
    assert contents(out) == before
