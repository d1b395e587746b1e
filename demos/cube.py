"""Two wells in a random 3D medium with sealed sides. Run: mpirun -n 2 python cube.py"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.ndimage import gaussian_filter

from mh2m_dolfinx import FineField, MultiscaleProblem, subdivide

comm = MPI.COMM_WORLD
n = 3 if "--small" in sys.argv else 10
coarse = mesh.create_unit_cube(comm, n, n, n, mesh.CellType.hexahedron)
submeshes = subdivide(coarse, 5)

noise = gaussian_filter(np.random.default_rng(0).standard_normal((5 * n,) * 3), (3, 3, 1))
A = FineField(submeshes, np.exp(2 * noise / noise.std()))
V = fem.functionspace(coarse, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = ufl.inner(A * ufl.grad(u), ufl.grad(v)) * ufl.dx
L = fem.Constant(coarse, 0.0) * v * ufl.dx

injector, producer = (0.15, 0.15, 0.5), (0.85, 0.85, 0.5)
wells = [(injector, 1.0), (producer, -1.0)]
solution = MultiscaleProblem(a, L, submeshes=submeshes, point_sources=wells).solve(rtol=0.02)
solution.write("output/cube.bp")
_, pressure = solution.along_line(injector, producer, 5)
if comm.rank == 0:
    print(f"Global unknowns: {solution.num_global_dofs} of {(5 * n + 1) ** 3}")
    print(f"Pressure from well to well: {pressure.round(3)}")
    print(f"Bound on the energy error: {solution.error_bound:.4f}")
