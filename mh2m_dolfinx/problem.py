"""The three-field Multiscale Hybrid-Hybrid-Mixed method."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any

import ufl
from petsc4py import PETSc

from mh2m_dolfinx.condensation.condensed import Condensed
from mh2m_dolfinx.condensation.local_solver import BLOCK_SIZE, LocalSolver
from mh2m_dolfinx.engine.balance import require_balance
from mh2m_dolfinx.engine.cache import OperatorCache
from mh2m_dolfinx.engine.route import GlobalSolver, Route, Tolerance
from mh2m_dolfinx.engine.routes import route_for_spaces
from mh2m_dolfinx.engine.tolerance import ToleranceRoute
from mh2m_dolfinx.errors import ConvergenceError, InputError, fraction, warn
from mh2m_dolfinx.estimates.default_check import DefaultCheck
from mh2m_dolfinx.forms.compilation.compiler import Compiler
from mh2m_dolfinx.forms.loads import Load, PointSource
from mh2m_dolfinx.forms.weak_form import WeakForm
from mh2m_dolfinx.global_system.linear_solver import SolverOptions
from mh2m_dolfinx.global_system.trace_system import TraceSystem
from mh2m_dolfinx.results.norms import with_zero_mean
from mh2m_dolfinx.results.spaces import ResultSpaces
from mh2m_dolfinx.skeleton.conditions.given import Condition
from mh2m_dolfinx.skeleton.polynomial.faces import richer_skeleton
from mh2m_dolfinx.skeleton.spaces import Flux, Trace
from mh2m_dolfinx.solution import Solution
from mh2m_dolfinx.submeshes.submeshes import Submeshes
from mh2m_dolfinx.support.attributes import FixedAttributes
from mh2m_dolfinx.support.parallel.collective import require, shared_errors
from mh2m_dolfinx.support.system.timing import step


class MultiscaleProblem(FixedAttributes):
    """The problem a(u, v) = L(v) for -div(A grad u) = f, solved by MH²M.

    On each coarse element τ, u solves a Neumann problem with the flux λ, and matches the trace ρ
    when tested with every flux::

        a(u, v) - <λ, v> = L(v),    <μ, u - ρ> = 0,    sum over τ of <λ, ξ> = 0.

    Eliminating u and λ element by element leaves a small positive definite system for ρ. The
    constructor, the methods and the properties are collective.

    Args:
        a: A symmetric, positive form with ``dx`` and ``ds`` terms, on a Lagrange space of the
            mesh that the submeshes were made from. That space's degree is the local degree. For a
            velocity that conserves mass, use :func:`conservative_element` instead.
        L: A linear form.
        bcs: ``fem.dirichletbc`` and :class:`FineBC` objects. With none, and no reaction or Robin
            term, the data must balance, and the solution gets the mean zero.
        submeshes: From :func:`subdivide`, :func:`remesh` or :func:`agglomerate`.
        trace: The space of ρ. If neither this nor ``flux`` is given, each ``solve()`` without
            ``rtol`` checks its error, and warns if that is above 10 %.
        flux: The space of λ. By default it is exact if the submeshes match.
        point_sources: Pairs of a point and a rate, the same on all ranks. A rate is a number or
            a ``fem.Constant``, and adds ``rate * v(point)`` to L.
        low_memory: Keep no local factors, and compute them again whenever they are needed. With
            ``rtol``, that is twice in each iteration.
        petsc_options: Options for the global solver, on top of CG with algebraic multigrid.
            Those that start with ``coarse_`` are for the coarse level of ``solve(rtol=...)``.
        petsc_options_prefix: The solver's prefix in PETSc's options database.
        form_compiler_options: Options for FFCx.
        jit_options: Options for compiling the forms.

    Raises:
        InputError: A form, a condition or a pair of spaces cannot be used.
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
        self._weak_form = weak_form = WeakForm(a, L, bcs, submeshes, point_sources, compiler)
        given = {key.removeprefix("-"): value for key, value in (petsc_options or {}).items()}
        options = SolverOptions(given, petsc_options_prefix or "mh2m_")
        self._options = options.of_trace_system()
        self._cache = OperatorCache(weak_form.a, keep_factors=not low_memory)
        self._spaces = ResultSpaces(weak_form.partition)
        self._route = route_for_spaces(weak_form, trace, flux, self._options)
        self._tolerance = ToleranceRoute(weak_form.fine_skeleton, options)
        self._default_check: DefaultCheck | None = None
        if trace is None and flux is None:
            reference = (
                self._tolerance if weak_form.partition.is_conforming and not low_memory else None
            )
            richer = partial(richer_skeleton, weak_form.faces)
            self._default_check = DefaultCheck(self._cache, reference, richer)

    @property
    def A(self) -> PETSc.Mat:
        """The global matrix on the free trace dofs, for today's coefficient."""
        return self._system().A

    @property
    def solver(self) -> PETSc.KSP:
        """The solver of the global system. Settings made on it last for all later solves."""
        return self._system().solver.exposed()

    @property
    def num_global_dofs(self) -> int:
        """The number of free global unknowns of the problem's trace space."""
        size = self._route.size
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
        return self._solve_one(self._checked_tolerance(rtol, start), point_sources)

    def _solve_one(
        self, tolerance: Tolerance | None, point_sources: Sequence[PointSource] | None = None
    ) -> Solution:
        points = self._weak_form.point_loads(point_sources)
        local = self._local_solver(self._route_for(None if tolerance is None else tolerance.rtol))
        with step("local problems"):
            # Factor the elements on which a is new, which gives S. Then condense the load to g.
            load = self._cache.condensed(local, self._weak_form.L, points)
        return self._solve(local, [load], tolerance)[0]

    def solve_many(
        self, sources: Sequence[ufl.Form], *, rtol: float | None = None
    ) -> list[Solution]:
        """Solve for several linear forms in place of ``L``, as a block.

        The boundary values and the point sources apply to each. ``rtol`` is as in :meth:`solve`.
        """
        if not isinstance(sources, Sequence):
            raise InputError("solve_many takes a list of linear forms.")
        comm = self._weak_form.partition.comm
        is_alike = len(sources) == comm.bcast(len(sources))
        require(comm, is_alike, "Give solve_many the same forms on every rank.")
        with step("forms"):
            forms = [self._weak_form.compile_load(source) for source in sources]
        tolerance = self._checked_tolerance(rtol, None)
        points = self._weak_form.point_loads()
        local = self._local_solver(self._route_for(rtol))
        with step("local problems"):
            loads = local.condense([Load(form.snapshot(), points) for form in forms])
        blocks = itertools.batched(loads, BLOCK_SIZE)
        return [solution for block in blocks for solution in self._solve(local, block, tolerance)]

    def _solve(
        self, local: LocalSolver, loads: Sequence[Condensed], tolerance: Tolerance | None
    ) -> list[Solution]:
        rtol = None if tolerance is None else tolerance.rtol
        # Assemble Σ S if it is new, and set up its solver.
        solver: GlobalSolver = self._cache.global_solver(self._route_for(rtol), local)
        if solver.constants.is_floating:
            for load in loads:
                require_balance(self._weak_form, load)
        dirichlet = self._weak_form.conditions.snapshot()
        solutions = []
        # Solve (Σ S) ρ = Σ g. A solution recovers u and λ from ρ when it is asked for them.
        for outcome in solver.solve(loads, dirichlet, tolerance):
            fields = outcome.fields
            if solver.constants.is_floating:
                fields = with_zero_mean(
                    fields, self._cache.condensed(local, self._weak_form.unit_source)
                )
            solution = Solution(
                self._weak_form,
                self._spaces,
                fields,
                self._cache,
                self._tolerance,
                solver.system.size,
                outcome.iterations,
                outcome.error_bound,
            )
            if outcome.failure:
                raise ConvergenceError(outcome.failure, None if rtol is None else solution)
            if rtol is None and self._default_check:
                self._default_check(fields)
            solutions.append(solution)
        return solutions

    def _checked_tolerance(self, rtol: float | None, start: Solution | None) -> Tolerance | None:
        comm = self._weak_form.partition.comm
        with shared_errors(comm):
            rtol = None if rtol is None else fraction(rtol, "rtol")
            if start is not None and getattr(start, "_weak_form", None) is not self._weak_form:
                raise InputError("start must be a Solution that this same problem has returned.")
            if start is not None and rtol is None:
                raise InputError("start is for solve(rtol=...). Give an rtol, or leave start out.")
        given = (rtol, start is None)
        require(comm, given == comm.bcast(given), "Give the same rtol and start on every rank.")
        # With a trace or a flux of their own, users may mean these for solve() without rtol.
        unused = sorted(self._options.options.keys() - {"ksp_max_it"})
        if rtol is not None and unused and self._default_check:
            warn(
                f"solve(rtol=...) does not use the petsc_options {unused}. It takes ksp_max_it, "
                "and options for its coarse level that start with coarse_."
            )
        return None if rtol is None else Tolerance(rtol, None if start is None else start._fields)

    def _route_for(self, rtol: float | None) -> Route:
        return self._route if rtol is None else self._tolerance

    def _local_solver(self, route: Route) -> LocalSolver:
        """The local problems of today's a."""
        self._weak_form.partition.check_unmoved()
        # On first use, the route builds its skeleton, which solves Bᵀu = Cρ for u.
        return self._cache.local_solver(route, self._cache.operator())

    def _system(self) -> TraceSystem:
        """The global system of ``solve()``, for today's a."""
        local = self._local_solver(self._route)
        with step("local problems"):
            local.condense([])
        return self._cache.global_solver(self._route, local).system
