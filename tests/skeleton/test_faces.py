"""Pairs of spaces that are unstable, or that the submeshes do not resolve, are refused."""

import pytest
from helpers import (
    forms,
    unit_mesh,
)
from problems import poisson

from mh2m_dolfinx import (
    Flux,
    InputError,
    MultiscaleProblem,
    Trace,
    agglomerate,
    box_labels,
)

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    ("cell", "n", "degree", "trace", "flux", "advice"),
    [
        ("triangle", 4, 1, Trace(1, 1), Flux(0, 4), "fewer flux segments"),
        ("triangle", 1, 2, Trace(2, 1), Flux(1, 1), "fewer flux segments"),
        ("triangle", 4, 1, Trace(1, 2), Flux(0, 8), "does not resolve the flux"),
        ("triangle", 4, 1, Trace(1, 8), Flux.exact(), "does not resolve the trace"),
        ("triangle", 4, 1, Trace(1, 10**6), None, "does not resolve the trace"),
        ("triangle", 8, 1, Trace(1, 4), Flux(0, 2), "twice as many flux segments"),
        ("quadrilateral", 4, 1, Trace(1, 1), Flux(0, 1), "twice as many flux segments"),
        ("hexahedron", 4, 1, Trace(1, 1), Flux(0, 1), "twice as many flux segments"),
    ],
    ids=str,
)
def test_unstable_or_unresolved_spaces(cell, n, degree, trace, flux, advice):
    with pytest.raises(InputError, match=advice):
        poisson(cell, n, 1, degree, trace=trace, flux=flux)


@pytest.mark.parametrize(
    ("trace", "flux"),
    [(Trace(1, 1), Flux(0, 1)), (Trace(1, 2), Flux(0, 4)), (Trace(1, 8), None)],
    ids=str,
)
def test_unstable_spaces_on_agglomerated_boxes(trace, flux):
    fine = unit_mesh("quadrilateral", 8)
    _, a, L = forms(fine)
    submeshes = agglomerate(fine, box_labels(fine, 2))
    with pytest.raises(InputError, match=r"unstable|does not resolve"):
        MultiscaleProblem(a, L, bcs=[], submeshes=submeshes, trace=trace, flux=flux)


def test_null_mode_that_only_a_dirichlet_condition_removes():
    with pytest.raises(InputError, match="Without a Dirichlet boundary"):
        poisson(fixed=False, trace=Trace(1, 2), flux=Flux(0, 2)).solve()
