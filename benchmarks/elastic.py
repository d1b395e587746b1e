"""LinearProblem on solids, beside DOLFINx's assembly and the fastest solver to the same error.

Usage: elastic.py TURNS [BODY...]. Each side runs in a process of its own.
"""

import gc
import sys
import tempfile
import time
from pathlib import Path

from mpi4py import MPI  # noqa: F401  The PyPI build of DOLFINx needs this first.

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from elastic_cases import BODIES, IRON
from peers import HAS_HYPRE, SETTINGS, gamg, solver
from petsc4py import PETSc
from sides import stage_seconds
from workers import Worker, peak_megabytes, serve

TOLERANCES = (0.01, None)
PEERS = {
    "CHOLMOD": {"pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"},
    "MUMPS": SETTINGS["MUMPS"],
    "GAMG, threshold 0.02": gamg(threshold=0.02),
    "GAMG": gamg(aggressive_square_graph=False),
} | {name: SETTINGS[name] for name in SETTINGS if "Boomer" in name and HAS_HYPRE}
if not PETSc.Sys.hasExternalPackage("cholmod"):
    del PEERS["CHOLMOD"]
HEADER = (
    "| Case | rtol 0.01: MH²M / peer | Ratio | Default: MH²M / peer | Ratio | Fastest peers "
    "| Peak MB, MH²M / GAMG |"
)


class Ours:
    def __init__(self, body):
        self.body = body

    def run(self, rtol, path):
        """From the forms to the filled Function, for all steps. Saves the solutions if asked to."""
        from mh2m_dolfinx import LinearProblem

        body = self.body
        gc.collect()
        before = stage_seconds()
        start = time.perf_counter()
        problem = LinearProblem(body.a, body.L, bcs=body.bcs, rtol=rtol)
        solutions, iterations = [], 0
        for values in body.steps:
            body.material.x.array[:] = values
            solutions.append(problem.solve().x.array.copy())
            iterations += problem.solution.iterations
        seconds = time.perf_counter() - start
        if path:
            np.save(path, solutions)
        stages = (f"{s} {t - before[s]:.2f}" for s, t in stage_seconds().items() if t > before[s])
        sizes = f"{problem.solution.num_global_dofs:,} coarse unknowns, {iterations} iterations"
        return {
            "seconds": seconds,
            "details": f"{sizes}; {', '.join(stages)}",
            "peak": peak_megabytes(),
        }


class Plain:
    """It keeps its matrix and its solver from step to step, and starts from the last solution."""

    def __init__(self, body):
        self.body = body
        self.a, self.L = fem.form(body.a), fem.form(body.L)
        self.exact = []

    def _systems(self):
        """For each step, the matrix, the load, and the time that assembly took."""
        start = time.perf_counter()
        A = petsc.create_matrix(self.a)
        A.setOption(PETSc.Mat.Option.SPD, True)
        A.setNearNullSpace(rigid_motions(self.a.function_spaces[0], A))
        for values in self.body.steps:
            self.body.material.x.array[:] = values
            A.zeroEntries()
            petsc.assemble_matrix(A, self.a, bcs=self.body.bcs).assemble()
            # The Dirichlet values are zero, so nothing needs lifting.
            b = petsc.assemble_vector(self.L)
            petsc.set_bc(b, self.body.bcs)
            yield A, b, time.perf_counter() - start
            start = time.perf_counter()
        A.destroy()

    def peak_with_gamg(self):
        A, b, _ = next(self._systems())
        ksp = solver(A, PEERS["GAMG, threshold 0.02"] | {"ksp_max_it": 3})
        ksp.solve(b, b.duplicate())
        ksp.destroy()
        return peak_megabytes()

    def errors(self, paths):
        """The relative energy error of each saved run in each step, against a direct solve."""
        runs = [np.load(path) for path in paths]
        found = []
        ksp = None
        for step, (A, b, _) in enumerate(self._systems()):
            ksp = ksp or solver(A, PEERS["MUMPS"] | {"ksp_rtol": 1e-30, "ksp_max_it": 2})
            exact = b.duplicate()
            ksp.solve(b, exact)
            self.exact.append(exact)
            ours = (PETSc.Vec().createWithArray(run[step]) for run in runs)
            found.append([energy(A, x - exact) / energy(A, exact) for x in ours])
        ksp.destroy()
        return np.transpose(found).tolist()

    def seconds(self, peer, errors, limit):
        """Assembly, set-up and steps to those errors. Past the limit, it gives up."""
        total = 0.0
        ksp = x = None
        for (A, b, assembly), exact, error in zip(self._systems(), self.exact, errors, strict=True):
            deadline = time.perf_counter() + limit - total - assembly
            x = x or b.duplicate()
            is_direct = PEERS[peer]["pc_type"] == "cholesky"
            goal = error * energy(A, exact)
            excused = 0.0

            def test(ksp, step, _, A=A, x=x, exact=exact, goal=goal, deadline=deadline):
                nonlocal excused
                before = time.perf_counter()
                is_reached = energy(A, x - exact) <= goal
                excused += time.perf_counter() - before
                return 2 if is_reached else -3 if before - excused > deadline else 0

            start = time.perf_counter()
            options = PEERS[peer] | ({"ksp_type": "preonly"} if is_direct else {"ksp_max_it": 9999})
            ksp = ksp or solver(A, options, has_guess=not is_direct)
            ksp.setConvergenceTest(test)
            ksp.solve(b, x)
            total += assembly + time.perf_counter() - start - excused
            if ksp.getConvergedReason() < 0 or total > limit:
                total = np.inf
                break
        ksp.destroy()
        return total


