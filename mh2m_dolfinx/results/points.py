"""The values of a solution at points."""

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from mh2m_dolfinx.global_system.state import SolveState
from mh2m_dolfinx.submeshes.locate import locate
from mh2m_dolfinx.support.arrays import Floats


def values_at(state: SolveState, points: npt.ArrayLike) -> Floats:
    """The value of u at each point, averaged where elements meet. Collective.

    Args:
        state: The solution u.
        points: Of shape ``(point, dim)``, the same on all ranks.
    """
    skeleton = state.skeleton
    hits = locate(skeleton.partition, skeleton.element, points)
    near = state.u_at(hits.elements, hits.nodes)
    sums = np.zeros((hits.count, skeleton.block_size))
    np.add.at(sums, hits.points, (near * hits.weights[..., None]).sum(axis=1))
    skeleton.partition.comm.Allreduce(MPI.IN_PLACE, sums)
    return sums.reshape(hits.count, *skeleton.element.value_shape)
