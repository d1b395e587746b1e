"""The elastic bodies of the benchmarks. All but the last are clamped, under their own weight."""

import sys
from pathlib import Path

from mpi4py import MPI  # noqa: F401  The PyPI build of DOLFINx needs this first.

import numpy as np
import ufl
from dolfinx import fem, mesh
from gmsh_cells import RADIUS, sphere_centres
from problems import COMM, DATA, Case
from rows import CACHE, gmsh_mesh
from scipy import ndimage
from scipy.spatial import KDTree

IRON = DATA / "images" / "ggg40_100.raw"


def under_its_weight(domain, modulus):
    dim = domain.topology.dim
    V = fem.functionspace(domain, ("Lagrange", 1, (dim,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    E, nu = fem.Function(fem.functionspace(domain, ("DG", 0))), 0.3
    E.interpolate(lambda x: modulus(x[:dim]))
    strain = ufl.sym(ufl.grad(u))
    stress = E / (1 + nu) * (strain + nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(dim))
    a = ufl.inner(stress, ufl.sym(ufl.grad(v))) * ufl.dx
    L = ufl.inner(fem.Constant(domain, -np.eye(dim)[-1]), v) * ufl.dx
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    return Case(a, L, [fem.dirichletbc(np.zeros(dim), left, V)])


def voxels(moduli):
    n = len(moduli)
    if moduli.ndim == 2:
        domain = mesh.create_unit_square(COMM, n, n, mesh.CellType.quadrilateral)
    else:
        domain = mesh.create_unit_cube(COMM, n, n, n, mesh.CellType.hexahedron)
    return under_its_weight(domain, lambda x: moduli[tuple((n * x).astype(int))])


def grains(dim, n):
    """The lowest 40 % of filtered white noise are 1e4 times as stiff."""
    noise = np.random.default_rng(0).normal(size=(n,) * dim)
    smooth = ndimage.gaussian_filter(noise, 3 if dim == 2 else 2, mode="wrap")
    return voxels(np.where(smooth < np.quantile(smooth, 0.4), 1e4, 1.0))


def iron():
    labels = np.fromfile(IRON, np.uint8).reshape(100, 100, 100).T[:40, :40, :40]
    return voxels(np.where(labels == 87, 39.7, 210.0))


def spheres():
    tree = KDTree(sphere_centres())
    domain = gmsh_mesh(3, 0.0203, "spheres")
    return under_its_weight(domain, lambda x: np.where(tree.query(x.T)[0] < RADIUS, 1e3, 1.0))


def simp(n=200, steps=30):
    """The designs of the demo's cantilever, which a direct solver has found once."""
    sys.path.append(str(Path(__file__).parents[1] / "demos"))
    from dolfinx.fem.petsc import LinearProblem
    from topology import cantilever, optimise

    a, L, bcs, density = cantilever(n)
    path = CACHE / f"simp_{n}_{steps}.npy"
    if not path.exists():
        options = {
            "ksp_type": "preonly",
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
        }
        plain = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="simp_", petsc_options=options)
        CACHE.mkdir(parents=True, exist_ok=True)
        np.save(path, [density.x.array.copy() for _ in optimise(a, density, plain.solve, n, steps)])
    return Case(a, L, bcs, density, np.load(path, mmap_mode="r"))


BODIES = {
    "grains2": ("512² squares, grains at 1e4", lambda: grains(2, 512)),
    "grains3": ("40³ boxes, grains at 1e4", lambda: grains(3, 40)),
    "iron": ("40³ voxels of cast iron", iron, IRON),
    "spheres": ("Gmsh tetrahedra, spheres at 1e3", spheres),
    "simp": ("30 steps of SIMP, 400 × 200", simp),
}
