"""The route of ``solve(rtol=...)``: iterate on the fine skeleton until a bound meets rtol."""

from collections.abc import Sequence

import numpy as np

from mh2m_dolfinx.bounds import roundoff
from mh2m_dolfinx.bounds.distance import energy_distance
from mh2m_dolfinx.coarse.spectral.space import SpectralProblem
from mh2m_dolfinx.coarse.subspace import Subspace
from mh2m_dolfinx.condensation.condensed import Condensed
from mh2m_dolfinx.condensation.reconstruction import Solved, reconstruct
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.engine.direct import direct_solve_repays, factored_skeleton
from mh2m_dolfinx.engine.global_solver import GlobalSolver, Outcome, Tolerance
from mh2m_dolfinx.errors import warn, whole_number
from mh2m_dolfinx.forms.loads import Load
from mh2m_dolfinx.global_system.grounding import FluctuationProblem, Grounding
from mh2m_dolfinx.global_system.options import SolverOptions
from mh2m_dolfinx.global_system.state import SolveState
from mh2m_dolfinx.krylov.iteration import Iteration, Task, begin, improve, unconfirmed
from mh2m_dolfinx.krylov.start import earlier_trace
from mh2m_dolfinx.krylov.two_level import TwoLevelPreconditioner
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.parallel.collective import any_rank
from mh2m_dolfinx.support.system.timing import step

_MORE_STEPS = "Ask for a larger rtol, or raise ksp_max_it in petsc_options."
_STALLED = "More iterations gain nothing. Ask for a larger rtol."
_SOFT_CELLS = (
    "The contrast is too high to confirm the values in the softest cells. The energy error is not "
    f"affected. {roundoff.TOO_MUCH_CONTRAST}"
)
DISPROVED = (
    "The error bound could not be proved: CG met an eigenvalue that the coarse space should have "
    "excluded. Either a is not positive on some coarse element, as with too small a Nitsche "
    f"penalty, or the contrast is too high for double precision. {roundoff.TOO_MUCH_CONTRAST}"
)


