"""A tracer moves through a channelised medium. Run: mpirun -n 2 python tracer.py

The velocity conserves mass in every cell, even from a loose solve. So the upwind scheme keeps the
concentration between 0 and 1, and loses no tracer.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from mh2m_dolfinx import FineBC, MultiscaleProblem, agglomerate, box_labels, conservative_element

comm = MPI.COMM_WORLD
n, steps = (32, 6) if "--small" in sys.argv else (192, 60)
domain = mesh.create_unit_square(
    comm, n, n, mesh.CellType.quadrilateral, ghost_mode=mesh.GhostMode.shared_facet
)


def permeability(x):
    values = np.exp(np.sin(31 * x[0] + 5 * np.sin(17 * x[1])) * np.sin(43 * x[1]))
    for middle, bends, start, end in ((0.2, 9, 0, 0.6), (0.5, 13, 0.1, 1), (0.8, 7, 0.3, 0.9)):
        is_sand = np.abs(x[1] - middle - 0.09 * np.sin(bends * x[0])) < 0.02
        values[is_sand & (start < x[0]) & (x[0] < end)] = 100
    return values


cells = fem.functionspace(domain, ("DG", 0))
k = fem.Function(cells)
k.interpolate(permeability)

V = fem.functionspace(domain, conservative_element(domain))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=2)
L = fem.Constant(domain, 0.0) * v * ufl.dx(degree=2)
inlet = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0))
outlet = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 1))
bcs = [FineBC(1.0, facets=inlet), FineBC(0.0, facets=outlet)]
submeshes = agglomerate(domain, box_labels(domain, max(2, n // 32)))
solution = MultiscaleProblem(a, L, bcs=bcs, submeshes=submeshes).solve(rtol=0.1)
velocity = solution.conservative_velocity

# Implicit upwind steps, until 0.6 pore volumes with the concentration 1 have flowed in.
dt = fem.Constant(domain, 0.6 / solution.flow(outlet) / steps)
normal = ufl.dot(velocity, ufl.FacetNormal(domain))
leaving, entering = ufl.max_value(normal, 0), ufl.max_value(-normal, 0)
c, w, tracer = ufl.TrialFunction(cells), ufl.TestFunction(cells), fem.Function(cells)
transport = LinearProblem(
    c * w * ufl.dx + dt * (ufl.jump(leaving * c) * ufl.jump(w) * ufl.dS + leaving * c * w * ufl.ds),
    tracer * w * ufl.dx + dt * entering * w * ufl.ds,
    petsc_options_prefix="tracer_",
    petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
)


def image(function):
    owned = slice(cells.dofmap.index_map.size_local)
    places = (n * cells.tabulate_dof_coordinates()[owned, :2]).astype(int)
    values = np.zeros((n, n))
    values[places[:, 1], places[:, 0]] = function.x.array[owned]
    return comm.allreduce(values)


images = {"Permeability": image(k)}
for step in range(1, steps + 1):
    tracer.x.array[:] = transport.solve().x.array
    if step in (steps // 6, steps // 2, steps):
        images[f"Tracer after {0.6 * step / steps:.1f} pore volumes"] = latest = image(tracer)

if comm.rank == 0:
    figure = Figure(figsize=(14, 3.4), layout="constrained")
    for axes, (title, values) in zip(figure.subplots(1, 4), images.items(), strict=True):
        style = (
            {"norm": LogNorm()}
            if title == "Permeability"
            else {"cmap": "Blues", "vmin": 0, "vmax": 1}
        )
        figure.colorbar(axes.imshow(values, origin="lower", extent=(0, 1, 0, 1), **style))
        axes.set_title(title)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/tracer.png")
    print("The picture is in output/tracer.png")
    print(
        f"Error of the concentration beyond 0 to 1: {max(0, latest.max() - 1, -latest.min()):.1e}"
    )
