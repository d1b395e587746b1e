"""mh2m homogenize and mh2m upscale, as a user runs them."""

import json

import numpy as np
import pytest
import tifffile
from helpers import data_file
from test_mpirun import mpirun

from mh2m_dolfinx import homogenize_image
from mh2m_dolfinx.cli import main
from mh2m_dolfinx.darcy import read_permeability
from mh2m_dolfinx.properties import footprint
from mh2m_dolfinx.support.system import memory

LABELS = 85 * (np.random.default_rng(0).random((9, 8, 7)) < 0.7).astype(np.uint8)
PHASES = ["--phase", "0=0", "--phase", "85=2"]


@pytest.fixture
def scan(tmp_path):
    tifffile.imwrite(tmp_path / "scan.tif", LABELS.T)
    return str(tmp_path / "scan.tif")


def report_of(capfd, *arguments):
    assert main([*map(str, arguments), "--json"]) == 0
    return json.loads(capfd.readouterr().out)


def test_the_command_gives_what_the_function_does(scan, capfd, tmp_path):
    options = ["--crop", "1:9,:,0:5", "--elastic", "0=0", "--elastic", "1:255=3,0.25"]
    report = report_of(capfd, "homogenize", scan, *PHASES, *options, "-o", tmp_path / "out")
    moduli = {0: 0, 85: (3, 0.25)}
    found = homogenize_image(LABELS[1:, :, :5], phases={0: 0, 85: 2}, elastic=moduli)
    for key in ("lower_bound", "upper_bound", "tortuosity", "stiffness"):
        assert np.array(report[key]) == pytest.approx(getattr(found, key))
    assert report["shape"] == [8, 8, 5]
    assert report["volume_fractions"]["85"] == pytest.approx(np.mean(LABELS[1:, :, :5] > 0))
    assert json.loads((tmp_path / "out/result.json").read_text()) == report
    assert {path.name for path in (tmp_path / "out").iterdir()} == {
        *("result.json", "slices.png", "fields.vti")
    }


def test_an_image_is_not_solved_with_its_labels(scan, capfd):
    assert main(["homogenize", scan, "--phase", "0=1"]) == 2
    assert "85 (" in capfd.readouterr().err
    assert main(["darcy", scan]) == 2
    assert "mh2m homogenize" in capfd.readouterr().err


def test_darcy_warns_of_labels(darcy, saved):
    assert "labels" in darcy(saved(LABELS))["stderr"]
    assert "labels" not in darcy(saved(LABELS * np.pi))["stderr"]


def test_darcy_lets_nothing_through_a_point(darcy, saved):
    picture = ["......", ".####.", ".#..#.", ".#.###", "###...", "......"]
    k = np.array([[c == "#" for c in row] for row in picture], float).T
    report = darcy(saved(k), "--direction", "x", "--refine", 16)
    assert report["upper_bound"] == pytest.approx(0.10904, rel=2e-4)


def test_low_memory_is_chosen_when_the_factors_would_not_fit(scan, capfd, monkeypatch):
    arguments = ["homogenize", scan, *PHASES, "--refine", "2", "--json"]
    expected = report_of(capfd, *arguments)["lower_bound"]
    room = 0.9 * 8 * np.count_nonzero(LABELS) * footprint.bytes_for_lower_bound(3)
    monkeypatch.setattr(memory, "available_memory", lambda: room)
    assert main(arguments) == 0
    output = capfd.readouterr()
    assert "--low-memory" in output.err
    assert np.array(json.loads(output.out)["lower_bound"]) == pytest.approx(np.array(expected))


def test_both_commands_under_mpirun(scan, capfd, saved, tmp_path):
    for arguments in (
        ["homogenize", scan, *PHASES, "--rtol", "1e-4"],
        ["upscale", saved(1.0 + LABELS), "--block", "9x8x4", "--rtol", "1e-4"],
    ):
        report_of(capfd, *arguments, "-o", tmp_path / "one")
        run = mpirun(3, "-m", "mh2m_dolfinx", *map(str, arguments), "-o", str(tmp_path / "three"))
        assert run.returncode == 0, run.stderr
    one, three = (np.load(tmp_path / name / "bounds.npz") for name in ("one", "three"))
    assert three["lower"] == pytest.approx(one["lower"], rel=1e-6)
    fields = [(tmp_path / name / "fields.vti").read_bytes() for name in ("one", "three")]
    one, three = (np.frombuffer(own.split(b"\n_", 1)[1][:-28], "<f4") for own in fields)
    assert three == pytest.approx(one, abs=0.02)


def test_a_coarse_deck_from_spe9(capfd, tmp_path):
    deck = data_file("spe9/SPE9.DATA")
    report = report_of(capfd, "upscale", deck, "--block", "5x5x4", "-o", tmp_path, "--compare")
    coarse = read_permeability(tmp_path / "coarse.grdecl")
    bounds = np.load(tmp_path / "bounds.npz")
    assert list(coarse.shape) == report["shape"] == [5, 5, 4]
    assert coarse.permeability == pytest.approx(np.sqrt(bounds["lower"] * bounds["upper"]))
    with pytest.warns(UserWarning, match="TOPS"):
        fine = read_permeability(deck)
    volumes = [np.einsum("xyz,x,y,z", m.porosity, *m.spacing) for m in (fine, coarse)]
    assert volumes[1] == pytest.approx(volumes[0])
    for flow in report["flow"].values():
        overlap = max(flow["fine"][0], flow["coarse"][0]) <= min(flow["fine"][1], flow["coarse"][1])
        assert (flow["distance"] == 0) == overlap and abs(flow["distance"]) < 0.2


@pytest.mark.parametrize(
    ("options", "advice"), [("--crop :,:,3", "0:64,32:96,:"), ("--phase -1=1", "--phase=-1=0")]
)
def test_an_ambiguous_option_is_refused(scan, capfd, options, advice):
    assert main(["homogenize", scan, *PHASES, *options.split()]) == 2
    assert advice in capfd.readouterr().err


def test_labels_that_are_stored_as_floats_get_a_warning(tmp_path, capfd):
    tifffile.imwrite(tmp_path / "mask.tif", 1 + (LABELS.T > 0).astype(np.float32))
    assert main(["homogenize", str(tmp_path / "mask.tif")]) == 0
    assert "look like the labels" in capfd.readouterr().err
