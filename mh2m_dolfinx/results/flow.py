"""The flow through a part of the boundary."""

from dataclasses import dataclass

import numpy as np

from mh2m_dolfinx.errors import ConvergenceError
from mh2m_dolfinx.global_system.state import SolveState
from mh2m_dolfinx.results.fluxes import cell_velocities, facet_fluxes, facet_terms, has_facet_terms
from mh2m_dolfinx.results.gauge import Gauge
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.support.arrays import Floats

_EPSILON = float(np.finfo(np.float64).eps)
# The share of a flow that round-off may reach. A small flow is judged by all that there is.
_MOST_NOISE = 0.01


@dataclass(frozen=True)
class _Prescribed:
    """What the ``ds`` terms give on each boundary facet, of shape ``(element, facet)``.

    Attributes:
        inflow: L(1) - a(u, 1).
        size: |a(u, 1)|. A penalty makes it far larger than the difference.
    """

    inflow: Floats
    size: Floats


def boundary_flow(state: SolveState, gauge: Gauge) -> float:
    """The flow out through the gauge's facets. Only elements near them are visited. Collective.

    On Dirichlet facets it comes from the reactions, which conserve mass to round-off and
    converge as the energy does. Elsewhere it is what the ``ds`` terms prescribe.

    Args:
        state: The solution.
        gauge: The facets, and the share of each fixed dof's reaction that counts.
    """
    state.condensed.load.require_facets_apart("The flow")
    comm = state.schur.comm
    inflow = cancelled = 0.0
    for part in gauge.chosen:
        prescribed = _prescribed(state, part.batch, gauge.component)
        inflow += (part.weights * prescribed.inflow).sum()
        cancelled += (part.weights * prescribed.size).sum()
    _refuse_penalty(state, comm.allreduce(cancelled))
    for part in gauge.corrections:
        rest = _by_velocity(state, part.batch)[..., gauge.component]
        rest -= _prescribed(state, part.batch, gauge.component).inflow
        inflow += (part.weights * rest).sum()
    # The reaction of a fixed dof is the residual, tested with its lift.
    (test,) = state.lift([gauge.shares])
    outflow = state.schur.dot(state.residual(test != 0), test)
    _refuse_noise(state, test, outflow)
    return outflow - comm.allreduce(float(inflow))


def _by_velocity(state: SolveState, batch: Batch) -> Floats:
    return facet_fluxes(batch, cell_velocities(state, batch))


def _refuse_penalty(state: SolveState, cancelled: float) -> None:
    """Raise if a Robin term's flow h (u - g) is lost in the round-off of h u. Collective.

    Args:
        state: The solution.
        cancelled: The size of h u on the chosen facets.
    """
    if not cancelled:
        return
    schur = state.schur
    largest = schur.index.by_row(np.abs(state.whole_trace), np.maximum)
    # A body at rest has no flow to compare with, so the term must also be stiff.
    if cancelled <= 1e3 * schur.total(state.local.stiffness * largest):
        return
    carried = 0.0
    for whole in schur.skeleton.partition.batches:
        if len(batch := whole[whole.exterior.any(axis=1)]):
            carried += np.abs(_by_velocity(state, batch)[batch.exterior]).sum()
    if (noise := _EPSILON * cancelled) > _MOST_NOISE * schur.comm.allreduce(carried):
        raise ConvergenceError(
            "The Robin coefficient on these facets is so large that the flow through them is lost "
            f"in round-off of about {noise:.2g}. Use a Dirichlet condition in place of the penalty."
        )


def _refuse_noise(state: SolveState, test: Floats, outflow: float) -> None:
    """Raise if the outflow is lost in the round-off of the residual. Collective.

    A residual has the round-off of its dof's value times its stiffness. The global solve can add a
    multiple of that. Near the limit it is measured, as the flow that the free dofs leave
    unbalanced.
    """
    schur = state.schur
    owned = slice(schur.index.num_owned)
    noise = np.sqrt(schur.total((_EPSILON * schur.diagonal * (state.trace * test)[owned]) ** 2))
    sources = schur.total(state.condensed.sizes)
    if 100 * noise <= _MOST_NOISE * max(abs(outflow), 0.1 * sources):
        return
    fixed = ~state.skeleton.free
    residual = state.residual(np.ones_like(fixed))
    (on_boundary,) = state.lift([fixed.astype(np.float64)])
    noise = max(noise, abs(schur.dot(residual, 1 - on_boundary)))
    carried = schur.total(np.abs(residual[fixed[owned]])) + sources
    if noise > _MOST_NOISE * max(abs(outflow), 0.1 * carried):
        raise ConvergenceError(
            "The contrast is too high for double precision: the flow through these facets is lost "
            f"in round-off of about {noise:.2g}. Read it where the boundary value is nearest zero."
        )


def _prescribed(state: SolveState, batch: Batch, component: int) -> _Prescribed:
    result = _Prescribed(np.zeros(batch.exterior.shape), np.zeros(batch.exterior.shape))
    if has_facet_terms(state):
        fluctuation = state.fluctuation_by_cell(batch)
        for on, given, taken in facet_terms(state, batch, fluctuation, state.condensed.load.data):
            own = slice(component, None, state.skeleton.block_size)
            result.inflow[:, on] = (given - taken)[..., own].sum(axis=2)
            result.size[:, on] = np.abs(taken[..., own].sum(axis=2))
    return result
