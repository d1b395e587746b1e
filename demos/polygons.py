"""A plate with holes, meshed by Gmsh and cut into polygons. Run: mpirun -n 2 python polygons.py"""

import sys

from mpi4py import MPI

import gmsh
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import model_to_mesh

from mh2m_dolfinx import MultiscaleProblem, agglomerate

comm = MPI.COMM_WORLD
size = 0.04 if "--small" in sys.argv else 0.008

gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
gmsh.option.setNumber("Mesh.MeshSizeMax", size)
if comm.rank == 0:
    occ = gmsh.model.occ
    holes = [(2, occ.addDisk(x, y, 0, 0.12, 0.12)) for x, y in [(0.5, 0.4), (1.1, 0.7), (1.6, 0.3)]]
    # Rows of bricks: each piece that the holes leave of a brick is one coarse element.
    bricks = [
        (2, occ.addRectangle(0.25 * i - 0.125 * (j % 2), 0.25 * j, 0, 0.25, 0.25))
        for i in range(9)
        for j in range(4)
    ]
    plate, _ = occ.cut([(2, occ.addRectangle(0, 0, 0, 2, 1))], holes)
    occ.intersect(bricks, plate)
    occ.removeAllDuplicates()
    occ.synchronize()
    for _, surface in gmsh.model.getEntities(2):
        gmsh.model.addPhysicalGroup(2, [surface])
    for tag, x in [(1001, 0), (1002, 2)]:
        side = gmsh.model.getEntitiesInBoundingBox(x - 1e-3, -1, -1, x + 1e-3, 2, 1, dim=1)
        gmsh.model.addPhysicalGroup(1, [curve for _, curve in side], tag)
    gmsh.model.mesh.generate(2)
data = model_to_mesh(gmsh.model, comm, 0, gdim=2)
gmsh.finalize()

V = fem.functionspace(data.mesh, ("Lagrange", 1))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(data.mesh)
A = ufl.exp(2 * ufl.sin(25 * x[0]) * ufl.sin(20 * x[1]))
a = A * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=2)
L = fem.Constant(data.mesh, 0.0) * v * ufl.dx
bcs = [
    fem.dirichletbc(pressure, fem.locate_dofs_topological(V, 1, data.facet_tags.find(tag)), V)
    for pressure, tag in [(1.0, 1001), (0.0, 1002)]
]

problem = MultiscaleProblem(a, L, bcs=bcs, submeshes=agglomerate(data.mesh, data.cell_tags))
solution = problem.solve(rtol=0.01)
solution.write("output/polygons.bp")
outflow = solution.flow(data.facet_tags, 1002)
if comm.rank == 0:
    print(f"Global unknowns: {solution.num_global_dofs} of {V.dofmap.index_map.size_global}")
    print(f"Outflow: {outflow:.5f}")
    print(f"Bound on the energy error: {solution.error_bound:.4f}")
