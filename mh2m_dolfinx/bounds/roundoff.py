"""How far round-off can move a solution, in the energy norm.

These are estimates with a margin, not proofs. ``tests/sweep.py`` checks them against
solutions in extended precision.
"""

from mpi4py import MPI

import numpy as np

from mh2m_dolfinx.coarse.galerkin import GalerkinSolver
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.global_system.state import SolveState
from mh2m_dolfinx.support.arrays import Floats, by_node, flatten
from mh2m_dolfinx.support.parallel.collective import any_rank

_EPSILON = float(np.finfo(np.float64).eps)
# Local solves with a larger relative error have lost an inclusion altogether.
_LOST = 0.25
# Below this energy norm, the square of an error underflows.
_TINY = 1e-140

TOO_MUCH_CONTRAST = "Raise the smallest values of A, or leave those cells out of the mesh."
LOST_FLUXES = (
    "The contrast is too high for double precision: in the stiffest cells, the flow is lost in "
    f"round-off. {TOO_MUCH_CONTRAST}"
)
UNDERFLOWN = (
    "The solution is too small for its error to be checked in double precision, and may be "
    "inaccurate. If such values matter, change the units of the data."
)
SPOILT_BY_PENALTY = (
    "The Robin coefficient is too large for double precision with conservative_element. Use a "
    "Dirichlet condition in place of the penalty, or subtract the common offset from the data."
)


def local_roundoff(state: SolveState, negligible: float = np.inf) -> float:
    """The error from the local problems. Collective.

    An element has the energy norm |u|, the spread d of its values, the stiffness k (the trace of
    its matrix), and the measured relative error θ of its local solves. With the machine precision
    ε, its error is the sum of::

        2 θ |u|           the error of the local solves
        sqrt(θ ε k) d     forces of size ε k d on inclusions, which yield by θ / (ε k)
        2 ε sqrt(k) |ρ|   rounding the nodal values

    Args:
        state: The solution u.
        negligible: Above this error, k d² is summed node by node in the elements that are cut. They
            are large, and their stiff parts often spread far less than the whole.
    """
    local = state.local
    factor_error = local.factor_errors
    stiffness = local.stiffness
    energy = state.energies
    lowest, highest = _ranges(state)
    spread = np.linalg.norm(highest - lowest, axis=1)
    is_lost = ~(factor_error < _LOST)
    if is_lost.any():
        # A lost inclusion stays where round-off puts it, so only the forces on it count.
        batches = [coupling.batch for coupling in state.skeleton.couplings]
        values = (state.fluctuation.values[b.number][b.rows] for b in batches)
        spreads = [
            np.ptp(by_node(w, state.skeleton.block_size), axis=1).max(axis=1) for w in values
        ]
        spread = np.where(is_lost, flatten(spreads, np.float64), spread)
    others = np.where(is_lost, 0, 2 * factor_error) * np.sqrt(energy)
    others += 2 * _EPSILON * np.sqrt(stiffness) * np.maximum(highest, -lowest).max(axis=1)

    def total(squares: Floats) -> float:
        on_inclusions = np.sqrt(np.where(is_lost, 1, factor_error) * _EPSILON * squares)
        return float(np.sqrt(state.schur.total((others + on_inclusions) ** 2)))

    squares = stiffness * spread**2
    if (error := total(squares)) <= negligible:
        return error
    return total(np.minimum(squares, 4 * _squares_about_base(state)))


def _squares_about_base(state: SolveState) -> Floats:
    """By element, Σ K_ii (u_i - u_base)² if it is cut, and else infinity."""
    local = state.local
    squares = np.full(len(local.stiffness), np.inf)
    for tile in local.tiling.tiles:
        coupling = state.skeleton.couplings[tile.coupling]
        if coupling.parts is None:
            continue
        places = local.tiling.places(tile)
        u = by_node(state.fluctuation.values[tile.batch.number][tile.batch.rows], tile.block_size)
        bases = u[np.arange(len(u)), coupling.nodes[local.base_nodes[places]], None]
        diagonals = tile.diagonals(local.fine_matrices(tile)[0], np.arange(tile.layout.size))
        squares[places] = (diagonals * ((u - bases) ** 2).reshape(len(u), -1)).sum(axis=1)
    return squares


