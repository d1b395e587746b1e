"""MH²M's side of a ``LinearProblem``: an engine that follows the script's changes."""

from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from mh2m_dolfinx.engine.engine import Engine
from mh2m_dolfinx.engine.global_solver import Outcome, Tolerance
from mh2m_dolfinx.errors import NotPositiveError, NotSupportedError, warn
from mh2m_dolfinx.forms.assembled_load import AssembledLoad, split_load
from mh2m_dolfinx.forms.checks import is_zero
from mh2m_dolfinx.forms.compilation.compiler import Compiler
from mh2m_dolfinx.forms.splitting import signed_orders_in
from mh2m_dolfinx.forms.weak_form import WeakForm
from mh2m_dolfinx.global_system.options import SolverOptions
from mh2m_dolfinx.global_system.state import SolveState
from mh2m_dolfinx.results.spaces import ResultSpaces
from mh2m_dolfinx.skeleton.conditions.given import Condition
from mh2m_dolfinx.skeleton.conditions.periodic import is_periodic
from mh2m_dolfinx.solution import Solution, checked_solution
from mh2m_dolfinx.submeshes.agglomerated.of_space import submeshes_for
from mh2m_dolfinx.submeshes.submeshes import Submeshes, partition_of
from mh2m_dolfinx.support.parallel.collective import any_rank

# A high contrast puts 1e-9 out of reach of double precision, for a direct solver too.
_DEFAULT = Tolerance(1e-9, holds_for_change=False, required=1e-5, nodal=1e-5)


class OwnSolver:
    """Solves a == L by MH²M. All methods are collective, and may raise ``NotSupportedError``.

    Args:
        submeshes: The user's, or ``None`` for those that are chosen by rule.
        options: The user's PETSc options for the coarse level.
        compiler: The user's options for compiling.
        entity_maps: The user's, which only L can need.

    Attributes:
        has_given_submeshes: Whether the user has chosen them.
    """

    def __init__(
        self,
        submeshes: Submeshes | None,
        options: SolverOptions,
        compiler: Compiler,
        entity_maps: Any,
    ):
        self.has_given_submeshes = submeshes is not None
        self._submeshes = submeshes
        self._options = options
        self._compiler = compiler
        self._entity_maps = entity_maps
        self._posed: list[Any] = []

    def pose(self, a: ufl.Form, L: ufl.Form, bcs: list[Condition]) -> None:
        """Start afresh if the mesh has moved, or if some rank has a new form or condition.

        Args:
            a: The bilinear form.
            L: The linear form.
            bcs: The Dirichlet conditions.
        """
        V = a.arguments()[1].ufl_function_space()
        if self.has_given_submeshes:
            submeshes_for(a, self._submeshes)
        elif self._submeshes is None or partition_of(self._submeshes).has_moved():
            self._submeshes = submeshes_for(a, None)
        ingredients = [a, L, self._submeshes, *bcs]
        if any_rank(V.mesh.comm, list(map(id, ingredients)) != list(map(id, self._posed))):
            self._build(a, L, bcs, is_negated=any_rank(V.mesh.comm, _looks_negative(a)))

    def _build(self, a: ufl.Form, L: ufl.Form, bcs: list[Condition], is_negated: bool) -> None:
        assert self._submeshes is not None
        self._posed = []
        ingredients = [a, L, self._submeshes, *bcs]
        V = a.arguments()[1].ufl_function_space()
        if is_negated:
            a, L = -a, (L if is_zero(L) else -L)
        local, rest = split_load(L, V, partition_of(self._submeshes))
        weak_form = WeakForm(a, local, _padded(bcs, V), self._submeshes, (), self._compiler)
        self._rest = None
        if rest is not None:
            self._rest = AssembledLoad(rest, weak_form, self._compiler, self._entity_maps)
        self._engine = Engine(weak_form, self._options)
        self._spaces = ResultSpaces(weak_form.partition)
        self._start: SolveState | None = None
        self._is_negated = is_negated
        self._posed = ingredients

    def solve(self, a: ufl.Form, L: ufl.Form, bcs: list[Condition], rtol: float | None) -> Solution:
        """Solve with today's data, starting from the last solution.

        Args:
            a: The bilinear form.
            L: The linear form.
            bcs: The Dirichlet conditions.
            rtol: The user's tolerance, or ``None`` for the default.
        """
        self.pose(a, L, bcs)
        try:
            outcome = self._outcome(rtol)
        except NotPositiveError:
            if not self._is_negated:
                raise
            # A coefficient with negative values can undo a minus sign.
            self._build(a, L, bcs, is_negated=False)
            outcome = self._outcome(rtol)
        # What double precision cannot resolve, DOLFINx may get wrong without a word.
        may_hand_over = rtol is None and not self.has_given_submeshes and not is_periodic(bcs)
        if outcome.failure and may_hand_over and not outcome.is_beyond_precision:
            warn(f"DOLFINx solves this problem, with no error bound. MH²M says: {outcome.failure}")
            raise NotSupportedError(outcome.failure)
        solution = checked_solution(self._engine, self._spaces, outcome)
        self._start = outcome.state
        return solution

    def _outcome(self, rtol: float | None) -> Outcome:
        tolerance = replace(_DEFAULT, start=self._start)
        if rtol is not None:
            tolerance = Tolerance(rtol, self._start)
        given = None if self._rest is None else self._rest.vectors()
        return self._engine.solve(self._engine.tolerance_route, tolerance, given=given)


def _looks_negative(a: ufl.Form) -> bool:
    """Whether the leading cell terms all carry a minus sign, as in -a == -L."""
    terms = signed_orders_in(ufl.Form(a.integrals_by_type("cell")))
    leading = max(terms, default=((), 1))[0]
    return (leading, -1) in terms and (leading, 1) not in terms


def _padded(bcs: list[Condition], V: fem.FunctionSpace) -> list[Condition]:
    """DOLFINx lets a rank leave out a condition in which it has no dofs."""
    missing = V.mesh.comm.allreduce(len(bcs), MPI.MAX) - len(bcs)
    if not any_rank(V.mesh.comm, missing):
        return bcs
    return [*bcs, *[fem.dirichletbc(fem.Function(V), np.empty(0, np.int32))] * missing]
