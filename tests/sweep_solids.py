"""Seeded random solids, on which the error bounds are compared with the true error.

Run many: [mpirun -n P] python tests/sweep_solids.py FIRST_SEED LAST_SEED
"""

import sys
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem, mesh
from helpers import COMM, midpoints
from scipy import ndimage
from sweep import Result, main
from sweep_cases import MEDIA, labels, medium
from sweep_solids_reference import Reference

from mh2m_dolfinx import (
    ConvergenceError,
    FineBC,
    FineField,
    InputError,
    MultiscaleProblem,
    Trace,
    agglomerate,
    subdivide,
)

# The cell type, the degree, the fine cells along an axis, and the coarse ones for `subdivide`.
GRIDS = [
    ("triangle", 1, 24, 3),
    ("quadrilateral", 1, 24, 3),
    ("triangle", 2, 12, 3),
    ("quadrilateral", 2, 12, 3),
    ("tetrahedron", 1, 8, 2),
    ("hexahedron", 1, 8, 2),
    ("tetrahedron", 2, 4, 2),
    ("hexahedron", 2, 4, 2),
]


@dataclass(frozen=True)
class Case:
    """Weights, loads and offsets are in units of the least modulus, the length and the value."""

    seed: int
    cell: str
    degree: int
    n: int
    coarse: int
    aspect: float
    contrast: float
    medium: str
    nu: float
    length: float
    modulus: float
    value: float
    offset: float
    mass: float
    spring: float
    supports: str
    variant: str
    labels: str
    rtol: float

    @property
    def dim(self):
        return 2 if self.cell in ("triangle", "quadrilateral") else 3

    @property
    def is_axisymmetric(self):
        return self.variant == "axisymmetric" and self.dim == 2

    @property
    def has_holes(self):
        return self.variant == "holes" and self.labels != "subdivide"


def draw(seed):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    return Case(
        seed,
        *pick(*GRIDS),
        aspect=pick(1.0, 1.0, 1.0, 10.0, 10.0, 100.0),
        contrast=pick(1.0, 1e2, 1e4, 1e4, 1e6, 1e8),
        medium=pick(*MEDIA),
        nu=pick(-0.5, 0.0, 0.3, 0.3, 0.45, 0.499),
        length=pick(1.0, 1e-6, 1e4),
        modulus=pick(1.0, 1e-6, 2e11),
        value=pick(1.0, 1e-9, 1e3),
        offset=pick(0.0, 0.0, 0.0, 1e4),
        mass=pick(0.0, 0.0, 0.0, 10 ** random.uniform(-6, 6)),
        spring=pick(0.0, 0.0, 0.0, 10 ** random.uniform(-6, 9)),
        supports=pick("clamp", "clamp", "two clamps", "rollers", "one roller", "none"),
        variant=pick("plain", "plain", "holes", "holes", "axisymmetric"),
        labels=pick("boxes", "boxes", "slabs", "graph", "voronoi", "subdivide"),
        rtol=pick(0.3, 0.1, 0.01, 0.01, 1e-4, 1e-6),
    )


