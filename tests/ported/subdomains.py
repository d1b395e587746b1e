"""Two discs from a Gmsh file, which conduct a million times better than their matrix."""

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.io.gmsh import read_from_msh

comm = MPI.COMM_WORLD
if comm.rank == 0:
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.017)
    shapes = gmsh.model.occ
    discs = [(2, shapes.addDisk(x, y, 0, 0.2, 0.2)) for x, y in ((0.3, 0.35), (0.7, 0.7))]
    pieces, _ = shapes.fragment([(2, shapes.addRectangle(0, 0, 0, 1, 1))], discs)
    shapes.synchronize()
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in discs], 1)
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in set(pieces) - set(discs)], 2)
    gmsh.model.mesh.generate(2)
    gmsh.write("discs.msh")
    gmsh.finalize()
data = read_from_msh("discs.msh", comm, gdim=2)
domain = data.mesh

kappa = fem.Function(fem.functionspace(domain, ("DG", 0)))
kappa.x.array[:] = 1
kappa.x.array[data.cell_tags.find(1)] = 1e6
V = fem.functionspace(domain, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
dx = ufl.Measure("dx", domain=domain, subdomain_data=data.cell_tags)
a = ufl.inner(kappa * ufl.grad(u), ufl.grad(v)) * dx
L = fem.Constant(domain, 3.0) * v * dx(2)
bcs = [
    fem.dirichletbc(
        value, fem.locate_dofs_geometrical(V, lambda x, at=value: np.isclose(x[0], at)), V
    )
    for value in (0.0, 1.0)
]
uh = LinearProblem(
    a,
    L,
    bcs=bcs,
    petsc_options_prefix="discs_",
    petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
).solve()
