"""One timed run in a process of its own. Usage: cases.py NAME '{"argument": value}'.

Each case first runs at a tiny size, which loads the compiled forms. It prints one JSON object.
"""

import json
import resource
import sys
import time
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from dolfinx import common, fem
from dolfinx.fem.petsc import LinearProblem, assemble_vector
from petsc4py import PETSc
from problems import (
    COMM,
    TOLERANCE,
    coefficient,
    darcy_flow,
    oscillatory,
    plain_options,
    source,
    spe10,
    unit_mesh,
)

from mh2m_dolfinx import (
    FineField,
    Flux,
    MultiscaleProblem,
    Trace,
    agglomerate,
    box_labels,
    graph_labels,
    subdivide,
)
from mh2m_dolfinx.darcy import Medium

STAGES = [
    *("fine mesh", "agglomerate", "forms", "skeleton", "symbolic factorisation", "local problems"),
    *("global set-up", "global solve", "coarse modes", "coarse system", "iteration", "fine values"),
]


def clock():
    COMM.barrier()
    return time.perf_counter()


def stage_seconds():
    totals = {}
    for stage in STAGES:
        try:
            totals[stage] = common.timing(f"MH2M: {stage}")[1].total_seconds()
        except RuntimeError:
            totals[stage] = 0.0
    return totals


@contextmanager
def timed(report, name="seconds"):
    before, start = stage_seconds(), clock()
    yield
    report[name] = clock() - start
    if name == "seconds":
        report["stages"] = {s: t - before[s] for s, t in stage_seconds().items() if t > before[s]}
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        report["megabytes"] = COMM.allreduce(peak, MPI.MAX)


def grid_index(x, dim, n):
    return tuple(np.rint(x[:dim] * n).astype(int))


def energy_error(solution, submeshes, path):
    """Against the nodal values that a plain run has saved."""
    grid = np.load(path)
    return solution.error(
        FineField(submeshes, lambda x: grid[grid_index(x, grid.ndim, len(grid) - 1)])
    )


def plain_problem(a, L, bcs, solver):
    return LinearProblem(
        a, L, bcs=bcs, petsc_options_prefix="plain_", petsc_options=plain_options(solver)
    )


def plain(dim, n, solver, save=None):
    for size in (4, n):
        with timed(report := {}):
            with timed(report, "mesh_seconds"):
                domain = unit_mesh(dim, size)
            with timed(report, "space_seconds"):
                a, L, bcs, _ = oscillatory(domain)
            problem = plain_problem(a, L, bcs, solver)
            u = problem.solve()
    assert problem.solver.getConvergedReason() > 0
    if save:
        grid = np.zeros((n + 1,) * dim)
        grid[grid_index(u.function_space.tabulate_dof_coordinates().T, dim, n)] = u.x.array
        np.save(save, grid)
    return report


def multiscale_problem(a, L, bcs, submeshes, trace, flux=None, options=None, low_memory=False):
    return MultiscaleProblem(
        a,
        L,
        bcs=bcs,
        submeshes=submeshes,
        trace=Trace(*trace),
        flux=flux and Flux(*flux),
        low_memory=low_memory,
        petsc_options={"ksp_rtol": TOLERANCE, **(options or {})},
    )


def multiscale(dim, coarse, n, reference=None, **choices):
    for size in (2, coarse):
        with timed(report := {}):
            with timed(report, "mesh_seconds"):
                domain = unit_mesh(dim, size)
            a, L, bcs, _ = oscillatory(domain)
            submeshes = subdivide(domain, n)
            solution = multiscale_problem(a, L, bcs, submeshes, **choices).solve()
            values = solution.nodal_values()
    report["global_dofs"], report["iterations"] = solution.num_global_dofs, solution.iterations
    report["largest"] = COMM.allreduce(values.max(), MPI.MAX)
    if reference:
        with timed(report, "u_seconds"):
            _ = solution.u
        report["error"] = energy_error(solution, submeshes, reference)
    return report


def agglomerated(n, boxes, reference, **choices):
    for size, count in ((32, 1), (n, boxes)):
        fine = unit_mesh(2, size)
        a, L, bcs, _ = oscillatory(fine)
        with timed(report := {}):
            submeshes = agglomerate(fine, box_labels(fine, count))
            solution = multiscale_problem(a, L, bcs, submeshes, **choices).solve()
            solution.nodal_values()
    with timed(report, "u_seconds"):
        solution.to_function()
    return report | {"error": energy_error(solution, submeshes, reference)}


def partitioned(n, cells_per_element):
    """No two coarse elements are alike, as on an unstructured mesh."""
    for size in (32, n):
        fine = unit_mesh(2, size)
        a, L, bcs, _ = oscillatory(fine)
        with timed(report := {}):
            submeshes = agglomerate(fine, graph_labels(fine, cells_per_element))
            MultiscaleProblem(a, L, bcs=bcs, submeshes=submeshes).solve(rtol=0.01).nodal_values()
    return report


def further_sources(solve, tilt, count):
    solve()
    with timed(report := {}):
        for tilt.value in np.random.default_rng(0).normal(size=(count, 2)):
            solve()
    return {"seconds": report["seconds"] / count, "megabytes": report["megabytes"]}


def multiscale_sources(coarse, n, count, **choices):
    domain = unit_mesh(2, coarse)
    a, L, bcs, tilt = oscillatory(domain)
    problem = multiscale_problem(a, L, bcs, subdivide(domain, n), **choices)
    return further_sources(lambda: problem.solve().nodal_values(), tilt, count)


def plain_sources(n, solver, count):
    a, L, bcs, tilt = oscillatory(unit_mesh(2, n))
    problem = plain_problem(a, L, bcs, solver)
    problem.solve()
    form = fem.form(L)

    def solve():
        # The boundary values are zero, so there is nothing to lift.
        problem.b.zeroEntries()
        assemble_vector(problem.b, form)
        problem.b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        bcs[0].set(problem.b.array_w)
        problem.solver.solve(problem.b, problem.x)

    return further_sources(solve, tilt, count)


def darcy(layer, refine, rtol=None, solver=None, compare=False):
    """Both sides get the same directly built mesh."""
    medium = spe10() if layer is None else spe10().layer(layer)
    for data in (Medium(medium.permeability[:, :3, :3, :3]), medium):
        with timed(report := {}):
            with timed(report, "mesh_seconds"):
                flow = darcy_flow(data, refine)
            if solver:
                pressure = flow.reference(plain_options(solver))
            else:
                pressure = flow.problem().solve(rtol=rtol)
                pressure.nodal_values()
                report["global_dofs"] = pressure.num_global_dofs
    if compare:
        report["error"] = pressure.error(flow.reference())
    return report | {"permeability": flow.effective_permeability(pressure)}


def peer(coarse, n, trace, flux):
    import pymhm
    from pymhm.methods.three_field import solve_mh2m

    for size in (1, coarse):
        with timed(report := {}):
            domain = pymhm.TriangleMesh.unit_square(size)
            faces = (pymhm.FaceSpace.uniform(*flux),) * len(domain.faces)
            solution = solve_mh2m(
                domain,
                permeability=lambda x: coefficient(x.T, np.sin, np.cos),
                source=lambda x: source(x.T),
                pressure_trace=pymhm.PressureTraceSpace.uniform(domain, *trace),
                flux_space=pymhm.SkeletonSpace(domain, faces),
                local_refinement=n,
                quadrature_order=2,
            )
    return report | {"largest": max(float(values.max()) for values in solution.pressure)}


if __name__ == "__main__":
    result = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    if COMM.rank == 0:
        print(json.dumps(result))
