"""DOLFINx's ``LinearProblem``, solved by MH²M."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from mh2m_dolfinx.engine.engine import Engine
from mh2m_dolfinx.engine.global_solver import Tolerance
from mh2m_dolfinx.errors import (
    InputError,
    NotPositiveError,
    NotSupportedError,
    NotSymmetricError,
    fraction,
)
from mh2m_dolfinx.forms.compilation.compiler import Compiler
from mh2m_dolfinx.forms.terms import advection_terms, reaction_terms
from mh2m_dolfinx.forms.weak_form import WeakForm
from mh2m_dolfinx.global_system.options import SolverOptions
from mh2m_dolfinx.global_system.state import SolveState
from mh2m_dolfinx.results.spaces import ResultSpaces
from mh2m_dolfinx.skeleton.conditions.given import Condition, check_function
from mh2m_dolfinx.solution import Solution, checked_solution
from mh2m_dolfinx.submeshes.agglomerated.of_space import submeshes_for
from mh2m_dolfinx.submeshes.submeshes import Submeshes, partition_of
from mh2m_dolfinx.support.attributes import FixedAttributeError, FixedAttributes
from mh2m_dolfinx.support.memo import Memo, Same
from mh2m_dolfinx.support.parallel.collective import any_rank, require, shared_errors

# A high contrast puts 1e-9 out of reach of double precision, for a direct solver too.
_DEFAULT = Tolerance(1e-9, holds_for_change=False, required=1e-5, nodal=1e-5)
_PLAIN = "dolfinx.fem.petsc.LinearProblem"


class LinearProblem(FixedAttributes):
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
        bcs: The conditions. A script may change them between solves, as it may ``rtol``.

    Raises:
        InputError: The method cannot take this problem. The message says what can.

    Example:
        >>> from mpi4py import MPI
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mh2m_dolfinx import LinearProblem
        >>> domain = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
        >>> V = fem.functionspace(domain, ("Lagrange", 1))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = fem.Constant(domain, 1.0) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        >>> L = fem.Constant(domain, 1.0) * v * ufl.dx
        >>> bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
        >>> problem = LinearProblem(a, L, bcs=[bc], petsc_options_prefix="example_")
        >>> print(problem.solve().x.array.max().round(2))  # u = x - x²/2
        0.5
    """

    _fixed_names = (
        "A _A b _b x _x solver _solver P P_mat _P_mat preconditioner _preconditioner kind "
        "petsc_options petsc_options_prefix form_compiler_options jit_options entity_maps submeshes"
    )
    _how_to_change = "Build a new problem. Only a, L, bcs and rtol can be replaced."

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
        self.rtol = rtol
        self._ufl_a = a
        self._ufl_L = L
        self._compiled: Memo[fem.Form] = Memo(2)
        self._compiler_options = {
            "form_compiler_options": form_compiler_options,
            "jit_options": jit_options,
        }
        self._options = SolverOptions.given(petsc_options, petsc_options_prefix).only_coarse()
        self._prefix = petsc_options_prefix
        self.bcs = [] if bcs is None else bcs
        self.solution: Solution | None = None
        self._given_submeshes = submeshes
        try:
            if entity_maps:
                raise NotSupportedError(
                    "entity_maps joins several meshes. All data must lie on one."
                )
            self._submeshes = submeshes_for(a, submeshes)
            self._pose()
        except NotSupportedError as error:
            raise _with_way_forward(error, a) from None
        V = a.arguments()[1].ufl_function_space()
        with shared_errors(V.mesh.comm):
            if u is not None:
                check_function(u, V, "u")
        self._u = fem.Function(V) if u is None else u

    def _pose(self) -> None:
        compiler = Compiler(*(dict(given or {}) for given in self._compiler_options.values()))
        forms = (self._ufl_a, self._ufl_L)
        weak_form = WeakForm(*forms, self._padded_bcs(), self._submeshes, (), compiler)
        self._engine = Engine(weak_form, self._options)
        self._spaces = ResultSpaces(weak_form.partition)
        self._posed = self._ingredients()
        self._start: SolveState | None = None

    def _padded_bcs(self) -> Any:
        """DOLFINx lets a rank leave out a condition in which it has no dofs."""
        bcs = self.bcs or []
        if not isinstance(bcs, Sequence):
            return bcs
        V = self._ufl_a.arguments()[1].ufl_function_space()
        missing = V.mesh.comm.allreduce(len(bcs), MPI.MAX) - len(bcs)
        if not any_rank(V.mesh.comm, missing):
            return bcs
        return [*bcs, *[fem.dirichletbc(fem.Function(V), np.empty(0, np.int32))] * missing]

    def _ingredients(self) -> list[Any]:
        return [self._ufl_a, self._ufl_L, self._submeshes, *(self.bcs or [])]

    def solve(self) -> fem.Function:
        """Solve, and return :attr:`u` with its ghosts up to date.

        Raises:
            InputError: The coefficient or the data cannot be used.
            ConvergenceError: The tolerance was not reached. :attr:`u` is left as it was.
        """
        try:
            self._follow_changes()
            comm = self._submeshes.mesh.comm
            require(comm, self.rtol == comm.bcast(self.rtol), "Give the same rtol on every rank.")
            tolerance = replace(_DEFAULT, start=self._start)
            if self.rtol is not None:
                tolerance = Tolerance(self.rtol, self._start)
            outcome = self._engine.solve(self._engine.tolerance_route, tolerance)
            solution = self.solution = checked_solution(self._engine, self._spaces, outcome)
            self._start = outcome.state
        except NotSupportedError as error:
            raise _with_way_forward(error, self._ufl_a) from None
        self.solver.setIterationNumber(solution.iterations)
        self.solver.setResidualNorm(solution.error_bound or 0.0)
        self.solver.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_RTOL)
        solution.to_function(self._u)
        self.x.array[:] = self._u.x.array[: self.x.getLocalSize()]
        self.x.ghostUpdate()
        return self._u

    def _follow_changes(self) -> None:
        """A script may move the mesh, or replace a form or a condition, on any one rank."""
        partition = partition_of(self._submeshes)
        if self._given_submeshes is None and partition.has_moved():
            self._submeshes = submeshes_for(self._ufl_a, None)
        is_new = list(map(id, self._ingredients())) != list(map(id, self._posed))
        if any_rank(partition.comm, is_new):
            with shared_errors(partition.comm):
                for argument in self._ufl_a.arguments():
                    check_function(self._u, argument.ufl_function_space(), "u")
            self._pose()

    @property
    def rtol(self) -> float | None:
        """The tolerance of the next solve, or ``None`` for the default."""
        return self._rtol

    @rtol.setter
    def rtol(self, rtol: float | None) -> None:
        self._rtol = None if rtol is None else fraction(rtol, "rtol")

    @property
    def u(self) -> fem.Function:
        """The function that :meth:`solve` fills."""
        return self._u

    @cached_property
    def x(self) -> PETSc.Vec:
        """The solution as a PETSc vector, which shares no memory with :attr:`u`."""
        return self._u.x.petsc_vec.duplicate()

    @property
    def a(self) -> fem.Form:
        """The bilinear form, compiled by DOLFINx. A UFL form can be assigned in its place."""
        return self._compile(self._ufl_a)

    @a.setter
    def a(self, a: ufl.Form) -> None:
        self._ufl_a = _uncompiled(a, "a", 2)

    @property
    def L(self) -> fem.Form:
        """The linear form, compiled by DOLFINx. A UFL form can be assigned in its place."""
        return self._compile(self._ufl_L)

    @L.setter
    def L(self, L: ufl.Form) -> None:
        self._ufl_L = _uncompiled(L, "L", 1)

    # DOLFINx has no setters, so scripts assign to these.
    _a = a
    _L = L

    def _compile(self, form: ufl.Form) -> fem.Form:
        options: dict[str, Any] = self._compiler_options
        return self._compiled.get(Same(form), lambda: fem.form(form, **options))

    @cached_property
    def solver(self) -> PETSc.KSP:
        """A ``KSP`` that only reports the iterations, the reason and, as its norm, the bound."""
        ksp = PETSc.KSP().create(PETSc.COMM_SELF)
        ksp.setOptionsPrefix(self._prefix)
        return ksp

    def __getattr__(self, name: str) -> Any:
        if name in ("A", "b", "P_mat", "preconditioner"):
            raise AttributeError(
                f"This LinearProblem assembles no fine matrix or vector, so it has no {name}. Use "
                "dolfinx.fem.petsc.assemble_matrix(problem.a, problem.bcs) or assemble_vector."
            )
        raise AttributeError(f"'LinearProblem' object has no attribute {name!r}")


def _uncompiled(form: Any, name: str, rank: int) -> Any:
    if not isinstance(form, ufl.BaseForm) or len(form.arguments()) not in (rank, 0):
        kind = ("linear", "bilinear")[rank - 1]
        raise FixedAttributeError(f"{name} takes only a {kind} UFL form. Leave out fem.form.")
    return form


def _with_way_forward(error: InputError, a: Any) -> InputError:
    """Add to a refusal which term is the cause, and what can solve the problem."""
    if isinstance(error, NotSymmetricError) and (terms := advection_terms(a)):
        advice = (
            f"The term {terms[0]} differentiates only one of u and v. Use {_PLAIN} with GMRES, "
            "and give it mh2m_dolfinx.Preconditioner for the other terms."
        )
    elif isinstance(error, NotPositiveError) and (terms := reaction_terms(a)):
        advice = f"Check the sign of the term {terms[0]}. If it is meant, use {_PLAIN}."
    else:
        advice = f"Otherwise, use {_PLAIN} for this problem."
    return type(error)(f"{error} {advice}")
