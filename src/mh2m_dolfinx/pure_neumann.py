"""Problems whose solution is unique only up to a constant."""

from mh2m_dolfinx.arrays import Floats
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.local.solver import Condensed
from mh2m_dolfinx.skeleton.skeleton import Skeleton

# Quadrature leaves a small imbalance in data that balance exactly.
_TOLERANCE = 1e-4


def balanced(skeleton: Skeleton, condensed: Condensed, floating: bool) -> list[Floats]:
    """The condensed loads; for a floating problem, checked and made to sum to zero. Collective."""
    if not floating:
        return condensed.vectors
    comm = skeleton.layout.comm
    total = comm.allreduce(sum(float(g.sum()) for g in condensed.vectors))
    if abs(total) > _TOLERANCE * condensed.size:
        raise InputError(
            f"This pure Neumann problem has no solution: the sources and the boundary fluxes add "
            f"up to {total:.6g}, where they must balance. Subtract the mean from the source, or "
            "add a Dirichlet condition. (A reaction lost in round-off counts as none.)"
        )
    count = comm.allreduce(sum(g.size for g in condensed.vectors))
    return [g - total / count for g in condensed.vectors]
