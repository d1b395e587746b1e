"""True errors, estimates and unknowns, against plain DOLFINx with MUMPS. Runs on one rank."""

import argparse
import csv
import json
import time
from collections import defaultdict
from pathlib import Path

from mpi4py import MPI  # noqa: F401  The PyPI build of DOLFINx needs this first.

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter
from peers import SETTINGS
from problems import MULTIGRID, reservoir, spe10

from mh2m_dolfinx import Flux, MultiscaleProblem, Trace, agglomerate, box_labels
from mh2m_dolfinx.darcy import Medium
from mh2m_dolfinx.media.generated import channelised

WELLS = [((300.0, 550.0), 1.0), ((900.0, 1650.0), -1.0), ((610.0, 1115.0), 0.5)]
DIRECT = {
    "petsc_options_prefix": "plain_",
    "petsc_options": SETTINGS["MUMPS"] | {"ksp_type": "preonly"},
}


def polynomial(segments):
    return {"trace": Trace(1, segments), "flux": Flux(0, 2 * segments)}


class Flow:
    """A drop along y, in coarse elements of 10 x 10 data cells."""

    def __init__(self, medium, refine):
        case = reservoir(medium, refine)
        self.a, self.L, self.bcs = case.a, case.L, case.bcs
        self.V = self.a.arguments()[0].ufl_function_space()
        self.mesh = self.V.mesh
        self.num_dofs = self.V.dofmap.index_map.size_global
        self.num_dofs -= sum(bc.dof_indices()[1] for bc in self.bcs)
        self._counts = [n // 10 for n in medium.shape[:2]]

    def problem(self, L=None, **options):
        submeshes = agglomerate(self.mesh, box_labels(self.mesh, self._counts))
        return MultiscaleProblem(self.a, L or self.L, bcs=self.bcs, submeshes=submeshes, **options)

    def reference(self):
        return LinearProblem(self.a, self.L, bcs=self.bcs, **DIRECT).solve()


class Layer:
    """A layer driven by the pressure drop alone, by a uniform source alone, or by wells alone."""

    def __init__(self, medium):
        self.flow = flow = Flow(medium, refine=4)
        self.drop, self.source = (fem.Constant(flow.mesh, 0.0) for _ in range(2))
        flow.bcs[0] = fem.dirichletbc(self.drop, flow.bcs[0].dof_indices()[0], flow.V)
        self.L = self.source * ufl.TestFunction(flow.V) * ufl.dx
        self.rates = [fem.Constant(flow.mesh, 0.0) for _ in WELLS]
        plain = LinearProblem(flow.a, self.L, bcs=flow.bcs, **DIRECT)
        self.drive("pressure")
        start = time.perf_counter()
        self.references = {"pressure": plain.solve().copy()}
        self.plain_seconds = time.perf_counter() - start
        self.drive("source")
        plain.b.array[:] = fem.assemble_vector(fem.form(self.L)).array
        self.references["source"] = self._solve_again(plain)
        # The wells lie on fine nodes, so each one is an entry of the vector.
        x, plain.b.array[:] = flow.V.tabulate_dof_coordinates()[:, :2], 0
        for point, rate in WELLS:
            (node,) = np.flatnonzero(np.abs(x - point).max(axis=1) < 1e-6)
            plain.b.array[node] = rate
        self.references["wells"] = self._solve_again(plain)

    def _solve_again(self, plain):
        u = fem.Function(self.flow.V)
        for bc in self.flow.bcs:
            bc.set(plain.b.array_w)
        plain.solver.solve(plain.b, u.x.petsc_vec)
        return u

    def drive(self, name):
        self.drop.value, self.source.value = name == "pressure", name == "source"
        for constant, (_, rate) in zip(self.rates, WELLS, strict=True):
            constant.value = rate * (name == "wells")

    def problem(self, **spaces):
        wells = [(point, rate) for (point, _), rate in zip(WELLS, self.rates, strict=True)]
        return self.flow.problem(self.L, point_sources=wells, **spaces)


def layers(options):
    """Each SPE10 layer, refined 4 times, in blocks of 10 x 10."""
    medium, figures = spe10(), defaultdict(list)
    if medium is None:
        raise SystemExit("Set MH2M_DATA to a folder with spe_perm.dat.gz.")
    for number in options.layers:
        layer, own = Layer(medium.layer(number)), defaultdict(list)
        problem = layer.problem()
        for drive, reference in layer.references.items():
            layer.drive(drive)
            solution = problem.solve(rtol=0.01)
            error = solution.error(reference)
            own[f"rtol, {drive}: error in %"].append(100 * error)
            own["rtol: bound / error"].append(solution.error_bound / error)
            own["rtol: iterations"].append(solution.iterations)
        own["rtol: global unknowns"].append(solution.num_global_dofs)
        layer.drive("pressure")
        traces = {
            "P1 on 1": polynomial(1),
            "P1 on 5": polynomial(5),
            "adapted": {"trace": Trace.adapted()},
        }
        for name, spaces in traces.items():
            start = time.perf_counter()
            solution = layer.problem(**spaces).solve()
            solved = time.perf_counter()
            estimate = solution.estimate().relative
            own[f"{name}: estimate / plain time"].append(
                (time.perf_counter() - solved) / layer.plain_seconds
            )
            own[f"{name}: solve / plain time"].append((solved - start) / layer.plain_seconds)
            error = solution.error(layer.references["pressure"])
            own[f"{name}: error in %"].append(100 * error)
            own[f"{name}: estimate / error"].append(estimate / error)
            own[f"{name}: global unknowns"].append(solution.num_global_dofs)
        print(json.dumps({"layer": number, **own}), flush=True)
        for name, values in own.items():
            figures[name] += values
    print(f"| Over {len(options.layers)} layers | Least | Median | Most |\n|---|---|---|---|")
    for name, values in figures.items():
        print(f"| {name} | {min(values):.4g} | {np.median(values):.4g} | {max(values):.4g} |")


def contrasts(options):
    """Generated channels and inclusions that cross the coarse faces."""
    print("| Contrast | rtol: unknowns | steps | error | Adapted: unknowns | steps | error |")
    print("|---" * 7 + "|")
    base = channelised(contrast=1e12).permeability[0] > 1e6
    for i, j in np.random.default_rng(0).integers(0, 117, (150, 2)):
        base[i : i + 3, j : j + 3] = True
    for contrast in 10.0 ** np.arange(0, 9, 2):
        flow = Flow(Medium(np.where(base, contrast, 1.0)), refine=3)
        reference, cells = flow.reference(), [f"{contrast:.0e}"]
        for solution in (
            flow.problem().solve(rtol=0.01),
            flow.problem(trace=Trace.adapted(), petsc_options=MULTIGRID).solve(),
        ):
            cells += [
                solution.num_global_dofs,
                solution.iterations,
                f"{solution.error(reference):.2%}",
            ]
        print(f"| {' | '.join(map(str, cells))} |", flush=True)


def picture(options):
    """The README's picture, and its numbers as CSV."""
    medium = channelised()
    flow = Flow(medium, refine=4)
    reference = flow.reference()
    families = {
        "Polynomial trace (P1)": [polynomial(s) for s in (1, 2, 4, 5, 10)],
        "Adapted trace": [{"trace": Trace.adapted(modes=m)} for m in range(6)],
    }
    figure = Figure((9.5, 3.8), dpi=100, layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(1, 1.1))
    image = left.imshow(
        medium.permeability[0, :, :, 0].T, origin="lower", extent=(0, 1, 0, 1), norm=LogNorm()
    )
    figure.colorbar(image)
    for cut in np.arange(1, 12) / 12:
        left.axhline(cut, color="white", lw=0.4)
        left.axvline(cut, color="white", lw=0.4)
    left.set(title="Permeability and coarse elements", xlabel="x", ylabel="y")
    rows = []
    for name, family in families.items():
        solutions = [flow.problem(**spaces).solve() for spaces in family]
        points = [(s.num_global_dofs, 100 * s.error(reference)) for s in solutions]
        right.loglog(*zip(*points, strict=True), "o-", label=name)
        rows += [(name, *point) for point in points]
    right.set(xlabel=f"Global unknowns (fine: {flow.num_dofs:,})", ylabel="Energy error (%)")
    right.set(title="Error against the fine solution", xticks=[150, 300, 1000, 3000])
    right.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    right.yaxis.set_major_formatter("{x:g}")
    right.grid(alpha=0.3)
    right.legend()
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "adapted.png")
    with open(options.output / "adapted.csv", "w", newline="") as file:
        csv.writer(file).writerows([("trace", "global_dofs", "energy_error_percent"), *rows])


if __name__ == "__main__":
    studies = {study.__name__: study for study in (layers, contrasts, picture)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--layers", type=int, nargs="+", default=range(1, 86))
    parser.add_argument("-o", "--output", type=Path, default=Path("output"))
    options = parser.parse_args()
    studies[options.study](options)
