"""What LinearProblem adds to the problems that DOLFINx solves. Usage: handed_over.py TURNS"""

import gc
import sys
import time

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from ufl import dx, grad, inner

from mh2m_dolfinx import LinearProblem

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
JACOBI = {"ksp_type": "cg", "pc_type": "jacobi"}
MULTIGRID = {"ksp_type": "gmres", "pc_type": "gamg", "ksp_rtol": 1e-8}


def arguments(domain, description):
    V = fem.functionspace(domain, description)
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def clamped(v):
    V = v.ufl_function_space()
    dofs = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    return [fem.dirichletbc(np.zeros(v.ufl_shape), dofs, V)]


def projection(domain):
    u, v = arguments(domain, ("DG", 1))
    return u * v * dx, v * dx, [], JACOBI


def mixed_poisson(domain):
    parts = [element("RT", "triangle", 1), element("DG", "triangle", 0)]
    (s, p), (t, q) = map(ufl.split, arguments(domain, mixed_element(parts)))
    return (inner(s, t) + p * ufl.div(t) + ufl.div(s) * q) * dx, q * dx, [], DIRECT


def scalar(domain, A=1.0, more=lambda u, v: 0):
    u, v = arguments(domain, ("Lagrange", 1))
    return (inner(A * grad(u), grad(v)) + more(u, v)) * dx, v * dx, clamped(v)


def negative_in_a_corner(domain):
    k = fem.Function(fem.functionspace(domain, ("DG", 0)))
    k.interpolate(lambda x: np.where(x[0] + x[1] > 1.8, -0.1, 1.0))
    return *scalar(domain, k), DIRECT


CASES = {
    "Projection into DG": projection,
    "Mixed Poisson": mixed_poisson,
    "Advection": lambda domain: (*scalar(domain, more=lambda u, v: 5 * u.dx(0) * v), MULTIGRID),
    "Helmholtz": lambda domain: (*scalar(domain, more=lambda u, v: -90 * u * v), DIRECT),
    "Skew tensor": lambda domain: (*scalar(domain, ufl.as_matrix([[2, 1], [0, 1]])), DIRECT),
    "Negative in a corner": negative_in_a_corner,
}


def seconds(Problem, case, domain):
    """To build the problem and solve it, and to solve it again. The forms are new each time."""
    a, L, bcs, options = case(domain)
    gc.collect()
    start = time.perf_counter()
    problem = Problem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="bench_")
    problem.solve()
    first = time.perf_counter()
    problem.solve()
    again = time.perf_counter()
    assert getattr(problem, "solution", None) is None
    return first - start, again - first


print("| Handed over | Squares | DOLFINx | Added | Next solve | Added |")
for title, case in CASES.items():
    for n in (16, 256):
        domain = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
        sides = (petsc.LinearProblem, LinearProblem)
        # The first turn compiles.
        turns = [[seconds(s, case, domain) for s in sides] for _ in range(1 + int(sys.argv[1]))]
        plain, ours = 1e3 * np.min(turns[1:], axis=0)
        columns = [f"{p:.1f} ms | {o - p:+.1f} ms" for p, o in zip(plain, ours, strict=True)]
        print(f"| {title} | {n}² | {' | '.join(columns)} |", flush=True)
