"""The solver of the coarse level of ``rtol``."""

from mh2m_dolfinx.global_system.linear_solver import (
    QUICK_ORDERING,
    SMALL_SYSTEM,
    LinearSolver,
    SolverOptions,
    direct_options,
    has_parallel_factorisation,
    multigrid_for_modes,
)
from mh2m_dolfinx.submeshes.partition import Partition

# By dimension. Beyond these sizes, a factorisation would cost more than multigrid in every step.
_MOST_FOR_DIRECT = {2: 2_000_000, 3: 200_000}
# Without MUMPS, each rank factors the whole matrix, and far more slowly.
_SHARE_WITHOUT_MUMPS = 0.05
# The iteration measures what this leaves, and adds it to the bound.
_RTOL = 1e-7


def coarse_solver(partition: Partition, num_modes: int, user: SolverOptions) -> LinearSolver:
    """A factorisation, or for many unknowns CG with multigrid. Collective.

    Args:
        num_modes: Those of this rank.
    """
    comm = partition.comm
    options = user.of_coarse_level()
    most = _MOST_FOR_DIRECT[partition.dim] * (has_parallel_factorisation() or _SHARE_WITHOUT_MUMPS)
    size = comm.allreduce(num_modes)
    is_direct = size <= most
    if chosen := options.get("pc_type"):
        is_direct = chosen in ("lu", "cholesky", "redundant")
    defaults = direct_options(comm) if is_direct else multigrid_for_modes() | {"ksp_rtol": _RTOL}
    if size <= SMALL_SYSTEM[partition.dim]:
        defaults |= QUICK_ORDERING
    return LinearSolver(comm, defaults, options)
