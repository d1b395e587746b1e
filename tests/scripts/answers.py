"""Print numbers that must not depend on the number of ranks."""

import json

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from mh2m_dolfinx import Flux, MultiscaleProblem, Trace, agglomerate, box_labels, remesh, subdivide
from mh2m_dolfinx.baselines import MHMProblem

COMM = MPI.COMM_WORLD
POINTS = np.random.default_rng(0).uniform(size=(5, 2))


def answer(n, make_submeshes, kind=MultiscaleProblem, rtol=None, **options):
    domain = mesh.create_unit_square(COMM, n, n)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    a = (0.1 + 20 * x[0] * x[1]) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: x[0] < 1e-9)
    bc = fem.dirichletbc(1.0, fem.locate_dofs_topological(V, 1, facets), V)
    problem = kind(a, v * ufl.dx, bcs=[bc], submeshes=make_submeshes(domain), **options)
    solution = problem.solve(rtol=rtol)
    fields = [solution.u, solution.flux]
    if kind is MultiscaleProblem:
        fields.append(solution.trace)
    sizes = [field.function_space.dofmap.index_map.size_global for field in fields]
    return [solution.num_global_dofs, *sizes, solution.flow(facets), *solution.eval(POINTS)]


spaces = {"trace": Trace(1, 2), "flux": Flux(0, 4)}
answers = {
    "two elements": answer(1, lambda m: subdivide(m, 8), **spaces),
    "two elements, rtol": answer(1, lambda m: subdivide(m, 8), rtol=1e-9),
    "two elements, adapted": answer(1, lambda m: subdivide(m, 8), trace=Trace.adapted()),
    "two elements, MHM": answer(1, lambda m: subdivide(m, 8), MHMProblem),
    "two elements, remesh": answer(1, lambda m: remesh(m, 0.1), **spaces),
    "one agglomerate": answer(8, lambda m: agglomerate(m, box_labels(m, 1)), **spaces),
    "agglomerates": answer(24, lambda m: agglomerate(m, box_labels(m, 3)), **spaces),
    "adapted": answer(4, lambda m: subdivide(m, 6), trace=Trace.adapted(modes=2)),
    "20,000 elements": answer(100, lambda m: subdivide(m, 3), trace=Trace(1, 1), flux=Flux(0, 1)),
}
if COMM.rank == 0:
    print(json.dumps(answers))