class Posed:
    """A case as a DOLFINx script would pose it, on a mesh with n cells along an axis."""

    def __init__(self, case, n, subdivided=False):
        random = np.random.default_rng([case.seed, 1])
        dim = case.dim
        self.size = np.full(dim, case.length)
        self.size[random.integers(dim)] /= case.aspect
        create = mesh.create_rectangle if dim == 2 else mesh.create_box
        domain = create(COMM, [0 * self.size, self.size], [n] * dim, mesh.CellType[case.cell])
        self.moduli = case.modulus * medium(case, random)

        def boxes(x):
            return tuple((x[:dim].T / self.size * n).astype(int).T)

        if case.has_holes:
            cells = np.flatnonzero(solid_boxes(case, random)[boxes(midpoints(domain))])
            domain = mesh.create_submesh(domain, dim, cells.astype(np.int32))[0]
        self.mesh = domain
        if subdivided:
            self.submeshes = subdivide(domain, case.n // n)
            E = FineField(self.submeshes, self.moduli)
        else:
            E = fem.Function(fem.functionspace(domain, ("DG", 0)))
            E.interpolate(lambda x: self.moduli[boxes(x)])

        self.lame = (case.nu / (1 + case.nu) / (1 - 2 * case.nu), 0.5 / (1 + case.nu))
        self.mass = case.mass * case.modulus / case.length**2
        self.spring = case.spring * case.modulus / case.length
        self.V = V = fem.functionspace(domain, ("Lagrange", case.degree, (dim,)))
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
        is_held = case.mass or case.supports in ("clamp", "two clamps", "rollers")
        weight = bool(is_held) * case.value * case.modulus / case.length**2
        swelling = case.value * case.modulus / case.length
        c = fem.Constant(
            domain, [*self.lame, self.mass, self.spring, weight, swelling, self.size[0]]
        )

        def strain(w):
            plane = ufl.sym(ufl.grad(w))
            if not case.is_axisymmetric:
                return plane
            return ufl.as_matrix(
                [[*plane[0, :], 0], [*plane[1, :], 0], [0, 0, w[0] / (x[0] + c[6])]]
            )

        self.quadrature = 2 * case.degree
        radius = x[0] / c[6] + 1 if case.is_axisymmetric else 1
        dx, ds = (
            ufl.Measure(name, metadata={"quadrature_degree": self.quadrature})
            for name in ("dx", "ds")
        )
        energy = c[0] * ufl.tr(strain(u)) * ufl.tr(strain(v)) + 2 * c[1] * ufl.inner(
            strain(u), strain(v)
        )
        self.a = E * energy * radius * dx
        # The springs act along x only, so they leave some motions free.
        self.reaction = c[2] * ufl.inner(u, v) * dx + c[3] * u[0] * v[0] * ds
        if case.mass or case.spring:
            self.a += self.reaction
        self.L = (c[5] * x[0] / c[6] * ufl.tr(strain(v)) - c[4] * v[dim - 1]) * radius * dx

        level = case.offset * case.value
        self.sides = {
            "clamp": [(0, 0, None, level)],
            "two clamps": [(0, 0, None, level), (0, 1, None, level + case.value)],
            "rollers": [(axis, 0, axis, level) for axis in range(dim)],
            "one roller": [(dim - 1, 0, dim - 1, level)],
            "none": [],
        }[case.supports]

    def problem(self, submeshes, **options):
        bcs = []
        for axis, end, component, value in self.sides:
            facets = mesh.locate_entities_boundary(
                self.mesh,
                len(self.size) - 1,
                lambda x, i=axis, end=end: np.isclose(x[i] / self.size[i], end),
            )
            bcs.append(FineBC(value, facets=facets, component=component))
        return MultiscaleProblem(self.a, self.L, bcs=bcs, submeshes=submeshes, **options)


def solid_boxes(case, random):
    """Which boxes of the grid are no holes. They form one body, which reaches all sides."""
    is_solid = random.random((case.n,) * case.dim) > 0.25
    for axis in range(case.dim):
        is_solid[tuple(slice(None) if i == axis else 1 for i in range(case.dim))] = True
    pieces, _ = ndimage.label(is_solid)
    return pieces == pieces[(1,) * case.dim]


def run(case):
    fine = Posed(case, case.n)
    reference = Reference(case, fine)
    if case.labels == "subdivide":
        posed = Posed(case, case.coarse, subdivided=True)
        submeshes = posed.submeshes
    else:
        posed, submeshes = fine, agglomerate(fine.mesh, labels(case, fine))
    problem = posed.problem(submeshes, trace=Trace())
    direct = reference.error_of_direct_solve()
    try:
        solution = problem.solve(rtol=case.rtol)
    except (ConvergenceError, InputError) as refusal:
        # The estimate of round-off has a margin.
        is_fair = direct > case.rtol / 1000 and "double precision" in str(refusal)
        faults = [] if is_fair else [f"refused: {refusal}"]
        best = getattr(refusal, "solution", None)
        error = np.nan if best is None else reference.error(best)
        if best is not None and not error <= best.error_bound:
            faults.append("the bound of the refused solution falls short")
        return Result(error, None, direct, faults)

    error = reference.error(solution)
    checks = {
        "the bound falls short": error <= solution.error_bound,
        "the bound exceeds rtol": solution.error_bound <= case.rtol,
    }
    if case.seed % 3 == 0:
        for name, each in {"rtol": solution, "default": problem.solve()}.items():
            is_bound = reference.error(each) <= each.estimate().relative
            checks[f"the estimate for the {name} solve falls short"] = is_bound
        # At the limit of double precision, the bound is all round-off.
        try:
            last = problem.solve(rtol=1e-14)
        except ConvergenceError as refusal:
            last = refusal.solution
        checks["the round-off is underrated"] = reference.error(last) <= last.error_bound
    return Result(
        error, solution.error_bound, direct, [f for f, holds in checks.items() if not holds]
    )


if __name__ == "__main__":
    first, last = map(int, sys.argv[1:3])
    sys.exit(bool(main(map(draw, range(first, last + 1)), run)))
