"""Seeded random problems, on which the error bounds are compared with the true error.

Run many: [mpirun -n P] python tests/sweep.py FIRST_SEED LAST_SEED [conservative]
"""

import sys
import warnings
from dataclasses import dataclass
from unittest import mock

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from sweep_cases import CONSERVATIVE_GRIDS, GRIDS, Posed, draw, labels
from sweep_reference import Reference

from mh2m_dolfinx import (
    ConvergenceError,
    Trace,
    agglomerate,
)
from mh2m_dolfinx.skeleton import substructures

COMM = MPI.COMM_WORLD
EPSILON = np.finfo(float).eps
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


@dataclass
class Result:
    """Errors are relative. A refused case has no bound."""

    error: float
    bound: float | None
    error_of_mumps: float
    faults: list


def run(case):
    fine = Posed(case, case.n)
    reference = Reference(case, fine)
    norm = reference.norm(reference.departure, reference.level)
    if case.labels == "subdivide":
        posed = Posed(case, {36: 4, 18: 3, 12: 3, 8: 2, 4: 2}[case.n], subdivided=True)
        submeshes = posed.submeshes
    else:
        posed, submeshes = fine, agglomerate(fine.mesh, labels(case, fine))
    # Without any drive, the solution is a constant with no energy, and must come out exactly.
    scale = (
        norm
        if norm > 1e-17 * reference.norm(np.arange(len(reference.load)) % 2 * case.value)
        else 1.0
    )
    with np.errstate(all="ignore"):
        error_of_mumps = np.nan_to_num(reference.error(reference.by_mumps()) / scale, nan=np.inf)
    # Multigrid, which only the solve without rtol uses, is not made for flat cells.
    options = DIRECT if case.aspect > 10 else {}
    problem = posed.problem(
        submeshes, trace=Trace() if case.degree else Trace.adapted(), petsc_options=options
    )
    try:
        solution = problem.solve(rtol=case.rtol)
    except ConvergenceError as refusal:
        is_fair = error_of_mumps > case.rtol / 10 and "double precision" in str(refusal)
        # DOLFINx's own matrix and load have this round-off, so the reference cannot show it.
        is_fair |= "Robin coefficient is too large" in str(refusal) and case.robin > 1e3
        error = reference.error(reference.values_of(refusal.solution)) / scale
        faults = [] if is_fair else [f"refused: {refusal}"]
        if not error <= refusal.solution.error_bound:
            faults.append("the bound of the refused solution falls short")
        return Result(error, None, error_of_mumps, faults)

    values = reference.values_of(solution)
    error = reference.error(values) / scale
    checks = {
        "the bound falls short": error <= solution.error_bound,
        "the bound exceeds rtol": solution.error_bound <= case.rtol,
    }
    # Values cannot be closer than their last digits, whatever the tolerance.
    last_digits = 8 * EPSILON * np.abs(values).max() * np.sqrt(reference.diffusion.trace())
    allowed = case.rtol * reference.norm(reference.departure, diffusion_only=True) + last_digits
    checks["rtol fails in the diffusion norm"] = reference.error(values, True) <= allowed
    solutions = {"rtol": solution}
    if case.seed % 3 == 0:
        try:
            solutions["default"] = problem.solve()
        except ConvergenceError as refusal:
            checks[f"refused: {refusal}"] = "Robin" in str(refusal) and case.robin > 1e3
    for name, each in solutions.items():
        estimate, absolute = each.estimate(), reference.error(reference.values_of(each))
        is_bound = absolute <= estimate.absolute and absolute / scale <= estimate.relative
        checks[f"the estimate for the {name} solve falls short"] = is_bound
        if not case.degree and not case.mass and case.labels != "subdivide":
            checks[f"the velocity of the {name} solve is out of balance"] = is_balanced(fine, each)
    faults = [fault for fault, holds in checks.items() if not holds]
    return Result(error, solution.error_bound, error_of_mumps, faults)


def is_balanced(fine, solution):
    velocity = solution.conservative_velocity
    cells = fem.functionspace(fine.mesh, ("DG", 0))
    excess = ufl.div(velocity) - fine.source - fine.wells_by_cell()
    misses = fem.assemble_vector(fem.form(excess * ufl.TestFunction(cells) * ufl.dx(degree=0)))
    sizes = [np.abs(values).max(initial=0) for values in (misses.array, velocity.x.array)]
    miss, flow = np.max(COMM.allgather(sizes), axis=0)
    return miss <= 1e-9 * flow


def main(cases, run=run):
    warnings.simplefilter("error", RuntimeWarning)
    results = []
    for case in cases:
        # These meshes are too small to be cut otherwise.
        sizes = {2: 30, 3: 40} if case.seed % 2 else {}
        try:
            with mock.patch.dict(substructures._NODES, sizes):
                results.append(result := run(case))
        except (ConvergenceError, ValueError, RuntimeWarning) as error:
            results.append(result := Result(np.nan, None, np.nan, [repr(error)]))
        if COMM.rank == 0 and (result.faults or result.bound is None):
            print(case, result, sep="\n    ", flush=True)
    ratios = [r.error / r.bound for r in results if r.bound]
    faulty = sum(bool(r.faults) for r in results)
    if COMM.rank == 0:
        print(
            f"{len(results)} cases on {COMM.size} rank(s): {faulty} with faults, "
            f"{sum(r.bound is None for r in results)} refused. Error over bound: median "
            f"{np.median(ratios):.2f}, at most {max(ratios):.2f}."
        )
    return faulty


if __name__ == "__main__":
    chosen = CONSERVATIVE_GRIDS if sys.argv[3:] == ["conservative"] else GRIDS
    first, last = map(int, sys.argv[1:3])
    sys.exit(bool(main(draw(seed, chosen) for seed in range(first, last + 1))))
