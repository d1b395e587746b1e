"""The parts into which an iteration divides the elements.

Each shape of element costs about a millisecond of Python, so unlike elements are best large. Their
factors are cheapest if they are small. So a large element is *cut*: the nodes on the cuts join the
interface, and the rest falls apart into substructures. Any other element is one substructure.
"""

from functools import cached_property
from typing import Any

import numpy as np
import numpy.typing as npt
from scipy import sparse

from mh2m_dolfinx.skeleton.coupling import Coupling
from mh2m_dolfinx.submeshes.agglomerated.labels import bisected
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.layout import DofLayout
from mh2m_dolfinx.support.arrays import Bools, Ints, flatten
from mh2m_dolfinx.support.native.bindings import library_for
from mh2m_dolfinx.support.parallel.shared_index import SharedIndex

# By dimension, the nodes in a substructure of a cut element.
_NODES = {2: 600, 3: 500}
# Means on facets are coupled more sparsely, so a substructure may have more of them.
_MORE_MEANS = 2.5
_MOST = 64
# Like elements share their Python and their vector instructions, so they may be far larger.
_MOST_NODES_IF_ALIKE = {2: 40_000, 3: 4000}


def is_lone(batch: Batch) -> bool:
    """Whether these like elements are too few to be factored side by side."""
    return library_for(len(batch)).lanes == 1


def cut(batch: Batch, layout: DofLayout) -> Ints | None:
    """The substructure of each cell; ``None`` if one will do.

    Args:
        batch: Like elements, which are all cut as the first is.
        layout: The nodes of their submesh.
    """
    dim = batch.submesh.dim
    nodes = _NODES[dim] * (1 if layout.element.is_continuous else _MORE_MEANS)
    count = min(round(layout.num_nodes / nodes), _MOST)
    if count < 2 or not (is_lone(batch) or layout.num_nodes > _MOST_NODES_IF_ALIKE[dim]):
        return None
    return bisected(batch[:1].vertices()[0], batch.submesh.cells, count).astype(np.uint8)


class Substructures:
    """Those of this rank, in the order of their elements.

    Args:
        couplings: The elements.
        index: The numbering of their trace dofs.
        numbers: The global number of each element.

    Attributes:
        dofs: A row for each, with its local dofs in the order in which its element has them.
        first: The first of each element, and then their count.
        elements: The place of the element of each.
        names: A number for each, which no other has on any rank.
    """

    def __init__(self, couplings: list[Coupling], index: SharedIndex, numbers: Ints):
        self._index = index
        counts, sizes, dofs = [], [], []
        for coupling, own in zip(couplings, index.local, strict=True):
            holders = coupling.holders()
            lengths = holders.sum(axis=1)
            counts.append(np.full(len(own), len(lengths)))
            sizes.append(np.tile(lengths, len(own)))
            dofs.append(own if len(holders) == 1 else own[:, np.nonzero(holders)[1]])
        self.first = np.append(0, np.cumsum(flatten(counts, np.int64)))
        self.elements = np.repeat(np.arange(len(numbers)), np.diff(self.first))
        self.names = _MOST * numbers[self.elements] + np.arange(self.first[-1])
        self.names -= self.first[self.elements]
        starts = np.append(0, np.cumsum(flatten(sizes, np.int64))).astype(np.int32)
        entries = (np.ones(starts[-1], bool), flatten(dofs, np.int32), starts)
        self.dofs = sparse.csr_array(entries, (len(self.names), index.size))

    @cached_property
    def sizes(self) -> Ints:
        """The number of dofs of each."""
        return np.diff(self.dofs.indptr).astype(np.int64)

    @staticmethod
    def are_siblings(names: Ints, others: Ints) -> Bools:
        """Whether the substructures of two arrays of names belong to the same elements."""
        return names // _MOST == others // _MOST

    def reduce(self, values: npt.NDArray[Any], op: np.ufunc, start: Any) -> npt.NDArray[Any]:
        """For each local dof, combine the values of its substructures on all ranks. Collective.

        Args:
            values: One for each entry of ``dofs``.
            op: ``np.add`` or ``np.minimum``.
            start: A neutral value of ``op``.
        """
        combined = np.full(self._index.size, start, values.dtype)
        op.at(combined, self.dofs.indices, values)
        return self._index.spread(self._index.collect(combined, op))