def flat_cell_roundoff(state: SolveState, negligible: float) -> float:
    """The error from cells whose weak direction has the round-off of their strong one. Collective.

    A cell of stiffness k and anisotropy α, with values that spread over d, has false forces of
    about ε k d. It yields to them by α / k at most, which gives the error  ε sqrt(α k) d.  That is
    at most ε α times the cell's energy norm. The sum over the cells takes an assembly, so it is
    taken only if each element's worst α gives more than ``negligible``.
    """
    local = state.local
    energies = local.anisotropy**2 * state.energies
    error = 16 * _EPSILON * np.sqrt(state.schur.total(energies))
    if error > negligible:
        by_cells = local.fine.of_flat_cells(state.fluctuation.values)
        error = 16 * _EPSILON * np.sqrt(state.schur.total(np.minimum(energies, by_cells)))
    return float(error)


def rotation_roundoff(state: SolveState, compliance: float, negligible: float) -> float:
    """The error from the round-off in a vector problem's matrix. Collective.

    Products work on differences, so no translation causes round-off. A rotation does: a node of
    stiffness k, whose neighbours differ from it by d, gets a false force of about ε k d. Such
    forces can all point one way, and push a stiff part through its soft surroundings. With the
    condition number c of the scaled matrix, the error is at most  3 ε sqrt(c Σ k d²).

    Args:
        state: The solution u.
        compliance: :attr:`GalerkinSolver.compliance`, which sees the forces on the skeleton only.
        negligible: An error that need not be estimated sharply.
    """
    schur = state.schur
    if schur.skeleton.block_size == 1:
        return 0.0
    sizes = [
        (len(c.batch) * c.layout.size, len(c.batch) * c.num_dofs) for c in schur.skeleton.couplings
    ]
    fine, on_skeleton = schur.comm.allreduce(np.reshape(sizes, (-1, 2)).sum(axis=0))
    condition = compliance * fine / on_skeleton + min(schur.worst[0], 1) / _EPSILON
    lowest, highest = _ranges(state)
    squares = schur.total(state.local.stiffness * ((highest - lowest) ** 2).sum(axis=1))
    if 3 * _EPSILON * np.sqrt(condition * squares) > negligible:
        squares = schur.total(state.local.magnitudes(state.fluctuation.values))
    return float(3 * _EPSILON * np.sqrt(condition * squares))


def spring_roundoff(state: SolveState, galerkin: GalerkinSolver | None, negligible: float) -> float:
    """The error from stiff springs that act in an oblique direction. Collective.

    The matrix k n nᵀ is rounded, so it also holds the other directions, with a stiffness of about ε
    times its entries off the diagonal. The error is the response to those false forces.

    Args:
        state: The solution u.
        galerkin: The solver of its global matrix, which gives the response of the whole body.
        negligible: An error that need not be estimated sharply.
    """
    schur = state.schur
    index = schur.index
    block_size = schur.skeleton.block_size
    if block_size == 1 or not schur.has_reaction:
        return 0.0
    blocks = np.abs(by_node(state.local.null_loads[:block_size], block_size))
    couplings = np.einsum("inj,ij->n", blocks, 1 - np.eye(block_size))
    forces = 2 * _EPSILON * np.repeat(couplings, block_size) * state.whole_trace[index.flat]
    energy = schur.total(np.add.reduceat(forces**2, index.row_starts[:-1]) / state.local.softest)
    if galerkin is not None and np.sqrt(energy * galerkin.compliance) > negligible:
        load = index.sum([forces])
        energy += abs(schur.dot(load, galerkin.with_shifts(load)))
    return float(np.sqrt(energy))


def _ranges(state: SolveState) -> tuple[Floats, Floats]:
    """The lowest and the highest values of the trace, each of shape ``(element, component)``."""
    lowest, highest = (
        state.skeleton.by_component(state.trace, f) for f in (np.minimum, np.maximum)
    )
    return lowest, highest


