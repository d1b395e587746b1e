"""A fixed-point loop for -div((1 + u²) grad u) = 4."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

domain = mesh.create_unit_square(MPI.COMM_WORLD, 64, 64)
V = fem.functionspace(domain, ("Lagrange", 1))
bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * x[1], 0)), V)
u, v, last = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
a = (1 + last**2) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = fem.Constant(domain, 4.0) * v * ufl.dx
problem = LinearProblem(
    a,
    L,
    bcs=[bc],
    petsc_options_prefix="picard_",
    petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
)
for _ in range(40):
    uh = problem.solve()
    change = domain.comm.allreduce(np.abs(uh.x.array - last.x.array).max(), MPI.MAX)
    last.x.array[:] = uh.x.array
    if change < 1e-7:
        break
assert change < 1e-7
