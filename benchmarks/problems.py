"""The problems that the benchmarks solve, written as a user would write them."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from mh2m_dolfinx.darcy import read_permeability

COMM = MPI.COMM_WORLD
DATA = Path(os.environ.get("MH2M_DATA", ""))
GAMMA = 1.8
# With any option, small trace systems get multigrid too.
MULTIGRID = {"ksp_type": "cg"}
# By dimension. The paper's 1/14 would leave 96 cells fewer than 7 to a period.
PERIODS = {2: 1 / 14, 3: 1 / 7}


@dataclass
class Case:
    """`steps` has the values of the Function `changing` for each solve in turn."""

    a: ufl.Form
    L: ufl.Form
    bcs: list
    changing: fem.Function | None = None
    steps: Sequence = (None,)

    def each_step(self):
        for step, values in enumerate(self.steps):
            if values is not None:
                self.changing.x.array[:] = values
            yield step


def unit_mesh(dim, n):
    """Triangles in 2D, hexahedra in 3D. No ghost cells, as no form needs them."""
    options = {"ghost_mode": mesh.GhostMode.none}
    if dim == 2:
        return mesh.create_unit_square(COMM, n, n, **options)
    return mesh.create_unit_cube(COMM, n, n, n, mesh.CellType.hexahedron, **options)


def coefficient(x, sin=ufl.sin, cos=ufl.cos):
    """The paper's oscillatory coefficient. In 3D its second term takes z in place of y."""
    s, t, r = (2 * np.pi * x[i] / PERIODS[len(x)] for i in (0, 1, len(x) - 1))
    return (2 + GAMMA * sin(s)) / (2 + GAMMA * cos(t)) + (2 + sin(r)) / (2 + GAMMA * sin(s))


def source(x):
    return -2 * x[0] * (x[0] - 1) - 2 * x[1] * (x[1] - 1)


def oscillatory(domain, degree=1):
    """a, L, bcs, and a Constant that tilts the source."""
    dim = domain.topology.dim
    V = fem.functionspace(domain, ("Lagrange", degree))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    dx, tilt = ufl.dx(degree=2 * degree), fem.Constant(domain, np.zeros(dim))
    a = coefficient(x) * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
    L = (source(x) + ufl.dot(tilt, x)) * v * dx

    # By coordinates, which spares the fine mesh from building its facets.
    def on_boundary(x):
        return (np.abs(x[:dim] - 0.5) > 0.5 - 1e-10).any(axis=0)

    return a, L, [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, on_boundary), V)], tilt


def spe10():
    """The medium, or None if MH2M_DATA does not name a folder with spe_perm.dat.gz."""
    path = DATA / "spe_perm.dat.gz"
    return read_permeability(path) if path.exists() else None


def reservoir(medium, refine):
    """A unit drop along y, on a mesh of DOLFINx's own making. One layer is 2D."""
    dim = 2 if medium.shape[2] == 1 else 3
    widths = np.array([own[0] for own in medium.spacing[:dim]])
    counts = np.array(medium.shape[:dim])
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    cell = mesh.CellType.quadrilateral if dim == 2 else mesh.CellType.hexahedron
    corners = [0 * widths, counts * widths]
    domain = create(COMM, corners, counts * refine, cell, ghost_mode=mesh.GhostMode.none)
    values = medium.permeability[:dim].reshape(dim, *counts)
    k = fem.Function(fem.functionspace(domain, ("DG", 0, (dim,))))
    k.interpolate(lambda x: values[:, *(x[:dim] / widths[:, None]).astype(int)])
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(ufl.elem_mult(k, ufl.grad(u)), ufl.grad(v)) * ufl.dx(degree=2)
    ends = (fem.locate_dofs_geometrical(V, lambda x, y=y: np.isclose(x[1], y[1])) for y in corners)
    bcs = [fem.dirichletbc(value, dofs, V) for value, dofs in zip((1.0, 0.0), ends, strict=True)]
    return Case(a, fem.Constant(domain, 0.0) * v * ufl.dx(degree=0), bcs)
