"""The memory that a solve on voxels takes."""

import math

from mpi4py import MPI

from mh2m_dolfinx.support.parallel.collective import shared_errors
from mh2m_dolfinx.support.system.memory import require_memory

# Peak bytes for each fine cell by dimension, with and without the factors. Measured and rounded up.
_CONFORMING = {2: (800, 400), 3: (2000, 700)}
_CONSERVATIVE = {2: (1500, 600), 3: (2700, 750)}
_SOLID = {2: (2400, 1600), 3: (12000, 7000)}
# The factors of unlike elements are bands, which in 2D take this much more than those of boxes.
_BANDS = 1.4
# A polynomial trace takes more for each face that a cell has on a hole.
_SEGMENTS = {2: (1200, 4400), 3: (10000, 15000)}


def bytes_for_upper_bound(dim: int, is_solid: bool = False, low_memory: bool = False) -> int:
    """For each fine cell."""
    return (_SOLID if is_solid else _CONFORMING)[dim][low_memory]


def bytes_for_lower_bound(dim: int, low_memory: bool = False, has_holes: bool = False) -> int:
    """For each fine cell."""
    has_bands = dim == 2 and has_holes and not low_memory
    return round(_CONSERVATIVE[dim][low_memory] * (_BANDS if has_bands else 1))


def bytes_for_segments(dim: int, walls: float) -> int:
    """For each fine cell, which has so many faces on holes on average."""
    return math.ceil(_SEGMENTS[dim][0] + walls * _SEGMENTS[dim][1])


def require_room(comm: MPI.Intracomm, total: int, what: str, advice: str) -> None:
    """Refuse work whose share would not fit on some rank. Collective.

    Args:
        comm: The ranks, which get equal shares.
        total: The bytes of all.
        what: As for :func:`require_memory`.
        advice: Likewise.
    """
    machine = MPI.Get_processor_name()
    neighbours = comm.allgather(machine).count(machine)
    with shared_errors(comm):
        require_memory(total // comm.size, what, advice, neighbours * total // comm.size)