def global_roundoff(schur: SchurComplement, trace: Floats) -> float:
    """The most that round-off in an assembled global matrix can cause. Collective.

    It acts as diagonal shifts of about ε times the diagonal, which hold at most the energy of the
    whole range of the trace:  error² = ε k (max x - min x)²,  with the total stiffness k.

    Args:
        schur: The global operator S.
        trace: The fluctuation x, on the local dofs.
    """
    extremes = np.array([trace.max(initial=0), -trace.min(initial=0)])
    schur.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
    return float(np.sqrt(_EPSILON * schur.stiffness) * extremes.sum())


def crude_roundoff(state: SolveState, norm: float, of_matrix: float) -> float:
    """A cheap upper bound on :func:`total_roundoff`, if the matrix is not spoilt. Collective.

    Args:
        state: The solution u.
        norm: The energy norm of u.
        of_matrix: The result of :func:`global_roundoff`.
    """
    schur = state.schur
    factor_error, anisotropy = schur.worst
    if not factor_error < _LOST:
        return np.inf
    springs = spring_roundoff(state, None, 0.0) * np.sqrt(schur.skeleton.partition.num_cells)
    offset = schur.comm.allreduce(float(np.abs(state.offsets).max(initial=0)), MPI.MAX)
    error = (2 * factor_error + 16 * _EPSILON * anisotropy) * norm + springs
    error += (np.sqrt(factor_error) + 2 * np.sqrt(_EPSILON)) * of_matrix
    return error + _EPSILON * offset * (2 * np.sqrt(schur.stiffness) + 8 * np.sqrt(schur.reaction))


def offset_roundoff(state: SolveState, negligible: float) -> float:
    """The error from adding the offset to the nodal values. Collective.

    Each value moves by at most ε/2 times the offset. If that could be more than ``negligible``,
    the energy of the actual rounding errors is measured.
    """
    schur = state.schur
    local = state.local
    if not any_rank(schur.comm, state.offset.coefficients.any()):
        return 0.0
    # A motion without energy is right to its last digits, though they have some.
    if not state.norm():
        return 0.0

    def scaled(weights: Floats) -> float:
        return _EPSILON * float(
            np.sqrt(schur.total(weights * np.abs(state.offsets).sum(axis=1) ** 2))
        )

    # The load g - offset * s has round-off too.
    reactions = np.abs(local.null_loads).max(axis=0)
    from_load = 8 * scaled(np.add.reduceat(reactions, schur.index.row_starts[:-1]))
    from_values = scaled(local.stiffness)
    if from_values > negligible:
        block_size = state.skeleton.block_size
        offsets = map(state.offset_on, state.skeleton.partition.batches)
        parts = zip(state.u.values, offsets, state.fluctuation.values, strict=True)
        rounding = [(by_node(u, block_size) - z).reshape(u.shape) - w for u, z, w in parts]
        energies = local.energies_of_values(rounding, np.zeros(state.offsets.shape))
        # A rotation is rounded before it is added, where this cannot see it.
        turned = local.stiffness * np.abs(state.offsets[:, block_size:]).sum(axis=1) ** 2
        from_values = float(
            1.5 * np.sqrt(schur.total(energies)) + _EPSILON * np.sqrt(schur.total(turned))
        )
    return from_load + from_values


def total_roundoff(state: SolveState, galerkin: GalerkinSolver | None, negligible: float) -> float:
    """The whole error from round-off. Collective.

    Args:
        state: The solution u.
        galerkin: The solver of its global matrix; ``None`` to leave out what that matrix causes.
        negligible: An error that need not be estimated sharply.
    """
    error = local_roundoff(state, negligible) + offset_roundoff(state, negligible)
    error += flat_cell_roundoff(state, negligible) + penalty_roundoff(state)
    error += spring_roundoff(state, galerkin, negligible)
    if galerkin is None:
        return error
    error += rotation_roundoff(state, galerkin.compliance, negligible)
    return error + global_roundoff(state.schur, state.trace) if galerkin.is_spoilt else error


