"""The ways to find the trace, and which one serves the user's spaces."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

from mh2m_dolfinx.coarse.adapted.space import AdaptedSpace
from mh2m_dolfinx.coarse.polynomial import PolynomialSpace
from mh2m_dolfinx.coarse.space import CoarseSpace, Earlier
from mh2m_dolfinx.coarse.spectral.space import SpectralSpace
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.elements.kinds import require_scalar
from mh2m_dolfinx.engine.fixed_space import FixedSpaceSolver
from mh2m_dolfinx.engine.global_solver import GlobalSolver
from mh2m_dolfinx.engine.tolerance import ToleranceSolver
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.forms.weak_form import WeakForm
from mh2m_dolfinx.global_system.grounding import Grounding
from mh2m_dolfinx.global_system.options import SolverOptions
from mh2m_dolfinx.skeleton.polynomial.faces import polynomial_skeleton
from mh2m_dolfinx.skeleton.spaces import DEFAULT_THRESHOLD, AdaptedTrace, ExactFlux, Flux, Trace
from mh2m_dolfinx.support.system.timing import step


class Route:
    """A coarse space, and the solver that works with it. All is collective.

    Args:
        space: Builds the coarse space, when it is first needed.
        solver: Makes a :class:`GlobalSolver` of the arguments that that class takes.
        may_float: As for :class:`Grounding`.
    """

    def __init__(
        self,
        space: Callable[[], CoarseSpace],
        solver: Callable[[SchurComplement, Grounding, Any], GlobalSolver] = FixedSpaceSolver,
        may_float: bool = False,
    ):
        self._build_space = space
        self._make_solver = solver
        self._may_float = may_float

    @cached_property
    def space(self) -> CoarseSpace:
        return self._build_space()

    def set_up(
        self, schur: SchurComplement, earlier: Earlier | None, rtol: float | None
    ) -> GlobalSolver:
        """The global solver for one form a.

        Args:
            schur: The global operator S.
            earlier: This route's last coarse problem, whose work may be reused.
            rtol: The tolerance of the first solve, if it has one.
        """
        with step("null space"):
            grounding = Grounding(schur, self._may_float)
        coarse = self.space.coarse_problem(schur, grounding, earlier, rtol)
        return self._make_solver(schur, grounding, coarse)


def tolerance_route(weak_form: WeakForm, options: SolverOptions, may_float: bool) -> Route:
    """The route of ``solve(rtol=...)``.

    Args:
        weak_form: The problem.
        options: The user's PETSc options.
        may_float: As for :class:`Grounding`.
    """
    return Route(
        lambda: SpectralSpace(weak_form.lean_skeleton, options),
        partial(ToleranceSolver, options=options),
        may_float,
    )


def route_for_spaces(
    weak_form: WeakForm, trace: Trace | None, flux: Flux | None, options: SolverOptions
) -> Route:
    """The route of ``solve()`` without ``rtol``. Collective.

    Args:
        weak_form: The problem.
        trace: The user's trace space, if any.
        flux: The user's flux space, if any.
        options: The user's, for the global solver.

    Raises:
        InputError: The spaces cannot be used, or are unstable.
    """
    if not isinstance(trace, Trace | None) or not isinstance(flux, Flux | None):
        raise InputError("trace must be a Trace(...), and flux a Flux(...).")
    is_exact = isinstance(flux, ExactFlux | None)
    if isinstance(trace, AdaptedTrace):
        require_scalar(weak_form.element, "Trace.adapted()")
        if not is_exact:
            raise InputError("An adapted trace needs Flux.exact(). Leave the flux out.")
        fine = weak_form.fine_skeleton
        return Route(lambda: AdaptedSpace(fine, options, trace))
    if trace is None and is_exact and not weak_form.element.is_continuous:
        default = AdaptedTrace(threshold=DEFAULT_THRESHOLD)
        return Route(lambda: AdaptedSpace(weak_form.fine_skeleton, options, default))

    def build() -> PolynomialSpace:
        with step("skeleton"):
            skeleton = polynomial_skeleton(weak_form.faces, trace or Trace(), flux)
        return PolynomialSpace(skeleton, options)

    if trace is None and flux is None:
        # The default spaces cannot fail, and solve(rtol=...) does not need them.
        return Route(build)
    space = build()
    return Route(lambda: space)
