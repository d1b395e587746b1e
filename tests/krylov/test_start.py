"""``solve(rtol=..., start=...)`` holds the error to a share of the change."""

import gc
import weakref

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from helpers import dirichlet, forms, integral, largest, plain_solve, unit_mesh
from problems import interpolated, medium, poisson

from mh2m_dolfinx import (
    ConvergenceError,
    Flux,
    InputError,
    MultiscaleProblem,
    Trace,
    agglomerate,
    box_labels,
)


class Rock:
    def __init__(self, fixed=True, mass=0.0, **options):
        domain = unit_mesh("triangle", 24)
        grid = medium(2, 24, 1e4)
        self.k = interpolated(domain, ("DG", 0), lambda x: grid[*(24 * x[:2]).astype(int)])
        self.f = interpolated(domain, ("Lagrange", 1), lambda x: np.cos(np.pi * x[0]))
        V, a, self.L = forms(domain, A=self.k, f=self.f)
        v, u = a.arguments()
        self.a = a + fem.Constant(domain, mass) * u * v * ufl.dx
        self.bcs = [dirichlet(V, lambda x: 300 + x[1])] if fixed else []
        submeshes = agglomerate(domain, box_labels(domain, 4))
        self.problem = MultiscaleProblem(
            self.a, self.L, bcs=self.bcs, submeshes=submeshes, **options
        )

    def norm(self, w):
        return integral(self.a(w, w)) ** 0.5


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{}, {"fixed": False, "mass": 1.0}], ids=["fixed", "held"])
@pytest.mark.parametrize("changed", ["f", "k"])
def test_the_error_is_a_share_of_the_change(options, changed):
    rock = Rock(**options)
    start = rock.problem.solve(rtol=1e-7)
    function = getattr(rock, changed)
    function.x.array[function.function_space.tabulate_dof_coordinates()[:, 0] < 0.2] *= 1.001
    exact = plain_solve(rock.a, rock.L, rock.bcs)
    change = rock.norm(exact - start.to_function())
    solution = rock.problem.solve(rtol=0.01, start=start)
    error = rock.norm(solution.to_function() - exact)
    assert error <= 0.01 * change < rock.norm(rock.problem.solve(rtol=0.01).to_function() - exact)
    assert error <= solution.error_bound * rock.norm(exact)


@pytest.mark.parallel
@pytest.mark.parametrize("fixed", [True, False])
def test_starts_that_are_broken_exact_or_far_off(fixed):
    rock = Rock(fixed, trace=Trace(1, 2), flux=Flux(0, 3))
    exact = rock.problem.solve(rtol=1e-9)
    broken = rock.problem.solve()
    assert rock.problem.solve(rtol=0.01, start=broken).error(exact) <= 0.01 * broken.error(exact)
    again = rock.problem.solve(rtol=0.5, start=exact)
    assert rock.problem.solve(rtol=1e-3, start=again).error(exact) < 2e-9
    far = rock.problem.solve(rtol=0.1, point_sources=[((0.3, 0.3), 1e14), ((0.6, 0.8), -1e14)])
    solution = rock.problem.solve(rtol=1e-6, start=far)
    assert solution.error(exact) <= solution.error_bound <= 1e-6


@pytest.mark.parallel
def test_mistakes_with_start():
    problem = poisson(size=4, petsc_options={"ksp_max_it": 6})
    start = problem.solve(rtol=0.02)
    with pytest.raises(InputError, match="Give an rtol"):
        problem.solve(start=start)
    for other in (poisson(size=4).solve(rtol=0.1), start.nodal_values()):
        with pytest.raises(InputError, match="this same problem"):
            problem.solve(rtol=0.1, start=other)
    with pytest.raises(ConvergenceError, match=r"for the change from start.*ksp_max_it") as caught:
        problem.solve(rtol=1e-3, start=start)
    assert caught.value.solution.error_bound < start.error_bound


def test_a_thousand_small_steps_of_the_heat_equation_do_not_drift():
    domain = unit_mesh("triangle", 16)
    V, diffusion, _ = forms(
        domain, A=interpolated(domain, ("DG", 0), lambda x: 1.1 + np.sin(40 * x[0] * x[1]))
    )
    v, u = diffusion.arguments()
    a = u * v * ufl.dx + fem.Constant(domain, 3e-5) * diffusion
    ours, plain = (
        interpolated(domain, ("Lagrange", 1), lambda x: np.sin(np.pi * x[:2]).prod(axis=0))
        for _ in range(2)
    )
    bcs = [dirichlet(V)]
    direct = {"petsc_options_prefix": "plain_", "petsc_options": {"pc_type": "lu"}}
    reference = LinearProblem(a, plain * v * ufl.dx, bcs=bcs, **direct)
    submeshes = agglomerate(domain, box_labels(domain, 2))
    problem = MultiscaleProblem(a, ours * v * ufl.dx, bcs=bcs, submeshes=submeshes)
    solution = problem.solve(rtol=0.01)
    first = weakref.ref(solution._state)
    for _ in range(1000):
        solution = problem.solve(rtol=0.01, start=solution)
        solution.to_function(ours)
        plain.x.array[:] = reference.solve().x.array
    assert 0.4 < largest(plain.x.array) < 0.6
    assert largest(ours.x.array - plain.x.array) < 0.001 * largest(plain.x.array)
    gc.collect()
    assert first() is None
