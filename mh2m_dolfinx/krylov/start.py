"""A solution of any route, as the start of an iteration on the fine skeleton."""

import numpy as np

from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.global_system.grounding import FluctuationProblem
from mh2m_dolfinx.global_system.state import SolveState
from mh2m_dolfinx.support.arrays import Floats, flatten
from mh2m_dolfinx.support.native.gather import gather


def at_interface(state: SolveState, schur: SchurComplement) -> Floats:
    """u less its offset, at the fine skeleton's dofs of all elements, end to end.

    Args:
        state: The solution u, from any route.
        schur: The operator S of the fine skeleton.
    """
    values, _ = state.split_for(schur)
    couplings = schur.skeleton.couplings
    own = [values[c.batch.number][c.batch.rows[:, None], c.interface] for c in couplings]
    return flatten(own, np.float64)


def joined(values: Floats, schur: SchurComplement, problem: FluctuationProblem) -> Floats:
    """One trace on the local dofs, from values that may jump between elements. Collective.

    Each dof gets the mean of its elements' values, weighted by their diagonals, so the stiffer side
    decides.

    Args:
        values: On the dofs of all elements, end to end.
        schur: The operator S of the fine skeleton.
        problem: Gives the values on the fixed dofs.
    """
    weighted = schur.index.sum([schur.local.diagonals * values])
    mean = schur.index.spread(weighted / schur.diagonal)
    return np.where(schur.skeleton.free, mean, problem.boundary)


def earlier_trace(start: SolveState, schur: SchurComplement, problem: FluctuationProblem) -> Floats:
    """The trace of an earlier solution, with the offset and boundary of a new problem. Collective.

    Args:
        start: The earlier solution.
        schur: The operator S of the fine skeleton.
        problem: The problem that is to be solved.
    """
    values = at_interface(start, schur)
    if schur.has_reaction or schur.comm.allreduce(int((~schur.skeleton.free).any())):
        earlier = np.repeat(start.split_for(schur)[1], np.diff(schur.index.row_starts), axis=0)
        Z = gather(schur.null_space.vectors, schur.index.flat)
        values += np.einsum("dk,dk->d", Z, earlier) - gather(problem.offset.trace, schur.index.flat)
    return joined(values, schur, problem)
