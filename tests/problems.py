"""Whole problems that the tests of several modules share."""

import numpy as np
from dolfinx import fem
from helpers import (
    TIGHT,
    dirichlet,
    forms,
    side,
    unit_mesh,
)

from mh2m_dolfinx import (
    FineField,
    Flux,
    MultiscaleProblem,
    Trace,
    agglomerate,
    box_labels,
    graph_labels,
    subdivide,
)
from mh2m_dolfinx.baselines import FineProblem


def poisson(cell="triangle", n=8, size=2, degree=1, fixed=True, **options):
    coarse = unit_mesh(cell, size)
    V, a, L = forms(coarse, degree)
    bcs = [dirichlet(V)] if fixed else []
    return MultiscaleProblem(a, L, bcs=bcs, submeshes=subdivide(coarse, n), **options)


FINEST = {"trace": Trace(1, 4), "flux": Flux.exact(), "petsc_options": TIGHT}


def interpolated(domain, element, values):
    function = fem.Function(fem.functionspace(domain, element))
    function.interpolate(values)
    return function


def distorted(domain):
    """Move the inner vertices along x, which keeps the faces of hexahedra flat."""
    x = domain.geometry.x
    x[:, 0] += 0.4 * x[:, 0] * (1 - x[:, 0]) * (x[:, 1] - 0.3)
    return domain


DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


def medium(dim, n, contrast):
    """Channels and inclusions that cross the coarse faces."""
    random = np.random.default_rng(dim)
    grid = np.ones((n,) * dim)
    for _ in range(n):
        box = [slice(start, start + 2) for start in random.integers(1, n - 3, dim)]
        if random.random() < 0.4:
            axis = random.integers(dim)
            box = [slice(b.start, b.start + 1) for b in box]
            box[axis] = slice(box[axis].start // 2, min(n - 1, box[axis].start + n // 2))
        grid[tuple(box)] = contrast
    return grid


class Case:
    def __init__(self, dim=2, contrast=1e3, drive="pressure", jagged=False):
        cell, size, n = ("quadrilateral", 5, 8) if dim == 2 else ("hexahedron", 3, 4)
        self.domain = domain = unit_mesh("triangle", 40) if jagged else unit_mesh(cell, size)
        submeshes = (
            agglomerate(domain, graph_labels(domain, 200)) if jagged else subdivide(domain, n)
        )
        A = FineField(submeshes, medium(dim, size * n, contrast))
        V, *self.forms = forms(domain, A=A, f=float(drive == "source"))
        self.inlet, self.outlet = side(domain, 0, 0), side(domain, 0, 1)
        level = 50 + (drive == "pressure")
        bcs = [
            dirichlet(V, lambda x: level + 0 * x[0], self.inlet),
            dirichlet(V, lambda x: 50 + 0 * x[0], self.outlet),
        ]
        wells = [((0.23,) * dim, 1.0), ((0.8,) * dim, -0.5)] if drive == "wells" else []
        self.options = {"bcs": bcs, "submeshes": submeshes, "point_sources": wells}
        self.fine = FineProblem(*self.forms, **self.options, petsc_options=DIRECT).solve()

    def problem(self, **options):
        return MultiscaleProblem(*self.forms, **self.options, **options)


def boxes(domain, count=2):
    return agglomerate(domain, box_labels(domain, count))


def small_problem(n=4, **options):
    V, a, L = forms(domain := unit_mesh("triangle", n), A=(A := fem.Constant(domain, 1.0)))
    return MultiscaleProblem(a, L, bcs=[dirichlet(V)], submeshes=subdivide(domain, 4), **options), A
