"""The memory that the command's solves take."""

import math
import os

from mpi4py import MPI

import numpy as np

from mh2m_dolfinx.permeability.grid import CONSERVATIVE_EDGE, Grid
from mh2m_dolfinx.support.parallel.collective import shared_errors
from mh2m_dolfinx.support.system.memory import process_headroom, require_memory
from mh2m_dolfinx.support.system.threads import num_threads

# Peak bytes for each fine cell with the default blocks, by dimension, as measured and rounded up.
# They are the factors of 1, b, w and w². A share b of the cells lies in elements with holes, which
# have no ordering in common. A cell has w faces on holes, and those cut coarse faces into pieces.
_WITH_RTOL = {2: (1000, 150, 1000, 0), 3: (2000, 300, 1750, 0)}
_WITH_SEGMENTS = {2: (1000, 150, 4400, 0), 3: (6000, 4000, 15000, 0)}
_LOWER_BOUND = {2: (1500, 700, 5600, 3000), 3: (2600, 2200, 900, 0)}
# A thread reserves some 140 MB of addresses, and OpenBLAS ends the process if it gets none.
_HEADROOM_PER_THREAD = 1e9


def limit_threads() -> None:
    """Use fewer threads under ``ulimit``, unless the user has chosen their number."""
    if (affordable := process_headroom() / _HEADROOM_PER_THREAD) < num_threads():
        os.environ.setdefault("OMP_NUM_THREADS", str(max(1, int(affordable))))


def require_room_for_flow(comm: MPI.Intracomm, grid: Grid, has_segments: bool) -> None:
    """Refuse a grid whose solve on bilinear or trilinear cells would not fit. Collective."""
    count = comm.allreduce(len(grid.cells)) * grid.refine ** len(grid.edges)
    what = f"A {len(grid.edges)}D problem with {count:,} fine cells"
    needed = _bytes(grid, grid.refine, _WITH_SEGMENTS if has_segments else _WITH_RTOL)
    _require(comm, needed, what, "Use a smaller --refine, or one --layer.")


def require_room_for_bounds(comm: MPI.Intracomm, grid: Grid, refine: int) -> None:
    """Refuse a refinement at which the solve for either bound would not fit. Collective."""
    needed = max(_bytes(grid, refine, factors) for factors in (_WITH_RTOL, _LOWER_BOUND))
    _require(comm, needed, f"The lower bound at --refine {refine}", "Use more machines.")


def _bytes(grid: Grid, refine: int, factors: dict[int, tuple[int, int, int, int]]) -> int:
    if not len(grid.cells):
        return 0
    dim = len(grid.edges)
    edge = CONSERVATIVE_EDGE[dim]
    boxes = np.ravel_multi_index(tuple(grid.cells.T // max(1, edge // refine)), grid.shape)
    # In a data cell that is much larger than an element, the same few shapes recur.
    broken = np.isin(boxes, boxes[grid.walls > 0]).mean() * min(1, edge / (2 * refine))
    walls = grid.walls.mean() * (1 / refine)
    per_cell = math.ceil(np.dot(factors[dim], (1, broken, walls, walls**2)))
    return per_cell * len(grid.cells) * refine**dim


def _require(comm: MPI.Intracomm, needed: int, what: str, advice: str) -> None:
    machine = MPI.Get_processor_name()
    together = sum(size for name, size in comm.allgather((machine, needed)) if name == machine)
    with shared_errors(comm):
        require_memory(needed, what, advice, together)
