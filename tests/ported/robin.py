"""A plate that is heated along one side and cooled along the others, with no Dirichlet value."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

domain = mesh.create_unit_square(MPI.COMM_WORLD, 70, 70, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
domain.topology.create_connectivity(1, 2)
facets = mesh.exterior_facet_indices(domain.topology)
markers = np.where(mesh.compute_midpoints(domain, 1, facets)[:, 1] < 1e-9, 1, 2).astype(np.int32)
ds = ufl.Measure("ds", domain=domain, subdomain_data=mesh.meshtags(domain, 1, facets, markers))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
transfer, ambient = fem.Constant(domain, 12.0), fem.Constant(domain, 293.0)
F = (1 + 5 * x[0]) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
F += transfer * (u - ambient) * v * ds(2) - 200 * x[0] * v * ds(1)
options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-13}
uh = LinearProblem(
    ufl.lhs(F), ufl.rhs(F), petsc_options_prefix="robin_", petsc_options=options
).solve()
