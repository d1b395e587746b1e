"""Which route serves the user's spaces."""

from mh2m_dolfinx.coarse.adapted.basis import AdaptedRoute
from mh2m_dolfinx.coarse.polynomial import PolynomialRoute
from mh2m_dolfinx.engine.route import Route
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.forms.weak_form import WeakForm
from mh2m_dolfinx.global_system.linear_solver import SolverOptions
from mh2m_dolfinx.meshes.reference_cells import has_facet_means
from mh2m_dolfinx.skeleton.polynomial.faces import polynomial_skeleton
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.skeleton.spaces import DEFAULT_THRESHOLD, AdaptedTrace, ExactFlux, Flux, Trace
from mh2m_dolfinx.support.system.timing import step


def route_for_spaces(
    weak_form: WeakForm, trace: Trace | None, flux: Flux | None, options: SolverOptions
) -> Route:
    """The route of ``solve()`` without ``rtol``. Collective.

    Raises:
        InputError: The spaces cannot be used, or are unstable.
    """
    if not isinstance(trace, Trace | None) or not isinstance(flux, Flux | None):
        raise InputError("trace must be a Trace(...), and flux a Flux(...).")
    if isinstance(trace, AdaptedTrace):
        if not isinstance(flux, ExactFlux | None):
            raise InputError("An adapted trace needs Flux.exact(). Leave the flux out.")
        fine = weak_form.fine_skeleton()
        return AdaptedRoute(lambda: fine, trace, options)
    is_exact = isinstance(flux, ExactFlux | None)
    if trace is None and is_exact and has_facet_means(weak_form.conditions.element):
        return AdaptedRoute(
            weak_form.fine_skeleton, AdaptedTrace(threshold=DEFAULT_THRESHOLD), options
        )

    def build() -> Skeleton:
        with step("skeleton"):
            return polynomial_skeleton(weak_form.faces, trace or Trace(), flux)

    if trace is None and flux is None:
        # The default spaces cannot fail, and solve(rtol=...) does not need them.
        return PolynomialRoute(build, options)
    skeleton = build()
    return PolynomialRoute(lambda: skeleton, options)
