"""Build and drop many problems, and print what the process holds on to afterwards."""

import contextlib
import gc
import json
import resource
import sys

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

from mh2m_dolfinx import MultiscaleProblem, Trace, agglomerate, box_labels, subdivide

COMM = MPI.COMM_WORLD


def new_mesh():
    return mesh.create_unit_square(COMM, 4, 4)


def build_and_drop(number):
    domain = new_mesh()
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx
    submeshes = subdivide(domain, 4) if number % 4 else agglomerate(domain, box_labels(domain, 2))
    trace = Trace.adapted() if number % 25 == 1 else None
    problem = MultiscaleProblem(a, v * ufl.dx, submeshes=submeshes, trace=trace)
    assert abs(problem.solve(rtol=0.1 if number % 5 == 0 else None).u.x.array - 1).max() < 0.1


def held():
    """The peak memory, and how many more communicators MPI can make (MPICH has 2,048)."""
    gc.collect()
    build_and_drop(2)
    probes = []
    with contextlib.suppress(MPI.Exception):
        while len(probes) < 2048:
            probes.append(COMM.Dup())
    for probe in probes:
        probe.Free()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, len(probes)


for number in range(30):
    build_and_drop(number)
before = held()
for number in range(int(sys.argv[1])):
    build_and_drop(number)
after = held()
# Some builds of DOLFINx, such as conda's, lose a communicator with each mesh.
for _ in range(int(sys.argv[1])):
    new_mesh()
by_meshes = after[1] - held()[1]
lost = before[1] - after[1] - by_meshes
if COMM.rank == 0:
    print(json.dumps({"megabytes": after[0] - before[0], "communicators": lost}))
