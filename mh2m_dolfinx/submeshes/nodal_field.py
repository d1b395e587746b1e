"""A function that is continuous in each coarse element."""

from dataclasses import dataclass

import numpy as np

from mh2m_dolfinx.elements.element import Element
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.partition import Partition
from mh2m_dolfinx.support.arrays import Floats


@dataclass(frozen=True)
class NodalField:
    """A function by its nodal values: an array of shape ``(element, dof)`` for each batch."""

    partition: Partition
    element: Element
    values: list[Floats]

    def by_cell(self, batch: Batch) -> Floats:
        """The values in each fine cell, of shape ``(element, cell, dof)``.

        Args:
            batch: A batch of the partition, or a slice of one.
        """
        dofmap = batch.submesh.layout(self.element).dofmap
        return np.take(self.values[batch.number][batch.rows], dofmap, axis=1)

    def mapped(self, batch: Batch, matrix: Floats) -> Floats:
        """:meth:`by_cell`, with a linear map applied to each component in each cell.

        Args:
            batch: A batch of the partition, or a slice of one.
            matrix: Of shape ``(node, new node)``.
        """
        return self.by_cell(batch) @ np.kron(matrix, np.eye(self.element.block_size))
