"""Seeded random problems, on which the error bounds are compared with the true error.

Run many: [mpirun -n P] python tests/sweep.py FIRST_SEED LAST_SEED [conservative]

The true solution is that of the matrices that plain DOLFINx assembles. It is found by Gaussian
elimination in extended precision, because MUMPS itself is too far off in the hardest cases. Its
error tells whether a refusal is fair.
"""

import sys
import warnings
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, geometry, la, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy import ndimage, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from mh2m_dolfinx import (
    ConvergenceError,
    FineBC,
    FineField,
    MultiscaleProblem,
    Trace,
    agglomerate,
    box_labels,
    conservative_element,
    graph_labels,
    subdivide,
)
from mh2m_dolfinx.submeshes.reference_cells import node_points, vertex_weights

COMM = MPI.COMM_WORLD
EPSILON = np.finfo(float).eps
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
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


def gathered(form):
    A = petsc.assemble_matrix(fem.form(form))
    A.assemble()
    starts, columns, values = A.getValuesCSR()
    rows = sparse.csr_array((values, columns, starts), (len(starts) - 1, A.getSize()[1]))
    A.destroy()
    return sparse.vstack(COMM.allgather(rows), format="csr")


def dof_coordinates(V):
    weights = vertex_weights(V.mesh.basix_cell(), node_points(V.ufl_element().basix_element))
    x = np.empty((V.dofmap.list.max(initial=-1) + 1, 3))
    x[V.dofmap.list] = weights @ V.mesh.geometry.x[V.mesh.geometry.dofmaps[0]]
    return x


class Reference:
    """The whole fine problem, on every rank."""

    def __init__(self, case, fine):
        self._case, self._size, V = case, fine.size, fine.V
        owned = V.dofmap.index_map.size_local
        x = np.concatenate(COMM.allgather(dof_coordinates(V)[:owned]))
        self._dof_of = {key: dof for dof, key in enumerate(self._keys(x))}
        self.diffusion, reaction = gathered(fine.diffusion), gathered(fine.reaction)
        self.matrix = self.diffusion.astype(np.longdouble) + reaction.astype(np.longdouble)
        self.row_sums = reaction.astype(np.longdouble).sum(axis=1)
        L = fine.L if case.degree else fine.L + fine.wells_by_cell() * ufl.TestFunction(V) * ufl.dx
        b = fem.assemble_vector(fem.form(L))
        b.scatter_reverse(la.InsertMode.add)
        self.load = np.concatenate(COMM.allgather(b.array[:owned]))
        for point, rate in fine.wells if case.degree else ():
            self.load[self._dof_of[self._keys(point[None])[0]]] += rate
        self.fixed = np.full(len(x), np.nan)
        for value, facets in fine.sides:
            dofs = fem.locate_dofs_topological(V, case.dim - 1, facets)
            self.fixed[np.concatenate(COMM.allgather(V.dofmap.index_map.local_to_global(dofs)))] = (
                value
            )
        if case.is_floating:
            self.fixed[0] = 0
        self.level = np.longdouble(case.offset * case.value * (not case.is_floating))
        if not case.is_floating and not case.fixed_sides:
            self.level = np.longdouble(float(self.load.sum() / self.row_sums.sum()))
        self.departure = self._eliminate()

    def _keys(self, x):
        scaled = x[:, : self._case.dim] / self._size * self._case.n * 1000
        return list(map(tuple, np.rint(scaled).astype(int)))

    def _eliminate(self):
        """Each pivot comes from a row sum and the other entries, so that none cancels."""
        free = np.flatnonzero(np.isnan(self.fixed))
        free = free[reverse_cuthill_mckee(self.diffusion[free][:, free], True)]
        u = np.where(np.isnan(self.fixed), 0, self.fixed - self.level)
        load = (self.load - self.level * self.row_sums - self.matrix @ u)[free]
        sums = (self.row_sums - self.matrix @ np.isfinite(self.fixed).astype(np.longdouble))[free]
        block = self.matrix[free][:, free]
        band = np.abs(np.subtract(*block.nonzero())).max() + 1
        K = block.toarray()
        for i in range(len(free)):
            rest = slice(i + 1, i + band)
            K[i, i] = sums[i] - K[i, rest].sum()
            factors = K[i, rest] / K[i, i]
            K[rest, rest] -= np.outer(factors, K[i, rest])
            sums[rest] -= factors * sums[i]
            load[rest] -= factors * load[i]
        for i in reversed(range(len(free))):
            load[i] = (load[i] - K[i, i + 1 : i + band] @ load[i + 1 : i + band]) / K[i, i]
        u[free] = load
        return u

    def by_mumps(self):
        free = np.isnan(self.fixed)
        u = np.where(free, 0, self.fixed)
        K = self.matrix.astype(float)
        block = K[free][:, free]
        A = PETSc.Mat().createAIJ(
            block.shape, csr=(block.indptr, block.indices, block.data), comm=MPI.COMM_SELF
        )
        x, b = A.createVecs()
        b.array[:] = (self.load - K @ u)[free]
        pc = PETSc.PC().create(MPI.COMM_SELF)
        pc.setOperators(A)
        pc.setType("lu")
        pc.setFactorSolverType("mumps")
        pc.apply(b, x)
        u[free] = x.array
        return u

    def values_of(self, solution):
        u = np.full(len(self.load), np.nan)
        for x, values in COMM.allgather((solution.nodal_coordinates(), solution.nodal_values())):
            u[[self._dof_of[key] for key in self._keys(x)]] = values
        return u

    def norm(self, departure, level=0, diffusion_only=False):
        K = (self.diffusion if diffusion_only else self.matrix).tocoo()
        energy = -(K.data * (departure[K.row] - departure[K.col]) ** 2).sum() / 2
        if not diffusion_only:
            energy += self.row_sums @ (departure + level) ** 2
        return float(np.sqrt(abs(energy)))

    def error(self, values, diffusion_only=False):
        return self.norm((values - self.level) - self.departure, 0, diffusion_only)


