"""Many random sources, solved in blocks. Run: mpirun -n 2 python monte_carlo.py"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from mh2m_dolfinx import FineBC, FineField, MultiscaleProblem, Trace, subdivide

comm = MPI.COMM_WORLD
n, blocks = (4, 2) if "--small" in sys.argv else (16, 20)
coarse = mesh.create_unit_square(comm, n, n)
submeshes = subdivide(coarse, 16)

V = fem.functionspace(coarse, ("Lagrange", 1))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(coarse)
A = 2 + 1.8 * ufl.sin(5 * n * x[0]) * ufl.cos(5 * n * x[1])
a = A * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=2)
boundary = mesh.locate_entities_boundary(coarse, 1, lambda x: np.full(x.shape[1], True))
bc = FineBC(0.0, facets=boundary)
problem = MultiscaleProblem(a, v * ufl.dx, bcs=[bc], submeshes=submeshes, trace=Trace.adapted())

# The same seed on every rank. Each source is uniform on [0, 2] in each cell of an 8 x 8 grid.
random = np.random.default_rng(0)
samples = []
for _ in range(blocks):
    sources = [FineField(submeshes, random.uniform(0, 2, (8, 8))) * v * ufl.dx for _ in range(16)]
    # Only the elements at this point get their fine values.
    samples += [solution.eval([[0.5, 0.5]])[0] for solution in problem.solve_many(sources)]

# The problem is linear, so the mean source gives the exact mean.
(mean,) = problem.solve().eval([[0.5, 0.5]])
if comm.rank == 0:
    print(
        f"u at the centre: {np.mean(samples):.5f} ± {np.std(samples):.5f}, {len(samples)} samples"
    )
    print(f"Relative error of the sample mean: {abs(np.mean(samples) / mean - 1):.4f}")
