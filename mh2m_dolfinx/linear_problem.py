"""DOLFINx's ``LinearProblem``, solved by MH²M."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import ufl
from dolfinx import fem
from petsc4py import PETSc

from mh2m_dolfinx.errors import InputError, fraction
from mh2m_dolfinx.local.terms import advection_terms, reaction_terms
from mh2m_dolfinx.problem import MultiscaleProblem
from mh2m_dolfinx.skeleton.conditions import Condition, check_function
from mh2m_dolfinx.solution import Solution
from mh2m_dolfinx.submeshes.of_space import submeshes_for
from mh2m_dolfinx.submeshes.submeshes import Submeshes
from mh2m_dolfinx.support.collective import shared_errors

_DEFAULT_RTOL = 1e-9
# A high contrast puts that out of reach of double precision, for a direct solver too.
_ACCEPTABLE = 1e-5
_PLAIN = "dolfinx.fem.petsc.LinearProblem"


class LinearProblem:
    """In place of ``dolfinx.fem.petsc.LinearProblem``, for a symmetric positive scalar problem.

    It takes that class's arguments, and chooses the coarse elements itself. Each solve reads the
    present data, redoes only what has changed, and starts from the last one. All is collective.

    Args:
        a: A bilinear form with ``dx`` and ``ds`` terms.
        L: A linear form.
        bcs: Dirichlet conditions.
        u: The function that :meth:`solve` fills. By default, a new one.
        petsc_options_prefix: The prefix in PETSc's options database.
        petsc_options: Only those that start with ``coarse_`` are used, as by
            :class:`MultiscaleProblem`. The others describe a solver for the fine matrix.
        P: Not used, as there is no fine matrix.
        kind: Not used either.
        form_compiler_options: Options for FFCx.
        jit_options: Options for compiling the forms.
        entity_maps: Must be empty, as all data must lie on one mesh.
        rtol: The guaranteed relative energy error, which from the second solve on also holds for
            the change. By default it is 1e-9, or as near as round-off allows, and at most 1e-5.
        submeshes: From :func:`agglomerate`, in place of those that are chosen by rule.

    Attributes:
        solution: The :class:`Solution` of the last solve, or ``None``.

    Raises:
        InputError: The method cannot take this problem. The message says what can.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        *,
        petsc_options_prefix: str | None = None,
        bcs: Sequence[Condition] | None = None,
        u: fem.Function | None = None,
        P: ufl.Form | None = None,
        kind: str | None = None,
        petsc_options: dict[str, Any] | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
        rtol: float | None = None,
        submeshes: Submeshes | None = None,
    ):
        self._rtol = None if rtol is None else fraction(rtol, "rtol")
        self._forms = (a, L)
        self._compiler_options = {
            "form_compiler_options": form_compiler_options,
            "jit_options": jit_options,
        }
        given = {key.removeprefix("-"): value for key, value in (petsc_options or {}).items()}
        self._solver_options: dict[str, Any] = {
            "petsc_options": {
                key: value for key, value in given.items() if key.startswith("coarse_")
            },
            "petsc_options_prefix": petsc_options_prefix,
        }
        self.bcs = bcs
        self.solution: Solution | None = None
        self._given_submeshes = submeshes
        try:
            if entity_maps:
                raise InputError("entity_maps joins several meshes. All data must lie on one.")
            self._submeshes = submeshes_for(a, submeshes)
            self._pose()
        except InputError as error:
            raise _with_way_forward(error, a) from None
        V = a.arguments()[1].ufl_function_space()
        with shared_errors(V.mesh.comm):
            if u is not None:
                check_function(u, V, "u")
        self._u = fem.Function(V) if u is None else u

    def _pose(self) -> None:
        options: dict[str, Any] = self._solver_options | self._compiler_options
        self._problem = MultiscaleProblem(
            *self._forms, bcs=self.bcs, submeshes=self._submeshes, **options
        )
        self._posed_bcs = list(self.bcs or [])
        self._start: Solution | None = None

    def solve(self) -> fem.Function:
        """Solve, and return :attr:`u` with its ghosts up to date.

        Raises:
            InputError: The coefficient or the data cannot be used.
            ConvergenceError: The tolerance was not reached. :attr:`u` is left as it was.
        """
        try:
            self._follow_changes()
            tolerance = self._problem._checked_tolerance(self._rtol or _DEFAULT_RTOL, self._start)
            assert tolerance is not None
            if self._rtol is None:
                tolerance = replace(tolerance, acceptable=_ACCEPTABLE)
            solution = self.solution = self._start = self._problem._solve_one(tolerance)
        except InputError as error:
            raise _with_way_forward(error, self._forms[0]) from None
        self.solver.setIterationNumber(solution.iterations)
        self.solver.setResidualNorm(solution.error_bound or 0.0)
        self.solver.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_RTOL)
        return solution.to_function(self._u)

    def _follow_changes(self) -> None:
        """DOLFINx lets a script move the mesh, or change the list of conditions, between solves."""
        if self._given_submeshes is None and self._submeshes._partition.has_moved():
            self._submeshes = submeshes_for(self._forms[0], None)
        is_posed = self._problem._weak_form.partition is self._submeshes._partition
        if not is_posed or list(map(id, self.bcs or [])) != list(map(id, self._posed_bcs)):
            self._pose()

    @property
    def u(self) -> fem.Function:
        """The function that :meth:`solve` fills."""
        return self._u

    @property
    def x(self) -> PETSc.Vec:
        """Its PETSc vector."""
        return self._u.x.petsc_vec

    @cached_property
    def a(self) -> Any:
        """The bilinear form, compiled by DOLFINx."""
        return fem.form(self._forms[0], **self._compiler_options)  # type: ignore[arg-type]

    @cached_property
    def L(self) -> Any:
        """The linear form, compiled by DOLFINx."""
        return fem.form(self._forms[1], **self._compiler_options)  # type: ignore[arg-type]

    @cached_property
    def solver(self) -> PETSc.KSP:
        """A ``KSP`` that only reports the iterations, the reason and, as its norm, the bound."""
        ksp = PETSc.KSP().create(PETSc.COMM_SELF)
        ksp.setOptionsPrefix(self._solver_options["petsc_options_prefix"])
        return ksp

    def __getattr__(self, name: str) -> Any:
        if name in ("A", "b", "P_mat", "preconditioner"):
            raise AttributeError(
                f"This LinearProblem assembles no fine matrix or vector, so it has no {name}. Use "
                "dolfinx.fem.petsc.assemble_matrix(problem.a, problem.bcs) or assemble_vector."
            )
        raise AttributeError(f"'LinearProblem' object has no attribute {name!r}")


def _with_way_forward(error: InputError, a: Any) -> InputError:
    """Add to a refusal which term is the cause, and what can solve the problem."""
    reason = str(error)
    if "not symmetric" in reason and (terms := advection_terms(a)):
        advice = (
            f"The term {terms[0]} differentiates only one of u and v. Use {_PLAIN} with GMRES, "
            "and give it mh2m_dolfinx.Preconditioner for the other terms."
        )
    elif "not positive" in reason and (terms := reaction_terms(a)):
        advice = f"Check the sign of the term {terms[0]}. If it is meant, use {_PLAIN}."
    elif "not finite" in reason:
        return InputError(reason)
    else:
        advice = f"Otherwise, use {_PLAIN} for this problem."
    return InputError(f"{reason} {advice}")
