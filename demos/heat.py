"""Implicit Euler in a composite, with one factorisation. Run: mpirun -n 2 python heat.py"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io, mesh

from mh2m_dolfinx import FineBC, FineField, MultiscaleProblem, subdivide

comm = MPI.COMM_WORLD
n, steps = (4, 5) if "--small" in sys.argv else (16, 50)
coarse = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
submeshes = subdivide(coarse, 16)


def conductivity(x):
    fibres = np.sin(2.7 * np.pi * n * x[0]) * np.sin(2.7 * np.pi * n * x[1]) > 0.4
    return np.where(fibres, 10.0, 0.1)


A = FineField(submeshes, conductivity, degree=0)
previous = FineField(submeshes, lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
dt = fem.Constant(coarse, 0.5 / steps)
V = fem.functionspace(coarse, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = (u * v + dt * A * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
L = previous * v * ufl.dx
boundary = mesh.locate_entities_boundary(coarse, 1, lambda x: np.full(x.shape[1], True))
bc = FineBC(0.0, facets=boundary)

problem = MultiscaleProblem(a, L, bcs=[bc], submeshes=submeshes)
temperature = fem.Function(fem.functionspace(submeshes.fine_mesh, ("Lagrange", 1)))
temperature.name = "temperature"
solution = None
with io.VTXWriter(comm, "output/heat.bp", [temperature]) as writer:
    for step in range(1, steps + 1):
        # With a start, the error is at most 1 % of this step's change, so small steps do not drift.
        solution = problem.solve(rtol=0.01, start=solution)
        previous.assign(solution)
        solution.to_function(temperature)
        writer.write(step * float(dt))
        (centre,) = solution.eval([[0.5, 0.5]])
        if comm.rank == 0 and step % (steps // 5) == 0:
            print(f"t = {step * float(dt):.2f}, at the centre u = {centre:.5f}")

if comm.rank == 0:
    print(f"Energy error of the last step: {solution.error_bound:.4f}")
