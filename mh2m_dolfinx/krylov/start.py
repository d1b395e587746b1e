"""A solution of any route, as the start of an iteration on the fine skeleton."""

import numpy as np

from mh2m_dolfinx.condensation.implicit import ImplicitSolver
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.global_system.grounding import Departure
from mh2m_dolfinx.global_system.state import Fields
from mh2m_dolfinx.support.arrays import Floats, flatten


def at_ports(fields: Fields, schur: SchurComplement) -> Floats:
    """u less its level, at the fine skeleton's dofs of all elements, end to end."""
    values = fields.departure.values
    couplings = schur.skeleton.couplings
    own = [values[c.batch.number][c.batch.rows[:, None], c.ports] for c in couplings]
    return flatten(own, np.float64)


def level_steps(fields: Fields, schur: SchurComplement, level: Floats) -> Floats:
    """By element of the fine skeleton, the level of a solution less another on its local dofs."""
    index = schur.index
    own = fields.levels[fields.skeleton.places[schur.skeleton.elements]]
    return own - level[index.flat[index.row_starts[:-1]]]


def joined(values: Floats, schur: SchurComplement, problem: Departure) -> Floats:
    """A trace with the Dirichlet values, from those that each element has. Collective.

    Where they jump, the stiffer side decides.
    """
    weighted = schur.index.sum([schur.local.diagonals * values])
    mean = schur.index.spread(weighted / schur.diagonal)
    return np.where(schur.skeleton.free, mean, problem.boundary)


def first_guess(start: Fields, schur: SchurComplement, problem: Departure) -> Floats:
    """The trace of an earlier solution, unless the Dirichlet values alone are nearer. Collective.

    Round-off grows with the distance from the guess. Its square is  xᵀSx - 2 xᵀload  plus a
    constant.
    """
    values = at_ports(start, schur)
    if schur.has_reaction or schur.comm.allreduce(int((~schur.skeleton.free).any())):
        steps = level_steps(start, schur, problem.level)
        values += np.repeat(steps, np.diff(schur.index.row_starts))
    guesses = [joined(values, schur, problem), problem.boundary]
    return min(guesses, key=lambda x: schur.dot(schur.apply(x) - 2 * problem.load, x))


def distance(fields: Fields, start: Fields) -> float:
    """The energy norm of the difference, with the operator of the first. Collective."""
    assert isinstance(fields.local, ImplicitSolver)
    pairs = zip(fields.departure.values, start.departure.values, strict=True)
    steps = -level_steps(start, fields.schur, fields.level)
    energies = fields.local.energies_of_values([u - other for u, other in pairs], steps)
    return float(np.sqrt(fields.schur.total(energies)))
