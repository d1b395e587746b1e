"""homogenize beside dolfinx_mpc and the fastest solver that reaches the same error in the tensor.

Usage: periodic.py TURNS [CELL...]. Each side runs in a process of its own.
"""

import gc
import sys
import time

from mpi4py import MPI  # noqa: F401  The PyPI build of DOLFINx needs this first.

import numpy as np
import ufl
from dolfinx import fem, mesh
from elastic_cases import grains
from peers import AVAILABLE, DIRECT, Stopwatch, compiled, energy, rigid_motions, solver, take_turns
from petsc4py import PETSc
from problems import COMM
from scipy.spatial import KDTree
from sides import stage_seconds
from workers import Worker, peak_megabytes, serve


def fibres(n=1024, count=30, share=0.4):
    """Discs of conductivity 100 at random places, which do not overlap."""
    radius = (share / count / np.pi) ** 0.5
    random = np.random.default_rng(0)
    centres = random.random((1, 2))
    while len(centres) < count:
        new = random.random(2)
        if KDTree(centres, boxsize=1).query(new)[0] > 2.1 * radius:
            centres = np.vstack([centres, new])
    domain = mesh.create_unit_square(COMM, n, n, mesh.CellType.quadrilateral)
    A = fem.Function(fem.functionspace(domain, ("DG", 0)))
    A.interpolate(lambda x: 1 + 99.0 * (KDTree(centres, boxsize=1).query(x[:2].T)[0] < radius))
    V = fem.functionspace(domain, ("Lagrange", 1))
    return A * ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx


CELLS = {
    "fibres": ("Conductivity, 1024² squares, fibres at 100", fibres),
    "grains": ("Stiffness, 40³ boxes, grains at 1e4", lambda: grains(3, 40).a),
}


class Ours:
    def __init__(self, a):
        self.a = a

    def run(self, rtol=0.01):
        from mh2m_dolfinx import homogenize

        gc.collect()
        before = stage_seconds()
        start = time.perf_counter()
        tensor = homogenize(self.a, rtol=rtol).tensor
        seconds = time.perf_counter() - start
        stages = (f"{s} {t - before[s]:.2f}" for s, t in stage_seconds().items() if t > before[s])
        return {
            "seconds": seconds,
            "diagonal": tensor.diagonal().tolist(),
            "details": ", ".join(stages),
            "peak": peak_megabytes(),
        }


class Plain:
    """The corners are fixed. One matrix and one set-up serve all load cases."""

    def __init__(self, a):
        v, u = a.arguments()
        self.V = V = u.ufl_function_space()
        self.dim = dim = V.mesh.topology.dim
        self.gradient = fem.Constant(V.mesh, np.zeros((*u.ufl_shape, dim)))
        imposed = ufl.dot(self.gradient, ufl.SpatialCoordinate(V.mesh))
        self.a, self.L = compiled(a), compiled(-ufl.replace(a, {u: imposed}))
        self.imposed_energy = compiled(ufl.replace(a, {u: imposed, v: imposed}))
        self.cases = np.eye(dim)
        if u.ufl_shape:
            pairs = [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]
            self.cases = [(E + E.T) / 2 for E in (np.outer(*np.eye(3)[[i, j]]) for i, j in pairs)]
        self.exact = []

    def _system(self):
        import dolfinx_mpc

        V, dim = self.V, self.dim
        corners = fem.locate_dofs_geometrical(V, lambda x: (abs(x[:dim] - 0.5) > 0.5 - 1e-9).all(0))
        bcs = [fem.dirichletbc(np.zeros(V.value_shape), corners, V)]
        mpc = dolfinx_mpc.MultiPointConstraint(V)
        mpc.create_periodic_constraint_geometrical(
            V,
            lambda x: (x > 1 - 1e-9).any(axis=0),
            lambda x: np.where(x > 1 - 1e-9, 0.0, x),
            bcs,
            tol=1e-10,
        )
        mpc.finalize()
        A = dolfinx_mpc.assemble_matrix(self.a, mpc, bcs=bcs)
        A.setOption(PETSc.Mat.Option.SPD, True)
        if V.value_shape:
            A.setNearNullSpace(rigid_motions(V))
        loads = []
        for case in self.cases:
            self.gradient.value = case
            loads.append(dolfinx_mpc.assemble_vector(self.L, mpc))
            fem.petsc.set_bc(loads[-1], bcs)
        return A, loads

    def diagonal(self):
        """That of the exact tensor of this mesh."""
        A, loads = self._system()
        ksp = solver(A, next(iter(AVAILABLE.values())) | {"ksp_rtol": 1e-7})
        found = []
        for case, b in zip(self.cases, loads, strict=True):
            self.gradient.value = case
            self.exact.append(b.duplicate())
            ksp.solve(b, self.exact[-1])
            found.append(fem.assemble_scalar(self.imposed_energy) - energy(A, self.exact[-1]) ** 2)
        ksp.destroy()
        return found, peak_megabytes()

    def seconds(self, peer, errors, limit):
        """The constraints, assembly, set-up, and the steps to those energy errors."""
        watch = Stopwatch(limit)
        A, loads = self._system()
        self.assembly = watch.seconds
        ksp = watch.solver(A, peer)
        for b, exact, error in zip(loads, self.exact, errors, strict=True):
            watch.solve(ksp, b, b.duplicate(), exact, error)
        seconds = watch.seconds
        ksp.destroy()
        A.destroy()
        return seconds

    def assembly_seconds(self):
        return self.assembly


def compare(name, turns):
    """One line of the table. The sides take turns, and each keeps its least time."""
    command = sys.executable, __file__
    with Worker(*command, "plain", name) as plain, Worker(*command, "ours", name) as ours:
        plain.start("diagonal")
        first = ours.call("run")
        exact, peak = plain.result()
        # A diagonal entry is too large by the energy of its load case's error.
        error = max(np.divide(first["diagonal"], exact) - 1)
        goals = np.sqrt(error * np.array(exact)).tolist()
        best, times = take_turns(
            turns,
            lambda: ours.call("run"),
            lambda peer, limit: plain.call("seconds", peer, goals, limit),
            # A direct solver would take minutes in 3D.
            [peer for peer in AVAILABLE if len(exact) == 2 or peer not in DIRECT],
        )
        assembly = plain.call("assembly_seconds")
    winner = min(times, key=times.get)
    print(f"{CELLS[name][0]}: {best['details']}")
    finished = "; ".join(f"{peer} {t:.2f}" for peer, t in times.items() if t < np.inf)
    print(f"    With {assembly:.2f} for constraints and assembly: {finished}")
    cells = [CELLS[name][0], f"{best['seconds']:.3g} / {times[winner]:.3g} s"]
    cells += [f"{times[winner] / best['seconds']:#.2g}×", f"{error:.1e}", winner]
    print(line := f"| {' | '.join(cells)} | {first['peak']:,.0f} / {peak:,.0f} |", flush=True)
    return line


if __name__ == "__main__":
    first, *names = sys.argv[1:]
    if first in ("ours", "plain"):
        serve((Ours if first == "ours" else Plain)(CELLS[names[0]][1]()))
    else:
        lines = [compare(name, int(first)) for name in names or CELLS]
        header = "| Case | MH²M / peer | Ratio | Error | Fastest peer | Peak MB, MH²M / multigrid |"
        print("", header, "|---" * 6 + "|", *lines, "", sep="\n", flush=True)
