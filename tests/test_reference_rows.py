"""The reference rows of the smooth problem, computed with pymhm 1.3.2."""

import pytest
import ufl
from helpers import TIGHT, dirichlet, forms, unit_mesh

from mh2m_dolfinx import Flux, MultiscaleProblem, Trace, subdivide
from mh2m_dolfinx.baselines import MHMProblem

# n, refinement; trace, flux and local degree; trace and flux segments; dofs; H1 and L2 error.
MH2M_ROWS = [
    (2, 1, 1, 0, 1, 1, 1, 1, 1.0663736577e-01, 1.7631573833e-02),
    (4, 1, 1, 0, 1, 1, 1, 9, 5.8777201242e-02, 5.4497565588e-03),
    (8, 1, 1, 0, 1, 1, 1, 49, 3.0161178118e-02, 1.4414269965e-03),
    (16, 1, 1, 0, 1, 1, 1, 225, 1.5180771553e-02, 3.6557015619e-04),
    (32, 1, 1, 0, 1, 1, 1, 961, 7.6030313336e-03, 9.1723087749e-05),
    (2, 2, 2, 1, 2, 1, 1, 9, 2.4542480547e-02, 1.4069469847e-03),
    (4, 2, 2, 1, 2, 1, 1, 49, 6.4679315315e-03, 1.6837257379e-04),
    (8, 2, 2, 1, 2, 1, 1, 225, 1.6360943414e-03, 2.0465766387e-05),
    (16, 2, 2, 1, 2, 1, 1, 961, 4.1018250834e-04, 2.5336606371e-06),
    (32, 2, 2, 1, 2, 1, 1, 3969, 1.0261708072e-04, 3.1583276418e-07),
    (2, 1, 3, 2, 3, 1, 1, 17, 4.8951660027e-03, 2.3810706037e-04),
    (4, 1, 3, 2, 3, 1, 1, 89, 5.9377959517e-04, 1.3741849152e-05),
    (8, 1, 3, 2, 3, 1, 1, 401, 7.2824663677e-05, 8.1789102972e-07),
    (16, 1, 3, 2, 3, 1, 1, 1697, 9.0069203204e-06, 4.9732350461e-08),
    (32, 1, 3, 2, 3, 1, 1, 6977, 1.1195698014e-06, 3.0631361852e-09),
    (4, 8, 1, 0, 1, 1, 2, 9, 5.3174388264e-02, 4.5550446921e-03),
    (4, 8, 1, 0, 1, 2, 4, 49, 1.3590772384e-02, 3.5832644701e-04),
    (4, 16, 1, 0, 1, 4, 8, 129, 4.8014787816e-03, 4.7015758138e-05),
    (4, 4, 2, 1, 2, 1, 2, 49, 6.9685762504e-03, 1.9078323948e-04),
    (4, 8, 2, 1, 2, 2, 4, 129, 1.1793293044e-03, 2.1462575405e-05),
    (4, 6, 1, 1, 1, 1, 2, 9, 5.5686993009e-02, 4.9666323894e-03),
    (4, 6, 2, 2, 2, 1, 2, 49, 6.9786691078e-03, 1.9289429030e-04),
    (3, 12, 1, 0, 1, 2, 6, 25, 2.0727875933e-02, 8.5813030789e-04),
    (3, 4, 3, 2, 3, 1, 2, 46, 1.3295293032e-03, 3.6980734973e-05),
    (5, 6, 1, 0, 2, 3, 3, 146, 3.9792530664e-03, 6.0997425999e-05),
    (3, 9, 1, 0, 1, 2, 4, 25, 1.8148907271e-02, 6.6688143670e-04),
]
# n, refinement; flux and local degree; flux segments; H1 and L2 error.
MHM_ROWS = [
    (4, 4, 0, 1, 1, 3.7571634149e-02, 2.6601922623e-03),
    (8, 4, 0, 1, 1, 1.9039571264e-02, 6.9486871139e-04),
    (16, 4, 0, 1, 1, 9.5527438557e-03, 1.7583794639e-04),
    (4, 8, 0, 1, 2, 1.0929377998e-02, 1.9782681020e-04),
    (4, 16, 0, 1, 4, 4.4613112061e-03, 3.1378835280e-05),
    (4, 4, 1, 2, 1, 3.6899994470e-03, 1.3804023518e-04),
]


def smooth_problem(n, refinement, degree):
    coarse = unit_mesh("triangle", n)
    x, y = ufl.SpatialCoordinate(coarse)
    V, a, L = forms(coarse, degree, f=-2 * x * (x - 1) - 2 * y * (y - 1))
    options = {"bcs": [dirichlet(V)], "submeshes": subdivide(coarse, refinement)}
    return a, L, options, x * (x - 1) * y * (y - 1)


def errors(solution, exact):
    return [solution.error(exact, norm, relative=False) for norm in ("H1", "L2")]


@pytest.mark.parametrize("row", MH2M_ROWS, ids=lambda row: "-".join(map(str, row[:7])))
def test_mh2m_matches_the_reference(row):
    n, refinement, trace, flux, degree, trace_segments, flux_segments, dofs, *expected = row
    a, L, options, exact = smooth_problem(n, refinement, degree)
    spaces = {"trace": Trace(trace, trace_segments), "flux": Flux(flux, flux_segments)}
    problem = MultiscaleProblem(a, L, **options, **spaces, petsc_options=TIGHT)
    assert problem.num_global_dofs == dofs
    assert errors(problem.solve(), exact) == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("row", MHM_ROWS, ids=lambda row: "-".join(map(str, row[:5])))
def test_mhm_matches_the_reference(row):
    n, refinement, flux, degree, segments, *expected = row
    a, L, options, exact = smooth_problem(n, refinement, degree)
    solution = MHMProblem(a, L, **options, flux=Flux(flux, segments)).solve()
    assert errors(solution, exact) == pytest.approx(expected, rel=1e-6, abs=0)