@dataclass
class Result:
    """Errors are relative. A refused case has no bound."""

    error: float
    bound: float | None
    error_of_mumps: float
    faults: list


def run(case):
    fine = Posed(case, case.n)
    reference = Reference(case, fine)
    norm = reference.norm(reference.departure, reference.level)
    if case.labels == "subdivide":
        posed = Posed(case, {36: 4, 18: 3, 12: 3, 8: 2, 4: 2}[case.n], subdivided=True)
        submeshes = posed.submeshes
    else:
        posed, submeshes = fine, agglomerate(fine.mesh, labels(case, fine))
    # Without any drive, the solution is a constant with no energy, and must come out exactly.
    scale = (
        norm
        if norm > 1e-17 * reference.norm(np.arange(len(reference.load)) % 2 * case.value)
        else 1.0
    )
    with np.errstate(all="ignore"):
        error_of_mumps = np.nan_to_num(reference.error(reference.by_mumps()) / scale, nan=np.inf)
    # Multigrid, which only the solve without rtol uses, is not made for flat cells.
    options = DIRECT if case.aspect > 10 else {}
    problem = posed.problem(
        submeshes, trace=Trace() if case.degree else Trace.adapted(), petsc_options=options
    )
    try:
        solution = problem.solve(rtol=case.rtol)
    except ConvergenceError as refusal:
        is_fair = error_of_mumps > case.rtol / 10 and "double precision" in str(refusal)
        # DOLFINx's own matrix and load have this round-off, so the reference cannot show it.
        is_fair |= "Robin coefficient is too large" in str(refusal) and case.robin > 1e3
        error = reference.error(reference.values_of(refusal.solution)) / scale
        faults = [] if is_fair else [f"refused: {refusal}"]
        if not error <= refusal.solution.error_bound:
            faults.append("the bound of the refused solution falls short")
        return Result(error, None, error_of_mumps, faults)

    values = reference.values_of(solution)
    error = reference.error(values) / scale
    checks = {
        "the bound falls short": error <= solution.error_bound,
        "the bound exceeds rtol": solution.error_bound <= case.rtol,
    }
    # Values cannot be closer than their last digits, whatever the tolerance.
    last_digits = 8 * EPSILON * np.abs(values).max() * np.sqrt(reference.diffusion.trace())
    allowed = case.rtol * reference.norm(reference.departure, diffusion_only=True) + last_digits
    checks["rtol fails in the diffusion norm"] = reference.error(values, True) <= allowed
    solutions = {"rtol": solution}
    if case.seed % 3 == 0:
        try:
            solutions["default"] = problem.solve()
        except ConvergenceError as refusal:
            checks[f"refused: {refusal}"] = "Robin" in str(refusal) and case.robin > 1e3
    for name, each in solutions.items():
        estimate, absolute = each.estimate(), reference.error(reference.values_of(each))
        is_bound = absolute <= estimate.absolute and absolute / scale <= estimate.relative
        checks[f"the estimate for the {name} solve falls short"] = is_bound
        if not case.degree and not case.mass and case.labels != "subdivide":
            checks[f"the velocity of the {name} solve is out of balance"] = is_balanced(fine, each)
    faults = [fault for fault, holds in checks.items() if not holds]
    return Result(error, solution.error_bound, error_of_mumps, faults)


def is_balanced(fine, solution):
    velocity = solution.conservative_velocity
    cells = fem.functionspace(fine.mesh, ("DG", 0))
    excess = ufl.div(velocity) - fine.source - fine.wells_by_cell()
    misses = fem.assemble_vector(fem.form(excess * ufl.TestFunction(cells) * ufl.dx(degree=0)))
    sizes = [np.abs(values).max(initial=0) for values in (misses.array, velocity.x.array)]
    miss, flow = np.max(COMM.allgather(sizes), axis=0)
    return miss <= 1e-9 * flow


def main(first, last, grids=GRIDS):
    warnings.simplefilter("error", RuntimeWarning)
    results = []
    for seed in range(first, last + 1):
        case = draw(seed, grids)
        try:
            results.append(result := run(case))
        except (ConvergenceError, ValueError, RuntimeWarning) as error:
            results.append(result := Result(np.nan, None, np.nan, [repr(error)]))
        if COMM.rank == 0 and (result.faults or result.bound is None):
            print(case, result, sep="\n    ", flush=True)
    ratios = [r.error / r.bound for r in results if r.bound]
    faulty = sum(bool(r.faults) for r in results)
    if COMM.rank == 0:
        print(
            f"{len(results)} cases on {COMM.size} rank(s): {faulty} with faults, "
            f"{sum(r.bound is None for r in results)} refused. Error over bound: median "
            f"{np.median(ratios):.2f}, at most {max(ratios):.2f}."
        )
    return faulty


if __name__ == "__main__":
    chosen = CONSERVATIVE_GRIDS if sys.argv[3:] == ["conservative"] else GRIDS
    sys.exit(bool(main(*map(int, sys.argv[1:3]), chosen)))
