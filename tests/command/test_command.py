"""The mh2m command, from files to figures, and the mistakes that users make."""

import json
import subprocess
import sys

import numpy as np
import pytest
from helpers import data_file

from mh2m_dolfinx.cli import main


def rock(*shape):
    return np.random.default_rng(0).lognormal(0, 2, shape)


# Plain DOLFINx on Q1, and the errors of a NumPy prototype of the method against it.
FINE_PERMEABILITY = {1: 1.4380601, 36: 0.27915019, 85: 111.79569}


@pytest.mark.parametrize(
    ("layer", "segments", "dofs", "flow_error", "energy_error"),
    [
        (1, 1, 147, 0.0527, 0.3905),
        (1, 5, 1267, 0.0064, 0.0888),
        (36, 1, 147, -0.3656, 0.6999),
        (36, 5, 1267, 0.0219, 0.1695),
        (36, 10, 2667, 0.0027, 0.0678),
        (85, 5, 1267, 0.0141, 0.1570),
        (85, 10, 2667, 0.0041, 0.0812),
    ],
)
def test_spe10_reference_table(darcy, spe10, layer, segments, dofs, flow_error, energy_error):
    options = f"--layer {layer} --refine 4 --block 10x10 --segments {segments} --compare"
    options += " --no-bounds"
    report = darcy(*spe10, *options.split())
    fine = FINE_PERMEABILITY[layer]
    assert (report["global_dofs"], report["fine_dofs"]) == (dofs, 211_839)
    assert report["reference"]["effective_permeability"] == pytest.approx(fine, rel=1e-7)
    assert report["effective_permeability"] / fine - 1 == pytest.approx(flow_error, abs=6e-5)
    assert report["energy_error"] == pytest.approx(energy_error, abs=6e-5)
    assert 1 <= report["estimated_error"] / report["energy_error"] < 2
    assert ("estimated energy error" in report["stderr"]) == (report["estimated_error"] > 0.1)


@pytest.mark.parametrize("direction", "xyz")
@pytest.mark.usefixtures("threads")
def test_spe9_agrees_with_dolfinx(darcy, direction):
    report = darcy(data_file("spe9/SPE9.DATA"), "--compare", "--direction", direction)
    assert report["shape"] == [24, 25, 15]
    assert report["energy_error"] <= report["estimated_error"] <= 0.01
    expected = report["reference"]["effective_permeability"]
    assert report["effective_permeability"] == pytest.approx(expected, rel=1e-4)
    assert "TOPS" in report["stderr"]


@pytest.mark.parametrize("shape", [(7, 12, 1), (7, 1, 12), (1, 7, 12), (7, 12, 3)], ids=str)
def test_layered_media_have_arithmetic_and_harmonic_means(darcy, saved, shape):
    layers = rock(7)
    across, along = [axis for axis in range(3) if shape[axis] > 1][:2]
    path = saved(
        np.broadcast_to(np.expand_dims(layers, [a for a in range(3) if a != across]), shape)
    )
    for axis, mean in ((along, layers.mean()), (across, 1 / (1 / layers).mean())):
        options = (
            "--direction",
            "xyz"[axis],
            "--rtol",
            1e-5,
            "--block",
            "3x5x2",
            "--spacing",
            "2x3x5",
        )
        report = darcy(path, *options, "--refine", 2)
        for key in ("effective_permeability", "lower_bound", "upper_bound"):
            assert report[key] == pytest.approx(mean, rel=1e-8)
        assert report["lower_bound"] <= mean <= report["upper_bound"]
        assert report["shape"] == [n for n in shape if n > 1]


def test_holes_pockets_and_blocks_that_do_not_divide_the_grid(darcy, saved):
    values = rock(23, 17)
    values[4:9, 3:8] = 0
    values[6, 5] = 7
    values[np.random.default_rng(1).random(values.shape) < 0.05] = 0
    path = saved(values)
    report = darcy(path, "--refine", 2, "--block", "5x4", "--compare")
    assert (report["dropped_pockets"], report["dropped_cells"]) == (1, 1)
    assert report["energy_error"] <= report["estimated_error"] <= 0.01
    report = darcy(path, "--refine", 4, "--block", "5x4", "--segments", 4, "--compare")
    assert report["energy_error"] <= report["estimated_error"] < 0.5


def test_no_path_means_zero_flow(darcy, saved):
    values = rock(6, 6)
    values[:, 3] = 0
    report = darcy(saved(values), "--compare")
    assert report["effective_permeability"] == report["reference"]["effective_permeability"] == 0
    assert report["lower_bound"] == report["upper_bound"] == 0
    assert "no flow" in report["stderr"]


@pytest.mark.parametrize("shape", [(24, 24), (9, 9, 9)], ids=str)
@pytest.mark.parametrize("length", [1e4, 1e-6])
def test_units_only_scale_the_answer(darcy, saved, shape, length):
    plain = darcy(saved(rock(*shape)))
    spacing = "x".join([str(length / shape[0])] * len(shape))
    scaled = darcy(saved(1e-15 * rock(*shape)), "--spacing", spacing, "--compare")
    assert 1e15 * scaled["effective_permeability"] == pytest.approx(
        plain["effective_permeability"], rel=1e-7
    )
    assert scaled["energy_error"] < 0.01


