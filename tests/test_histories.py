"""After any history of changes and solves, the answer is that of a newly built problem."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import boundary_facets, largest, side, unit_mesh

from mh2m_dolfinx import (
    FineBC,
    FineField,
    InputError,
    MultiscaleProblem,
    Trace,
    agglomerate,
    box_labels,
    graph_labels,
    subdivide,
)

pytestmark = [pytest.mark.parallel, pytest.mark.usefixtures("threads")]


class Study:
    """A problem with every kind of data. Each change depends on places, so not on the ranks."""

    def __init__(self, maker, is_floating, seed):
        self.random = np.random.default_rng(seed)
        self.is_floating = is_floating
        self.domain = domain = unit_mesh("triangle", 5 if maker == "subdivide" else 24)
        self.submeshes = {
            "subdivide": lambda: subdivide(domain, 4),
            "boxes": lambda: agglomerate(domain, box_labels(domain, 6)),
            "graph": lambda: agglomerate(domain, graph_labels(domain, 50)),
        }[maker]()
        V = fem.functionspace(domain, ("Lagrange", 1))
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.grid = self.random.lognormal(size=(12, 12))
        self.field = FineField(self.submeshes, self.grid)
        self.k = fem.Function(fem.functionspace(domain, ("DG", 0)))
        self.f, self.g = fem.Function(V), fem.Function(V)
        self.k.x.array[:] = 1
        self.f.x.array[:] = not is_floating
        self.mass, self.inflow = fem.Constant(domain, 0.0), fem.Constant(domain, 0.0)
        diffusion = self.k * self.field * ufl.inner(ufl.grad(u), ufl.grad(v))
        self.a = (diffusion + self.mass * u * v) * ufl.dx
        self.L = self.f * v * ufl.dx + self.inflow * v * ufl.ds
        self.outlet = boundary_facets(domain) if is_floating else side(domain, 0, 0)
        self.bcs = [] if is_floating else [FineBC(self.g, facets=self.outlet)]

    def problem(self, **options):
        return MultiscaleProblem(self.a, self.L, bcs=self.bcs, submeshes=self.submeshes, **options)

    def near(self, function, point, radius=0.11):
        x = function.function_space.tabulate_dof_coordinates()[:, :2]
        return np.linalg.norm(x - point, axis=1) < radius

    def change(self):
        kinds = ["k", "field", "nothing", "everything"]
        kinds += [] if self.is_floating else ["f", "f", "g", "mass", "inflow"]
        point, factor = self.random.random(2), 10 ** self.random.uniform(-2, 2)
        match self.random.choice(
            kinds, p=np.array([3, 3] + [1] * (len(kinds) - 2)) / (len(kinds) + 4)
        ):
            case "k":
                self.k.x.array[self.near(self.k, point)] = factor
            case "field":
                self.grid[tuple((12 * point).astype(int))] = factor
                self.field.assign(self.grid)
            case "nothing":
                self.field.assign(self.grid)
            case "everything":
                self.k.x.array[:] *= 1.5
            case "f":
                self.f.x.array[self.near(self.f, point)] = factor
            case "g":
                self.g.x.array[self.near(self.g, [0, point[1]])] = factor
            case "mass":
                self.mass.value = factor * (self.mass.value == 0)
            case "inflow":
                self.inflow.value = factor

    def wells(self):
        """One may lie on the skeleton."""
        points = [self.random.random(2), self.random.integers(1, 10, 2) / 10]
        rate = 10 ** self.random.uniform(-3, 3)
        return list(zip(points, (rate, -rate), strict=True))


def readings(solution, study, points):
    """In an order that builds the fine values last."""
    return solution.eval(points), solution.flow(study.outlet), solution.nodal_values()


@pytest.mark.parametrize(
    ("seed", "maker", "options"),
    [
        (0, "boxes", {"trace": Trace.adapted()}),
        (1, "graph", {"trace": Trace.adapted(modes=2), "is_floating": True}),
        (2, "subdivide", {"trace": Trace.adapted(), "low_memory": True}),
        (3, "subdivide", {"trace": Trace(1, 2)}),
        (4, "boxes", {"rtol": 1e-10}),
    ],
    ids=str,
)
def test_random_changes_and_solves(seed, maker, options, steps=10):
    options = dict(options)
    study = Study(maker, options.pop("is_floating", False), seed)
    rtol = options.pop("rtol", None)
    problem = study.problem(**options)
    history = []
    for step in range(steps):
        for _ in range(study.random.integers(3)):
            study.change()
        if step == steps // 2:
            kept = study.k.x.array.copy()
            study.k.x.array[study.near(study.k, [0.5, 0.5])] = -1
            with pytest.raises(InputError, match="not positive definite"):
                problem.solve(rtol=rtol)
            study.k.x.array[:] = kept
        wells = study.wells() if study.is_floating or study.random.random() < 0.6 else []
        start = history[-1][0] if history and rtol and step % 2 else None
        solution = problem.solve(rtol=rtol, start=start, point_sources=wells)
        points = study.random.random((3, 2))
        new = study.problem(point_sources=wells, **options).solve(rtol=rtol)
        history.append((solution, points, readings(new, study, points)))
        if step == 3 and not study.is_floating:
            history[0][0].estimate()

    # Most are first read now, after all the changes.
    for solution, points, expected in history:
        size = largest(expected[2])
        for found, wanted in zip(readings(solution, study, points), expected, strict=True):
            assert largest(np.subtract(found, wanted)) < 1e-8 * max(size, largest(wanted))
