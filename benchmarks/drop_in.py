"""LinearProblem beside DOLFINx's assembly and the fastest solver to the same energy error.

Usage: drop_in.py TURNS CASE... Each side runs in a process of its own.
"""

import gc
import sys
import tempfile
from functools import partial
from pathlib import Path

from mpi4py import MPI  # noqa: F401  The PyPI build of DOLFINx needs this first.

import numpy as np
from dolfinx.fem import petsc
from elastic_cases import BODIES
from peers import AVAILABLE, DIRECT, Stopwatch, compiled, energy, rigid_motions, solver, take_turns
from petsc4py import PETSc
from problems import COMM
from scalar_cases import SCALARS, SMALLER
from sides import clock, stage_seconds
from workers import Worker, peak_megabytes, serve

CASES = SCALARS | SMALLER | BODIES
TOLERANCES = (0.01, None)
HEADER = (
    "| Case | rtol 0.01: MH²M / peer | Ratio | Default: MH²M / peer | Ratio | Fastest peers "
    "| Peak MB, MH²M / multigrid |"
)


class Ours:
    def __init__(self, case):
        self.case = case

    def run(self, rtol, path=None):
        """From the forms to the filled Function, for all steps. Saves the solutions if asked to."""
        from mh2m_dolfinx import LinearProblem

        case = self.case
        gc.collect()
        before = stage_seconds()
        start = clock()
        problem = LinearProblem(case.a, case.L, bcs=case.bcs, rtol=rtol)
        file = path and open(path, "wb")
        iterations = 0
        for _ in case.each_step():
            u = problem.solve()
            iterations += problem.solution.iterations
            if file:
                u.x.array.tofile(file)
        seconds = clock() - start
        stages = (f"{s} {t - before[s]:.2f}" for s, t in stage_seconds().items() if t > before[s])
        sizes = f"{problem.solution.num_global_dofs:,} coarse unknowns, {iterations} iterations"
        return {
            "seconds": seconds,
            "details": f"{sizes}; {', '.join(stages)}",
            "peak": peak_megabytes(),
            "fine_dofs": problem.u.function_space.dofmap.index_map.size_global,
        }


class Plain:
    """It keeps its matrix and its solver from step to step, and starts from the last solution."""

    def __init__(self, case):
        self.case = case
        self.a, self.L = compiled(case.a), compiled(case.L)
        self.V = case.a.arguments()[0].ufl_function_space()
        self.is_lifted = any(np.any(bc.g.value) for bc in case.bcs)
        self.exact = []

    def _systems(self):
        """The matrix and the load of each step."""
        bcs = self.case.bcs
        A = petsc.create_matrix(self.a)
        A.setOption(PETSc.Mat.Option.SPD, True)
        if self.V.value_shape:
            A.setNearNullSpace(rigid_motions(self.V))
        b = petsc.create_vector(self.V)
        for step in self.case.each_step():
            if not step or self.case.changing in self.case.a.coefficients():
                A.zeroEntries()
                petsc.assemble_matrix(A, self.a, bcs=bcs).assemble()
            b.zeroEntries()
            petsc.assemble_vector(b, self.L)
            if self.is_lifted:
                petsc.apply_lifting(b, [self.a], [bcs])
            petsc.set_bc(b, bcs)
            yield A, b
        A.destroy()

    def _start(self, b):
        x = b.duplicate()
        petsc.set_bc(x, self.case.bcs)
        return x

    def peers(self):
        """A direct solver would take minutes on the scalar problems in 3D."""
        has_direct = self.V.value_shape or self.V.mesh.topology.dim == 2
        return [peer for peer in AVAILABLE if has_direct or peer not in DIRECT]

    def peak_with_multigrid(self):
        """With GAMG for a solid, and else with the leanest BoomerAMG."""
        A, b = next(self._systems())
        # Both sides hold the data of all steps.
        list(self.case.each_step())
        peer = "GAMG, threshold 0.02" if self.V.value_shape else next(iter(AVAILABLE))
        ksp = solver(A, AVAILABLE[peer] | {"ksp_max_it": 3})
        ksp.solve(b, b.duplicate())
        ksp.destroy()
        return peak_megabytes()

    def errors(self, paths):
        """The energy error of each saved run in each step."""
        runs = [np.fromfile(path).reshape(len(self.case.steps), -1) for path in paths]
        direct = [peer for peer in DIRECT if peer in self.peers()]
        options = {"ksp_rtol": 1e-30, "ksp_max_it": 2} if direct else {"ksp_rtol": 1e-13}
        found = []
        ksp = None
        for step, (A, b) in enumerate(self._systems()):
            ksp = ksp or solver(A, AVAILABLE[(*direct, *AVAILABLE)[0]] | options)
            self.exact.append(exact := self._start(b))
            ksp.solve(b, exact)
            found.append([energy(A, PETSc.Vec().createWithArray(u[step]) - exact) for u in runs])
        ksp.destroy()
        return np.transpose(found).tolist()

    def seconds(self, peer, errors, limit):
        """Assembly, set-up and steps to those errors."""
        watch = Stopwatch(limit)
        ksp = x = None
        for (A, b), exact, error in zip(self._systems(), self.exact, errors, strict=True):
            x = x or self._start(b)
            ksp = ksp or watch.solver(A, peer)
            watch.solve(ksp, b, x, exact, error)
            if (seconds := watch.seconds) > limit:
                break
        ksp.destroy()
        return seconds if exact is self.exact[-1] else np.inf


