"""A scalar function that is continuous in each coarse element."""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
from basix.finite_element import FiniteElement

from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.locate import locate
from mh2m_dolfinx.submeshes.partition import Partition
from mh2m_dolfinx.support.arrays import Floats


@dataclass(frozen=True)
class NodalField:
    """Values shaped ``(element, node)``, an array for each batch."""

    partition: Partition
    element: FiniteElement
    values: list[Floats]

    def by_cell(self, batch: Batch) -> Floats:
        """The values of a batch, or a part of one, shaped ``(element, cell, dof)``."""
        dofmap = batch.submesh.nodes(self.element).dofmap
        return np.take(self.values[batch.number][batch.rows], dofmap, axis=1)

    def at(self, points: npt.ArrayLike) -> Floats:
        """The values at points that all ranks give, averaged where elements meet. Collective."""
        count, found = locate(self.partition, self.element, points)
        sums = np.zeros(count)
        for hits, values in zip(found, self.values, strict=True):
            near = values[hits.rows[:, None], hits.nodes]
            np.add.at(sums, hits.points, (near * hits.weights).sum(axis=1))
        return self.partition.comm.allreduce(sums)
