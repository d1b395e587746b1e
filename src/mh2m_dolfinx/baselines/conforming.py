"""The conforming methods: MsFEM, and finite elements on all fine cells."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import ufl

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.model import Stage
from mh2m_dolfinx.problem import MultiscaleProblem
from mh2m_dolfinx.results.state import State
from mh2m_dolfinx.skeleton.spaces import Flux, Trace
from mh2m_dolfinx.solution import Solution


class Baseline(MultiscaleProblem):
    """A method with spaces of its own, and hence an accuracy of its own."""

    def __init__(self, a: ufl.Form, L: ufl.Form, refused: tuple[str, ...], **options: Any):
        for name in refused:
            if name in options:
                raise InputError(f"{type(self).__name__} has no {name}. Leave that argument out.")
        super().__init__(a, L, **options)

    def _iterate(self, state: State, rtol: float) -> Solution:
        raise InputError(f"{type(self).__name__} has no rtol. Use MultiscaleProblem.")


class MsFEMProblem(Baseline):
    """The multiscale finite element method, with linear boundary conditions on each element.

    Args:
        bubbles: Add each element's local solution for the source.
        options: As for :class:`MultiscaleProblem`, without ``trace`` and ``flux``.
    """

    def __init__(self, a: ufl.Form, L: ufl.Form, *, bubbles: bool = False, **options: Any):
        super().__init__(a, L, ("trace", "flux"), **options)
        self._trace, self._flux, self._bubbles = Trace(1, 1), Flux.exact(), bubbles

    def _solve_global(self, state: State) -> Solution:
        return super()._solve_global(replace(state, has_bubbles=self._bubbles))


class FineProblem(Baseline):
    """Conforming finite elements on all fine cells, with each element's interior eliminated.

    Args:
        options: As for :class:`MultiscaleProblem`, without ``trace`` and ``flux``.
    """

    def __init__(self, a: ufl.Form, L: ufl.Form, **options: Any):
        super().__init__(a, L, ("trace", "flux"), **options)
        _ = self._stage

    @cached_property
    def _stage(self) -> Stage:
        return self._model.fine
