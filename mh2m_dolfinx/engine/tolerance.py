"""The route of ``solve(rtol=...)``: iterate on the fine skeleton until a bound meets rtol."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from mh2m_dolfinx.bounds import roundoff
from mh2m_dolfinx.condensation.condensed import Condensed
from mh2m_dolfinx.condensation.implicit import ImplicitSolver
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.engine.route import Earlier, Outcome, Tolerance
from mh2m_dolfinx.errors import warn, whole_number
from mh2m_dolfinx.global_system.linear_solver import SolverOptions
from mh2m_dolfinx.global_system.state import Fields
from mh2m_dolfinx.krylov.iteration import Iteration
from mh2m_dolfinx.krylov.start import distance, first_guess
from mh2m_dolfinx.krylov.two_level import TwoLevelPreconditioner
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.support.arrays import Floats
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


class ToleranceRoute:
    """Deflated CG for the conforming problem on all fine cells. Collective.

    Args:
        skeleton: Gives the fine skeleton, when it is first needed.
    """

    size = None
    local_solver = ImplicitSolver

    def __init__(self, skeleton: Callable[[], Skeleton], options: SolverOptions):
        self._build_skeleton = skeleton
        self._options = options

    @cached_property
    def skeleton(self) -> Skeleton:
        return self._build_skeleton()

    def set_up(self, schur: SchurComplement, earlier: Earlier | None) -> "ToleranceSolver":
        max_steps = whole_number(
            int(self._options.options.get("ksp_max_it", 2000)), "ksp_max_it", 0
        )
        return ToleranceSolver(TwoLevelPreconditioner(schur, self._options, earlier), max_steps)


class ToleranceSolver:
    """The route for one operator. All methods are collective."""

    def __init__(self, preconditioner: TwoLevelPreconditioner, max_steps: int):
        self.preconditioner = preconditioner
        self._max_steps = max_steps
        self.schur = preconditioner.schur
        self.constants = preconditioner.constants
        self.subspace = preconditioner.subspace
        self.system = self.subspace.system

    def iteration(self, load: Floats, start: Floats) -> Iteration:
        """An iteration for S x = load that has taken no step yet."""
        return Iteration(self.preconditioner, load, start, self._max_steps)

    def deflation(self, load: Floats) -> Floats:
        """The coarse trace that leaves this load no work on the coarse space, to round-off."""
        preconditioner = self.preconditioner
        load = self.constants.balanced(preconditioner.free * load)
        trace = preconditioner.coarse.correction(load)
        rest = self.constants.balanced(load - preconditioner.multiply(trace))
        return trace + preconditioner.coarse.correction(rest)

    def roundoff(self, fields: Fields, negligible: float) -> float:
        """The absolute error that round-off adds to an iterate's."""
        return roundoff.total_roundoff(fields, self.preconditioner.coarse.is_spoilt, negligible)

    def solve(
        self, loads: Sequence[Condensed], dirichlet: Floats, tolerance: Tolerance | None
    ) -> Iterator[Outcome]:
        assert tolerance is not None
        for load in loads:
            with step("iteration"):
                outcome = self._solve(load, dirichlet, tolerance)
            yield outcome

    def _solve(self, condensed: Condensed, dirichlet: Floats, tolerance: Tolerance) -> Outcome:
        """Stop when the error e has  |e| ≤ rtol |u|_D,  where |e| is its whole energy norm.

        |u|_D is the norm of the diffusion term alone. So rtol holds in both norms, and no offset,
        mass term or penalty can loosen the test. With a start, also  |e| ≤ rtol |u - start|.
        """
        schur = self.schur
        start = tolerance.start
        problem = self.constants.departure(condensed, schur.skeleton.boundary_values(dirichlet))
        # The exact solution's norm is at least the iterate's less the error.
        share = 0.99 * tolerance.rtol / (1 + tolerance.rtol)
        latest: Fields | None = None
        by_change = np.inf

        def fields_of(trace: Floats) -> Fields:
            """The last goal is usually that of the result, whose energies are then known."""
            nonlocal latest, by_change
            if latest is None or schur.comm.allreduce(int((latest.trace != trace).any())):
                latest = Fields(schur, condensed, dirichlet, problem.level, trace)
                if start is not None and tolerance.acceptable is None:
                    by_change = max(
                        share * distance(latest, start), roundoff.local_roundoff(latest)
                    )
            return latest

        def goal(trace: Floats) -> float:
            norm = fields_of(trace).diffusion_norm()
            return min(max(share, 1e-15) * norm, by_change)

        if start is None:
            iteration = self.iteration(problem.load, problem.boundary)
            bubbles = schur.total(condensed.bubbles)
            iteration.improve(goal, lambda energy: share * np.sqrt(energy + bubbles))
        else:
            iteration = self.iteration(problem.load, first_guess(start, schur, problem))
            iteration.improve(goal)
        fields = fields_of(iteration.trace)
        allowed = min(share * fields.norm(), by_change)
        noise = self.roundoff(fields, 0.01 * allowed)
        if noise < allowed < noise + iteration.error < np.inf:
            iteration.improve(lambda trace: min(goal(trace), allowed - noise))
            fields = fields_of(iteration.trace)
        # The energy norm hardly sees the values in very soft cells.
        if (nodal := tolerance.acceptable) and iteration.error > nodal * fields.nodal_scale:
            iteration.improve(lambda trace: nodal * fields_of(trace).nodal_scale)
            fields = fields_of(iteration.trace)
        return self._outcome(fields, iteration, tolerance, noise, by_change)

    def _outcome(
        self,
        fields: Fields,
        iteration: Iteration,
        tolerance: Tolerance,
        noise: float,
        by_change: float,
    ) -> Outcome:
        """Judge an iterate, given its round-off and the error that the change from start allows."""
        steps = iteration.steps
        if roundoff.has_underflown(fields):
            warn(roundoff.UNDERFLOWN)
            return Outcome(fields, steps, np.inf)
        error = iteration.error + noise
        bound = roundoff.relative(error, fields.norm() - error)
        is_cut_short = steps >= self._max_steps
        rtol = tolerance.acceptable or tolerance.rtol
        failure = _failure(fields, iteration, noise, bound, rtol, is_cut_short)
        if not failure and is_cut_short and iteration.error > max(by_change, noise):
            failure = (
                f"rtol={tolerance.rtol:g} was not reached for the change from start, after "
                f"{steps} iterations. {_MORE_STEPS}"
            )
        if tolerance.acceptable:
            # A nearly constant solution has next to no energy, but its values can still be right.
            if error <= tolerance.rtol * fields.nodal_scale < np.inf:
                failure = None
            elif not failure and iteration.error > tolerance.acceptable * fields.nodal_scale:
                warn(_SOFT_CELLS)
        return Outcome(fields, steps, bound, failure)


def _failure(
    fields: Fields,
    iteration: Iteration,
    noise: float,
    bound: float,
    rtol: float,
    is_cut_short: bool,
) -> str | None:
    """Why rtol was not reached, if so. Collective."""
    if roundoff.is_spoilt_by_penalty(fields, rtol):
        return roundoff.SPOILT_BY_PENALTY
    reached = bound
    if bound <= rtol and iteration.error > noise:
        reached = roundoff.relative(iteration.error, fields.diffusion_norm() - iteration.error)
    if reached <= rtol:
        return roundoff.LOST_FLUXES if roundoff.has_lost_fluxes(fields) else None
    noise_share = roundoff.relative(noise, fields.norm())
    if not noise_share <= max(rtol / 2, 1e-9):
        advice = " Or ask for a larger rtol." if noise_share < 0.1 else ""
        return roundoff.beyond_precision(fields, noise_share) + advice
    if iteration.is_disproved:
        return DISPROVED
    size = f"is at most {reached:.3g}" if reached < np.inf else "may be as large as the solution"
    return (
        f"rtol={rtol:g} was not reached: after {iteration.steps} iterations the relative energy "
        f"error {size}. {_MORE_STEPS if is_cut_short else _STALLED}"
    )
