"""The seeded random problems of sweep.py."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, geometry, mesh
from scipy import ndimage

from mh2m_dolfinx import (
    FineBC,
    FineField,
    MultiscaleProblem,
    box_labels,
    conservative_element,
    graph_labels,
    subdivide,
)
from mh2m_dolfinx.meshes.reference_cells import vertex_weights

COMM = MPI.COMM_WORLD
# The cell type, the degree, and the fine cells along an axis.
GRIDS = [
    ("triangle", 1, 36),
    ("quadrilateral", 1, 36),
    ("triangle", 2, 18),
    ("quadrilateral", 2, 18),
    ("triangle", 3, 12),
    ("tetrahedron", 1, 8),
    ("hexahedron", 1, 8),
    ("tetrahedron", 2, 4),
    ("hexahedron", 2, 4),
]
# The degree 0 stands for the conservative element.
CONSERVATIVE_GRIDS = [
    ("triangle", 0, 18),
    ("quadrilateral", 0, 18),
    ("tetrahedron", 0, 4),
    ("hexahedron", 0, 8),
]
MEDIA = ["noise", "smooth", "inclusions", "holes", "channels", "layers", "checkerboard", "seal"]


@dataclass(frozen=True)
class Case:
    """Weights, sources and offsets are in units of the least conductivity, length and value."""

    seed: int
    cell: str
    degree: int
    n: int
    aspect: float
    contrast: float
    medium: str
    length: float
    conductivity: float
    value: float
    offset: float
    mass: float
    robin: float
    fixed_sides: int
    source: float
    wells: int
    labels: str
    rtol: float

    @property
    def dim(self):
        return 2 if self.cell in ("triangle", "quadrilateral") else 3

    @property
    def is_floating(self):
        return not (self.fixed_sides or self.mass or self.robin)


def draw(seed, grids=GRIDS):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    def weight():
        return pick(0.0, 0.0, 0.0, 1e-12, 1e12, *10 ** random.uniform(-12, 12, 2))

    return Case(
        seed,
        *pick(*grids),
        aspect=pick(1.0, 1.0, 10.0, 100.0, 1000.0),
        contrast=pick(1.0, 1e2, 1e4, 1e6, 1e6, 1e8),
        medium=pick(*MEDIA),
        length=pick(1.0, 1e-6, 1e4),
        conductivity=pick(1.0, 1e-15, 1e6),
        value=pick(1.0, 1e-9, 1e6),
        offset=pick(0.0, 0.0, 300.0, -1e5, 1e8),
        mass=weight(),
        robin=weight(),
        fixed_sides=pick(0, 0, 1, 2, 2),
        source=pick(0.0, 0.0, 1.0),
        wells=pick(0, 0, 2, 3),
        labels=pick("boxes", "slabs", "graph", "voronoi", "subdivide"),
        rtol=pick(0.3, 0.1, 0.01, 0.01, 1e-4, 1e-6),
    )


def medium(case, random):
    """Values from 1 to the contrast, on the grid of fine cells."""
    shape = (case.n,) * case.dim
    index = np.indices(shape)
    axis = random.integers(case.dim)
    smooth = ndimage.gaussian_filter(random.normal(size=shape), case.n / 16)
    exponents = {
        "noise": random.random(shape),
        "smooth": (smooth - smooth.min()) / np.ptp(smooth),
        "inclusions": random.random(shape) < 0.15,
        "holes": random.random(shape) > 0.4,
        "channels": np.abs(smooth) < 0.3 * smooth.std(),
        "layers": random.random(case.n)[index[axis]],
        "checkerboard": (index // random.integers(1, 4)).sum(axis=0) % 2,
        "seal": ~np.isin(index[axis], random.integers(case.n, size=2)),
    }
    return case.contrast ** exponents[case.medium].astype(float)


class Posed:
    """A case as a DOLFINx script would pose it, on a mesh with n cells along an axis."""

    def __init__(self, case, n, subdivided=False):
        random = np.random.default_rng([case.seed, 1])
        dim = case.dim
        self.size = np.full(dim, case.length)
        self.size[random.integers(dim)] /= case.aspect
        create = mesh.create_rectangle if dim == 2 else mesh.create_box
        self.mesh = domain = create(
            COMM, [0 * self.size, self.size], [n] * dim, mesh.CellType[case.cell]
        )
        self.V = V = fem.functionspace(
            domain, ("Lagrange", case.degree) if case.degree else conservative_element(domain)
        )
        grid = case.conductivity * medium(case, random)
        if subdivided:
            self.submeshes = subdivide(domain, case.n // n)
            k = FineField(self.submeshes, grid)
        else:
            k = fem.Function(fem.functionspace(domain, ("DG", 0)))
            k.interpolate(lambda x: grid[tuple((x[:dim].T / self.size * n).astype(int).T)])

        mass = case.mass * case.conductivity / case.length**2
        robin = case.robin * case.conductivity / case.length
        level = case.offset * case.value
        source = (
            case.source * (not case.is_floating) * case.value * case.conductivity / case.length**2
        )
        slope = case.value / self.size[0]
        c = fem.Constant(domain, [mass, robin, source + mass * level, robin * level, robin * slope])
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
        self.diffusion = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        self.reaction = c[0] * u * v * ufl.dx + c[1] * u * v * ufl.ds
        self.a = self.diffusion + self.reaction if mass or robin else self.diffusion
        self.L = c[2] * v * ufl.dx + (c[3] + c[4] * x[0]) * v * ufl.ds

        axis = random.integers(dim)
        self.sides = []
        for end in range(case.fixed_sides):
            facets = mesh.locate_entities_boundary(
                domain, dim - 1, lambda x, end=end: np.isclose(x[axis] / self.size[axis], end)
            )
            self.sides.append((level + end * case.value, facets))
        count = max(case.wells, 2 * case.is_floating)
        rates = random.integers(1, 9, count) * (-1.0) ** np.arange(count)
        rates[:1] -= rates.sum() * case.is_floating
        rates *= case.value * case.conductivity * np.prod(self.size) / case.length**2
        places = random.integers(case.n + 1, size=(count, dim))
        if not case.degree:
            places = np.minimum(places, case.n - 1) + np.array([0.3, 0.17, 0.41])[:dim]
        self.wells = list(zip(places / case.n * self.size, rates, strict=True))
        self.source = c[2]

    def wells_by_cell(self):
        """As densities, for the conservative element."""
        cells = fem.functionspace(self.mesh, ("DG", 0))
        densities = fem.Function(cells)
        dim = len(self.size)
        volume = self.size.prod() / self.mesh.topology.index_map(dim).size_global
        tree = geometry.bb_tree(self.mesh, dim)
        for point, rate in self.wells:
            x = np.pad(point, (0, 3 - dim))[None]
            for cell in geometry.compute_collisions_points(tree, x).array:
                corners = self.mesh.geometry.x[self.mesh.geometry.dofmaps[0][cell], :dim]
                reference = self.mesh.geometry.cmaps[0].pull_back(point[None], corners)
                if vertex_weights(self.mesh.basix_cell(), reference).min() > 0:
                    densities.x.array[cells.dofmap.list[cell]] += rate / volume
        return densities

    def problem(self, submeshes, **options):
        bcs = [FineBC(value, facets=facets) for value, facets in self.sides]
        return MultiscaleProblem(
            self.a, self.L, bcs=bcs, submeshes=submeshes, point_sources=self.wells, **options
        )


def labels(case, fine):
    random = np.random.default_rng([case.seed, 2])
    domain = fine.mesh
    count = domain.topology.index_map(case.dim).size_local
    if case.labels == "graph":
        return graph_labels(domain, domain.topology.index_map(case.dim).size_global // 12)
    if case.labels == "voronoi":
        x = mesh.compute_midpoints(domain, case.dim, np.arange(count, dtype=np.int32))
        offsets = x[:, None, : case.dim] / fine.size - random.random((10, case.dim))
        return np.linalg.norm(offsets, axis=2).argmin(axis=1)
    if case.labels == "slabs":
        return box_labels(domain, random.permutation([4] + [1] * (case.dim - 1)))
    return box_labels(domain, random.integers(2, 7 if case.dim == 2 else 4, case.dim))