def energy(A, x):
    product = A * x
    norm = abs(x.dot(product)) ** 0.5
    product.destroy()
    return norm


def rigid_motions(V, A):
    dim = V.mesh.geometry.dim
    x = V.tabulate_dof_coordinates()[:, :dim]
    return PETSc.NullSpace().createRigidBody(PETSc.Vec().createWithArray(x.copy(), bsize=dim))


def compare(name, turns, folder):
    """One line of the table. The sides take turns, and each keeps its least time."""
    paths = [str(folder / f"{rtol}.npy") for rtol in TOLERANCES]
    with Worker(sys.executable, __file__, "plain", name) as plain:
        peak = plain.call("peak_with_gamg")
        with Worker(sys.executable, __file__, "ours", name) as ours:
            # These runs compile, and are not timed.
            own_peak = max(
                ours.call("run", *pair)["peak"] for pair in zip(TOLERANCES, paths, strict=True)
            )
            errors = plain.call("errors", paths)
            runs = [[], []]
            times = [dict.fromkeys(PEERS, np.inf), dict.fromkeys(PEERS, np.inf)]
            for turn in range(turns):
                for rtol, own, theirs, goals in zip(TOLERANCES, runs, times, errors, strict=True):
                    own.append(ours.call("run", rtol, None))
                    for peer in PEERS:
                        # No noise would let a peer win that is this far behind.
                        limit = min(1.3 * min(theirs.values()), 1e9)
                        if not turn or theirs[peer] <= limit:
                            theirs[peer] = min(
                                theirs[peer], plain.call("seconds", peer, goals, limit)
                            )

    cells = [BODIES[name][0]]
    for rtol, own, theirs, goals in zip(TOLERANCES, runs, times, errors, strict=True):
        best = min(own, key=lambda run: run["seconds"])
        fastest = min(theirs.values())
        print(f"{cells[0]}, rtol {rtol}: error {max(goals):.1e}, {best['details']}")
        print("    " + "; ".join(f"{peer} {t:.2f}" for peer, t in theirs.items() if t < np.inf))
        cells += [f"{best['seconds']:.3g} / {fastest:.3g} s", f"{fastest / best['seconds']:#.2g}×"]
    cells.append("; ".join(min(theirs, key=theirs.get) for theirs in times))
    cells.append(f"{own_peak:,.0f} / {peak:,.0f}")
    print(line := f"| {' | '.join(cells)} |", flush=True)
    return line


if __name__ == "__main__":
    first, *names = sys.argv[1:]
    if first in ("ours", "plain"):
        serve((Ours if first == "ours" else Plain)(BODIES[names[0]][1]()))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            lines = [
                compare(name, int(first), Path(scratch))
                if name != "iron" or IRON.exists()
                else f"| {BODIES[name][0]} | skipped: set MH2M_DATA |"
                for name in names or BODIES
            ]
        print("", HEADER, "|---" * 7 + "|", *lines, "", sep="\n", flush=True)
