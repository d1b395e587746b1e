"""Problems that several test files share. All of them run on any number of ranks."""

import math
import os
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, graph, mesh
from dolfinx.fem.petsc import LinearProblem
from dolfinx.io.gmsh import model_to_mesh
from scipy.sparse import csr_array
from scipy.spatial import Voronoi

from mh2m_dolfinx import conservative_element

COMM = MPI.COMM_WORLD
CELLS = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]
TIGHT = {"ksp_rtol": 1e-13}


def data_file(name):
    if not (folder := os.environ.get("MH2M_DATA")):
        pytest.skip("MH2M_DATA does not name the folder with the real data")
    return Path(folder) / name


def unit_mesh(cell, n):
    options = {}
    # ParMETIS, the default of some builds, hangs on a mesh of one cell.
    if n == 1 and COMM.size > 1 and hasattr(graph, "partitioner_scotch"):
        options["partitioner"] = mesh.create_cell_partitioner(
            graph.partitioner_scotch(), mesh.GhostMode.shared_facet, 2
        )
    if cell in CELLS[:2]:
        return mesh.create_unit_square(COMM, n, n, mesh.CellType[cell], **options)
    return mesh.create_unit_cube(COMM, n, n, n, mesh.CellType[cell], **options)


def boundary_facets(domain, where=lambda x: np.full(x.shape[1], True)):
    return mesh.locate_entities_boundary(domain, domain.topology.dim - 1, where)


def side(domain, axis, value):
    return boundary_facets(domain, lambda x: np.isclose(x[axis], value))


def dirichlet(V, values=lambda x: 0 * x[0], facets=None):
    facets = boundary_facets(V.mesh) if facets is None else facets
    g = fem.Function(V)
    g.interpolate(values)
    return fem.dirichletbc(g, fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets))


def forms(domain, degree=1, A=1.0, f=1.0, quadrature=None):
    """Numbers become Constants, so that tests share their compiled forms.

    The degree 0 stands for the conservative element.
    """
    A, f = (
        fem.Constant(domain, np.array(c, float)) if isinstance(c, float | np.ndarray) else c
        for c in (A, f)
    )
    V = fem.functionspace(domain, ("Lagrange", degree) if degree else conservative_element(domain))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx = ufl.dx(degree=quadrature) if quadrature else ufl.dx
    return V, ufl.inner(A * ufl.grad(u), ufl.grad(v)) * dx, f * v * dx


def rough(domain):
    """A polynomial coefficient, which every quadrature here integrates exactly."""
    x = ufl.SpatialCoordinate(domain)
    return 0.1 + 20 * x[0] * x[1]


def plain_solve(a, L, bcs):
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    return LinearProblem(
        a, L, bcs=bcs, petsc_options_prefix="plain_", petsc_options=options
    ).solve()


def integral(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


def largest(values):
    return COMM.allreduce(np.abs(values).max(initial=0), MPI.MAX)


def nodal_error(solution, exact):
    return largest(solution.nodal_values() - exact(solution.nodal_coordinates().T))


def midpoints(domain):
    dim = domain.topology.dim
    cells = domain.geometry.dofmaps[0][: domain.topology.index_map(dim).size_local]
    return domain.geometry.x[cells].mean(axis=1).T


def dense(matrix):
    """The whole of a small PETSc matrix, on every rank."""
    starts, columns, values = matrix.getValuesCSR()
    local = csr_array((values, columns, starts), (len(starts) - 1, matrix.getSize()[1]))
    return np.vstack(COMM.allgather(local.toarray()))


def affine(x):
    return 1 + 2 * x[0] - 3 * x[1] + 0.5 * x[2]


def full_tensor(dim):
    return np.array([[3.0, 1.0, 0.5], [1.0, 2.0, -0.4], [0.5, -0.4, 1.5]])[:dim, :dim].copy()


def sine_problem(domain, degree):
    """V, a, L and the exact solution, which is zero on the unit square's or cube's boundary."""
    x = ufl.SpatialCoordinate(domain)
    exact = math.prod(ufl.sin(ufl.pi * x[i]) for i in range(domain.topology.dim))
    f = domain.topology.dim * ufl.pi**2 * exact
    return *forms(domain, degree, f=f, quadrature=2 * degree), exact


def voronoi_mesh(n, cells_per_edge=5):
    """Triangles tagged by n x n jittered Voronoi polygons of the unit square, meshed by Gmsh."""
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    if COMM.rank == 0:
        grid = np.indices((n, n)).reshape(2, -1).T
        seeds = (grid + 0.5 + np.random.default_rng(1).uniform(-0.3, 0.3, grid.shape)) / n
        mirrors = [
            seeds * s + t
            for s, t in [([-1, 1], 0), ([1, -1], 0), ([-1, 1], [2, 0]), ([1, -1], [0, 2])]
        ]
        diagram, geo, lines = Voronoi(np.vstack([seeds, *mirrors])), gmsh.model.geo, {}
        rings = [diagram.regions[region] for region in diagram.point_region[: n * n]]
        size = 1 / (n * cells_per_edge)
        points = {
            v: geo.addPoint(*diagram.vertices[v].round(12), 0, size) for v in set().union(*rings)
        }
        for tag, ring in enumerate(rings, 1):
            sides = list(zip(ring, ring[1:] + ring[:1], strict=True))
            for a, b in sides:
                if (a, b) not in lines:
                    lines[a, b] = geo.addLine(points[a], points[b])
                    lines[b, a] = -lines[a, b]
            surface = geo.addPlaneSurface([geo.addCurveLoop([lines[s] for s in sides])])
            geo.addPhysicalGroup(2, [surface], tag)
        geo.synchronize()
        gmsh.model.mesh.generate(2)
    data = model_to_mesh(gmsh.model, COMM, 0, gdim=2)
    gmsh.finalize()
    return data.mesh, data.cell_tags
