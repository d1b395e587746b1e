"""Seeded random media, whose range at rtol 0.1 must hold that of exact solves on a finer grid.

Run many: python tests/properties/random_media.py FIRST_SEED LAST_SEED
"""

import sys
import warnings

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from scipy import ndimage

from mh2m_dolfinx import conservative_element
from mh2m_dolfinx.darcy import Medium
from mh2m_dolfinx.properties import bounds
from mh2m_dolfinx.properties.flow import Flow
from mh2m_dolfinx.properties.grid import flow_grid
from mh2m_dolfinx.properties.range import Range

DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


def draw(seed):
    """A grid with holes, uneven cells and anisotropy, each in about half of the cases."""
    random = np.random.default_rng(seed)
    dim = 3 if seed % 4 == 3 else 2
    shape = np.append(
        random.integers(*((4, 24) if dim == 2 else (2, 7)), dim), np.ones(3 - dim, int)
    )
    noise = ndimage.gaussian_filter(random.normal(size=shape), random.choice([0, 1]))
    noise = np.sign(noise) if random.random() < 0.3 else noise / noise.std()
    logarithms = random.uniform(0, 5) * noise + random.choice([0, 2]) * random.normal(
        size=(3, *shape)
    )
    values = np.exp(logarithms) * (random.random(shape) >= random.choice([0, 0.2]))
    widths = [10 ** (random.choice([0, 1]) * random.uniform(-1, 1, n)) for n in shape]
    medium = Medium(values, widths)
    axis = "xyz"[random.integers(dim)]
    return flow_grid(medium, axis, 1, random.integers(2, 6, dim)), flow_grid(medium, axis, 4, None)


def exact_range(grid):
    """By plain DOLFINx, with MUMPS."""
    flow = Flow(MPI.COMM_SELF, grid)
    (k,) = flow.on_fine_mesh()[0].coefficients()
    domain = k.function_space.mesh
    V = fem.functionspace(domain, conservative_element(domain))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(ufl.elem_mult(k, ufl.grad(u)), ufl.grad(v)) * ufl.dx(degree=2)
    lengths = [edges[-1] for edges in grid.edges]
    length = lengths[grid.along]
    dim = len(lengths)
    drop = fem.Function(V)
    drop.interpolate(lambda x: 1 - x[grid.along] / length)
    ends = np.concatenate(
        [
            mesh.locate_entities_boundary(
                domain, dim - 1, lambda x, at=at: np.isclose(x[grid.along], at)
            )
            for at in (0, length)
        ]
    )
    bcs = [fem.dirichletbc(drop, fem.locate_dofs_topological(V, dim - 1, ends))]
    L = fem.Constant(domain, 0.0) * v * ufl.dx(degree=0)
    p = LinearProblem(a, L, bcs=bcs, petsc_options_prefix="exact_", petsc_options=DIRECT).solve()
    lower = fem.assemble_scalar(fem.form(a(p, p))) * length**2 / np.prod(lengths)
    return Range(lower, flow.permeability_for(flow.dissipation(flow.reference())))


def holds(seed):
    """``None`` if no path leads through the medium."""
    grid, finer = draw(seed)
    if not grid.num_cells:
        return None
    flow = Flow(MPI.COMM_SELF, grid)
    found = bounds.upper_bound(flow, flow.problem().solve(rtol=0.1))
    found &= bounds.lower_bound(flow, flow.problem(is_conservative=True).solve(rtol=0.1))
    exact = exact_range(finer)
    return bool(0 < found.lower <= exact.lower and exact.lower <= exact.upper <= found.upper)


if __name__ == "__main__":
    warnings.simplefilter("error")
    first, last = map(int, sys.argv[1:])
    results = {seed: holds(seed) for seed in range(first, last + 1)}
    failed = [seed for seed, result in results.items() if result is False]
    print(f"{sum(map(bool, results.values()))} ranges hold. These seeds fail: {failed}")
    sys.exit(bool(failed))