class ToleranceSolver(GlobalSolver[SpectralProblem]):
    """Deflated CG for the conforming problem on all fine cells.

    Args:
        schur: The global operator S.
        grounding: What ties down its null space.
        coarse: The spectral coarse level.
        options: The user's, of which only ``ksp_max_it`` counts here.
    """

    def __init__(
        self,
        schur: SchurComplement,
        grounding: Grounding,
        coarse: SpectralProblem,
        options: SolverOptions,
    ):
        super().__init__(schur, grounding, coarse)
        self._max_steps = whole_number(
            int(options.options.get("ksp_max_it", 2000)), "ksp_max_it", 0
        )
        self.preconditioner = TwoLevelPreconditioner(schur, grounding, coarse)
        self._direct: Subspace | None = None
        self._may_go_direct = not any_rank(schur.comm, options.has_any())
        self._steps = self._solves = 0

    def precondition(self, load: Load) -> list[Floats]:
        """An approximate solution for zero Dirichlet values, linear and symmetric in the load.

        Args:
            load: The right-hand side on the fine cells.

        Returns:
            The fine values by batch, of shape ``(element, dof)``.
        """
        local = self.schur.local
        (condensed,) = local.condense([load])
        on_skeleton = self.preconditioner.free * self.schur.index.sum([condensed.vectors])
        trace = self.preconditioner.apply_symmetrically(on_skeleton)
        (values,) = reconstruct(local, [Solved(condensed, trace, 0 * condensed.absorbed)])
        return values

    def iteration(self, load: Floats, *starts: Floats) -> Iteration:
        """An iteration for S x = load that has taken no step yet.

        Args:
            load: On the owned dofs of the skeleton.
            starts: Traces with the Dirichlet values. It begins with the nearest.
        """
        return begin(self.preconditioner, load, starts, self._max_steps)

    def deflation(self, load: Floats) -> Floats:
        """The coarse trace that leaves this load no work on the coarse space, to round-off.

        Args:
            load: On the owned dofs of the skeleton.
        """
        preconditioner = self.preconditioner
        load = self.grounding.balanced(preconditioner.free * load)
        trace = preconditioner.coarse.correction(load)
        rest = self.grounding.balanced(load - preconditioner.multiply([trace])[0])
        return trace + preconditioner.coarse.correction(rest)

    def roundoff(self, state: SolveState, negligible: float) -> float:
        """The absolute error that round-off adds to an iterate's.

        Args:
            state: The iterate.
            negligible: An error that need not be estimated sharply.
        """
        return roundoff.total_roundoff(state, self.preconditioner.coarse, negligible)

    def solve(
        self, loads: Sequence[Condensed], dirichlet: Floats, tolerance: Tolerance | None
    ) -> list[Outcome]:
        assert tolerance is not None
        self._go_direct_if_it_pays()
        with step("iteration"):
            jobs = [_Job(self, load, dirichlet, tolerance) for load in loads]
            tasks = [job.to_tolerance() for job in jobs]
            if self._direct is not None:
                tasks = unconfirmed(self.preconditioner, tasks)
            improve(self.preconditioner, tasks)
            for stage in (_Job.for_roundoff, _Job.for_soft_cells):
                improve(self.preconditioner, list(filter(None, map(stage, jobs))))
            self._steps += sum(job.iteration.steps for job in jobs)
            self._solves += len(jobs)
            return [
                self._outcome(job.state, job.iteration, tolerance, job.noise, job.by_change)
                for job in jobs
            ]

    def _go_direct_if_it_pays(self) -> None:
        may = self._may_go_direct and self.preconditioner.coarse.is_plain
        if not may or not direct_solve_repays(self.schur, self._steps, self._solves):
            return
        self._may_go_direct = False
        self._direct = factored_skeleton(self.schur, self.grounding)

    def guesses(self, problem: FluctuationProblem, start: SolveState | None) -> list[Floats]:
        """Traces from which an iteration could start.

        Args:
            problem: The problem that is to be solved.
            start: An earlier solution, if there is one.
        """
        if self._direct is not None:
            rest = problem.load - self.schur.apply(problem.boundary)
            return [problem.boundary + self._direct.solve(rest), problem.boundary]
        if start is not None:
            return [earlier_trace(start, self.schur, problem), problem.boundary]
        return [problem.boundary]

    def _outcome(
        self,
        state: SolveState,
        iteration: Iteration,
        tolerance: Tolerance,
        noise: float,
        by_change: float,
    ) -> Outcome:
        """Judge an iterate, given its round-off and the error that the change from start allows."""
        steps = iteration.steps
        if roundoff.has_underflown(state):
            warn(roundoff.UNDERFLOWN)
            return Outcome(state, self.coarse.system.size, steps, np.inf)
        error = iteration.error + noise
        bound = roundoff.relative(error, state.norm() - error)
        is_cut_short = steps >= self._max_steps
        rtol = tolerance.required or tolerance.rtol
        failure, is_beyond_precision = _failure(state, iteration, noise, bound, rtol, is_cut_short)
        if not failure and is_cut_short and iteration.error > max(by_change, noise):
            failure = (
                f"rtol={tolerance.rtol:g} was not reached for the change from start, after "
                f"{steps} iterations. {_MORE_STEPS}"
            )
        if tolerance.nodal:
            # A nearly constant solution has next to no energy, but its values can still be right.
            if error <= tolerance.rtol * state.nodal_scale < np.inf:
                failure = None
            elif failure and error <= tolerance.rtol * state.nodal_scale * _flatness(state):
                warn(f"The solution could not be confirmed. {failure}")
                failure = None
            elif not failure and iteration.error > tolerance.nodal * state.nodal_scale:
                warn(_SOFT_CELLS)
        size = self.coarse.system.size
        return Outcome(state, size, steps, bound, failure, is_beyond_precision, error)