def has_lost_fluxes(state: SolveState) -> bool:
    """Whether the last digits of the values carry far more flow than the solution does. Collective.

    This happens in stiff cells behind a seal. The energy error can still be small, but velocities
    and flows there mean nothing.

    Args:
        state: The solution to check.
    """
    squares = state.skeleton.index.by_row(state.trace**2, np.maximum)
    noise = _EPSILON * state.schur.total(state.local.stiffness * squares)
    return noise > 1e3 * state.norm() ** 2


def penalty_roundoff(state: SolveState) -> float:
    """The error from Robin terms with the conservative element. Collective.

    Such a term loads the other dofs of its cell too, by the round-off of h u. No penalty holds
    those, so they yield as diffusion lets them.
    """
    local = state.local
    has_robin = any(integral.on_facets for integral in local.a.whole.form.integrals)
    if not (has_robin and not state.skeleton.element.is_continuous):
        return 0.0
    index = state.schur.index
    forces = local.null_loads[0] * state.whole_trace[index.flat]
    squares = np.add.reduceat(forces**2, index.row_starts[:-1])
    return 4 * _EPSILON * float(np.sqrt(state.schur.total(squares / local.softest)))


def is_spoilt_by_penalty(state: SolveState, share: float) -> bool:
    """Whether :func:`penalty_roundoff` is too large to accept. Collective.

    Args:
        state: The solution to check.
        share: The share of its diffusion norm that the error may reach. An error within the last
            digits of the nodal values is always accepted.
    """
    if not (noise := penalty_roundoff(state)):
        return False
    squares = state.schur.index.by_row(state.whole_trace**2, np.maximum)
    last_digits = 4 * _EPSILON * np.sqrt(state.schur.total(state.local.stiffness * squares))
    return noise > max(share * state.diffusion_norm(), last_digits)


def has_underflown(state: SolveState) -> bool:
    """Whether u is not zero, but so small that energies are lost. Collective.

    Args:
        state: The solution u.
    """
    return state.norm() < _TINY and 0 < state.largest * np.sqrt(state.schur.stiffness) < _TINY


def relative(error: float, least_norm: float) -> float:
    """An upper bound on a relative error.

    Args:
        error: A bound on the absolute error.
        least_norm: A lower bound on the norm. If it is not positive, any error but zero is
            infinite.
    """
    if error == 0:
        return 0.0
    return error / least_norm if least_norm > 0 else np.inf


def beyond_precision(state: SolveState, share: float) -> str:
    """A message that names the likely cause of too much round-off, and a remedy. Collective.

    Args:
        state: The solution.
        share: The relative error that round-off can give it.
    """
    if state.largest * np.sqrt(state.schur.stiffness) > 1 / _TINY:
        return "The solution's energy overflows in double precision. Change the units of the data."
    size = f"an error of {share:.2g}" if share < 1 else "an error as large as the solution"
    if offset_roundoff(state, 0.0) > 0.5 * min(share, 1) * state.norm():
        return (
            "The solution varies too little beside its offset for double precision: round-off "
            f"alone can give {size}. Subtract the common offset from the data."
        )
    if spring_roundoff(state, None, 0.0) > 0.01 * min(share, 1) * state.norm():
        return (
            "An oblique spring is too stiff for double precision: round-off alone can give "
            f"{size}. Lower its penalty to about 1e8 times the modulus over the cell size."
        )
    if flat_cell_roundoff(state, 0.0) > 0.5 * min(share, 1) * state.norm():
        return (
            "Some cells are too flat, or A is too anisotropic, for double precision: round-off "
            f"alone can give {size}. Make those cells less extreme."
        )
    if state.skeleton.block_size > 1:
        return (
            "The contrast is too high, the body too slender, or the motion too nearly rigid for "
            f"double precision: round-off alone can give {size}. Stiffen the softest cells, or "
            "leave them out of the mesh."
        )
    return (
        f"The contrast is too high for double precision: round-off alone can give {size}. "
        f"{TOO_MUCH_CONTRAST}"
    )
