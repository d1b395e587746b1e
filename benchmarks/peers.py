"""PETSc's solvers, stopped at a given energy error."""

import time

from mpi4py import MPI  # noqa: F401  The PyPI build of DOLFINx needs this first.

from petsc4py import PETSc

HAS_HYPRE = PETSc.Sys.hasExternalPackage("hypre")
NO_HYPRE = "This PETSc has no hypre, so BoomerAMG is left out, which flatters MH²M."
MOST_STEPS = 300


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
}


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


def seconds_to_error(ksp, load, x, exact, error):
    """The steps from x to that absolute energy error, less the time that measuring it takes."""
    A = ksp.getOperators()[0]
    excused = 0.0

    def test(ksp, step, _):
        nonlocal excused
        before = time.perf_counter()
        miss = x - exact
        is_reached = abs(miss.dot(A * miss)) ** 0.5 <= error
        miss.destroy()
        excused += time.perf_counter() - before
        return 2 if is_reached else -3 if step >= MOST_STEPS else 0

    start = time.perf_counter()
    ksp.setConvergenceTest(test)
    ksp.solve(load, x)
    seconds = time.perf_counter() - start - excused
    return seconds if ksp.getConvergedReason() > 0 else float("inf")