class _Job:
    """One load, and the goals of its iteration. All methods are collective.

    It stops when the error e has  |e| ≤ rtol |u|_D,  where |e| is its whole energy norm. |u|_D is
    the norm of the diffusion term alone. So rtol holds in both norms, and no offset, mass term or
    penalty can loosen the test. With a start, also  |e| ≤ rtol |u - start|.

    Attributes:
        by_change: The error that the change from the start allows.
        noise: The error from round-off, once :meth:`for_roundoff` has run.
    """

    def __init__(
        self, solver: ToleranceSolver, condensed: Condensed, dirichlet: Floats, tolerance: Tolerance
    ):
        schur = solver.schur
        self._solver = solver
        self._condensed = condensed
        self._dirichlet = dirichlet
        self._tolerance = tolerance
        problem = solver.grounding.fluctuation(condensed, schur.skeleton.boundary_values(dirichlet))
        self._offset = problem.offset
        # The exact solution's norm is at least the iterate's less the error.
        self._share = 0.99 * tolerance.rtol / (1 + tolerance.rtol)
        self._latest: SolveState | None = None
        self.by_change = np.inf
        self.noise = 0.0
        self.iteration = solver.iteration(problem.load, *solver.guesses(problem, tolerance.start))

    @property
    def state(self) -> SolveState:
        return self._as_state(self.iteration.trace)

    def _as_state(self, trace: Floats) -> SolveState:
        """The last goal is usually that of the result, whose energies are then known."""
        schur = self._solver.schur
        latest = self._latest
        if latest is None or any_rank(schur.comm, (latest.trace != trace).any()):
            latest = self._latest = SolveState(
                schur, self._condensed, self._dirichlet, self._offset, trace
            )
            if (start := self._tolerance.start) is not None and self._tolerance.holds_for_change:
                change = self._share * energy_distance(latest, start)
                self.by_change = max(change, roundoff.local_roundoff(latest))
        return latest

    def _goal(self, trace: Floats) -> float:
        norm = self._as_state(trace).diffusion_norm()
        return min(max(self._share, 1e-15) * norm, self.by_change)

    def to_tolerance(self) -> Task:
        # With a reaction term, an offset would change the guess.
        if self._tolerance.start is not None or self._solver.schur.has_reaction:
            return Task(self.iteration, self._goal)
        total = self._solver.schur.total
        bubbles = total(self._condensed.bubbles)
        # The trace adds its energy to that of the bubbles, or takes it from that of imposed values.
        imposed = (
            0.0 if self._condensed.imposed is None else total(self._condensed.imposed_energies)
        )
        return Task(
            self.iteration,
            self._goal,
            lambda energy: self._share * abs(bubbles + energy - imposed) ** 0.5,
        )

    def for_roundoff(self) -> Task | None:
        """Make room for the round-off, if that is what keeps the error above the tolerance."""
        state = self.state
        allowed = min(self._share * state.norm(), self.by_change)
        noise = self.noise = self._solver.roundoff(state, 0.01 * allowed)
        if not noise < allowed < noise + self.iteration.error < np.inf:
            return None
        return Task(self.iteration, lambda trace: min(self._goal(trace), allowed - noise))

    def for_soft_cells(self) -> Task | None:
        """The energy norm hardly sees the values in very soft cells."""
        nodal = self._tolerance.nodal
        if not nodal or not self.iteration.error > nodal * self.state.nodal_scale:
            return None
        return Task(self.iteration, lambda trace: nodal * self._as_state(trace).nodal_scale)


def _flatness(state: SolveState) -> float:
    """By how much more an error can move the nodes of a thin cell along it than across it."""
    return float(np.sqrt(max(state.schur.worst[1] / 100, 1)))


def _failure(
    state: SolveState,
    iteration: Iteration,
    noise: float,
    bound: float,
    rtol: float,
    is_cut_short: bool,
) -> tuple[str | None, bool]:
    """Why rtol was not reached, if so; and whether double precision is to blame. Collective."""
    if roundoff.is_spoilt_by_penalty(state, rtol):
        return roundoff.SPOILT_BY_PENALTY, False
    reached = bound
    if bound <= rtol and iteration.error > noise:
        reached = roundoff.relative(iteration.error, state.diffusion_norm() - iteration.error)
    if reached <= rtol:
        return (roundoff.LOST_FLUXES, True) if roundoff.has_lost_fluxes(state) else (None, False)
    noise_share = roundoff.relative(noise, state.norm())
    if not noise_share <= max(rtol / 2, 1e-9):
        advice = " Or ask for a larger rtol." if noise_share < 0.1 else ""
        return roundoff.beyond_precision(state, noise_share) + advice, True
    if iteration.is_disproved:
        return DISPROVED, False
    size = f"is at most {reached:.3g}" if reached < np.inf else "may be as large as the solution"
    return (
        f"rtol={rtol:g} was not reached: after {iteration.steps} iterations the relative energy "
        f"error {size}. {_MORE_STEPS if is_cut_short else _STALLED}"
    ), False
