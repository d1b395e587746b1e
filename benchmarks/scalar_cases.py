"""The scalar problems on which LinearProblem is timed."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from peers import SETTINGS
from problems import COMM, DATA, Case, coefficient, oscillatory, reservoir, spe10
from rows import CACHE, gmsh_mesh
from scipy import ndimage

ELECTRODE = DATA / "images" / "electrode.tiff"
SPE10 = DATA / "spe_perm.dat.gz"


def diffusion(domain, A, f):
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx = ufl.dx(degree=2)
    return V, A * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx, fem.Constant(domain, f) * v * dx


def fixed(V, value, where):
    return fem.dirichletbc(value, fem.locate_dofs_geometrical(V, where), V)


def tetrahedra(n=64):
    domain = mesh.create_unit_cube(COMM, n, n, n, ghost_mode=mesh.GhostMode.none)
    A = fem.Function(fem.functionspace(domain, ("DG", 0)))
    A.interpolate(lambda x: 20 ** np.sin(8 * np.pi * x).prod(axis=0))
    V, a, L = diffusion(domain, A, 1.0)
    return Case(a, L, [fixed(V, 0.0, lambda x: (abs(x - 0.5) > 0.5 - 1e-9).any(axis=0))])


def pores(n=100):
    """Those that reach the inlet, under a drop along z."""
    import tifffile

    labels, _ = ndimage.label(tifffile.imread(ELECTRODE)[:n, :n, :n].T == 0)
    is_open = np.isin(labels, labels[..., 0]) & (labels > 0)
    box = mesh.create_unit_cube(COMM, n, n, n, mesh.CellType.hexahedron)
    centres = mesh.compute_midpoints(box, 3, np.arange(box.topology.index_map(3).size_local))
    cells = np.flatnonzero(is_open[tuple((n * centres.T).astype(int))]).astype(np.int32)
    V, a, L = diffusion(mesh.create_submesh(box, 3, cells)[0], 1.0, 0.0)
    return Case(a, L, [fixed(V, 1 - z, lambda x, z=z: abs(x[2] - z) < 1e-9) for z in (0.0, 1.0)])


def heat(steps=40):
    """Implicit Euler from a hot spot. Both sides get the same exact earlier step."""
    domain = gmsh_mesh(2, 0.0024)
    V, a, _ = diffusion(domain, coefficient(ufl.SpatialCoordinate(domain)), 0.0)
    v, u = a.arguments()
    previous = fem.Function(V)
    previous.interpolate(lambda x: np.exp(-200 * ((x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2)))
    a, L = u * v * ufl.dx + 1e-3 * a, previous * v * ufl.dx
    bcs = [fixed(V, 0.0, lambda x: (abs(x[:2] - 0.5) > 0.5 - 1e-9).any(axis=0))]
    path = CACHE / f"heat_{steps}.npy"
    if not path.exists():
        plain = petsc.LinearProblem(
            a, L, bcs=bcs, petsc_options_prefix="heat_", petsc_options=SETTINGS["MUMPS"]
        )
        history = [previous.x.array.copy()]
        for _ in range(steps - 1):
            previous.x.array[:] = plain.solve().x.array
            history.append(previous.x.array.copy())
        np.save(path, history)
    return Case(a, L, bcs, previous, np.load(path, mmap_mode="r"))


# The title, the problem, and the files that it needs.
SCALARS = {
    "layer": ("SPE10 layer 36, refine 8", lambda: reservoir(spe10().layer(36), 8), SPE10),
    "spe10": ("All of SPE10", lambda: reservoir(spe10(), 1), SPE10),
    "tetrahedra": ("64³ boxes of tetrahedra, contrast 400", tetrahedra),
    "pores": ("The pores of 100³ voxels", pores, ELECTRODE),
    "gmsh2": ("Gmsh triangles", lambda: Case(*oscillatory(gmsh_mesh(2, 0.0014))[:3])),
    "heat": ("40 heat steps on Gmsh triangles", heat),
}
# This one is timed only against the larger one.
SMALLER = {"pores, smaller": ("The pores of 46³ voxels", lambda: pores(46), ELECTRODE)}
