"""How iterations grow with the coarse mesh, and memory and messages with the ranks.

python benchmarks/scaling.py iterations
mpirun -n 4 python benchmarks/scaling.py ranks [rtol]
"""

import sys
import warnings

from mpi4py import MPI  # noqa: F401  The PyPI build of DOLFINx needs this first.

import numpy as np
from petsc4py import PETSc
from problems import COMM, MULTIGRID, oscillatory, unit_mesh
from workers import peak_megabytes

from mh2m_dolfinx import Flux, MultiscaleProblem, Trace, subdivide
from mh2m_dolfinx.support.parallel.exchange import Exchange


def solve(size, n, degree=1, rtol=None, **spaces):
    coarse = unit_mesh(2, size)
    a, L, bcs, _ = oscillatory(coarse, degree)
    return MultiscaleProblem(a, L, bcs=bcs, submeshes=subdivide(coarse, n), **spaces).solve(
        rtol=rtol
    )


def iterations():
    sizes = (8, 16, 32, 64)
    print(f"| Coarse squares | {' | '.join(f'{s}²' for s in sizes)} |\n" + "|---" * 5 + "|")
    rows = {f"Degree {p}": (p, {"trace": Trace(p, 1), "flux": Flux(p - 1, 2)}) for p in (1, 2, 3)}
    rows["Adapted, 1 mode"] = (1, {"trace": Trace.adapted(modes=1)})
    for name, (degree, spaces) in rows.items():
        counts = [
            solve(size, 4, degree, petsc_options=MULTIGRID, **spaces).iterations for size in sizes
        ]
        print(f"| {name} | {' | '.join(map(str, counts))} |", flush=True)


def ranks(route=None):
    """Each rank gets about 2,048 triangles and a million fine unknowns."""
    sent, original = [], Exchange._exchange

    def counting(exchange, rows, counts, received):
        sent.append(rows[:1].nbytes * (counts.sum() - counts[exchange.comm.rank]))
        return original(exchange, rows, counts, received)

    rtol = 0.01 if route == "rtol" else None
    solve(4, 4, rtol=rtol, trace=Trace())
    Exchange._exchange = counting
    PETSc.Log.begin()
    with (event := PETSc.Log.Event("multiscale")):
        solution = solve(
            round(32 * COMM.size**0.5), 32, rtol=rtol, trace=Trace(3, 2), petsc_options=MULTIGRID
        )
        values = solution.nodal_values()
    petsc = event.getPerfInfo()
    figures = {
        "fine values (millions)": len(values) / 1e6,
        "peak MB": peak_megabytes(),
        "kB sent by the package": sum(sent) / 1e3,
        "exchanges": len(sent),
        "kB sent by PETSc": petsc["messageLength"] / 1e3,
        "PETSc messages": petsc["numMessages"],
        "PETSc reductions": petsc["numReductions"],
        "iterations": solution.iterations,
        "global unknowns": solution.num_global_dofs,
    }
    table = np.array(COMM.allgather(list(figures.values())))
    if COMM.rank == 0:
        for name, column in zip(figures, table.T, strict=True):
            print(f"{COMM.size} ranks, {name}: {column.min():.4g} to {column.max():.4g}")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The dofs of the Dirichlet conditions")
    {"iterations": iterations, "ranks": ranks}[sys.argv[1]](*sys.argv[2:])
