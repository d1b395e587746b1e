"""MH²M beside DOLFINx's assembly and the fastest solver that reaches the same energy error."""

import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from peers import AVAILABLE, DIRECT
from scipy import sparse
from scipy.spatial import KDTree
from workers import Worker

HERE = Path(__file__).parent
HEADER = "| Case | MH²M | Peer | Ratio | Energy error | Fastest peer | Peak MB, MH²M / DOLFINx |"


def energy_error(system_path, values_path):
    """Of our nodal values, by DOLFINx's matrix. They are continuous, as the flux is exact."""
    with np.load(system_path) as system, np.load(values_path) as ours:
        distances, nearest = KDTree(ours["x"], balanced_tree=False).query(system["x"])
        assert distances.max() <= 1e-9 * np.ptp(system["x"]), "The fine meshes differ."
        miss = ours["values"][nearest] - system["exact"]
        A = sparse.csr_array((system["values"], system["columns"], system["starts"]))
        return float(np.sqrt(miss @ (A @ miss)) / system["norm"])


def compare(name, row, turns, folder):
    """One line of the table. The sides take turns, and each keeps its least time."""
    system = folder / "system.npz"
    with ExitStack() as stack:
        ours, plain = (
            stack.enter_context(Worker(sys.executable, HERE / "sides.py", side, name))
            for side in ("ours", "plain")
        )
        # The first run of each side is not timed. It compiles, and gives the peak memory.
        plain.start("save", str(system))
        first = ours.call("run")
        ours.call("save", str(folder / "ours.npz"))
        plain_megabytes = plain.result()
        error = energy_error(system, folder / "ours.npz")

        # A direct solver would take minutes in 3D.
        peers = [peer for peer in AVAILABLE if row.dim == 2 or peer not in DIRECT]

        runs = []
        assembly = np.inf
        solves = dict.fromkeys(peers, np.inf)
        for _ in range(turns):
            for peer in peers:
                solves[peer] = min(solves[peer], plain.call("solver_seconds", peer, error))
            assembly = min(assembly, plain.call("assembly_seconds"))
            runs.append(ours.call("run"))
            # No noise would let the others win.
            peers = [peer for peer in peers if solves[peer] <= 1.5 * min(solves.values())]

    best = min(runs, key=lambda run: run["seconds"])
    winner = min(solves, key=solves.get)
    theirs = assembly + solves[winner]
    print(f"{row.title}: {best['global_dofs']:,} global unknowns, {best['iterations']} iterations")
    print("    MH²M:", ", ".join(f"{stage} {t:.2f}" for stage, t in best["stages"].items()))
    print(f"    assembly {assembly:.2f};", "; ".join(f"{p} {t:.2f}" for p, t in solves.items()))
    cells = [row.title, f"{best['seconds']:.3g} s", f"{theirs:.3g} s"]
    cells += [f"{theirs / best['seconds']:#.2g}×", f"{error:.2%}", winner]
    cells.append(f"{first['megabytes']:,.0f} / {plain_megabytes:,.0f}")
    print(line := f"| {' | '.join(cells)} |", flush=True)
    return line
