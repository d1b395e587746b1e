"""Write the steps of a cooling plate to one VTX file, and print the growth of the memory in MB."""

import resource
import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io, mesh

from mh2m_dolfinx import FineField, MultiscaleProblem, Trace, subdivide

steps = int(sys.argv[1])
coarse = mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
submeshes = subdivide(coarse, 6)
V = fem.functionspace(coarse, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
previous = FineField(submeshes, lambda x: np.cos(np.pi * x[0]))
dt = fem.Constant(coarse, 1e-4)
a = u * v * ufl.dx + dt * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
problem = MultiscaleProblem(a, previous * v * ufl.dx, submeshes=submeshes, trace=Trace(1, 6))

temperature = fem.Function(
    fem.functionspace(submeshes.fine_mesh, ("Lagrange", 1)), name="temperature"
)
peaks = []
with io.VTXWriter(coarse.comm, "series.bp", [temperature]) as writer:
    for step in range(1, steps + 1):
        solution = problem.solve()
        previous.assign(solution)
        solution.to_function(temperature)
        writer.write(step * float(dt))
        if step in (steps // 5, steps):
            peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
solution.write("last.bp", names=("temperature", "heat_flux"))
print(peaks[1] - peaks[0])
