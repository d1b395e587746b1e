"""Many questions on one medium, beside plain DOLFINx. Usage: questions.py layer|block [TURNS]

Both sides live in one process and take turns. Each question is new to both. A turn is a few
questions, and each side keeps the least of its turns' means.
"""

import sys
import time
from collections import defaultdict
from contextlib import contextmanager

from mpi4py import MPI  # noqa: F401  The PyPI build of DOLFINx needs this first.

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from peers import SETTINGS, seconds_to_error, solver
from petsc4py import PETSc
from problems import COMM, spe10
from workers import peak_megabytes

from mh2m_dolfinx import (
    FineBC,
    FineField,
    MultiscaleProblem,
    Trace,
    agglomerate,
    box_labels,
    subdivide,
)

BLOCK = 16


class Rock:
    """A grid of data cells. The pressure is `drop` at y = 0, and zero at the far end.

    Args:
        values: The diagonal of the tensor, of shape (*cells, dim).
        edge: The data cells along an edge of a coarse element.
    """

    def __init__(self, values, spacing, refine, edge):
        self.values = values
        self.shape = np.array(values.shape[:-1])
        self.dim = len(self.shape)
        self.spacing = np.array(spacing)
        self.refine = refine
        self.edge = edge

    def mesh(self, counts):
        corners = [np.zeros(self.dim), self.shape * self.spacing]
        if self.dim == 2:
            return mesh.create_rectangle(COMM, corners, counts, mesh.CellType.quadrilateral)
        return mesh.create_box(COMM, corners, counts, mesh.CellType.hexahedron)

    def ends(self, domain):
        return [
            mesh.locate_entities_boundary(domain, self.dim - 1, lambda x, y=y: np.isclose(x[1], y))
            for y in (0, self.shape[1] * self.spacing[1])
        ]

    def node_numbers(self, x):
        steps = np.rint(x[:, : self.dim] / self.spacing * self.refine).astype(int)
        return np.ravel_multi_index(steps.T, self.shape * self.refine + 1)

    def random_points(self, random, count):
        return random.random((count, self.dim)) * self.shape * self.spacing


def diffusion(V, k):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return ufl.inner(ufl.elem_mult(k, ufl.grad(u)), ufl.grad(v)) * ufl.dx(degree=2), v


