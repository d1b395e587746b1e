"""Degree 2 in a cube."""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

domain = mesh.create_unit_cube(MPI.COMM_WORLD, 8, 8, 6)
V = fem.functionspace(domain, ("Lagrange", 2))
g = fem.Function(V)
g.interpolate(lambda x: x[0] ** 2 - x[1] * x[2])
domain.topology.create_connectivity(2, 3)
bc = fem.dirichletbc(
    g, fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(domain.topology))
)
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
a = (0.1 + 20 * x[0] * x[1]) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = fem.Constant(domain, 10.0) * v * ufl.dx
uh = LinearProblem(
    a,
    L,
    bcs=[bc],
    petsc_options_prefix="cube_",
    petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
).solve()
