"""What the five experiments share: the two problems, the methods by name, and the output."""

import argparse
import csv
import math
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from mh2m_dolfinx import FineBC, Flux, MultiscaleProblem, Trace, subdivide
from mh2m_dolfinx.baselines import FineProblem, MHMProblem, MsFEMProblem

COMM = MPI.COMM_WORLD
EPSILON, GAMMA = 1 / 14, 1.8
# A direct solver keeps the algebraic error out of the rates.
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
COLORS = {"FEM": "black", "MsFEM": "C2", "MHM": "C1", "MH2M": "C0", "MH2M*": "C3"}


class Square:
    """-div(A grad u) = f on n x n squares of two triangles each, with u = 0 on the boundary.

    A = 1, for which ``exact`` is the solution. Each coarse edge has ``cuts`` fine cells.
    """

    def __init__(self, n, cuts, degree=1, quadrature=None):
        coarse = mesh.create_unit_square(COMM, n, n)
        V = fem.functionspace(coarse, ("Lagrange", degree))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        x, y = ufl.SpatialCoordinate(coarse)
        dx = ufl.dx(degree=quadrature) if quadrature else ufl.dx
        self.a = self.coefficient(x, y) * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx
        self.L = (-2 * x * (x - 1) - 2 * y * (y - 1)) * v * ufl.dx
        self.exact = x * (x - 1) * y * (y - 1)
        self.H = math.sqrt(2) / n
        facets = mesh.locate_entities_boundary(coarse, 1, lambda p: np.full(p.shape[1], True))
        self.options = {
            "bcs": [FineBC(0.0, facets=facets)],
            "submeshes": subdivide(coarse, cuts),
            "petsc_options": DIRECT,
        }

    def coefficient(self, x, y):
        return 1

    def mh2m(self, trace, flux):
        return MultiscaleProblem(self.a, self.L, trace=trace, flux=flux, **self.options).solve()

    def fine(self):
        return FineProblem(self.a, self.L, **self.options).solve()

    def solve(self, method, segments=1):
        """A method of lowest order. MH2M* has eight flux segments, whatever the trace has."""
        if method == "MsFEM":
            return MsFEMProblem(self.a, self.L, **self.options).solve()
        if method == "MHM":
            return MHMProblem(self.a, self.L, flux=Flux(0, segments), **self.options).solve()
        return self.mh2m(Trace(1, segments), Flux(0, {"MH2M": segments, "MH2M*": 8}[method]))


class Oscillatory(Square):
    """The same source, with a coefficient of period EPSILON. ``exact`` does not apply."""

    def coefficient(self, x, y):
        s, t = 2 * ufl.pi * x / EPSILON, 2 * ufl.pi * y / EPSILON
        ripple = 2 + GAMMA * ufl.sin(s)
        return ripple / (2 + GAMMA * ufl.cos(t)) + (2 + ufl.sin(t)) / ripple


def resolving_cuts(n, cells):
    """The least multiple of 16 that gives this many fine cells across the square."""
    return 16 * math.ceil(cells / (16 * n))


PROFILE_X = (np.arange(1000) + 0.5) / 1000


def profile(solution):
    """The values along y = 1/2, at PROFILE_X."""
    return solution.eval(np.column_stack([PROFILE_X, np.full_like(PROFILE_X, 0.5)]))


def distance(values, reference):
    return float(np.linalg.norm(values - reference) / np.linalg.norm(reference))


def label(method, segments=None):
    """The paper's name of a method: the suffix i stands for 2^(i-1) segments."""
    suffix = f"-{segments.bit_length()}" if segments and method.startswith("MH") else ""
    return method.replace("2", "²").rstrip("*") + suffix + "*" * method.endswith("*")


def arguments(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("-o", "--output", type=Path, default="output/figures", metavar="DIR")
    parser.add_argument("--small", action="store_true", help="small meshes, for a quick check")
    args = parser.parse_args()
    try:
        args.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {args.output}: {error.strerror}")
    return args


def series(rows, *keys):
    """The rows, grouped by their values in these columns."""
    groups = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def column(rows, key):
    return np.array([row[key] for row in rows])


def add_rates(rows, by, size, norms):
    """Add each ``<norm>_rate``: the slope of log error over log size, from the row before."""
    for group in series(rows, *by).values():
        for norm in norms:
            slopes = np.diff(np.log(column(group, f"{norm}_error")))
            slopes /= np.diff(np.log(column(group, size)))
            for row, slope in zip(group, ["", *slopes.tolist()], strict=True):
                row[f"{norm}_rate"] = slope


def figure(rows, columns, title):
    picture = Figure(figsize=(5 * columns, 3.9 * rows + 0.3), layout="constrained")
    picture.suptitle(title)
    return picture, picture.subplots(rows, columns)


def slope_guide(axes, sizes, errors, order):
    """A dotted line of this order, a little below the curve."""
    guide = 0.6 * errors[-1] * (sizes[-2:] / sizes[-1]) ** order
    axes.loglog(sizes[-2:], guide, ":", color="gray")
    axes.text(np.sqrt(sizes[-2:].prod()), np.sqrt(guide.prod()), f"   order {order}", va="top")


def size_ticks(axes, divisors):
    axes.set_xticks([math.sqrt(2) / d for d in divisors], [f"√2/{d}" for d in divisors])
    axes.xaxis.set_minor_locator(NullLocator())


def report(folder, script, rows, picture):
    """Print the table, and write it and the figure under the script's name. Rank 0 does it."""
    if COMM.rank > 0:
        return
    lines = [list(rows[0]), *([_text(*item) for item in row.items()] for row in rows)]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(map(str.rjust, line, widths)).rstrip())
    path = folder / Path(script).stem
    with path.with_suffix(".csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    picture.savefig(path.with_suffix(".png"), dpi=80)
    print(f"Wrote {path}.csv and {path}.png")


def _text(key, value):
    if not isinstance(value, float):
        return str(value)
    return format(value, ".2f" if key.endswith("rate") else ".4e")
