"""Implicit Euler, with boundary values that change."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

domain = mesh.create_unit_square(MPI.COMM_WORLD, 64, 64)
V = fem.functionspace(domain, ("Lagrange", 1))
uh, previous, wall = fem.Function(V, name="temperature"), fem.Function(V), fem.Function(V)
previous.interpolate(lambda x: np.exp(-20 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)))
bc = fem.dirichletbc(wall, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
dt = fem.Constant(domain, 0.002)
a = u * v * ufl.dx + dt * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
problem = LinearProblem(
    a,
    previous * v * ufl.dx,
    u=uh,
    bcs=[bc],
    petsc_options_prefix="heat_",
    petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
)
for step in range(10):
    wall.interpolate(lambda x, step=step: 0.1 * step * x[1])
    problem.solve()
    previous.x.array[:] = uh.x.array
