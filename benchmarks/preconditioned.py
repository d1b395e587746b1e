"""Newton and GMRES, with Preconditioner and with multigrid. Usage: preconditioned.py TURNS

Each side gets the loosest power of ten as its Krylov tolerance that brings every node within ERROR.
"""

import sys
import time

from mpi4py import MPI  # noqa: F401  The PyPI build of DOLFINx needs this first.

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from peers import HAS_HYPRE, NO_HYPRE, SETTINGS
from problems import unit_mesh
from scipy import ndimage

from mh2m_dolfinx import Preconditioner

CELLS = 512
GRAINS = 128
ERROR = 1e-5
OURS = "Preconditioner"
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


class Rock:
    """Two phases in random patches, with the coefficients 1 and `contrast`."""

    def __init__(self, contrast):
        domain = unit_mesh(2, CELLS)
        noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(GRAINS,) * 2), 1.5)
        grid = np.where(noise > np.quantile(noise, 0.7), contrast, 1.0)
        self.k = fem.Function(fem.functionspace(domain, ("DG", 0)))
        self.k.interpolate(lambda x: grid[*(GRAINS * x[:2]).astype(int)])
        self.V = V = fem.functionspace(domain, ("Lagrange", 1))
        dofs = fem.locate_dofs_geometrical(V, lambda x: (np.abs(x[:2] - 0.5) > 0.4999).any(axis=0))
        self.bcs = [fem.dirichletbc(0.0, dofs, V)]
        self.u, self.v = ufl.TrialFunction(V), ufl.TestFunction(V)

    def diffusion(self, u, factor=1):
        return factor * self.k * ufl.inner(ufl.grad(u), ufl.grad(self.v)) * ufl.dx


def newton(rock, options, rtol):
    """-div(k (1 + u²) grad u) = 20. Each step's linear solve stops at rtol."""
    w = fem.Function(rock.V)
    F = rock.diffusion(w, 1 + w**2) - 20 * rock.v * ufl.dx
    options = options | {"ksp_rtol": rtol, "snes_rtol": 0, "snes_atol": 0, "snes_stol": ERROR}
    options |= {"snes_linesearch_type": "none", "snes_max_it": 20}
    problem = petsc.NonlinearProblem(
        F, w, bcs=rock.bcs, petsc_options_prefix="newton_", petsc_options=options
    )
    return problem, problem.solver.getKSP(), rock.diffusion(rock.u, 1 + w**2)


def advection(rock, options, rtol):
    """The Péclet number is 10 in the soft phase."""
    wind = fem.Constant(rock.V.mesh, [8.0, 6.0])
    a = rock.diffusion(rock.u) + ufl.dot(wind, ufl.grad(rock.u)) * rock.v * ufl.dx
    problem = petsc.LinearProblem(
        a,
        rock.v * ufl.dx,
        bcs=rock.bcs,
        petsc_options_prefix="advection_",
        petsc_options=options | {"ksp_rtol": rtol},
    )
    return problem, problem.solver, rock.diffusion(rock.u)


def run(pose, rock, side, rtol):
    """The seconds, the Krylov steps in all, and the nodal values."""
    options = DIRECT if side == "MUMPS" else {"ksp_type": "gmres", "ksp_max_it": 150}
    start = time.perf_counter()
    problem, ksp, symmetric = pose(rock, SETTINGS.get(side, {}) | options, rtol)
    if side == OURS:
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(Preconditioner(symmetric, bcs=rock.bcs))
    steps = []
    ksp.setMonitor(lambda _, step, norm: steps.append(step > 0))
    values = problem.solve().x.array
    return time.perf_counter() - start, sum(steps), values


def compare(pose, contrast, sides, turns):
    rock = Rock(contrast)
    exact = run(pose, rock, "MUMPS", 0.1)[2]
    best = {"MUMPS": (run(pose, rock, "MUMPS", 0.1)[0], 0, 0.1)}
    for side in sides:
        for rtol in 10.0 ** -np.arange(2, 12):
            seconds, steps, values = run(pose, rock, side, rtol)
            if np.abs(values - exact).max() <= ERROR * np.abs(exact).max():
                best[side] = (seconds, steps, rtol)
                break
            if steps >= 150:
                break
    for _ in range(turns):
        least = min(found[0] for side, found in best.items() if side != OURS)
        for side, (seconds, steps, rtol) in best.items():
            if side == OURS or seconds < 1.5 * least:
                best[side] = (min(seconds, run(pose, rock, side, rtol)[0]), steps, rtol)
    cells = [
        f"{side} {best[side][0]:.3g} s, {best[side][1]} steps" if side in best else f"{side} fails"
        for side in (*sides, "MUMPS")
    ]
    print(f"{pose.__name__}, contrast {contrast:g}:", "; ".join(cells), flush=True)


if __name__ == "__main__":
    peers = ["GAMG", "GAMG, threshold 0.02"]
    if HAS_HYPRE:
        peers += ["BoomerAMG, aggressive", "BoomerAMG"]
    else:
        print(NO_HYPRE)
    for pose in (newton, advection):
        for contrast in (1.0, 1e6):
            compare(pose, contrast, [OURS, *peers], min(int(sys.argv[1]), 2))
