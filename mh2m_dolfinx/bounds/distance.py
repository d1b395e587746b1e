"""The distance between two solutions on the same submeshes. All functions are collective.

It is measured with the form a of the first. The offsets are subtracted apart from the fluctuations,
so a large one costs no digits.
"""

import numpy as np

from mh2m_dolfinx.global_system.state import SolveState
from mh2m_dolfinx.support.arrays import Floats


def squared_distances(state: SolveState, other: SolveState) -> Floats:
    """a(u - u', u - u') on each element of the first solution's skeleton.

    Args:
        state: The solution u, which gives the form a.
        other: The solution u'.
    """
    return state.local.energies_of_values(*_difference(state, other))


def energy_distance(state: SolveState, other: SolveState) -> float:
    """The energy norm of u - u'.

    Args:
        state: The solution u, which gives the form a.
        other: The solution u'.
    """
    return float(np.sqrt(state.schur.total(squared_distances(state, other))))


def diffusion_distance(state: SolveState, other: SolveState) -> float:
    """The norm of u - u' in the diffusion term alone.

    Args:
        state: The solution u, which gives the form a.
        other: The solution u'.
    """
    return float(np.sqrt(state.local.fine.diffusion(_difference(state, other)[0])))


def _difference(state: SolveState, other: SolveState) -> tuple[list[Floats], Floats]:
    """That of the fluctuations, and that of the offsets."""
    values, offsets = other.split_for(state.schur)
    pairs = zip(state.fluctuation.values, values, strict=True)
    return [own - others for own, others in pairs], state.offsets - offsets