DECK = "DIMENS\n2 2 1 /\nDX\n4*1 /\nDY\n4*1 /\nDZ\n4*1 /\n"
MISTAKES = {
    "count": ("1 2 3", "--shape 2x2", "3 "),
    "NaN": ("1 2 nan 4", "--shape 2x2", "cell (1, 2, 1)"),
    "negative": ("1 -2 3 4", "--shape 2x2", "cell (2, 1, 1)"),
    "no shape": ("1 2 3 4", "", "--shape"),
    "missing include": (DECK + "INCLUDE\n'perm.inc' /\n", "", "perm.inc"),
    "include cycle": (DECK + "INCLUDE\n'k.txt' /\n", "", "cycle"),
    "huge repeat": ("DIMENS\n100000 100000 1000 /\nPERMX\n10000000000000*1 /\n", "", "memory"),
    "huge refinement": ("1 2 3 4", "--shape 2x2 --refine 1000000", "memory"),
    "layer": ("1 2 3 4", "--shape 2x2 --layer 2", "from 1 to 1"),
    "direction": ("1 2 3 4", "--shape 2x2 --direction z", "--direction x or y"),
    "folder": ("1 2 3 4", "--shape 2x2 -o k.txt/out", "Cannot write"),
    "segments": ("1 2 3 4", "--shape 2x2 --segments 8", "does not resolve"),
    "block": ("1 2 3 4 5 6 7 8", "--shape 2x2x2 --block 2x2", "three numbers"),
    "both": ("1 2 3 4", "--shape 2x2 --segments 1 --rtol 0.1", "not allowed"),
    "gap": ("1 2 3 4", "--shape 2x2 --gap 0.1 --no-bounds", "not allowed"),
    "rtol": ("1 2 3 4", "--shape 2x2 --rtol 1%", "below 1"),
}


@pytest.mark.parametrize(("text", "options", "hint"), MISTAKES.values(), ids=MISTAKES)
def test_mistakes_give_one_message_and_status_2(text, options, hint, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "k.txt").write_text(text)
    assert main(["darcy", "k.txt", "--json", *options.split()]) == 2
    output = capfd.readouterr()
    assert output.out == ""
    assert output.err.startswith("mh2m: error: ")
    assert output.err.count("\n") == 1
    assert hint in output.err


def test_tolerance_out_of_reach_has_status_1(saved, capfd):
    assert main(["darcy", str(saved(rock(20, 20))), "--rtol", "1e-17"]) == 1
    assert "energy error is at most" in capfd.readouterr().err


def test_interrupted_run_keeps_the_earlier_result(saved, tmp_path, monkeypatch):
    from dolfinx import io

    def contents():
        return {p: p.read_bytes() for p in (tmp_path / "out").rglob("*") if p.is_file()}

    def interrupt(writer, time):
        raise KeyboardInterrupt

    arguments = ["darcy", str(saved(rock(12, 12))), "-o", str(tmp_path / "out")]
    for _ in range(2):
        assert main(arguments) == 0
    before = contents()
    assert {p.name for p in (tmp_path / "out").iterdir()} == {
        "flows.npz",
        "result.json",
        "solution.bp",
        "solution.png",
    }
    monkeypatch.setattr(io.VTXWriter, "write", interrupt)
    assert main([*arguments, "--refine", "2"]) == 130
    assert contents() == before


def test_demo(tmp_path, capfd, monkeypatch):
    from mh2m_dolfinx.command import darcy as command
    from mh2m_dolfinx.media import generated

    monkeypatch.setattr(command, "channelised", lambda: generated.channelised(40))
    assert main(["demo", "-o", str(tmp_path)]) == 0
    report = json.loads((tmp_path / "result.json").read_text())
    assert report["energy_error"] < 0.01
    assert f"{report['global_dofs']:,}" in capfd.readouterr().out
    assert (tmp_path / "solution.png").read_bytes().startswith(b"\x89PNG")


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=60)


def test_help_loads_no_solver():
    code = "import sys, mh2m_dolfinx.cli as c; c.command_line().format_help(); print(*sys.modules)"
    loaded = python(code).stdout.split()
    assert "argparse" in loaded
    assert not {"dolfinx", "mpi4py", "numpy"} & set(loaded)


def test_import_without_dolfinx_says_how_to_get_it():
    run = python("import sys; sys.modules['dolfinx'] = None; import mh2m_dolfinx")
    assert "[solver]" in run.stderr


@pytest.mark.parametrize("cells", [np.s_[5:8, 5:8], np.s_[5, 5], np.s_[:10, :10]], ids=range(3))
def test_a_no_data_code_is_named_as_the_cause(saved, capfd, cells):
    values = np.ones((20, 20))
    values[cells] = 1e30
    assert main(["darcy", str(saved(values))]) in (1, 2)
    error = capfd.readouterr().err.partition("mh2m: error:")[2]
    assert "1e+30" in error and "no-data" in error and "Raise the smallest" not in error
