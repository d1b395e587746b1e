"""Where should a well go? Try 1,000 places in a channelised aquifer. Run: python well_placement.py

The well draws water at a fixed rate, and rivers hold the head at two sides. The best place needs
the least drawdown, keeps its distance from the rivers, and lowers the head at a wetland but little.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from tqdm import tqdm

from mh2m_dolfinx import FineBC, FineField, MultiscaleProblem, Trace, subdivide

comm = MPI.COMM_WORLD
boxes, places = ((8, 5), (8, 5)) if "--small" in sys.argv else ((32, 20), (40, 25))
size = np.array([1.6, 1.0])
wetland, limit, distance = (0.8, 0.62), 0.02, 0.5
coarse = mesh.create_rectangle(comm, [(0, 0), size], boxes, mesh.CellType.quadrilateral)
submeshes = subdivide(coarse, 16)


def midpoints(counts):
    return (np.moveaxis(np.indices(counts), 0, -1) + 0.5) / counts * size


# Winding channels of sand in silt. The same seed gives the same medium on every rank.
random = np.random.default_rng(3)
x, y = np.moveaxis(midpoints(16 * np.array(boxes)), -1, 0)
conductivity = np.ones(x.shape)
for middle in np.linspace(0.1, 0.9, 6):
    phase, bends, start = random.uniform(0, 6), random.uniform(4, 12), random.uniform(-0.6, 0.5)
    is_sand = np.abs(y - middle - 0.07 * np.sin(bends * x + phase)) < 0.015
    conductivity[is_sand & (start < x) & (x < start + 1.5)] = 300

V = fem.functionspace(coarse, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = FineField(submeshes, conductivity) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = fem.Constant(coarse, 0.0) * v * ufl.dx
rivers = mesh.locate_entities_boundary(coarse, 1, lambda x: np.isclose(abs(x[0] - 0.8), 0.8))
bcs = [FineBC(0.0, facets=rivers)]
problem = MultiscaleProblem(a, L, bcs=bcs, submeshes=submeshes, trace=Trace.adapted())

candidates = midpoints(places).reshape(-1, 2)
drawdowns = []
for place in tqdm(candidates, "Wells", disable=comm.rank > 0 or None):
    solution = problem.solve(point_sources=[(place, 1.0)])
    drawdowns.append(solution.eval([place, wetland]))
at_well, at_wetland = np.transpose(drawdowns)
is_allowed = (at_wetland <= limit) & (abs(candidates[:, 0] - 0.8) <= 0.8 - distance)
best = np.argmin(np.where(is_allowed, at_well, np.inf))
estimate = problem.solve(point_sources=[(candidates[best], 1.0)]).estimate()

if comm.rank == 0:
    figure = Figure(figsize=(13, 3.3), layout="constrained")
    maps = {
        "Conductivity": conductivity,
        "Drawdown at the well": at_well.reshape(places),
        "Drawdown at the wetland": at_wetland.reshape(places),
    }
    for axes, (title, values) in zip(figure.subplots(1, 3), maps.items(), strict=True):
        extent = (0, size[0], 0, size[1])
        figure.colorbar(
            axes.imshow(values.T, origin="lower", extent=extent, norm=LogNorm()), shrink=0.7
        )
        axes.plot(*wetland, "o", color="white", markeredgecolor="black", label="wetland")
        axes.plot(
            *candidates[best], "r*", markersize=14, markeredgecolor="white", label="best place"
        )
        axes.set_title(title)
    figure.suptitle("What a well at each place would do")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/well_placement.png")
    print(f"Best of {len(candidates):,} places: {candidates[best].round(3)}")
    print(f"Drawdown: {at_well[best]:.4f} at the well, {at_wetland[best]:.4f} at the wetland")
    print("The map is in output/well_placement.png")
    print(f"Energy error for that well: {estimate.relative:.4f}")
