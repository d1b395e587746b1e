"""The two sides of a row, each for a process of its own. Usage: sides.py ours|plain ROW"""

import gc
import sys
import time
from contextlib import suppress

from mpi4py import MPI

import numpy as np
from dolfinx import common
from dolfinx.fem import petsc
from peers import Stopwatch, compiled, gamg, solver
from petsc4py import PETSc
from problems import COMM
from rows import ROWS
from workers import peak_megabytes, serve

STAGES = [
    *("labels", "agglomerate", "forms", "skeleton", "symbolic factorisation", "local problems"),
    *("global set-up", "global solve", "coarse modes", "coarse system", "iteration", "fine values"),
]


def clock():
    COMM.barrier()
    return time.perf_counter()


def stage_seconds():
    totals = dict.fromkeys(STAGES, 0.0)
    for stage in STAGES:
        with suppress(RuntimeError):
            totals[stage] = common.timing(f"MH2M: {stage}")[1].total_seconds()
    return totals


class Ours:
    def __init__(self, posed):
        self.posed = posed

    def run(self):
        """From the labels to every fine value."""
        self.solution = None
        gc.collect()
        before = stage_seconds()
        start = clock()
        self.solution = self.posed.solve()
        self.solution.nodal_values()
        return {
            "seconds": clock() - start,
            "stages": {s: t - before[s] for s, t in stage_seconds().items() if t > before[s]},
            "megabytes": COMM.allreduce(peak_megabytes(), MPI.MAX),
            "global_dofs": self.solution.num_global_dofs,
            "iterations": self.solution.iterations,
        }

    def save(self, path):
        np.savez(path, x=self.solution.nodal_coordinates(), values=self.solution.nodal_values())


class Plain:
    def __init__(self, posed):
        self.a = compiled(posed.a)
        self.L = compiled(posed.L)
        self.bcs = posed.bcs

    def _assemble(self):
        A = petsc.assemble_matrix(self.a, bcs=self.bcs)
        A.assemble()
        b = petsc.assemble_vector(self.L)
        petsc.apply_lifting(b, [self.a], [self.bcs])
        petsc.set_bc(b, self.bcs)
        return A, b

    def assembly_seconds(self):
        start = clock()
        A, b = self._assemble()
        seconds = clock() - start
        A.destroy()
        b.destroy()
        return seconds

    def save(self, path):
        """Solve closely, and keep and save the system. Returns the peak memory of the solve."""
        A, b = self._assemble()
        A.setOption(PETSc.Mat.Option.SPD, True)
        start = A.createVecRight()
        petsc.set_bc(start, self.bcs)
        exact = start.copy()
        ksp = solver(A, gamg(threshold=0.02) | {"ksp_rtol": 1e-9})
        ksp.solve(b, exact)
        assert ksp.getConvergedReason() > 0
        megabytes = peak_megabytes()
        ksp.destroy()
        free = petsc.assemble_matrix(self.a)
        free.assemble()
        self.system = A, b, start, exact
        self.norm = exact.dot(free * exact) ** 0.5
        free.destroy()
        np.savez(
            path,
            **dict(zip(("starts", "columns", "values"), A.getValuesCSR(), strict=True)),
            exact=exact.array,
            norm=self.norm,
            x=self.a.function_spaces[0].tabulate_dof_coordinates(),
        )
        return megabytes

    def solver_seconds(self, name, error):
        """The set-up of that peer, and its steps to that relative error."""
        A, b, guess, exact = self.system
        x = guess.copy()
        watch = Stopwatch()
        ksp = watch.solver(A, name)
        watch.solve(ksp, b, x, exact, error * self.norm)
        seconds = watch.seconds
        ksp.destroy()
        x.destroy()
        return seconds


if __name__ == "__main__":
    side, name = sys.argv[1:]
    if side == "ours":
        serve(Ours(ROWS[name].ours()), COMM)
    else:
        serve(Plain((ROWS[name].fine or ROWS[name].ours)()))
