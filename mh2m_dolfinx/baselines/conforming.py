"""The conforming methods: MsFEM, and finite elements on all fine cells."""

from functools import partial
from typing import Any

import ufl

from mh2m_dolfinx.coarse.polynomial import PolynomialRoute
from mh2m_dolfinx.engine.route import Route
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.problem import MultiscaleProblem
from mh2m_dolfinx.skeleton.polynomial.faces import polynomial_skeleton
from mh2m_dolfinx.skeleton.spaces import Flux, Trace


class Baseline(MultiscaleProblem):
    """A method with spaces of its own, and hence an accuracy of its own.

    A subclass replaces the route, and shares all else with MH²M.
    """

    def __init__(self, a: ufl.Form, L: ufl.Form, refused: tuple[str, ...], **options: Any):
        for name in refused:
            if name in options:
                raise InputError(f"{type(self).__name__} has no {name}. Leave that argument out.")
        super().__init__(a, L, **options)
        self._default_check = None

    def _route_for(self, rtol: float | None) -> Route:
        if rtol is not None:
            raise InputError(f"{type(self).__name__} has no rtol. Use MultiscaleProblem.")
        return self._route


class MsFEMProblem(Baseline):
    """The multiscale finite element method, with linear boundary conditions on each element.

    Args:
        bubbles: Add each element's local solution for the source.
        options: As for :class:`MultiscaleProblem`, without ``trace`` and ``flux``.
    """

    def __init__(self, a: ufl.Form, L: ufl.Form, *, bubbles: bool = False, **options: Any):
        super().__init__(a, L, ("trace", "flux"), **options)
        skeleton = partial(polynomial_skeleton, self._weak_form.faces, Trace(1, 1), Flux.exact())
        self._route = PolynomialRoute(skeleton, self._options, has_bubbles=bubbles)


class FineProblem(Baseline):
    """Conforming finite elements on all fine cells, with each element's interior eliminated.

    Args:
        options: As for :class:`MultiscaleProblem`, without ``trace`` and ``flux``.
    """

    def __init__(self, a: ufl.Form, L: ufl.Form, **options: Any):
        super().__init__(a, L, ("trace", "flux"), **options)
        skeleton = self._weak_form.fine_skeleton()
        self._route = PolynomialRoute(lambda: skeleton, self._options)
