"""Print the figures of docs/performance.md. Run it with nothing else on the machine."""

import argparse
import importlib.util
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

from mpi4py import MPI  # noqa: F401  The PyPI build of DOLFINx needs this first.

from elastic_cases import BODIES
from equal_accuracy import HEADER, compare
from peers import HAS_HYPRE, NO_HYPRE
from rows import ROWS
from scalar_cases import SCALARS
from workers import ONE_THREAD, Worker

HERE = Path(__file__).parent
SPE10 = Path(os.environ.get("MH2M_DATA", "")).resolve() / "spe_perm.dat.gz"
HAS_SPE10 = SPE10.exists()


def table(names, turns, folder):
    if not HAS_HYPRE:
        print(NO_HYPRE)
    lines = [
        compare(name, ROWS[name], turns, folder)
        if HAS_SPE10 or not ROWS[name].needs_spe10
        else f"| {ROWS[name].title} | skipped: set MH2M_DATA |"
        for name in names
    ]
    print("", HEADER, "|---" * 7 + "|", *lines, "", sep="\n", flush=True)


def scaling(turns, folder):
    """Two ranks, two independent serial runs as their control, and a smaller problem."""
    command = [sys.executable, HERE / "drop_in.py", "ours"]
    for name in ("tetrahedra", "pores", "spe10"):
        if not all(path.exists() for path in SCALARS[name][2:]):
            continue
        with ExitStack() as stack:
            serial, twin = (stack.enter_context(Worker(*command, name)) for _ in range(2))
            ranks = stack.enter_context(Worker("mpirun", "-n", 2, *command, name))
            groups = {"one": [serial], "twins": [serial, twin], "two": [ranks]}
            if name == "pores":
                groups["smaller"] = [stack.enter_context(Worker(*command, "pores, smaller"))]
            seconds = defaultdict(list)
            sizes = {}
            for _ in range(1 + turns):
                for group, workers in groups.items():
                    for worker in workers:
                        worker.start("run", 0.01)
                    runs = [worker.result() for worker in workers]
                    seconds[group].append(max(run["seconds"] for run in runs))
                    sizes[group] = runs[0]["fine_dofs"]
        least = {group: min(times[1:]) for group, times in seconds.items()}
        print(
            f"{SCALARS[name][0]}: {least['one']:.3g} s. "
            f"Two ranks are {least['one'] / least['two']:.2f} times as fast, "
            f"two independent runs {2 * least['one'] / least['twins']:.2f} times.",
            flush=True,
        )
        if "smaller" in groups:
            print(
                f"{sizes['one'] / sizes['smaller']:.1f} times the unknowns "
                f"take {least['one'] / least['smaller']:.1f} times as long."
            )


def questions(turns, folder, case="layer"):
    if not HAS_SPE10:
        print("Many questions on one medium: skipped, as MH2M_DATA is not set")
        return
    command = [sys.executable, HERE / "questions.py", case, str(turns)]
    subprocess.run(command, env=os.environ | ONE_THREAD, check=True)


def questions_3d(turns, folder):
    questions(turns, folder, "block")


def linear_problem(turns, folder, cases=SCALARS):
    command = [sys.executable, HERE / "drop_in.py", str(min(turns, 3)), *cases]
    subprocess.run(command, env=os.environ | ONE_THREAD, check=True)


def handed_over(turns, folder):
    command = [sys.executable, HERE / "handed_over.py", str(turns)]
    subprocess.run(command, env=os.environ | ONE_THREAD, check=True)


def elasticity(turns, folder):
    linear_problem(turns, folder, BODIES)


def periodic(turns, folder):
    if importlib.util.find_spec("dolfinx_mpc") is None:
        print("Periodic cells: skipped, as dolfinx_mpc is not installed")
        return
    command = [sys.executable, HERE / "periodic.py", str(min(turns, 3))]
    subprocess.run(command, env=os.environ | ONE_THREAD, check=True)


