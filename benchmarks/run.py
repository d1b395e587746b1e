"""Time MH²M beside plain DOLFINx. Run it with nothing else on the machine.

Every run has its own process and one thread a rank. The runs of a group take turns, and the
tables give medians.
"""

import argparse
import importlib.util
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).parent
TRIANGLES = {"coarse": 32, "n": 32, "trace": (3, 2)}
# On so few coarse elements, smoothing the prolongation costs more than it saves.
HEXAHEDRA = {"coarse": 16, "n": 6, "trace": (3, 1)} | {
    "options": {"pc_gamg_agg_nsmooths": 0, "pc_gamg_threshold": -1, "mg_levels_ksp_max_it": 1}
}
HAS_SPE10 = (Path(os.environ.get("MH2M_DATA", "")) / "spe_perm.dat.gz").exists()


def case(name, ranks=1, threads=1, **arguments):
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, HERE / "cases.py", name, json.dumps(arguments)]
    environment = os.environ | {"OMP_NUM_THREADS": str(threads), "OPENBLAS_NUM_THREADS": "1"}
    return lambda: json.loads(subprocess.check_output(command, env=environment).splitlines()[0])


def median(values):
    if isinstance(values[0], dict):
        return {key: median([value[key] for value in values]) for key in values[0]}
    return statistics.median(values)


def measure(repeat, runs):
    """Run the cases in turns, print each one's figures, and return their medians."""
    rounds = [{name: run() for name, run in runs.items()} for _ in range(repeat)]
    results = median(rounds)
    for name, result in results.items():
        seconds = [each[name]["seconds"] for each in rounds]
        figures = ", ".join(f"{k} {v:.6g}" for k, v in result.items() if k != "stages")
        print(f"{name}: {figures} (seconds from {min(seconds):.3g} to {max(seconds):.3g})")
        if stages := result.get("stages"):
            shares = (f"{s} {t / result['seconds']:.0%}" for s, t in stages.items())
            print("    " + ", ".join(shares))
    sys.stdout.flush()
    return results


def row(label, ours, baseline, meshless=True):
    cells = [f"{ours['seconds']:.3g} s", f"{baseline['seconds']:.3g} s"]
    cells.append(f"{baseline['seconds'] / ours['seconds']:.2f}×")
    rest = [each["seconds"] - each.get("mesh_seconds", 0) for each in (baseline, ours)]
    cells.append(f"{rest[0] / rest[1]:.2f}×" if meshless else "")
    cells.append(f"{ours['error']:.2%}" if "error" in ours else "")
    cells.append(f"{ours['megabytes']:.0f} / {baseline['megabytes']:.0f}")
    return f"| {label} | {' | '.join(cells)} |"


def fastest(*results):
    return min(results, key=lambda result: result["seconds"])


def mesh_given(result):
    return result | {
        "seconds": result["seconds"] - result["mesh_seconds"] - result["space_seconds"]
    }


def oscillatory_2d(repeat, folder):
    reference = str(folder / "2d.npy")
    r = measure(
        repeat,
        {
            "gamg": case("plain", dim=2, n=1024, solver="gamg", save=reference),
            "mumps": case("plain", dim=2, n=1024, solver="mumps"),
            "subdivide": case("multiscale", dim=2, reference=reference, **TRIANGLES),
            "ten times": case("multiscale", dim=2, **TRIANGLES | {"coarse": 101}),
            "agglomerate": case(
                "agglomerated", n=1024, boxes=32, trace=(3, 2), reference=reference
            ),
        },
    )
    ours = r["subdivide"]
    return [
        row("2D, against the faster solver", ours, fastest(r["gamg"], r["mumps"])),
        row(
            "2D by agglomerate, against GAMG",
            r["agglomerate"],
            mesh_given(r["gamg"]),
            False,
        ),
        row("2D, against ten times the unknowns", ours, r["ten times"], False),
    ]


def two_cores(repeat, folder):
    """These runs are short and feel every other user of the machine, so they get more rounds."""
    uses = {"one rank": {}, "two ranks": {"ranks": 2}, "two threads": {"threads": 2}}
    r = measure(
        3 * repeat, {k: case("multiscale", dim=2, **use, **TRIANGLES) for k, use in uses.items()}
    )
    return [row(f"2D on {k}, against one", r[k], r["one rank"], False) for k in list(uses)[1:]]


def oscillatory_3d(repeat, folder):
    reference = str(folder / "3d.npy")
    r = measure(
        repeat,
        {
            "gamg 3D": case("plain", dim=3, n=96, solver="gamg", save=reference),
            "subdivide 3D": case("multiscale", dim=3, reference=reference, **HEXAHEDRA),
        },
    )
    return [row("3D, against GAMG", r["subdivide 3D"], r["gamg 3D"])]


