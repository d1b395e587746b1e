"""This rank's coarse elements, as the solver sees them: T_H in section 2.1 of the paper."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import numpy.typing as npt
from dolfinx import fem, mesh

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.meshes.dolfinx_meshes import bounding_box, node_of_vertex, num_owned_cells
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.reference_submesh import ReferenceSubmesh
from mh2m_dolfinx.support.arrays import Floats, Ints, Keys, flatten, unflatten
from mh2m_dolfinx.support.memo import Memo, Same
from mh2m_dolfinx.support.native.fingerprint import fingerprint
from mh2m_dolfinx.support.native.gather import gather
from mh2m_dolfinx.support.parallel.collective import any_rank, first_index, lasting, load_library
from mh2m_dolfinx.support.parallel.exchange import Lookup

_SPACES_REMEMBERED = 4

type Restriction = Callable[[Batch, Floats], Floats]
"""From a function's dofs ``(element, parent, dof, component)`` to those in each fine cell."""


class Partition(ABC):
    """Batches of coarse elements, and their ties to the user's mesh. Collective.

    ``agglomerate``, ``subdivide``, ``remesh`` and voxels each have a subclass, which answers the
    questions on which they differ.

    Args:
        parent: The user's mesh, on which the forms are written.
        batches: This rank's elements, grouped by their fine topology.
        indices: For each batch, the index on this rank of each of its elements.

    Attributes:
        maker: The name of the function that makes this kind, for messages.
        is_conforming: Whether the submeshes together form one conforming mesh.
        size: The number of elements on this rank.
        first: The number of elements on all lower ranks.
        num_cells: The number of fine cells on all ranks.
        kernel_order: The vertices of the reference cell, as the forms' kernels take them.
        bounding_box: The lowest and the highest corner of the whole mesh.
    """

    maker: ClassVar[str]
    is_conforming: ClassVar[bool] = True

    def __init__(self, parent: mesh.Mesh, batches: list[Batch], indices: list[Ints]):
        self.mesh = parent
        self.batches = batches
        self.indices = indices
        self.comm = lasting(parent.comm)
        self.cell_type = parent.basix_cell()
        self.dim: int = parent.topology.dim
        self.kernel_order = np.argsort(node_of_vertex(parent)).tolist()
        self.size = sum(map(len, batches))
        self.first = first_index(self.comm, self.size)
        own_cells = sum(len(batch) * batch.submesh.num_cells for batch in batches)
        self.num_cells: int = self.comm.allreduce(own_cells)
        load_library(self.comm)
        self._geometry = fingerprint(parent.geometry.x)
        self.bounding_box = bounding_box(parent)
        self._parent_dofs: Memo[list[Ints]] = Memo(_SPACES_REMEMBERED)

    @abstractmethod
    def restriction(self, element: Any) -> Restriction | None:
        """The map from a user's function to its dofs in the fine cells; ``None`` if there is none.

        Args:
            element: The function's UFL element.
        """

    @property
    def fine_mesh(self) -> mesh.Mesh:
        """The conforming mesh of all fine cells. Collective."""
        raise InputError(
            f"The submeshes of {self.maker}() need not match, so they form no fine mesh. Use "
            "solution.u or solution.eval, or else subdivide() or agglomerate()."
        )

    def to_fine_cells(self, values: list[Floats], width: int) -> Floats:
        """Move data to the owned cells of :attr:`fine_mesh`, as ``(cell, width)``. Collective.

        Args:
            values: By batch, of shape ``(element, cell, width)``.
            width: The numbers in each cell, which a rank without elements cannot infer.
        """
        raise NotImplementedError

    def fine_tags(self, tags: mesh.MeshTags) -> mesh.MeshTags:
        """Carry tags over to :attr:`fine_mesh`. Collective.

        Args:
            tags: Tags of the cells or the facets of the user's mesh.
        """
        _ = self.fine_mesh
        return tags

    def face_keys(self, batch: Batch) -> Keys:
        """Keys ``(element, face)``. Two elements have one in common if they share a facet.

        Args:
            batch: A batch of this partition, or a slice of one.
        """
        return batch.facet_keys()

    def kernel_cells(self, submesh: ReferenceSubmesh) -> Ints:
        """The vertices of each fine cell, in the order in which the forms' kernels take them.

        Args:
            submesh: The submesh of one of the batches.
        """
        if self.kernel_order == sorted(self.kernel_order):
            return submesh.cells
        return np.take(submesh.cells, self.kernel_order, axis=1)

    def has_moved(self) -> bool:
        """Whether the mesh's coordinates have changed. Collective."""
        return any_rank(self.comm, fingerprint(self.mesh.geometry.x) != self._geometry)

    def check_unmoved(self) -> None:
        """Raise an :class:`InputError` if the mesh's coordinates have changed. Collective."""
        if self.has_moved():
            raise InputError(
                f"The mesh has moved since {self.maker}() was called. Call it again, and build a "
                "new problem."
            )

    @cached_property
    def homes(self) -> tuple[Ints, Ints]:
        """The batch of each of this rank's elements, and its row there."""
        numbers = np.empty(self.size, np.int64)
        rows = np.empty(self.size, np.int64)
        for batch, indices in zip(self.batches, self.indices, strict=True):
            numbers[indices] = batch.number
            rows[indices] = batch.rows
        return numbers, rows

    @cached_property
    def boxes(self) -> Floats:
        """The lowest and the highest anchor coordinates of each element: ``(element, 2, 3)``."""
        boxes = np.empty((self.size, 2, 3))
        for batch, indices in zip(self.batches, self.indices, strict=True):
            for axis, x in enumerate(np.moveaxis(batch.anchor_x, 2, 0)):
                boxes[indices, 0, axis] = x.min(axis=1)
                boxes[indices, 1, axis] = x.max(axis=1)
        return boxes

    def samples(self, batch: Batch) -> Ints:
        """The *sample* of each element: a box of material that is a problem of its own.

        A mesh is one sample. Only a grid of voxels can be cut into several.

        Args:
            batch: A batch of this partition, or a slice of one.
        """
        return np.zeros(len(batch), np.int64)

    @cached_property
    def sample_boxes(self) -> Floats:
        """The lowest and the highest corner of each sample, of shape ``(sample, 2, dim)``."""
        return np.array([self.bounding_box])

    @cached_property
    def least_widths(self) -> Floats:
        """Along each axis, the least extent of a cell with a facet on the boundary. Collective."""
        least = np.full(3, np.inf)
        for whole in self.batches:
            batch = whole[whole.exterior.any(axis=1)]
            rows, facets = np.nonzero(batch.exterior)
            cells = batch.submesh.cells[batch.submesh.boundary[0][facets]]
            widths = np.ptp(batch.vertices()[rows[:, None], cells], axis=1)
            least = np.minimum(least, widths.min(axis=0, initial=np.inf))
        return np.min(self.comm.allgather(least), axis=0)[: self.dim]

    def element(self, index: int) -> Batch:
        """A batch of one element.

        Args:
            index: The element's index on this rank.
        """
        number, row = (int(array[index]) for array in self.homes)
        return self.batches[number][row : row + 1]

    def local_indices(self, batch: Batch) -> Ints:
        """The index on this rank of each element of a batch.

        Args:
            batch: A batch of this partition, or a slice of one.
        """
        return self.indices[batch.number][batch.rows]

    def by_element(
        self, batches: list[Batch], values: list[Floats], shape: tuple[int, ...] = ()
    ) -> Floats:
        """Order rows by the elements' indices on this rank. An element left out gets zero.

        Args:
            batches: Batches of this partition, or slices of them.
            values: For each of those, a row for each element.
            shape: That of one row.
        """
        ordered = np.zeros((self.size, *shape))
        for batch, numbers in zip(batches, values, strict=True):
            ordered[self.local_indices(batch)] = numbers
        return ordered

    def lookup(self, parents: list[Ints]) -> Lookup:
        """Access to the data of cells of the user's mesh, whichever ranks own them. Collective.

        Args:
            parents: Arrays of global cell indices. They are flattened and joined.
        """
        return Lookup(self.comm, num_owned_cells(self.mesh), flatten(parents, np.int64))

    @cached_property
    def _parent_places(self) -> tuple[Lookup, Ints]:
        """Access to the parents on other ranks, and each parent's place: owned, or after those."""
        first, end = self.mesh.topology.index_map(self.dim).local_range
        parents = flatten([batch.parents for batch in self.batches], np.int64)
        remote = np.flatnonzero((parents < first) | (parents >= end))
        lookup = self.lookup([parents[remote]])
        places = np.subtract(parents, first, out=np.empty(len(parents), np.int32), casting="unsafe")
        places[remote] = end - first + np.arange(len(remote))
        return lookup, places

    @cached_property
    def has_moved_cells(self) -> bool:
        """Whether some element lies on another rank than one of its parents. Collective."""
        return any_rank(self.comm, len(self._parent_places[0].asked))

    def parent_dofs(self, function: fem.Function) -> list[Ints]:
        """The rows of :meth:`dof_values` that hold each parent's dofs. Collective.

        Args:
            function: A function on the user's mesh.

        Returns:
            By batch, an array of shape ``(element, parent, dof)``.
        """
        _, places = self._parent_places
        V = function.function_space
        # A subfunction of a mixed function has the array of the whole.
        size = len(function.x.array) // V.dofmap.bs

        def find() -> list[Ints]:
            owned = V.dofmap.list[: num_owned_cells(self.mesh)]
            if num_remote := np.count_nonzero(places >= len(owned)):
                remote = np.arange(size, size + num_remote * owned.shape[1], dtype=np.int32)
                owned = np.vstack([owned, remote.reshape(num_remote, -1)])
            return unflatten(gather(owned, places), [batch.parents for batch in self.batches])

        return self._parent_dofs.get((Same(V._cpp_object), size), find)

    def dof_values(self, function: fem.Function) -> Floats:
        """A copy of a function's values, with those of parents on other ranks. Collective.

        Args:
            function: A function on the user's mesh.

        Returns:
            An array ``(dof, component)``: the local dofs, then the dofs of each remote parent.
        """
        lookup, _ = self._parent_places
        dofmap = function.function_space.dofmap
        values = function.x.array.reshape(-1, dofmap.bs)
        remote = lookup.exchange.reply(values[dofmap.list[lookup.asked]])
        return np.concatenate([values, remote.reshape(-1, dofmap.bs)], dtype=np.float64)

    def from_parents(self, owned: npt.NDArray[Any]) -> list[npt.NDArray[Any]]:
        """Bring data on the user's cells to the elements that they belong to. Collective.

        Args:
            owned: A row for each owned cell of the user's mesh.

        Returns:
            By batch, an array of shape ``(element, parent, ...)``.
        """
        lookup, places = self._parent_places
        if len(fetched := lookup.fetch(owned)):
            owned = np.concatenate([owned, fetched])
        return unflatten(gather(owned, places), [batch.parents for batch in self.batches])