def images(turns, folder):
    if not HAS_SPE10 or not (SPE10.parent / "images" / "electrode.tiff").exists():
        print("Images and blocks: skipped, as MH2M_DATA is not set")
        return
    command = [sys.executable, HERE / "images.py", str(min(turns, 3))]
    subprocess.run(command, env=os.environ | ONE_THREAD, check=True)


def preconditioner(turns, folder):
    command = [sys.executable, HERE / "preconditioned.py", str(turns)]
    subprocess.run(command, env=os.environ | ONE_THREAD, check=True)


def bounds(turns, folder):
    """The whole command on all of SPE10, with one bound and with both."""
    if not HAS_SPE10:
        print("Both bounds of SPE10: skipped, as MH2M_DATA is not set")
        return
    report_peak = "import sys, workers; from mh2m_dolfinx.cli import main; main(sys.argv[1:]); "
    report_peak += "print(workers.peak_megabytes())"
    command = [sys.executable, "-c", report_peak, "darcy", SPE10, "--json"]
    for rtol in ("0.1", "0.01"):
        runs = defaultdict(list)
        for _ in range(min(turns, 3)):
            for options in (("--no-bounds",), ()):
                start = time.perf_counter()
                whole = [*command, "--rtol", rtol, *options]
                lines = subprocess.check_output(
                    whole, cwd=HERE, env=os.environ | ONE_THREAD
                ).splitlines()
                runs[options].append((time.perf_counter() - start, float(lines[1])))
        (one, one_peak), (both, peak) = map(min, runs.values())
        report = json.loads(lines[0])
        print(
            f"SPE10 at rtol {rtol}: {report['lower_bound']:.4g} to {report['upper_bound']:.4g}. "
            f"One bound takes {one:.1f} s and {one_peak:,.0f} MB. "
            f"Both take {both / one:.2f} times as long, and {peak / one_peak:.2f} times as much.",
            flush=True,
        )


def once(label, name, **arguments):
    command = [sys.executable, "-Wignore", HERE / "cases.py", name, json.dumps(arguments)]
    result = json.loads(subprocess.check_output(command, env=os.environ | ONE_THREAD))
    print(f"{label}:", ", ".join(f"{key} {value:.6g}" for key, value in result.items()), flush=True)


def pymhm(turns, folder):
    """The same spaces on 256² fine squares, as it is slow. It has no exact flux."""
    if importlib.util.find_spec("pymhm") is None:
        print("pymhm: skipped, as it is not installed")
        return
    spaces = {"coarse": 8, "n": 32, "trace": (1, 8), "flux": (0, 16)}
    once("pymhm", "by_pymhm", **spaces)
    once("MH²M with the same spaces", "multiscale", **spaces)


def huge(turns, folder):
    options = {"coarse": 100, "n": 100, "trace": (3, 2), "low_memory": True}
    once("100 million unknowns with low_memory", "multiscale", **options)


def start_up(turns, folder):
    """The first run of the example has empty caches, and compiles everything."""
    readme = (HERE.parent / "README.md").read_text()
    (folder / "example.py").write_text(re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1])
    environment = os.environ | {"XDG_CACHE_HOME": str(folder / "cache")}

    def wall(*command):
        start = time.perf_counter()
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
        return time.perf_counter() - start

    cold, *warm = (wall(sys.executable, "example.py") for _ in range(1 + turns))
    print(f"README example: {min(warm):.2f} s, or {cold:.2f} s with empty caches")
    print(f"mh2m --help: {min(wall('mh2m', '--help') for _ in range(turns)):.2f} s")


GROUPS = {
    group.__name__: group
    for group in (
        *(linear_problem, elasticity, handed_over, preconditioner, questions, questions_3d),
        *(periodic, images, bounds, scaling, pymhm, huge, start_up),
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*ROWS, *GROUPS], default=[*ROWS, *GROUPS])
    parser.add_argument("--repeat", type=int, default=5, help="the turns of each side")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if names := [name for name in options.only if name in ROWS]:
            table(names, options.repeat, Path(scratch))
        for name in filter(GROUPS.get, options.only):
            GROUPS[name](options.repeat, Path(scratch))
