"""The effective stiffness of a periodic cell of fibres. Run: mpirun -n 2 python fibre_cell.py"""

import itertools
import sys
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import model_to_mesh
from matplotlib.figure import Figure

from mh2m_dolfinx import homogenize

comm = MPI.COMM_WORLD
size = 0.04 if "--small" in sys.argv else 0.006
MATRIX, FIBRE = 1, 2


def mesh_the_cell():
    """Flat fibres, turned by 30°. The one on the corner comes back in at the other three."""
    shapes = gmsh.model.occ
    fibres = []
    for x, y in [(0.5, 0.5), *itertools.product((0, 1), repeat=2)]:
        fibres.append((2, shapes.addDisk(x, y, 0, 0.44, 0.13)))
        shapes.rotate(fibres[-1:], x, y, 0, 0, 0, 1, np.pi / 6)
    cell = [(2, shapes.addRectangle(0, 0, 0, 1, 1))]
    fibres, _ = shapes.intersect(fibres, cell, removeTool=False)
    parts, origins = shapes.fragment(cell, fibres)
    shapes.synchronize()
    inside = {tag for pieces in origins[1:] for _, tag in pieces}
    gmsh.model.addPhysicalGroup(2, list(inside), FIBRE)
    gmsh.model.addPhysicalGroup(2, [tag for _, tag in parts if tag not in inside], MATRIX)

    # Each curve on the right or the top gets the nodes of the one across the cell.
    curves = {tag: np.array(shapes.getCenterOfMass(1, tag)) for _, tag in gmsh.model.getEntities(1)}
    for period in np.eye(3)[:2]:
        translation = np.eye(4)
        translation[:3, 3] = period
        for near, far in itertools.permutations(curves, 2):
            if np.allclose(curves[near] + period, curves[far], atol=1e-7):
                gmsh.model.mesh.setPeriodic(1, [far], [near], translation.ravel())
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.model.mesh.generate(2)


gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
if comm.rank == 0:
    mesh_the_cell()
data = model_to_mesh(gmsh.model, comm, 0, gdim=2)
gmsh.finalize()
domain = data.mesh

# Glass in epoxy, in GPa and in plane stress.
cells = fem.functionspace(domain, ("DG", 0))
E, nu = fem.Function(cells), 0.3
E.x.array[data.cell_tags.indices] = np.where(data.cell_tags.values == FIBRE, 72.0, 3.0)
E.x.scatter_forward()


def stress(u):
    strain = ufl.sym(ufl.grad(u))
    return E / (1 + nu) * (strain + nu / (1 - nu) * ufl.tr(strain) * ufl.Identity(2))


V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
result = homogenize(ufl.inner(stress(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx)


def drawn(u):
    """The corners of all cells under 15 % of this strain, and their von Mises stress."""
    s = stress(u)
    von_mises = ufl.sqrt(s[0, 0] ** 2 - s[0, 0] * s[1, 1] + s[1, 1] ** 2 + 3 * s[0, 1] ** 2)
    owned = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    moved = ufl.SpatialCoordinate(domain) + 0.15 * u
    corners = fem.Expression(moved, np.array([[0.0, 0], [1, 0], [0, 1]])).eval(domain, owned)
    values = fem.Expression(von_mises, np.full((1, 2), 1 / 3)).eval(domain, owned)
    return np.concatenate(comm.allgather(corners)), np.concatenate(comm.allgather(values)).ravel()


fields = [drawn(u) for u in result.fields()]
if comm.rank == 0:
    figure = Figure(figsize=(15, 4), layout="constrained")
    for place, (name, (corners, values)) in enumerate(zip(("xx", "yy", "xy"), fields, strict=True)):
        axes = figure.add_subplot(1, 4, 1 + place, aspect=1, title=f"Unit strain {name}")
        triangles = np.arange(3 * len(values)).reshape(-1, 3)
        style = {"cmap": "magma", "vmin": 0, "vmax": 30}
        colours = axes.tripcolor(*corners.reshape(-1, 2).T, triangles, values, **style)
        axes.set_axis_off()
    figure.colorbar(colours, label="Von Mises stress in GPa")

    # A unit stress along a direction stretches the cell along it by 1 / E.
    angles = np.linspace(0, 2 * np.pi, 361)
    pulls = np.array([np.cos(angles) ** 2, np.sin(angles) ** 2, np.cos(angles) * np.sin(angles)])
    moduli = 1 / (pulls * np.linalg.solve(result.tensor, pulls)).sum(axis=0)
    axes = figure.add_subplot(1, 4, 4, projection="polar", title="Young's modulus in GPa")
    axes.plot(angles, moduli)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/fibre_cell.png")
    print(result)
    print("The picture is in output/fibre_cell.png")
    print(f"Bound on the relative error: {(result.error_bound / result.tensor.max()).max():.1e}")
