"""The three-field Multiscale Hybrid-Hybrid-Mixed method."""

from collections.abc import Sequence
from typing import Any

import ufl
from petsc4py import PETSc

from mh2m_dolfinx.engine.engine import Engine
from mh2m_dolfinx.engine.global_solver import Outcome, Tolerance
from mh2m_dolfinx.engine.routes import Route, route_for_spaces
from mh2m_dolfinx.errors import InputError, fraction, warn
from mh2m_dolfinx.estimates.default_check import DefaultCheck
from mh2m_dolfinx.forms.compilation.compiler import Compiler
from mh2m_dolfinx.forms.loads import PointSource
from mh2m_dolfinx.forms.weak_form import WeakForm
from mh2m_dolfinx.global_system.options import SolverOptions
from mh2m_dolfinx.global_system.trace_system import TraceSystem
from mh2m_dolfinx.results.spaces import ResultSpaces
from mh2m_dolfinx.skeleton.conditions.given import Condition
from mh2m_dolfinx.skeleton.spaces import Flux, Trace
from mh2m_dolfinx.solution import Solution, checked_solution, state_of
from mh2m_dolfinx.submeshes.submeshes import Submeshes
from mh2m_dolfinx.support.attributes import FixedAttributes
from mh2m_dolfinx.support.parallel.collective import require, shared_errors


