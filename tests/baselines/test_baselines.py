"""MHM, MsFEM and fine elements."""

import pytest
from helpers import (
    TIGHT,
    affine,
    dirichlet,
    forms,
    full_tensor,
    nodal_error,
    plain_solve,
    side,
    unit_mesh,
)

from mh2m_dolfinx import (
    Flux,
    agglomerate,
    box_labels,
    subdivide,
)
from mh2m_dolfinx.baselines import FineProblem, MHMProblem, MsFEMProblem

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
@pytest.mark.parametrize("agglomerated", [False, True])
def test_baselines_reproduce_an_affine_solution(cell, agglomerated):
    domain = unit_mesh(cell, 8 if agglomerated else 2)
    submeshes = agglomerate(domain, box_labels(domain, 2)) if agglomerated else subdivide(domain, 4)
    V, a, L = forms(domain, A=full_tensor(domain.topology.dim), f=0.0)
    for kind, options in [
        (MHMProblem, {"flux": Flux(0, 2)}),
        (MsFEMProblem, {}),
        (FineProblem, {}),
    ]:
        solution = kind(a, L, bcs=[dirichlet(V, affine)], submeshes=submeshes, **options).solve()
        assert nodal_error(solution, affine) < 1e-8
        flux = full_tensor(domain.topology.dim)[0] @ [2, -3, 0.5][: domain.topology.dim]
        assert solution.flow(side(domain, 0, 0)) == pytest.approx(flux)


def test_msfem_bubbles_are_the_local_solutions_of_the_source():
    coarse = unit_mesh("triangle", 3)
    V, a, L = forms(coarse)
    options = {"bcs": [dirichlet(V)], "submeshes": subdivide(coarse, 6), "petsc_options": TIGHT}
    plain, enriched = (MsFEMProblem(a, L, bubbles=on, **options).solve() for on in (False, True))
    fine = FineProblem(a, L, **options).solve()
    assert plain.error(plain_solve(a, L, options["bcs"]), "L2") < 1e-10
    assert (
        enriched.error(fine)
        < plain.error(fine)
        <= plain.estimate().relative
        < 1.5 * plain.error(fine)
    )
