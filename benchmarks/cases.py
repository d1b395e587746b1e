"""One timed run in a process of its own. Usage: cases.py NAME '{"argument": value}'.

Each case first runs at a tiny size, which loads the compiled forms. It prints one JSON object.
"""

import json
import sys
import time

from mpi4py import MPI  # noqa: F401  The PyPI build of DOLFINx needs this first.

import numpy as np
from problems import coefficient, oscillatory, source, unit_mesh
from workers import peak_megabytes

from mh2m_dolfinx import Flux, MultiscaleProblem, Trace, subdivide


def multiscale(coarse, n, trace, flux=None, low_memory=False):
    for size in (2, coarse):
        start = time.perf_counter()
        a, L, bcs, _ = oscillatory(domain := unit_mesh(2, size))
        spaces = {"trace": Trace(*trace), "flux": flux and Flux(*flux)}
        problem = MultiscaleProblem(
            a, L, bcs=bcs, submeshes=subdivide(domain, n), low_memory=low_memory, **spaces
        )
        values = problem.solve().nodal_values()
    return {"seconds": time.perf_counter() - start, "largest": values.max()}


def by_pymhm(coarse, n, trace, flux):
    import pymhm
    from pymhm.methods.three_field import solve_mh2m

    for size in (1, coarse):
        start = time.perf_counter()
        domain = pymhm.TriangleMesh.unit_square(size)
        faces = (pymhm.FaceSpace.uniform(*flux),) * len(domain.faces)
        solution = solve_mh2m(
            domain,
            permeability=lambda x: coefficient(x.T, np.sin, np.cos),
            source=lambda x: source(x.T),
            pressure_trace=pymhm.PressureTraceSpace.uniform(domain, *trace),
            flux_space=pymhm.SkeletonSpace(domain, faces),
            local_refinement=n,
            quadrature_order=2,
        )
    largest = max(float(values.max()) for values in solution.pressure)
    return {"seconds": time.perf_counter() - start, "largest": largest}


if __name__ == "__main__":
    result = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    print(json.dumps(result | {"megabytes": peak_megabytes()}))
