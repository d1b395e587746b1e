"""Which spaces are stable: the least n of subdivide(coarse, n) that the rank tests accept."""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

from mh2m_dolfinx import Flux, InputError, MultiscaleProblem, Trace, subdivide

CELLS = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def least_refinement(cell, degree, trace, flux):
    if cell in CELLS[:2]:
        coarse = mesh.create_unit_square(MPI.COMM_SELF, 1, 1, mesh.CellType[cell])
    else:
        coarse = mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1, mesh.CellType[cell])
    V = fem.functionspace(coarse, ("Lagrange", degree))
    a = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    for n in range(1, 13):
        try:
            problem = MultiscaleProblem(
                a, ufl.Form([]), submeshes=subdivide(coarse, n), trace=trace, flux=flux
            )
        except InputError as error:
            if "cannot see" in str(error):
                return "never"
            continue
        try:
            problem.solve()
        except InputError:
            return f"{n} (D)"
        return str(n)
    return "over 12"


if __name__ == "__main__":
    print(f"| Local degree | Trace | Flux | {' | '.join(CELLS)} |\n" + "|---" * 7 + "|")
    for p in (1, 2, 3):
        pairs = [((p, 1), (p - 1, 1)), ((p, 1), (p - 1, 2)), ((p, 1), (p, 1)), ((p, 2), (p - 1, 2))]
        for trace, flux in [*pairs, ((p, 2), (p - 1, 4))] if p == 1 else pairs[:3]:
            found = [least_refinement(cell, p, Trace(*trace), Flux(*flux)) for cell in CELLS]
            print(f"| {p} | `Trace{trace}` | `Flux{flux}` | {' | '.join(found)} |", flush=True)
