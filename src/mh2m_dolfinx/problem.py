"""The three-field Multiscale Hybrid-Hybrid-Mixed method."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import ufl
from petsc4py import PETSc

from mh2m_dolfinx.accuracy.adapted import AdaptedSolver
from mh2m_dolfinx.accuracy.iteration import FineSolvers
from mh2m_dolfinx.errors import ConvergenceError, InputError, fraction
from mh2m_dolfinx.global_solvers import GlobalSolver, NodalSolver
from mh2m_dolfinx.local.forms import Compiler, LocalForm
from mh2m_dolfinx.local.loads import PointSource
from mh2m_dolfinx.local.solver import Condensed, LocalSolver
from mh2m_dolfinx.model import Model, Stage, step
from mh2m_dolfinx.pure_neumann import balanced
from mh2m_dolfinx.results.norms import with_zero_mean
from mh2m_dolfinx.results.state import State
from mh2m_dolfinx.skeleton.dirichlet import Condition
from mh2m_dolfinx.skeleton.skeleton import polynomial_skeleton
from mh2m_dolfinx.skeleton.spaces import AdaptedTrace, ExactFlux, Flux, Trace
from mh2m_dolfinx.solution import Solution
from mh2m_dolfinx.submeshes.submeshes import Submeshes
from mh2m_dolfinx.trace_system import SolverOptions, TraceSystem


class MultiscaleProblem:
    """The problem a(u, v) = L(v) for -div(A grad u) = f, solved by MH²M.

    On each coarse element K, u solves a Neumann problem with the flux λ, and matches the trace ρ
    when tested with every flux::

        a(u, v) - <λ, v> = L(v),    <μ, u - ρ> = 0,    sum over K of <λ, ξ> = 0.

    Eliminating u and λ element by element leaves a small positive definite system for ρ. The
    constructor, the methods and the properties are collective.

    Args:
        a: A symmetric, positive form with ``dx`` and ``ds`` terms, on a Lagrange space of the
            mesh that the submeshes were made from. That space's degree is the local degree.
        L: A linear form.
        bcs: ``fem.dirichletbc`` and :class:`FineBC` objects. With none, and no reaction or Robin
            term, the data must balance, and the solution gets the mean zero.
        submeshes: From :func:`subdivide`, :func:`remesh` or :func:`agglomerate`.
        trace: The space of ρ.
        flux: The space of λ. By default it is exact if the submeshes match.
        point_sources: Pairs of a point and a rate, the same on all ranks. A rate is a number or
            a ``fem.Constant``, and adds ``rate * v(point)`` to L.
        low_memory: Keep no local factors, and compute them again whenever they are needed.
        petsc_options: Options for the global solver, on top of CG with algebraic multigrid.
        petsc_options_prefix: The solver's prefix in PETSc's options database.
        form_compiler_options: Options for FFCx.
        jit_options: Options for compiling the forms.

    Raises:
        InputError: A form, a condition or a pair of spaces cannot be used.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        *,
        bcs: Sequence[Condition] | None = None,
        submeshes: Submeshes,
        trace: Trace | None = None,
        flux: Flux | None = None,
        point_sources: Sequence[PointSource] = (),
        low_memory: bool = False,
        petsc_options: dict[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
    ):
        if not isinstance(trace, Trace | None) or not isinstance(flux, Flux | None):
            raise InputError("trace must be a Trace(...), and flux a Flux(...).")
        if isinstance(trace, AdaptedTrace) and not isinstance(flux, ExactFlux | None):
            raise InputError("An adapted trace needs Flux.exact(). Leave the flux out.")
        compiler = Compiler(dict(form_compiler_options or {}), dict(jit_options or {}))
        self._model = Model(a, L, bcs, submeshes, point_sources, compiler, not low_memory)
        self._trace, self._flux = trace or Trace(), flux
        self._options = SolverOptions(dict(petsc_options or {}), petsc_options_prefix)
        self._fine_solvers = FineSolvers(self._model, self._options)
        self._assembled: object = None
        self._floating = False
        # The default spaces cannot fail, and solve(rtol=...) does not need them.
        if trace is not None or flux is not None:
            _ = self._stage

    @cached_property
    def _stage(self) -> Stage:
        model = self._model
        if isinstance(self._trace, AdaptedTrace):
            return model.fine
        with step("skeleton"):
            skeleton = polynomial_skeleton(model.conditions, self._trace, self._flux)
        return Stage(skeleton, model.keep_factors)

    @cached_property
    def _global(self) -> GlobalSolver:
        if isinstance(self._trace, AdaptedTrace):
            return AdaptedSolver(self._stage.skeleton, self._trace, self._options)
        return NodalSolver(self._stage.skeleton, self._options)

    @property
    def A(self) -> PETSc.Mat:
        """The global matrix on the free trace dofs, for today's coefficient."""
        return self._system().A

    @property
    def solver(self) -> PETSc.KSP:
        """The solver of the global system."""
        return self._system().solver

    @property
    def num_global_dofs(self) -> int:
        """The number of free global unknowns of the problem's trace space."""
        depends_on_a = isinstance(self._trace, AdaptedTrace)
        return (self._system() if depends_on_a else self._global.system).size

    def solve(self, *, rtol: float | None = None) -> Solution:
        """Solve with today's source, boundary values and coefficient.

        The local factors and the multigrid set-up are reused for as long as ``a`` is unchanged.

        Args:
            rtol: Guarantee this relative error in the energy norm, against the conforming
                solution on the same fine cells. A constant background does not count towards the
                norm. This iterates on the fine skeleton, with a
                coarse trace space that it builds from the coefficient.

        Raises:
            InputError: The coefficient or the data cannot be used.
            ConvergenceError: The solver's tolerance, or ``rtol``, was not reached. With ``rtol``,
                ``ksp_max_it`` limits the iterations, and the error holds the best solution.
        """
        return self._solve([self._model.L], rtol)[0]

    def solve_many(
        self, sources: Sequence[ufl.Form], *, rtol: float | None = None
    ) -> list[Solution]:
        """Solve for several linear forms in place of ``L``, in one pass over the local factors.

        The boundary values and the point sources apply to each. ``rtol`` is as in :meth:`solve`.
        """
        if not isinstance(sources, Sequence):
            raise InputError("solve_many takes a list of linear forms.")
        with step("forms"):
            forms = [self._model.compile_load(source) for source in sources]
        return self._solve(forms, rtol)

    def _solve(self, forms: list[LocalForm], rtol: float | None) -> list[Solution]:
        if rtol is not None:
            rtol = fraction(rtol, "rtol")
        stage = self._stage if rtol is None else self._model.fine
        local, loads = self._condense(stage, forms)
        nodal = self._model.conditions.snapshot()
        states = [State(self._model, stage.skeleton, local, load, nodal) for load in loads]
        if rtol is None:
            return [self._solve_global(state) for state in states]
        return [self._iterate(state, rtol) for state in states]

    def _condense(
        self, stage: Stage, forms: list[LocalForm]
    ) -> tuple[LocalSolver, list[Condensed]]:
        local = stage.local(self._model.operator())
        with step("local problems"):
            if not forms and local.is_factored:
                return local, []
            return local, local.condense([self._model.load(form) for form in forms])

    def _system(self) -> TraceSystem:
        self._assemble(self._condense(self._stage, [])[0])
        return self._global.system

    def _assemble(self, local: LocalSolver) -> None:
        if self._assembled is not local.a:
            with step("global set-up"):
                self._assembled = None
                self._floating = self._stage.skeleton.is_floating(local.has_reaction)
                self._global.assemble(local, self._floating)
                self._assembled = local.a

    def _solve_global(self, state: State) -> Solution:
        self._assemble(state.local)
        solver = self._global
        with step("global solve"):
            loads = balanced(state.skeleton, state.condensed, self._floating)
            trace = solver.solve(state.local, loads, state.boundary_values())
        state = replace(state, trace=trace, reactions=solver.reaction_map())
        _refuse_roundoff(state, 0.1)
        state = with_zero_mean(state) if self._floating else state
        return Solution(state, self._fine_solvers, solver.system.size, solver.system.iterations)

    def _iterate(self, state: State, rtol: float) -> Solution:
        solver = self._fine_solvers.solver(state.local)
        with step("iteration"):
            result = solver.solve_to(state.condensed, state.boundary_values(), rtol)
        state = replace(state, trace=result.trace)
        state = with_zero_mean(state) if solver.floating else state
        solution = Solution(state, self._fine_solvers, solver.size, result.iterations, result.error)
        if not result.error <= rtol:
            _refuse_roundoff(state, max(rtol / 2, 1e-6), solution)
            raise ConvergenceError(
                f"rtol={rtol:g} was not reached: after {result.iterations} iterations the relative "
                f"energy error is at most {result.error:.3g}. Ask for a larger rtol.",
                solution,
            )
        return solution


def _refuse_roundoff(state: State, limit: float, solution: Solution | None = None) -> None:
    if (share := state.roundoff()) > limit:
        raise ConvergenceError(
            f"The contrast is too high for double precision: round-off alone can give an error of "
            f"{share:.2g}. Raise the smallest values of A, or leave those cells out of the mesh.",
            solution,
        )
