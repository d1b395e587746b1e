"""The range of the effective permeability, against plain DOLFINx and exact values."""

import json

import numpy as np
import pytest
from random_media import holds

from mh2m_dolfinx.cli import main
from mh2m_dolfinx.errors import ConvergenceError
from mh2m_dolfinx.properties import bounds
from mh2m_dolfinx.properties.flow import Flow
from mh2m_dolfinx.support.system import memory

BOARD = np.where(np.indices((8, 8)).sum(axis=0) % 2, 100.0, 1.0)
SEAL = np.where(np.eye(30, 40, 5), 1e-6, 1.0)


def found(report):
    return report["lower_bound"], report["upper_bound"]


# All references are from plain DOLFINx with MUMPS: Q1, and the lowest-order mixed method.
@pytest.mark.parametrize(
    ("layer", "refine", "expected"),
    [
        (1, 1, (1.4101015, 1.4713774)),
        (1, 4, (1.430616, 1.4380601)),
        (36, 1, (0.26309975, 0.29517593)),
        (36, 4, (0.27381318, 0.27915019)),
        (85, 1, (102.09011, 119.09847)),
        (85, 4, (107.1547, 111.79569)),
    ],
)
def test_layers_of_spe10(darcy, spe10, layer, refine, expected):
    report = darcy(*spe10, "--layer", layer, "--refine", refine, "--rtol", 1e-4)
    assert found(report) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("direction", "expected"),
    [
        ("x", (4.3564861, 12.596605)),
        ("y", (12.684474, 22.085259)),
        ("z", (1.0739e-4, 1.3152289e-4)),
    ],
)
def test_a_cut_of_spe10(darcy, spe10, saved, direction, expected):
    path = saved(np.load(spe10[0])[:, :20, :40, 35:45])
    report = darcy(path, *spe10[1:], "--direction", direction, "--rtol", 1e-4)
    assert found(report) == pytest.approx(expected, rel=1e-5)


def test_a_diagonal_seal(darcy, saved):
    assert found(darcy(saved(SEAL), "--rtol", 1e-4)) == pytest.approx(
        (7.892705e-05, 0.95210545), rel=1e-6
    )


def test_the_range_of_a_checkerboard_holds_ten_and_shrinks(darcy, saved):
    ranges = [found(darcy(saved(BOARD), "--refine", r, "--rtol", 1e-4)) for r in (1, 2, 8, 40)]
    assert ranges[0] == pytest.approx((2.2871912, 43.721749), rel=1e-6)
    assert ranges[2] == pytest.approx((4.8400157, 20.66109), rel=1e-6)
    lower, upper = np.transpose(ranges)
    assert (np.diff([*lower, 10, *upper[::-1]]) > 0).all()


@pytest.mark.parametrize("seed", range(12))
def test_a_loose_range_holds_the_exact_one_of_a_finer_grid(seed):
    assert holds(seed) is not False


@pytest.mark.parametrize("length", ["1000", "100000"])
def test_the_range_holds_in_long_cells(darcy, saved, length):
    layers = np.random.default_rng(1).lognormal(0, 2, 25)
    lower, upper = found(darcy(saved(np.tile(layers, (23, 1))), "--spacing", f"{length}x1"))
    assert lower <= 1 / np.mean(1 / layers) <= upper < 1.001 * lower


def test_a_wide_range_comes_first_and_says_what_narrows_it(saved, capfd):
    assert main(["darcy", str(saved(BOARD))]) == 0
    first, wide, remedy, *_ = capfd.readouterr().out.splitlines()
    assert "2.287 to 43.73" in first and "wide" in wide and "--refine 2" in remedy
    assert main(["darcy", str(saved(BOARD)), "--no-bounds", "--json"]) == 0
    assert "bound" not in capfd.readouterr().out


def test_printed_bounds_are_rounded_outwards():
    assert str(bounds.Range(0.99999, 2.00001)) == "0.9999 to 2.001"
    assert str(bounds.Range(123.45678, 123.49991)) == "123.456 to 123.5"


def test_gap_refines_until_it_is_met_or_memory_ends(darcy, saved, capfd, monkeypatch):
    path = saved(np.random.default_rng(0).lognormal(0, 1.5, (9, 12)))
    report = darcy(path, "--gap", 0.02, "--rtol", 0.3)
    assert "--refine 1 gives" in report["stderr"]
    lower, upper = found(report)
    assert upper <= 1.02 * lower and report["effective_permeability"] == pytest.approx(upper)
    coarser = found(darcy(path, "--refine", report["refine"] // 2, "--rtol", 1e-3))
    assert coarser[0] < lower and coarser[1] > 1.02 * coarser[0]

    monkeypatch.setattr(memory, "available_memory", lambda: 7e6)
    assert main(["darcy", str(path), "--gap", "1e-4", "--json"]) == 1
    output = capfd.readouterr()
    best = json.loads(output.out)
    assert best["refine"] == 6 and best["lower_bound"] < upper and lower < best["upper_bound"]
    assert "was not reached" in output.err and "memory" in output.err


def test_a_failed_second_solve_costs_only_the_lower_bound(darcy, saved, monkeypatch):
    def fail(flow, is_conservative=False, original=Flow.problem, **options):
        if is_conservative:
            raise ConvergenceError("Too hard.")
        return original(flow, **options)

    monkeypatch.setattr(Flow, "problem", fail)
    report = darcy(saved(BOARD), "--segments", 1, "--block", "4x4")
    assert found(report) == (0, pytest.approx(43.7217, rel=1e-3))
    assert "Too hard." in report["stderr"]


@pytest.mark.parametrize("shape", [(9, 12), (5, 6, 4)], ids=str)
def test_face_flows_balance_and_the_disagreement_is_the_gap(
    darcy, saved, shape, tmp_path, monkeypatch
):
    from mh2m_dolfinx.command import picture

    drawn = []
    monkeypatch.setattr(picture, "draw", lambda *arguments: drawn.append(arguments[2]))
    values = np.random.default_rng(1).lognormal(0, 2, shape)
    values[2, 3] = 0
    report = darcy(saved(values), "--refine", 2, "--rtol", 1e-6, "-o", tmp_path)
    lower, upper = np.array(found(report)) * np.prod(shape) / shape[1] ** 2
    with np.load(tmp_path / "flows.npz") as flows:
        rates = [flows[f"flow_{name}"] for name in "xyz"[: len(shape)]]
        assert flows["edges_y"].tolist() == list(range(shape[1] + 1))
    assert (
        abs(sum(np.diff(rate, axis=axis) for axis, rate in enumerate(rates))).max() < 1e-12 * lower
    )
    assert rates[1][:, -1].sum() == pytest.approx(lower)
    assert max(abs(rates[0][2:4, 3]).max(), abs(rates[0][[0, -1]]).max()) < 1e-12 * lower
    assert drawn[0].sum() == pytest.approx(upper - lower, rel=1e-5)