class OnFineMesh:
    """The forms of a plain DOLFINx script, which `agglomerate` takes as they are."""

    name = "`agglomerate`, `Function`"
    rtol = None

    def __init__(self, rock):
        self.rock = rock
        self.mesh = rock.mesh(rock.shape * rock.refine)
        self.V = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.k = fem.Function(fem.functionspace(self.mesh, ("DG", 0, (rock.dim,))))
        self.cells = fem.functionspace(self.mesh, ("DG", 0))
        midpoints = self.cells.tabulate_dof_coordinates()[:, : rock.dim]
        self.data_cells = np.ravel_multi_index(
            (midpoints // rock.spacing).astype(int).T, rock.shape
        )
        self.k.x.array[:] = rock.values.reshape(-1, rock.dim)[self.data_cells].ravel()
        self.a, self.v = diffusion(self.V, self.k)
        self.drop = fem.Constant(self.mesh, 0.0)
        inlet, self.outlet = rock.ends(self.mesh)
        self.bcs = [
            fem.dirichletbc(value, fem.locate_dofs_topological(self.V, rock.dim - 1, end), self.V)
            for value, end in ((self.drop, inlet), (0.0, self.outlet))
        ]

    def submeshes(self):
        return agglomerate(self.mesh, box_labels(self.mesh, self.rock.shape // self.rock.edge))

    def changer(self, cell):
        """A function that multiplies one data cell by a factor."""
        rows = np.flatnonzero(self.data_cells == np.ravel_multi_index(cell, self.rock.shape))
        return lambda factor: np.multiply.at(
            self.k.x.array.reshape(-1, self.rock.dim), rows, factor
        )

    def source(self, values):
        f = fem.Function(self.cells)
        f.x.array[:] = values.ravel()[self.data_cells]
        return f * self.v * ufl.dx(degree=2)


class ToTolerance(OnFineMesh):
    """The same with no adapted trace."""

    name = "The same with `rtol=0.01`"
    rtol = 0.01


class OnCoarseMesh:
    """The same problem with no fine mesh."""

    name = "`subdivide`, `FineField`"
    rtol = None

    def __init__(self, rock):
        self.rock = rock
        self.mesh = rock.mesh(rock.shape // rock.edge)
        self._submeshes = subdivide(self.mesh, rock.edge * rock.refine)
        self.values = rock.values.copy()
        self.k = FineField(self._submeshes, self.values)
        self.a, self.v = diffusion(fem.functionspace(self.mesh, ("Lagrange", 1)), self.k)
        self.drop = fem.Constant(self.mesh, 0.0)
        inlet, self.outlet = rock.ends(self.mesh)
        self.bcs = [FineBC(self.drop, facets=inlet), FineBC(0.0, facets=self.outlet)]

    def submeshes(self):
        return self._submeshes

    def changer(self, cell):
        def change(factor):
            self.values[tuple(cell)] *= factor
            self.k.assign(self.values)

        return change

    def source(self, values):
        return FineField(self._submeshes, values) * self.v * ufl.dx(degree=2)


def build(posed):
    """In 3D the default threshold leaves an error just above 1 %."""
    trace = Trace.adapted() if posed.rock.dim == 2 else Trace.adapted(threshold=0.005)
    options = {"bcs": posed.bcs, "submeshes": posed.submeshes(), "trace": trace}
    problem = MultiscaleProblem(posed.a, ufl.Form([]), **options)
    posed.size = problem.solve(rtol=posed.rtol).num_global_dofs
    return problem


class Plain:
    """DOLFINx's matrix with MUMPS, which is the peer and gives the fine solution."""

    def __init__(self, rock):
        self.rock = rock
        self.posed = OnFineMesh(rock)
        self.form = fem.form(self.posed.a)
        self.A = petsc.create_matrix(self.form)
        self.assemble()
        self.b, self.x = self.A.createVecs()
        numbers = rock.node_numbers(self.posed.V.tabulate_dof_coordinates())
        self.dofs = np.argsort(numbers)
        self.mumps = None

    def assemble(self):
        self.A.zeroEntries()
        petsc.assemble_matrix(self.A, self.form, bcs=self.posed.bcs)
        self.A.assemble()
        self.A.setOption(PETSc.Mat.Option.SPD, True)

    def factor(self):
        if self.mumps is not None:
            self.mumps.destroy()
        # In 2D, AMD's factor is as good as that of METIS, and takes less than half as long.
        options = {"ksp_type": "preonly", "mat_mumps_icntl_7": 0 if self.rock.dim == 2 else 5}
        self.mumps = solver(self.A, SETTINGS["MUMPS"] | options, has_guess=False)

    def load_wells(self, wells):
        self.b.zeroEntries()
        rock = self.rock
        for point, rate in wells:
            cell, share = np.divmod(point / rock.spacing * rock.refine, 1)
            for corner in np.ndindex((2,) * rock.dim):
                node = np.ravel_multi_index(
                    (cell + corner).astype(int), rock.shape * rock.refine + 1
                )
                self.b.array[self.dofs[node]] += rate * np.where(corner, share, 1 - share).prod()
        petsc.set_bc(self.b, self.posed.bcs)

    def load_drop(self):
        self.b.zeroEntries()
        petsc.apply_lifting(self.b, [self.form], [self.posed.bcs])
        petsc.set_bc(self.b, self.posed.bcs)

    def load_source(self, form):
        self.b.zeroEntries()
        petsc.assemble_vector(self.b, form)
        petsc.set_bc(self.b, self.posed.bcs)

    def energy(self, values):
        """Of a function that is zero on the Dirichlet dofs."""
        vector = PETSc.Vec().createWithArray(values)
        return vector.dot(self.A * vector)

    def error(self, solution, exact, energy=None):
        values = np.empty(len(exact))
        nodes = self.rock.node_numbers(solution.nodal_coordinates())
        values[self.dofs[nodes]] = solution.nodal_values()
        return (self.energy(values - exact) / (energy or self.energy(exact))) ** 0.5


class Record:
    """The times and the errors of one kind of question, by side."""

    def __init__(self, per_turn=1):
        self.per_turn = per_turn
        self.seconds = defaultdict(list)
        self.errors = defaultdict(list)

    @contextmanager
    def timing(self, side):
        start = time.perf_counter()
        yield
        self.seconds[side].append(time.perf_counter() - start)

    def least(self, side):
        return float(np.reshape(self.seconds[side], (-1, self.per_turn)).mean(axis=1).min())


def building(plain, ways, turns):
    record = Record()
    problems = {}
    for _ in range(turns):
        with record.timing("peer"):
            plain.factor()
        for posed in ways:
            problems.pop(posed, None)
            with record.timing(posed.name):
                problems[posed] = build(posed)
    return record, problems


def wells(plain, problems, turns):
    """The peer is not charged for finding the points."""
    record = Record(per_turn=8)
    random = np.random.default_rng(1)
    for _ in range(turns):
        points = plain.rock.random_points(random, 7 * record.per_turn).reshape(
            record.per_turn, 7, -1
        )
        pairs = [[(first, 1.0), (second, -1.0)] for first, second in points[:, :2]]
        exact = []
        for pair in pairs:
            with record.timing("peer"):
                plain.load_wells(pair)
                plain.mumps.solve(plain.b, plain.x)
            exact.append(plain.x.array.copy())
        for posed, problem in problems.items():
            solutions = []
            for pair, gauges in zip(pairs, points[:, 2:], strict=True):
                with record.timing(posed.name):
                    solutions.append(problem.solve(rtol=posed.rtol, point_sources=pair))
                    solutions[-1].eval(gauges)
            record.errors[posed.name] += map(plain.error, solutions, exact)
    return record


def sources(plain, problems, turns):
    """Each is uniform on [0, 1] in each data cell."""
    record = Record()
    random = np.random.default_rng(2)
    for posed, problem in problems.items():
        problem.solve_many([posed.source(np.ones(plain.rock.shape))])
    for _ in range(turns):
        grids = random.random((BLOCK, *plain.rock.shape))
        forms = [fem.form(plain.posed.source(grid)) for grid in grids]
        with record.timing("peer"):
            for form in forms:
                plain.load_source(form)
                plain.mumps.solve(plain.b, plain.x)
        for posed, problem in problems.items():
            forms = [posed.source(grid) for grid in grids]
            with record.timing(posed.name):
                solutions = problem.solve_many(forms)
                for solution in solutions:
                    solution.nodal_values()
            record.errors[posed.name].append(plain.error(solutions[-1], plain.x.array))
            del solutions
    record.seconds = {side: [t / BLOCK for t in times] for side, times in record.seconds.items()}
    return record


def cell_changes(plain, problems, turns):
    """Each multiplies a data cell by ten. The peer starts from the exact solution before it."""
    record = Record(per_turn=2)
    random = np.random.default_rng(3)
    for posed in (plain.posed, *problems):
        posed.drop.value = 1.0
    for posed, problem in problems.items():
        problem.solve(rtol=posed.rtol).flow(posed.outlet)
    multigrid = solver(plain.A, SETTINGS["GAMG, threshold 0.02"])
    closely = solver(plain.A, SETTINGS["GAMG, threshold 0.02"] | {"ksp_rtol": 1e-10})
    for ksp in (multigrid, closely):
        ksp.getPC().setReusePreconditioner(True)
    plain.load_drop()
    plain.mumps.solve(plain.b, plain.x)
    exact = plain.x.copy()
    pressure = fem.Function(plain.posed.V)
    energy = fem.form(plain.posed.a(pressure, pressure))
    for _ in range(turns * record.per_turn):
        cell = random.integers(plain.rock.shape)
        change = plain.posed.changer(cell)
        exact.copy(plain.x)
        with record.timing("assembly"):
            change(10.0)
            plain.assemble()
            plain.load_drop()
        closely.solve(plain.b, exact)
        pressure.x.array[:] = exact.array
        flow = fem.assemble_scalar(energy)
        for posed, problem in problems.items():
            change = posed.changer(cell)
            with record.timing(posed.name):
                change(10.0)
                solution = problem.solve(rtol=posed.rtol)
                outflow = solution.flow(posed.outlet)
            assert abs(outflow / flow - 1) < 0.01
            record.errors[posed.name].append(plain.error(solution, exact.array, flow))
        error = max(errors[-1] for errors in record.errors.values())
        steps = seconds_to_error(multigrid, plain.b, plain.x, exact, error * flow**0.5)
        record.seconds["peer"].append(record.seconds["assembly"][-1] + steps)
    return record


def report(title, record, ways, set_up=None):
    for posed in ways:
        ours, peer = record.least(posed.name), record.least("peer")
        errors = record.errors[posed.name]
        cells = [title, posed.name, f"{1e3 * ours:,.1f} ms", f"{1e3 * peer:,.0f} ms"]
        cells += [f"{peer / ours:#.3g}×", f"{max(errors):.2%}" if errors else ""]
        if set_up is not None:
            gain = peer - ours
            cells.append(f"{max(set_up[posed.name] / gain, 0):,.0f}" if gain > 0 else "never")
        print(f"| {' | '.join(cells)} |", flush=True)


def spe10_rock(cut, refine, edge):
    values = spe10().permeability[:, *cut]
    dim = values.ndim - 1
    return Rock(np.moveaxis(values[:dim], 0, -1).copy(), (20.0, 10.0, 2.0)[:dim], refine, edge)


def compare(rock, kinds, turns, is_whole):
    plain = Plain(rock)
    ways = [kind(rock) for kind in kinds]
    built, problems = building(plain, ways, turns if is_whole else 1)
    print(f"{len(plain.dofs):,} fine unknowns, {ways[0].size:,} global ones")
    print("| Work | Posed with | MH²M | Peer | Ratio | Worst error | Questions to repay |")
    report("Building", built, ways)
    # The peer of the changed cell needs no factors.
    whole = {posed.name: built.least(posed.name) for posed in ways}
    extra = {name: seconds - built.least("peer") for name, seconds in whole.items()}
    report("Two wells, five points", wells(plain, problems, turns), ways, extra)
    if is_whole:
        report("A source everywhere", sources(plain, problems, turns), ways, extra)
    changes = cell_changes(plain, problems, turns)
    report("One data cell, the outflow", changes, ways, whole)
    print(f"The peer's assembly alone takes {1e3 * changes.least('assembly'):,.0f} ms.")


def growth(turns):
    """The first question at two refinements, with the same coarse elements."""
    for kind in (OnFineMesh, OnCoarseMesh):
        record = Record(per_turn=20)
        random = np.random.default_rng(4)
        rocks = [spe10_rock(np.s_[:, :, 35], refine, 4) for refine in (4, 8)]
        problems = [build(kind(rock)) for rock in rocks]
        for _ in range(4 * turns):
            for rock, problem in zip(rocks, problems, strict=True):
                for points in rock.random_points(random, 7 * 20).reshape(20, 7, -1):
                    with record.timing(rock.refine):
                        pair = [(points[0], 1.0), (points[1], -1.0)]
                        problem.solve(point_sources=pair).eval(points[2:])
        coarser, finer = map(record.least, (4, 8))
        print(
            f"Two wells with {kind.name}: {1e3 * coarser:.1f} ms at refine 4, "
            f"{1e3 * finer:.1f} ms at refine 8, so {finer / coarser:.2f} times as long.",
            flush=True,
        )


if __name__ == "__main__":
    case, turns = sys.argv[1], int([*sys.argv, 5][2])
    if case == "layer":
        print("SPE10 layer 36, refine 8, in elements of 4² data cells")
        compare(spe10_rock(np.s_[:, :, 35], 8, 4), (OnFineMesh, OnCoarseMesh), turns, True)
        growth(turns)
    else:
        print("A block of 60³ cells of SPE10, in elements of 10³")
        compare(
            spe10_rock(np.s_[:, 80:140, :60], 1, 10),
            (OnFineMesh, ToTolerance),
            min(turns, 2),
            False,
        )
    print(f"Both sides together peak at {peak_megabytes():,.0f} MB.")
