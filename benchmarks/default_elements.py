"""LinearProblem beside the elements of one row. Usage: default_elements.py ROW TURNS"""

import gc
import sys
import time

from mpi4py import MPI  # noqa: F401  The PyPI build of DOLFINx needs this first.

from rows import ROWS

from mh2m_dolfinx import LinearProblem


def seconds(solve):
    gc.collect()
    start = time.perf_counter()
    _kept = solve()
    return time.perf_counter() - start


def by_hand():
    solution = posed.solve()
    solution.nodal_values()
    return solution


def by_rule(rtol):
    problem = LinearProblem(posed.a, posed.L, bcs=posed.bcs, rtol=rtol)
    problem.solve()
    return problem


row = ROWS[sys.argv[1]]
posed = row.ours()
# The first turn compiles.
turns = [
    (seconds(by_hand), seconds(lambda: by_rule(posed.rtol))) for _ in range(1 + int(sys.argv[2]))
]
hand, rule = map(min, zip(*turns[1:], strict=True))
tight = seconds(lambda: by_rule(None))
print(f"| {row.title} | {hand:.3g} s | {rule:.3g} s | {rule / hand:.2f} | {tight:.3g} s |")