def compare(name, turns, folder):
    """One line of the table. The sides take turns, and each keeps its least time."""
    paths = [str(folder / str(rtol)) for rtol in TOLERANCES]
    cells = [CASES[name][0]]
    winners = []
    command = sys.executable, __file__
    with Worker(*command, "plain", name) as plain, Worker(*command, "ours", name) as ours:
        # These runs compile, and are not timed.
        plain.start("peak_with_multigrid")
        own_peak = max(
            ours.call("run", *run)["peak"] for run in zip(TOLERANCES, paths, strict=True)
        )
        peak = plain.result()
        peers = plain.call("peers")
        slow = {}

        def theirs(errors, peer, limit):
            """A direct solver cannot be stopped, so one that has lost by far is not run again."""
            if slow.get(peer, 0) > limit:
                return slow[peer]
            seconds = plain.call("seconds", peer, errors, limit)
            if peer in DIRECT and seconds < np.inf:
                slow[peer] = seconds
            return seconds

        for rtol, errors in zip(TOLERANCES, plain.call("errors", paths), strict=True):
            run = partial(ours.call, "run", rtol)
            best, times = take_turns(turns, run, partial(theirs, errors), peers)
            winners.append(min(times, key=times.get))
            least = times[winners[-1]]
            print(f"{cells[0]}, rtol {rtol}: {best['details']}")
            print("    " + "; ".join(f"{peer} {t:.2f}" for peer, t in times.items() if t < np.inf))
            cells += [f"{best['seconds']:.3g} / {least:.3g} s", f"{least / best['seconds']:#.2g}×"]
    cells += ["; ".join(dict.fromkeys(winners)), f"{own_peak:,.0f} / {peak:,.0f}"]
    print(line := f"| {' | '.join(cells)} |", flush=True)
    return line


if __name__ == "__main__":
    first, *names = sys.argv[1:]
    if first in ("ours", "plain"):
        serve((Ours if first == "ours" else Plain)(CASES[names[0]][1]()), COMM)
    else:
        with tempfile.TemporaryDirectory() as scratch:
            lines = [
                compare(name, int(first), Path(scratch))
                if all(path.exists() for path in CASES[name][2:])
                else f"| {CASES[name][0]} | skipped: set MH2M_DATA |"
                for name in names
            ]
        print("", HEADER, "|---" * 7 + "|", *lines, "", sep="\n", flush=True)
