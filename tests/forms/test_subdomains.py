"""Lists of cells and facets as ``subdomain_data``."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, dirichlet, forms, largest, plain_solve, side, unit_mesh
from problems import boxes

from mh2m_dolfinx import InputError, MultiscaleProblem, subdivide

pytestmark = pytest.mark.parallel


def posed(domain, measure):
    V, a, _ = forms(domain)
    v, u = a.arguments()
    return a + u * v * measure, v * measure, [dirichlet(V, facets=side(domain, 0, 0))]


def solved(domain, measure):
    a, L, bcs = posed(domain, measure)
    solution = MultiscaleProblem(a, L, bcs=bcs, submeshes=boxes(domain)).solve(rtol=1e-10)
    return solution.to_function().x.array


@pytest.mark.parametrize("kind", ["list of cells", "tags of cells", "list of facets"])
def test_what_is_listed_several_times_counts_as_often_as_in_dolfinx(kind):
    domain = unit_mesh("triangle", 6)
    # Only one rank has repeats.
    counts = [1, 3, 2] if COMM.rank == 0 else [1, 1, 1]
    cells = np.repeat(np.array([0, 4, 7], np.int32), counts)
    if kind == "list of cells":
        measure = ufl.dx(1, domain=domain, subdomain_data=[(1, cells)])
    elif kind == "tags of cells":
        measure = ufl.dx(1, domain=domain, subdomain_data=mesh.meshtags(domain, 2, cells, 1))
    else:
        domain.topology.create_connectivity(1, 2)
        domain.topology.create_connectivity(2, 1)
        pairs = fem.compute_integration_domains(
            fem.IntegralType.exterior_facet, domain.topology, side(domain, 0, 1)
        )
        measure = ufl.ds(
            1, domain=domain, subdomain_data=[(1, np.concatenate([pairs, pairs, pairs[:2]]))]
        )
    expected = plain_solve(*posed(domain, measure)).x.array
    assert largest(solved(domain, measure) - expected) < 1e-9 * largest(expected)


def test_repeated_coarse_cells_count_in_all_their_fine_cells():
    coarse = unit_mesh("triangle", 3)
    V, a, _ = forms(coarse)
    cells = np.arange(coarse.topology.index_map(2).size_local, dtype=np.int32)
    L = a.arguments()[0] * ufl.dx(1, domain=coarse, subdomain_data=[(1, np.tile(cells, 3))])
    problem = MultiscaleProblem(a, L, bcs=[dirichlet(V)], submeshes=subdivide(coarse, 2))
    assert problem.solve(rtol=0.1).flow(mesh.exterior_facet_indices(coarse.topology)) == (
        pytest.approx(3)
    )


@pytest.mark.skipif(COMM.size == 1, reason="Only several ranks have ghost cells")
def test_ghost_cells_count_once():
    domain = mesh.create_unit_square(COMM, 6, 6, ghost_mode=mesh.GhostMode.shared_facet)
    cells = domain.topology.index_map(2)
    everything = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
    with pytest.warns(UserWarning, match="ghost cells"):
        found = solved(domain, ufl.dx(1, domain=domain, subdomain_data=[(1, everything)]))
    assert largest(found - solved(domain, ufl.dx(domain))) < 1e-9


@pytest.mark.parametrize(
    ("cause", "data"), [("lacks", [(1, [-1])]), ("lacks", [(1, [99])]), ("twice", [(1, [0])] * 2)]
)
def test_lists_that_make_no_sense_are_refused_on_every_rank(cause, data):
    domain = unit_mesh("triangle", 4)
    with pytest.raises(InputError, match=cause):
        solved(
            domain, ufl.dx(1, domain=domain, subdomain_data=data if COMM.rank == 0 else [(1, [])])
        )
