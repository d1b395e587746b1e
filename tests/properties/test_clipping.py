"""Media with values that stand for no resistance, or for no flow."""

import json

from mpi4py import MPI

import numpy as np
import pytest

from mh2m_dolfinx.cli import main


def assert_tight(report, exact):
    assert report["lower_bound"] <= exact <= report["upper_bound"]
    for key in ("lower_bound", "effective_permeability", "upper_bound"):
        assert report[key] == pytest.approx(exact, rel=1e-3, abs=0)


@pytest.mark.parametrize("direction", "xyz")
@pytest.mark.parametrize("component", range(3))
@pytest.mark.parametrize("layers", [np.s_[:1], np.s_[:]], ids=["one", "all"])
def test_layers_keep_their_means(darcy, saved, direction, component, layers):
    values = np.ones((3, 4, 4, 3)) * [1e-3, 3e-3, 1e-6]
    values[component, ..., layers] = 1e20
    along = values["xyz".index(direction), 0, 0]
    report = darcy(saved(values), "--direction", direction)
    assert_tight(report, 1 / np.mean(1 / along) if direction == "z" else along.mean())
    assert "no-data" in report["stderr"]


@pytest.mark.parametrize(("unit", "spacing"), [(1, "1x1"), (1e-13, "1e3x1"), (1e5, "1e-3x1")])
def test_perfect_mixing_across_the_flow_puts_the_rows_in_series(darcy, saved, unit, spacing):
    values = np.random.default_rng(0).lognormal(0, 1, (3, 12, 14, 1))
    values[0] = 1e20
    report = darcy(saved(unit * values), "--spacing", spacing, "--refine", 2)
    exact = unit / np.mean(1 / values[1].mean(axis=0))
    assert 0.85 * exact < report["lower_bound"] <= exact <= report["upper_bound"] < 1.0001 * exact
    assert "capped" in report["stderr"]


@pytest.mark.parametrize("has_channel", [False, True])
def test_islands_without_resistance_act_like_very_permeable_ones(darcy, saved, has_channel):
    is_high = np.zeros((20, 20), bool)
    is_high[3:6, 5:15] = is_high[8:12, :4] = True
    if has_channel:
        is_high[14:16, :10] = is_high[15:18, 9:] = True
    mild = darcy(saved(np.where(is_high, 1e7, 1.0)), "--rtol", 1e-3)
    report = darcy(saved(np.where(is_high, 1e20, 1.0)))
    for key in ("lower_bound", "upper_bound"):
        assert report[key] == pytest.approx(mild[key] * (1e13 if has_channel else 1), rel=1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("direction", "xy")
def test_the_range_holds_however_coarse_the_clipping(shared_folder, monkeypatch, direction):
    from mh2m_dolfinx.properties import clipping

    monkeypatch.setattr(clipping, "_RATIOS", (30.0,))
    values = np.random.default_rng(0).uniform(1, 2, (3, 8, 8, 1))
    values[0] *= 1e20
    kx, ky, _ = values[..., 0]
    exact = (
        np.mean(1 / np.mean(1 / kx, axis=0)) if direction == "x" else 1 / np.mean(1 / ky.mean(0))
    )
    if MPI.COMM_WORLD.rank == 0:
        np.save(shared_folder / "k.npy", values)
    options = f"--direction {direction} --block 3x3 --rtol 1e-5 -o".split()
    assert main(["darcy", str(shared_folder / "k.npy"), *options, str(shared_folder)]) == 0
    report = json.loads((shared_folder / "result.json").read_text())
    assert 0.2 * exact < report["lower_bound"] <= exact <= report["upper_bound"] < 1.1 * exact


def test_the_range_holds_where_coordinates_round_a_thin_seal(darcy, tmp_path):
    widths = np.array([1e3, 1e3, 3e-7, 1e3])
    values = np.array([1, 1, 1e-10, 1])
    rows = {"DX": [1] * 4, "DY": widths, "DZ": [1] * 4} | {f"PERM{a}": values for a in "XYZ"}
    arrays = (f"{name}\n{' '.join(f'2*{v}' for v in row)} /\n" for name, row in rows.items())
    (tmp_path / "k.data").write_text("DIMENS\n2 4 1 /\n" + "".join(arrays))
    report = darcy(tmp_path / "k.data", "--rtol", 1e-5)
    assert report["lower_bound"] <= widths.sum() / (widths / values).sum() <= report["upper_bound"]