class MultiscaleProblem(FixedAttributes):
    """The problem a(u, v) = L(v) for -div(A grad u) = f or for a solid, solved by MH²M.

    On each coarse element τ, u solves a Neumann problem with the flux λ, and matches the trace ρ
    when tested with every flux::

        a(u, v) - <λ, v> = L(v),    <μ, u - ρ> = 0,    sum over τ of <λ, ξ> = 0.

    Eliminating u and λ element by element leaves a small positive definite system for ρ. The
    constructor, the methods and the properties are collective.

    "The paper" in this package is the one that introduces the method, arXiv:2404.16978. Its section
    4.1 defines the discrete problem, and section 7 gives the algorithm.

    Args:
        a: A symmetric, positive form with ``dx`` and ``ds`` terms, on a scalar or a vector
            Lagrange space of the mesh that the submeshes were made from. That space's degree is the
            local degree. For a velocity that conserves mass, use :func:`conservative_element`.
        L: A linear form.
        bcs: ``fem.dirichletbc``, :class:`FineBC` and :class:`PeriodicBC` objects. With no Dirichlet
            condition, reaction or Robin term, the data must balance, and u gets the mean zero.
        submeshes: From :func:`subdivide`, :func:`remesh` or :func:`agglomerate`.
        trace: The space of ρ. If neither this nor ``flux`` is given, each ``solve()`` without
            ``rtol`` checks its error, and warns if that is above 10 %.
        flux: The space of λ. By default it is exact if the submeshes match.
        point_sources: Pairs of a point and a rate, the same on all ranks. A rate is a number or
            a ``fem.Constant``, and adds ``rate * v(point)`` to L. For a solid it is a force.
        low_memory: Keep no local factors, and compute them again whenever they are needed. With
            ``rtol``, that is in each iteration.
        petsc_options: Options for the global solver, on top of CG with algebraic multigrid.
            Those that start with ``coarse_`` are for the coarse level of ``solve(rtol=...)``.
        petsc_options_prefix: The solver's prefix in PETSc's options database.
        form_compiler_options: Options for FFCx.
        jit_options: Options for compiling the forms.

    Raises:
        InputError: A form, a condition or a pair of spaces cannot be used.

    Example:
        >>> from mpi4py import MPI
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mh2m_dolfinx import MultiscaleProblem, subdivide
        >>> coarse = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> V = fem.functionspace(coarse, ("Lagrange", 1))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = fem.Constant(coarse, 1.0) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        >>> L = fem.Constant(coarse, 1.0) * v * ufl.dx
        >>> bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
        >>> problem = MultiscaleProblem(a, L, bcs=[bc], submeshes=subdivide(coarse, 4))
        >>> solution = problem.solve(rtol=1e-4)
        >>> print(solution.error_bound <= 1e-4)
        True
    """

    _fixed_names = (
        "a L u _a _L bcs submeshes trace flux point_sources low_memory bubbles rtol start "
        "petsc_options petsc_options_prefix form_compiler_options jit_options"
    )
    _how_to_change = (
        "Build a new problem, or change the values of its Constants, Functions and FineFields, "
        "which each solve reads."
    )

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
        compiler = Compiler(dict(form_compiler_options or {}), dict(jit_options or {}))
        weak_form = WeakForm(a, L, bcs, submeshes, point_sources, compiler)
        options = SolverOptions.given(petsc_options, petsc_options_prefix)
        self._engine = Engine(weak_form, options, keep_factors=not low_memory)
        self._spaces = ResultSpaces(weak_form.partition)
        self._route = self._choose_route(weak_form, trace, flux, options.of_trace_system())
        self._default_check: DefaultCheck | None = None
        if trace is None and flux is None:
            uses_fine_solution = weak_form.partition.is_conforming and not low_memory
            self._default_check = DefaultCheck(self._engine, uses_fine_solution)

    def _choose_route(
        self, weak_form: WeakForm, trace: Trace | None, flux: Flux | None, options: SolverOptions
    ) -> Route:
        """The route of ``solve()`` without ``rtol``. A baseline has one of its own."""
        return route_for_spaces(weak_form, trace, flux, options)

    @property
    def A(self) -> PETSc.Mat:
        """The global matrix on the free trace dofs, for today's coefficient."""
        return self._system().A

    @property
    def solver(self) -> PETSc.KSP:
        """The solver of the global system: CG with multigrid, unless the options say otherwise.

        A small system is factored instead, until you set something on this solver or take its PC.
        Such settings last for all later solves.
        """
        return self._system().solver.users_ksp()

    @property
    def num_global_dofs(self) -> int:
        """The number of free global unknowns of the problem's trace space."""
        size = self._route.space.size
        return self._system().size if size is None else size

    def solve(
        self,
        *,
        rtol: float | None = None,
        start: Solution | None = None,
        point_sources: Sequence[PointSource] | None = None,
    ) -> Solution:
        """Solve with today's source, boundary values and coefficient.

        Only the coarse elements whose data have changed since the last solve are worked on again.

        Args:
            rtol: Guarantee this relative error in the energy norm, against the conforming
                solution on the same fine cells. It also holds in the norm of the diffusion term
                alone, so offsets and penalties do not loosen it. This iterates on the fine
                skeleton, with a coarse trace space that it builds from the coefficient.
            start: An earlier solution of this problem, to iterate from. ``rtol`` then also holds
                relative to the change from it, down to round-off.
            point_sources: These replace the problem's own, for this solve.

        Raises:
            InputError: The coefficient or the data cannot be used.
            ConvergenceError: The solver's tolerance, or ``rtol``, was not reached. With ``rtol``,
                ``ksp_max_it`` limits the iterations, and the error holds the best solution.
        """
        route, tolerance = self._plan(rtol, start)
        return self._solution(self._engine.solve(route, tolerance, point_sources))

    def solve_many(
        self, sources: Sequence[ufl.Form], *, rtol: float | None = None
    ) -> list[Solution]:
        """Solve for several linear forms in place of ``L``, as a block.

        Args:
            sources: The linear forms, the same on all ranks. The boundary values and the point
                sources apply to each.
            rtol: The relative energy error to guarantee for each, as in :meth:`solve`.
        """
        if not isinstance(sources, Sequence):
            raise InputError("solve_many takes a list of linear forms.")
        comm = self._engine.weak_form.partition.comm
        is_alike = len(sources) == comm.bcast(len(sources))
        require(comm, is_alike, "Give solve_many the same forms on every rank.")
        route, tolerance = self._plan(rtol, None)
        return list(map(self._solution, self._engine.solve_many(route, sources, tolerance)))

    def _plan(self, rtol: float | None, start: Solution | None) -> tuple[Route, Tolerance | None]:
        """The route and the tolerance for the user's arguments, once they are checked."""
        weak_form = self._engine.weak_form
        comm = weak_form.partition.comm
        with shared_errors(comm):
            rtol = None if rtol is None else fraction(rtol, "rtol")
            state = state_of(start) if isinstance(start, Solution) else None
            is_own = state is not None and state.local.a.whole.form is weak_form.a
            if start is not None and not is_own:
                raise InputError("start must be a Solution that this same problem has returned.")
            if start is not None and rtol is None:
                raise InputError("start is for solve(rtol=...). Give an rtol, or leave start out.")
        given = (rtol, start is None)
        require(comm, given == comm.bcast(given), "Give the same rtol and start on every rank.")
        if rtol is None:
            return self._route, None
        # With a trace or a flux of their own, users may mean these for solve() without rtol.
        unused = sorted(self._engine.options.of_trace_system().options.keys() - {"ksp_max_it"})
        if unused and self._default_check:
            warn(
                f"solve(rtol=...) does not use the petsc_options {unused}. It takes ksp_max_it, "
                "and options for its coarse level that start with coarse_."
            )
        return self._engine.tolerance_route, Tolerance(rtol, state)

    def _solution(self, outcome: Outcome) -> Solution:
        solution = checked_solution(self._engine, self._spaces, outcome)
        if outcome.error_bound is None and self._default_check:
            self._default_check(outcome.state)
        return solution

    def _system(self) -> TraceSystem:
        """The global system of ``solve()``, for today's a."""
        return self._engine.solver(self._route).coarse.system
