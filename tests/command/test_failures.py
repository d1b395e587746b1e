"""The command where streams, memory, compilers or caches fail."""

import json
import os
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import jit
from petsc4py import PETSc
from test_mpirun import mpirun

from mh2m_dolfinx.cli import main
from mh2m_dolfinx.command import solve
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.medium import Medium
from mh2m_dolfinx.properties.flow import Flow
from mh2m_dolfinx.properties.grid import flow_grid
from mh2m_dolfinx.support.system import form_cache, locks, memory

BOARD = np.where(np.indices((8, 8)).sum(axis=0) % 2, 100.0, 1.0)
BOARD_RANGE = pytest.approx((2.2871912, 43.721749), rel=1e-3)


def closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    return open(writer, "w")


def test_closed_pipes_cost_only_what_was_to_be_printed(saved, tmp_path):
    command = [sys.executable, "-m", "mh2m_dolfinx", "darcy", saved(np.eye(4)), "-o", tmp_path]
    with closed_pipe() as pipe:
        assert subprocess.run(command, stdout=pipe, stderr=pipe, timeout=60).returncode == 141
    assert json.loads((tmp_path / "result.json").read_text())["upper_bound"] == 0


def test_help_into_a_closed_pipe_is_quiet(monkeypatch, capfd):
    with closed_pipe() as pipe:
        monkeypatch.setattr(sys, "stdout", pipe)
        assert main(["--help"]) == 141
    assert capfd.readouterr().err == ""


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_a_full_disk_under_standard_output_is_named(saved, monkeypatch, capfd):
    with open("/dev/full", "w") as full:
        monkeypatch.setattr(sys, "stdout", full)
        assert main(["darcy", str(saved(BOARD)), "--json"]) == 2
    assert capfd.readouterr().err.startswith("mh2m: error: Cannot write to standard output")


@pytest.mark.parametrize("step", [False, True], ids=["upper", "lower"])
@pytest.mark.parametrize(
    ("kind", "argument"),
    [(MemoryError, ""), (PETSc.Error, 55), (RuntimeError, "can't start new thread")],
)
def test_gap_keeps_its_best_range_when_memory_ends(saved, capfd, monkeypatch, step, kind, argument):
    original = Flow.problem

    def fail(flow, is_conservative=False):
        if flow.grid.refine > 1 and is_conservative == step:
            raise kind(argument)
        return original(flow, is_conservative)

    monkeypatch.setattr(Flow, "problem", fail)
    assert main(["darcy", str(saved(BOARD)), "--gap", "0.01", "--json"]) == 1
    output = capfd.readouterr()
    assert json.loads(output.out)["lower_bound"] == pytest.approx(2.2871912, rel=1e-3)
    assert "Out of memory" in output.err and "Traceback" not in output.err


def test_gap_keeps_its_best_range_when_one_rank_alone_runs_out(saved):
    script = f"""if True:
        from mh2m_dolfinx.cli import main
        from mh2m_dolfinx.command import failures
        from mh2m_dolfinx.properties import flow

        def fail(comm, material, lattice, *rest, original=flow.Sample, **options):
            if lattice.num_cells > 64 and comm.rank == 1:
                raise MemoryError
            return original(comm, material, lattice, *rest, **options)

        flow.Sample, failures._SECONDS_TO_ANSWER = fail, 0.1
        main(["darcy", {str(saved(BOARD))!r}, "--gap", "0.01", "--json"])
        """
    run = mpirun(2, "-c", script, limit=60)
    report = json.loads(run.stdout)
    assert (report["lower_bound"], report["upper_bound"]) == BOARD_RANGE
    assert run.returncode == 1 and run.stderr.count("mh2m: error: --gap 0.01 was not") == 1


@pytest.mark.parametrize("gap", ["1e-12", "1e-300"])
def test_gap_stops_at_its_round_off(saved, capfd, gap):
    assert main(["darcy", str(saved(np.full((4, 4), 3.0))), "--gap", gap, "--json"]) == 1
    output = capfd.readouterr()
    report = json.loads(output.out)
    assert 3 - 1e-10 < report["lower_bound"] <= 3 <= report["upper_bound"] < 3 + 1e-10
    assert report["refine"] == 1 and "Round-off" in output.err


@pytest.mark.parametrize(("porosity", "measured"), [(1, 1970), (0.97, 2260), (0.7, 2610)])
def test_the_memory_estimate_covers_what_holes_take(monkeypatch, porosity, measured):
    pores = np.random.default_rng(0).random((30, 30, 30)) < porosity
    grid = flow_grid(Medium(pores), "y", 1, None)
    monkeypatch.setattr(memory, "available_memory", lambda: 1.6 * measured * grid.num_cells)
    grid.require_room_for_bounds(MPI.COMM_SELF)
    monkeypatch.setattr(memory, "available_memory", lambda: measured * grid.num_cells)
    with pytest.raises(InputError, match="memory"):
        grid.require_room_for_bounds(MPI.COMM_SELF)


def test_times_leave_out_compiling(saved, capfd, monkeypatch, tmp_path):
    """The clock moves by 1 for the mesh and for each problem, and by 100 in the compiler."""

    class Clock:
        now = 0.0
        perf_counter = staticmethod(lambda: Clock.now)

    def slowed(original):
        def call(*arguments, **options):
            Clock.now += 1
            with locks.turn(tmp_path / "lock"):
                Clock.now += 100
            return original(*arguments, **options)

        return call

    for module in (solve, locks):
        monkeypatch.setattr(module, "time", Clock)
    for name in ("__init__", "problem"):
        monkeypatch.setattr(Flow, name, slowed(getattr(Flow, name)))
    assert main(["darcy", str(saved(BOARD))]) == 0
    assert "2.00 s, and 3.00 s with the bounds" in capfd.readouterr().out


def use_form_cache(monkeypatch, folder):
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (folder, ""))


def test_a_compiler_that_fails_on_forms_gives_one_line(darcy, saved, capfd, monkeypatch, tmp_path):
    darcy(saved(BOARD))
    use_form_cache(monkeypatch, tmp_path)
    monkeypatch.setenv("CC", "false")
    assert main(["darcy", str(saved(BOARD)), "--compare"]) == 1
    (line,) = capfd.readouterr().err.splitlines()
    assert line.startswith("mh2m: error: ") and "set CC" in line


def test_a_file_in_place_of_the_form_cache_is_worked_around(darcy, saved, monkeypatch):
    use_form_cache(monkeypatch, saved(BOARD) / "fenics")
    assert darcy(saved(BOARD), "--no-bounds")["effective_permeability"] == pytest.approx(
        43.72, 1e-3
    )


@pytest.mark.skipif(sys.platform != "linux", reason="reads ELF")
def test_only_damaged_forms_are_dropped(monkeypatch, tmp_path):
    use_form_cache(monkeypatch, tmp_path)
    whole = Path(np.random.mtrand.__file__).read_bytes()
    for name, content in {
        "whole": whole,
        "empty": b"",
        "cut": whole[:-9],
        "junk": b"x" * 99,
    }.items():
        (tmp_path / f"libffcx_{name}{form_cache.EXTENSION_SUFFIXES[0]}").write_bytes(content)
        for suffix in (".c", ".c.cached"):
            (tmp_path / f"libffcx_{name}{suffix}").touch()
    with form_cache.usable_form_cache():
        kept = {*tmp_path.glob("*.c"), *tmp_path.glob("*.cached")}
    assert {path.name for path in kept} == {"libffcx_whole.c", "libffcx_whole.c.cached"}
