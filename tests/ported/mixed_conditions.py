"""Poisson with Dirichlet values on two sides, and a flux on the others."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

domain = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (2, 1)], (96, 48))
V = fem.functionspace(domain, ("Lagrange", 1))
facets = mesh.locate_entities_boundary(
    domain, 1, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 2)
)
bc = fem.dirichletbc(0.5, fem.locate_dofs_topological(V, 1, facets), V)
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
f = 8 * ufl.exp(-30 * ((x[0] - 0.6) ** 2 + (x[1] - 0.4) ** 2))
a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = f * v * ufl.dx + ufl.cos(4 * x[0]) * v * ufl.ds
problem = LinearProblem(
    a,
    L,
    bcs=[bc],
    petsc_options_prefix="poisson_",
    petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
)
uh = problem.solve()
assert problem.solver.getConvergedReason() > 0
