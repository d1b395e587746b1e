"""Between the nodes of agglomerated elements and the dofs of the user's space."""

import numpy as np
from dolfinx import fem

from mh2m_dolfinx.elements.kinds import element_of
from mh2m_dolfinx.submeshes.partition import Partition
from mh2m_dolfinx.support.arrays import Floats, flatten, unflatten, unrolled
from mh2m_dolfinx.support.native.gather import gather
from mh2m_dolfinx.support.parallel.exchange import Lookup

_NODES_AT_ONCE = 2**17


class NodeDofs:
    """The dof of V for each dof of each element. All methods are collective.

    Nodal values come by batch, of shape ``(element, dof)``. A dof on the skeleton has a copy in
    each element around it.

    Args:
        partition: Coarse elements from ``agglomerate``.
        V: A space on their fine mesh.
    """

    def __init__(self, partition: Partition, V: fem.FunctionSpace):
        element = element_of(V)
        dofmap = V.dofmap.list
        index_map = V.dofmap.index_map
        spare = index_map.size_local
        block_size = element.block_size
        self._size = spare * block_size
        first, end = partition.mesh.topology.index_map(partition.dim).local_range

        # A node whose cell or dof belongs to another rank goes to a spare one after the owned.
        by_batch, cells, places = [], [], []
        for batch in partition.batches:
            sites = batch.submesh.layout(element).sites
            in_cell = np.asarray(sites.dofs)
            dofs = np.full((len(batch), len(in_cell)), spare, np.int32)
            for rows, chunk in batch.split(1 + _NODES_AT_ONCE // len(in_cell)):
                parents = np.take(chunk.parents, sites.cells, axis=1)
                is_own = (first <= parents) & (parents < end)
                if end > first:
                    entries = (parents - first) * is_own * dofmap.shape[1] + in_cell
                    found = gather(dofmap.ravel(), entries.ravel()).reshape(entries.shape)
                    is_own &= found < spare
                    np.copyto(dofs[rows], found, where=is_own)
                cells.append(parents[~is_own])
                places.append(np.broadcast_to(in_cell, parents.shape)[~is_own])
            by_batch.append(unrolled(dofs, block_size))
        self._shapes = [np.broadcast_to(False, dofs.shape) for dofs in by_batch]
        self._dofs = flatten(by_batch, np.int32)

        # Those nodes go by their global dofs.
        self._foreign = np.flatnonzero(self._dofs >= self._size)
        of_cells = partition.lookup([flatten(cells, np.int64)])
        asked = dofmap[of_cells.asked, of_cells.exchange.send(flatten(places, np.int32))]
        wanted = of_cells.exchange.reply(index_map.local_to_global(asked))
        self._lookup = Lookup(partition.comm, self._size, unrolled(wanted, block_size))
        self._spare = np.zeros(block_size)

    def to_dofs(self, values: list[Floats]) -> Floats:
        """The values of a function at the owned dofs of V, from those at the elements' nodes.

        Args:
            values: By batch, of shape ``(element, dof)``. The nodes of one dof must agree.
        """
        flat = values[0].ravel() if len(values) == 1 else flatten(values, np.float64)
        owned = np.empty(self._size + len(self._spare))
        owned[self._dofs] = flat
        owned[self._lookup.asked] = self._lookup.exchange.send(flat[self._foreign])
        return owned[: self._size]

    def to_nodes(self, owned: Floats) -> list[Floats]:
        """The values of a function at the elements' nodes: by batch, ``(element, dof)``.

        Args:
            owned: Its values at the owned dofs of V.
        """
        flat = gather(np.append(owned, self._spare), self._dofs)
        flat[self._foreign] = self._lookup.fetch(owned)
        return unflatten(flat, self._shapes)

    def shares(self) -> Floats:
        """By owned dof, the share of its load that each of its nodes gets. They are equal."""
        here = np.bincount(self._dofs, minlength=self._size)[: self._size]
        return 1 / (here + np.bincount(self._lookup.asked, minlength=self._size))
