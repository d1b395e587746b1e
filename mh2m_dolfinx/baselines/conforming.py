"""The conforming methods: MsFEM, and finite elements on all fine cells."""

from functools import partial
from typing import Any

import ufl

from mh2m_dolfinx.coarse.polynomial import PolynomialSpace
from mh2m_dolfinx.engine.fixed_space import FixedSpaceSolver
from mh2m_dolfinx.engine.global_solver import Tolerance
from mh2m_dolfinx.engine.routes import Route
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.forms.weak_form import WeakForm
from mh2m_dolfinx.global_system.options import SolverOptions
from mh2m_dolfinx.problem import MultiscaleProblem
from mh2m_dolfinx.skeleton.polynomial.faces import polynomial_skeleton
from mh2m_dolfinx.skeleton.spaces import Flux, Trace
from mh2m_dolfinx.solution import Solution


class Baseline(MultiscaleProblem):
    """A method with spaces of its own, and hence an accuracy of its own.

    A subclass chooses the route, and shares all else with MH²M.

    Args:
        a: The bilinear form.
        L: The linear form.
        refused: The arguments of :class:`MultiscaleProblem` that the method does not take.
        options: Its other keyword arguments.
    """

    def __init__(self, a: ufl.Form, L: ufl.Form, refused: tuple[str, ...], **options: Any):
        for name in refused:
            if name in options:
                raise InputError(f"{type(self).__name__} has no {name}. Leave that argument out.")
        # As the trace is chosen, no solve checks its own error.
        super().__init__(a, L, trace=Trace(1, 1), **options)

    def _plan(self, rtol: float | None, start: Solution | None) -> tuple[Route, Tolerance | None]:
        plan = super()._plan(rtol, start)
        if rtol is not None:
            raise InputError(f"{type(self).__name__} has no rtol. Use MultiscaleProblem.")
        return plan


class MsFEMProblem(Baseline):
    """The multiscale finite element method, with linear boundary conditions on each element.

    The method is that of Hou and Wu, J. Comput. Phys. 134 (1997), without oversampling. Section 4.2
    of the paper relates it to MH²M.

    Args:
        a: A symmetric, positive form, as for :class:`MultiscaleProblem`.
        L: A linear form.
        bubbles: Add each element's local solution for the source.
        options: As for :class:`MultiscaleProblem`, without ``trace`` and ``flux``.

    Example:
        >>> from mpi4py import MPI
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mh2m_dolfinx import subdivide
        >>> from mh2m_dolfinx.baselines import MsFEMProblem
        >>> coarse = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> V = fem.functionspace(coarse, ("Lagrange", 1))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = fem.Constant(coarse, 1.0) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        >>> L = fem.Constant(coarse, 1.0) * v * ufl.dx
        >>> bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
        >>> solution = MsFEMProblem(a, L, bcs=[bc], submeshes=subdivide(coarse, 4)).solve()
        >>> solution.num_global_dofs  # the free coarse vertices
        20
    """

    def __init__(self, a: ufl.Form, L: ufl.Form, *, bubbles: bool = False, **options: Any):
        self._has_bubbles = bubbles
        super().__init__(a, L, ("trace", "flux"), **options)

    def _choose_route(
        self, weak_form: WeakForm, trace: Trace | None, flux: Flux | None, options: SolverOptions
    ) -> Route:
        linear = partial(polynomial_skeleton, weak_form.faces, Trace(1, 1), Flux.exact())
        solver = partial(FixedSpaceSolver, has_bubbles=self._has_bubbles)
        return Route(lambda: PolynomialSpace(linear(), options), solver)


class FineProblem(Baseline):
    """Conforming finite elements on all fine cells, with each element's interior eliminated.

    Args:
        a: A symmetric, positive form, as for :class:`MultiscaleProblem`.
        L: A linear form.
        options: As for :class:`MultiscaleProblem`, without ``trace`` and ``flux``.

    Example:
        >>> from mpi4py import MPI
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mh2m_dolfinx import subdivide
        >>> from mh2m_dolfinx.baselines import FineProblem
        >>> coarse = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> V = fem.functionspace(coarse, ("Lagrange", 1))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = fem.Constant(coarse, 1.0) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        >>> L = fem.Constant(coarse, 1.0) * v * ufl.dx
        >>> bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
        >>> solution = FineProblem(a, L, bcs=[bc], submeshes=subdivide(coarse, 4)).solve()
        >>> print(solution.eval([[0.5, 0.5]]).round(3))  # u = x - x²/2
        [0.375]
    """

    def __init__(self, a: ufl.Form, L: ufl.Form, **options: Any):
        super().__init__(a, L, ("trace", "flux"), **options)

    def _choose_route(
        self, weak_form: WeakForm, trace: Trace | None, flux: Flux | None, options: SolverOptions
    ) -> Route:
        space = PolynomialSpace(weak_form.fine_skeleton, options)
        return Route(lambda: space)
