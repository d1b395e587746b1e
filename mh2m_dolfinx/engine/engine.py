"""One problem's solves, from today's data to the trace."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl

from mh2m_dolfinx.condensation.condensed import Condensed
from mh2m_dolfinx.condensation.local_solver import BLOCK_SIZE, LocalSolver
from mh2m_dolfinx.condensation.reconstruction import work_on_bubbles
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.engine.balance import require_balance, require_balanced_components
from mh2m_dolfinx.engine.cache import SolverCache
from mh2m_dolfinx.engine.global_solver import GlobalSolver, Outcome, Tolerance
from mh2m_dolfinx.engine.routes import Route, tolerance_route
from mh2m_dolfinx.forms.loads import GivenVectors, Load, PointSource
from mh2m_dolfinx.forms.weak_form import WeakForm
from mh2m_dolfinx.global_system.grounding import FloatingComponentsError, Grounding
from mh2m_dolfinx.global_system.options import SolverOptions
from mh2m_dolfinx.global_system.state import SolveState
from mh2m_dolfinx.skeleton.components import of_only_component
from mh2m_dolfinx.skeleton.null_space import Offset
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.support.system.memory import release_free_memory
from mh2m_dolfinx.support.system.timing import step


class Engine:
    """What all public problem classes solve with. All methods are collective.

    It keeps the local factors and the global solvers, and redoes only what the data have changed.

    Args:
        weak_form: The problem.
        options: The user's PETSc options.
        keep_factors: If false, each pass over the elements factors them again.
        may_float: Whether several separate parts may lack support. Their loads must balance, and
            their offsets mean nothing.

    Attributes:
        tolerance_route: The route that iterates to a :class:`Tolerance`.
    """

    def __init__(
        self,
        weak_form: WeakForm,
        options: SolverOptions,
        keep_factors: bool = True,
        may_float: bool = False,
    ):
        self.weak_form = weak_form
        self.options = options
        self.tolerance_route = tolerance_route(weak_form, options, may_float)
        self._cache = SolverCache(weak_form.a, keep_factors)

    def solve(
        self,
        route: Route,
        tolerance: Tolerance | None = None,
        point_sources: Sequence[PointSource] | None = None,
        given: GivenVectors | None = None,
    ) -> Outcome:
        """Solve with today's data.

        Args:
            route: How to find the trace.
            tolerance: For ``tolerance_route``.
            point_sources: In place of the problem's own.
            given: A load to add to L.
        """
        points = self.weak_form.point_loads(point_sources)
        local = self.local_problems(route)
        with step("local problems"):
            # Factor the elements on which a is new, which gives S. Then condense the load to g.
            if given is None:
                load = self._cache.condensed(local, self.weak_form.L, points)
            else:
                (load,) = local.condense([Load(self.weak_form.L.snapshot(), points, given)])
        (outcome,) = self.solve_condensed(route, local, [load], tolerance)
        return outcome

    def solve_many(
        self, route: Route, sources: Sequence[ufl.Form], tolerance: Tolerance | None = None
    ) -> Iterator[Outcome]:
        """Solve for several linear forms in place of L, in blocks.

        Args:
            route: How to find the trace.
            sources: The linear forms.
            tolerance: For ``tolerance_route``.
        """
        with step("forms"):
            forms = [self.weak_form.compile_load(source) for source in sources]
        points = self.weak_form.point_loads()
        local = self.local_problems(route)
        with step("local problems"):
            loads = local.condense([Load(form.snapshot(), points) for form in forms])
        for block in itertools.batched(loads, BLOCK_SIZE):
            yield from self.solve_condensed(route, local, block, tolerance)

    def solve_condensed(
        self,
        route: Route,
        local: LocalSolver,
        loads: Sequence[Condensed],
        tolerance: Tolerance | None,
        skeleton: Skeleton | None = None,
    ) -> Iterator[Outcome]:
        """Solve for several loads, as a block.

        Args:
            route: How to find the trace.
            local: The result of :meth:`local_problems`, which has condensed the loads.
            loads: Each g.
            tolerance: For ``tolerance_route``.
            skeleton: As for :class:`SchurComplement`.
        """
        # Assemble the coarse problem if it is new, and set up its solver.
        rtol = None if tolerance is None else tolerance.rtol
        try:
            solver = self._cache.global_solver(route, local, rtol, skeleton)
        except FloatingComponentsError as error:
            for load in loads:
                require_balanced_components(error, SchurComplement(local), load.load)
            raise
        if not local.keeps_factors:
            release_free_memory()
        is_floating = solver.grounding.is_floating and local.skeleton.components.count == 1
        for load in loads:
            if is_floating and load.imposed is None:
                require_balance(self.weak_form, solver.schur, solver.grounding.floating, load)
        # Solve (Σ S) ρ = Σ g. A state recovers u from ρ when it is asked for it.
        for outcome in solver.solve(loads, self.weak_form.conditions.snapshot(), tolerance):
            if is_floating:
                outcome = replace(outcome, state=self._centred(outcome.state, solver.grounding))
            yield outcome

    def _centred(self, state: SolveState, grounding: Grounding) -> SolveState:
        """The same solution, moved so that ∫ u · z = 0 for each floating motion z.

        For a scalar, the mean is then zero. Each integral is the work of the source z on the trace
        and on the bubbles.
        """
        schur = state.schur
        null = schur.null_space
        basis = of_only_component(schur.comm, grounding.floating)
        floating = basis[:, basis.any(axis=0)]
        integrals = []
        gram = []
        for slot, coefficients in enumerate(floating.T):
            form = self.weak_form.inertia(state.local.a.motions, coefficients, slot)
            source = self._cache.condensed(state.local, form)
            weights = schur.index.sum([source.vectors])
            own = (
                work_on_bubbles(state.local, source, state.condensed) if state.has_bubbles else 0.0
            )
            own += (source.vectors * state.condensed.imposed_or_zero).sum()
            integrals.append(schur.dot(weights, state.whole_trace) + schur.comm.allreduce(own))
            gram.append(schur.comm.allreduce(weights @ null.vectors[: len(weights)] @ floating))
        change = floating @ np.linalg.solve(gram, integrals)
        coefficients = np.broadcast_to(-change, state.offset.coefficients.shape)
        trace = state.offset.trace + state.skeleton.free * null.combination(coefficients)
        return state.with_offset(Offset(state.offset.coefficients + coefficients, trace))

    def solver(self, route: Route) -> GlobalSolver:
        """The global solver for today's a.

        Args:
            route: The route whose solver it is.
        """
        local = self.local_problems(route)
        with step("local problems"):
            local.factor()
        return self._cache.global_solver(route, local)

    def posed_on(self, route: Route, state: SolveState, load: Load) -> tuple[Condensed, Any]:
        """A load on a route, and that route's solver, for the a of an earlier solution.

        Args:
            route: It need not be that solution's.
            state: The solution.
            load: Its own load, or another.
        """
        local = state.local
        if (
            route.space.skeleton is not state.skeleton
            or type(local) is not route.space.local_solver
        ):
            local = self._cache.local_solver(route, local.a)
        condensed = state.condensed
        if local is not state.local or load is not condensed.load:
            with step("local problems"):
                (condensed,) = local.condense([load])
        return condensed, self._cache.global_solver(route, local)

    def local_problems(self, route: Route) -> LocalSolver:
        """Those of a route, for today's a. They may not be factored yet."""
        self.weak_form.partition.check_unmoved()
        # On first use, the route builds its skeleton, which solves Bᵀu = Cρ for u.
        return self._cache.local_solver(route, self._cache.snapshot())
