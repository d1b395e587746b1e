"""Keep the functions of more solves than MPI has communicators."""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

from mh2m_dolfinx import MultiscaleProblem, Trace, agglomerate, box_labels

domain = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
V = fem.functionspace(domain, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx
submeshes = agglomerate(domain, box_labels(domain, 2))
problem = MultiscaleProblem(a, v * ufl.dx, submeshes=submeshes, trace=Trace())
solutions = [problem.solve() for _ in range(1100)]
history = [(solution.u, solution.to_function()) for solution in solutions]
assert all(abs(function.x.array - 1).max() < 1e-12 for pair in history for function in pair)
