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
from dolfinx import fem
from peers import SETTINGS, Stopwatch, solver
from rock import OnCoarseMesh, OnFineMesh, Plain, ToTolerance, build, spe10_rock
from workers import peak_megabytes

BLOCK = 16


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
        watch = Stopwatch()
        watch.solve(multigrid, plain.b, plain.x, exact, error * flow**0.5)
        record.seconds["peer"].append(record.seconds["assembly"][-1] + watch.seconds)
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