def sources(repeat, folder):
    """Means over many sources, so one round is enough. GAMG is slow, and gets ten."""
    r = measure(
        1,
        {
            "sources": case("multiscale_sources", count=100, **TRIANGLES),
            "sources gamg": case("plain_sources", n=1024, solver="gamg", count=10),
            "sources mumps": case("plain_sources", n=1024, solver="mumps", count=100),
        },
    )
    return [
        row(f"A further source, against {name}", r["sources"], r[f"sources {name.lower()}"], False)
        for name in ("GAMG", "MUMPS")
    ]


def layer(repeat, folder):
    if not HAS_SPE10:
        return ["| SPE10 layer | skipped: set MH2M_DATA |"]
    runs = {
        s: case("darcy", layer=36, refine=8, solver=s) for s in ("mumps", "gamg", "gamg-threshold")
    }
    best = min(first := measure(1, runs), key=lambda solver: first[solver]["seconds"])
    ours = case("darcy", layer=36, refine=8, rtol=0.01, compare=True)
    r = measure(repeat, {"layer": ours, best: runs[best]})
    return [row(f"SPE10 layer 36, against {best}", r["layer"], r[best])]


def spe10(repeat, folder):
    if not HAS_SPE10:
        return ["| SPE10 in 3D | skipped: set MH2M_DATA |"]
    whole = {"layer": None, "refine": 1}
    runs = {
        "SPE10": case("darcy", **whole, rtol=0.1),
        "SPE10 gamg": case("darcy", **whole, solver="gamg-threshold"),
    }
    r = measure(1, runs)
    return [row("SPE10 in 3D, against GAMG", r["SPE10"], r["SPE10 gamg"])]


def unfavourable(repeat, folder):
    """Where the method's set-up has little to pay for itself with."""
    r = measure(
        repeat,
        {
            "small": case("multiscale", dim=2, coarse=4, n=8, trace=(2, 2)),
            "small mumps": case("plain", dim=2, n=32, solver="mumps"),
            "partitioned": case("partitioned", n=256, cells_per_element=1000),
            "partitioned gamg": case("plain", dim=2, n=256, solver="gamg"),
        },
    )
    return [
        row("2D on 32² squares, against MUMPS", r["small"], r["small mumps"]),
        row(
            "2D on 256² squares by graph_labels",
            r["partitioned"],
            mesh_given(r["partitioned gamg"]),
            False,
        ),
    ]


def pymhm(repeat, folder):
    """On 256² fine squares, as it is slow. It has no exact flux."""
    if importlib.util.find_spec("pymhm") is None:
        return ["| pymhm | skipped: not installed |"]
    spaces = {"coarse": 8, "n": 32, "trace": (1, 8), "flux": (0, 16)}
    r = measure(
        1, {"pymhm": case("peer", **spaces), "same spaces": case("multiscale", dim=2, **spaces)}
    )
    return [row("2D on 256² squares, against pymhm", r["same spaces"], r["pymhm"], False)]


def huge(repeat, folder):
    """100 million fine unknowns, without keeping the factors."""
    options = {"coarse": 100, "n": 100, "trace": (3, 2), "low_memory": True}
    measure(1, {"low memory": case("multiscale", dim=2, **options)})
    return []


def start_up(repeat, folder):
    """The first run of the example has empty caches, and compiles everything."""
    readme = (HERE.parent / "README.md").read_text()
    (folder / "example.py").write_text(re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1])
    environment = os.environ | {"XDG_CACHE_HOME": str(folder / "cache")}

    def wall(*command):
        def run():
            start = time.perf_counter()
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
            return {"seconds": time.perf_counter() - start}

        return run

    example = wall(sys.executable, "example.py")
    measure(1, {"README example, cold": example})
    measure(repeat, {"README example": example, "mh2m --help": wall("mh2m", "--help")})
    return []


GROUPS = [
    oscillatory_2d,
    two_cores,
    oscillatory_3d,
    sources,
    layer,
    spe10,
    unfavourable,
    pymhm,
    huge,
    start_up,
]

if __name__ == "__main__":
    groups = {group.__name__: group for group in GROUPS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=groups, default=list(groups))
    parser.add_argument("--repeat", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        rows = [r for name in options.only for r in groups[name](options.repeat, Path(scratch))]
    print("\n| Case | MH²M | Baseline | Ratio | Without meshes | Error | Peak MB |")
    print("|---" * 7 + "|", *rows, sep="\n")
