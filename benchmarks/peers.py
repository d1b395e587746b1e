"""PETSc's solvers, stopped at a given energy error."""

import time

from mpi4py import MPI  # noqa: F401  The PyPI build of DOLFINx needs this first.

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

HAS_HYPRE = PETSc.Sys.hasExternalPackage("hypre")
NO_HYPRE = "This PETSc has no hypre, so BoomerAMG is left out, which flatters MH²M."


def boomeramg(**options):
    options |= {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "no_CF": True}
    options |= {"relax_type_down": "SOR/Jacobi", "relax_type_up": "backward-SOR/Jacobi"}
    return {"pc_type": "hypre"} | {f"pc_hypre_boomeramg_{k}": v for k, v in options.items()}


def gamg(**options):
    one_sweep = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}
    smoother = {f"mg_levels_{key}": value for key, value in one_sweep.items()}
    return {"pc_type": "gamg"} | smoother | {f"pc_gamg_{k}": v for k, v in options.items()}


SETTINGS = {
    "BoomerAMG, aggressive": boomeramg(strong_threshold=0.25, agg_nl=1),
    "BoomerAMG": boomeramg(strong_threshold=0.25),
    "BoomerAMG, threshold 0.5": boomeramg(strong_threshold=0.5),
    "GAMG": gamg(aggressive_square_graph=False),
    "GAMG, threshold 0.02": gamg(threshold=0.02),
    "MUMPS": {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    "CHOLMOD": {"pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"},
}
DIRECT = ("CHOLMOD", "MUMPS")
AVAILABLE = {
    name: options
    for name, options in SETTINGS.items()
    if (HAS_HYPRE or "Boomer" not in name)
    and (PETSc.Sys.hasExternalPackage("cholmod") or name != "CHOLMOD")
}


def compiled(form):
    """With all that this processor can do, as our own kernels are."""
    return fem.form(form, jit_options={"cffi_extra_compile_args": ["-O3", "-march=native"]})


def rigid_motions(V):
    dim = V.mesh.geometry.dim
    x = V.tabulate_dof_coordinates()[:, :dim]
    return PETSc.NullSpace().createRigidBody(PETSc.Vec().createWithArray(x.copy(), bsize=dim))


def energy(A, x):
    product = A * x
    norm = abs(x.dot(product)) ** 0.5
    product.destroy()
    return norm


def solver(A, options, has_guess=True):
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOptionsPrefix("peer_")
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.setInitialGuessNonzero(has_guess)
    database = PETSc.Options("peer_")
    for key, value in options.items():
        database[key] = value
    ksp.setFromOptions()
    ksp.setUp()
    for key in options:
        del database[key]
    return ksp


class Stopwatch:
    """A peer's time from now on, less that of measuring its error. Past the limit it gives up."""

    def __init__(self, limit=np.inf):
        self._start = time.perf_counter()
        self._limit = limit
        self.has_failed = False

    @property
    def seconds(self):
        return np.inf if self.has_failed else time.perf_counter() - self._start

    def solver(self, A, peer):
        is_direct = SETTINGS[peer]["pc_type"] == "cholesky"
        options = {"ksp_type": "preonly"} if is_direct else {"ksp_max_it": 9999}
        return solver(A, SETTINGS[peer] | options, has_guess=not is_direct)

    def solve(self, ksp, load, x, exact, error):
        """The steps from x to that absolute energy error."""
        A = ksp.getOperators()[0]

        def test(*_):
            before = time.perf_counter()
            miss = x - exact
            is_reached = energy(A, miss) <= error
            miss.destroy()
            self._start += time.perf_counter() - before
            return 2 if is_reached else -3 if self.seconds > self._limit else 0

        self.has_failed = self.seconds > self._limit
        if not self.has_failed:
            ksp.setConvergenceTest(test)
            ksp.solve(load, x)
            self.has_failed = ksp.getConvergedReason() < 0


def take_turns(turns, ours, theirs, peers=AVAILABLE):
    """Our fastest run, and the least time of each peer.

    `ours()` returns a dict with "seconds", and `theirs(peer, limit)` a time.
    """
    runs = []
    times = dict.fromkeys(peers, np.inf)
    for turn in range(turns):
        runs.append(ours())
        for peer in peers:
            # No noise would let a peer win that is this far behind.
            limit = min(1.4 * min(times.values()), 1e9)
            if not turn or times[peer] <= limit:
                times[peer] = min(times[peer], theirs(peer, limit))
    return min(runs, key=lambda run: run["seconds"]), times
