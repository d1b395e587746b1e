"""A tension test on a composite with stiff fibres. Run: mpirun -n 2 python composite.py"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from mh2m_dolfinx import LinearProblem

comm = MPI.COMM_WORLD
n = 64 if "--small" in sys.argv else 400
domain = mesh.create_unit_square(comm, n, n, mesh.CellType.quadrilateral)
cells = fem.functionspace(domain, ("DG", 0))

# The fibres are placed at random until they fill 45 %. All ranks draw the same.
random, radius, centres = np.random.default_rng(0), 0.04, np.empty((0, 2))
while len(centres) * np.pi * radius**2 < 0.45:
    centre = random.random(2)
    if np.linalg.norm(centres - centre, axis=1).min(initial=1) > 2.2 * radius:
        centres = np.vstack([centres, centre])
E, nu = fem.Function(cells), 0.3
E.interpolate(lambda x: np.where(KDTree(centres).query(x[:2].T)[0] < radius, 1e4, 1.0))


def stress(u):
    strain = ufl.sym(ufl.grad(u))
    return E / (1 + nu) * (strain + nu / (1 - nu) * ufl.tr(strain) * ufl.Identity(2))


# The grips move apart by 1 %, and let the sample narrow. It needs no support along y.
V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
grips = [
    mesh.locate_entities_boundary(domain, 1, lambda x, s=s: np.isclose(x[0], s)) for s in (0, 1)
]
bcs = [
    fem.dirichletbc(value, fem.locate_dofs_topological(V.sub(0), 1, facets), V.sub(0))
    for value, facets in zip((0.0, 0.01), grips, strict=True)
]
a = ufl.inner(stress(u), ufl.grad(v)) * ufl.dx
L = ufl.inner(fem.Constant(domain, np.zeros(2)), v) * ufl.dx
problem = LinearProblem(a, L, bcs=bcs, rtol=0.01)
uh = problem.solve()
force = problem.solution.reaction(grips[1])


def image(expression):
    function = fem.Function(cells)
    function.interpolate(fem.Expression(expression, cells.element.interpolation_points))
    owned = slice(cells.dofmap.index_map.size_local)
    places = (n * cells.tabulate_dof_coordinates()[owned, :2]).astype(int)
    values = np.zeros((n, n))
    values[places[:, 1], places[:, 0]] = function.x.array[owned]
    return comm.allreduce(values)


s = stress(uh)
von_mises = ufl.sqrt(s[0, 0] ** 2 - s[0, 0] * s[1, 1] + s[1, 1] ** 2 + 3 * s[0, 1] ** 2)
images = {
    "Young's modulus": (image(E), {"cmap": "gray_r", "norm": "log"}),
    "Displacement along x": (image(uh[0]), {}),
    "Von Mises stress over the mean stress": (
        image(von_mises) / force[0],
        {"cmap": "magma", "vmax": 3},
    ),
}
if comm.rank == 0:
    figure = Figure(figsize=(13, 3.8), layout="constrained")
    for axes, (title, (values, style)) in zip(figure.subplots(1, 3), images.items(), strict=True):
        figure.colorbar(axes.imshow(values, origin="lower", extent=(0, 1, 0, 1), **style))
        axes.set_title(title)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/composite.png")
    print("The picture is in output/composite.png")
    print(f"The composite is {force[0] / 0.01:.3f} times as stiff as its matrix.")
    print(f"Bound on the error: {problem.solution.error_bound:.1e}")
