"""The stiffest cantilever that 40 % of the material can make. Run: python topology.py

This is the SIMP method, with a density filter and the optimality criteria update.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy import ndimage, optimize

from mh2m_dolfinx import LinearProblem

comm = MPI.COMM_WORLD
VOLUME, FLOOR = 0.4, 1e-6


def cantilever(n):
    """The forms on 2n x n squares, clamped at the left and pulled down at the right."""
    domain = mesh.create_rectangle(comm, [(0, 0), (2, 1)], (2 * n, n), mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    density = fem.Function(fem.functionspace(domain, ("DG", 0)))
    E, nu = FLOOR + density**3, 0.3
    strain = ufl.sym(ufl.grad(u))
    plane_stress = E / (1 + nu) * (strain + nu / (1 - nu) * ufl.tr(strain) * ufl.Identity(2))
    a = ufl.inner(plane_stress, ufl.grad(v)) * ufl.dx
    is_loaded = ufl.And(x[0] > 1.99, abs(x[1] - 0.5) < 0.05)
    L = ufl.conditional(is_loaded, -10.0, 0.0) * v[1] * ufl.ds
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    return a, L, [fem.dirichletbc(np.zeros(2), left, V)], density


def optimise(a, density, solve, n, steps):
    """Yield the compliance and the densities of each step. `solve` returns the displacement."""
    cells = density.function_space
    i, j = (n * cells.tabulate_dof_coordinates()[:, :2]).astype(int).T
    owned = slice(cells.dofmap.index_map.size_local)

    def image(values):
        whole = np.zeros((2 * n, n))
        whole[i[owned], j[owned]] = values[owned]
        return comm.allreduce(whole)

    def filtered(values):
        return ndimage.gaussian_filter(values, max(n / 100, 0.8))

    design = np.full((2 * n, n), VOLUME)
    u = fem.Function(a.arguments()[0].ufl_function_space())
    energy, slopes = fem.form(a(u, u)), fem.form(ufl.derivative(a(u, u), density))
    for _ in range(steps):
        densities = filtered(design)
        density.x.array[:] = densities[i, j]
        u.x.array[:] = solve().x.array
        yield comm.allreduce(fem.assemble_scalar(energy)), densities
        gains = np.sqrt(filtered(image(fem.assemble_vector(slopes).array)).clip(0))
        design = updated(design, design * gains / gains.mean())


def updated(design, wishes):
    """Scale the wishes to the allowed volume, and move no density by more than 0.2."""

    def scaled(price):
        return (wishes * np.exp(-price)).clip(design - 0.2, design + 0.2).clip(0, 1)

    return scaled(optimize.brentq(lambda price: scaled(price).mean() - VOLUME, -30, 30))


if __name__ == "__main__":
    n, steps = (20, 8) if "--small" in sys.argv else (120, 60)
    a, L, bcs, density = cantilever(n)
    # The sensitivities need no more than this. Each solve starts from the last one.
    problem = LinearProblem(a, L, bcs=bcs, rtol=0.01)
    compliances, designs = zip(*optimise(a, density, problem.solve, n, steps), strict=True)

    if comm.rank == 0:
        figure = Figure(figsize=(11, 3.4), layout="constrained")
        shape, history = figure.subplots(1, 2, width_ratios=(2, 1))
        shape.imshow(designs[-1].T, "gray_r", origin="lower", extent=(0, 2, 0, 1), vmin=0, vmax=1)
        shape.set_title(f"Density after {steps} steps")
        history.semilogy(range(1, steps + 1), compliances)
        history.set(xlabel="Step", title="Compliance")
        Path("output").mkdir(exist_ok=True)
        figure.savefig("output/topology.png")
        print("The picture is in output/topology.png")
        print(f"Compliance: from {compliances[0]:.4g} to {compliances[-1]:.4g}")
        print(f"Bound on the error of the last solve: {problem.solution.error_bound:.1e}")
