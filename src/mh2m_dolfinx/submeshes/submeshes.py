"""The coarse elements of one rank."""

import operator
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import mesh

from mh2m_dolfinx.arrays import Floats, Ints, flatten, unflatten
from mh2m_dolfinx.parallel.collective import first_index, lasting, require
from mh2m_dolfinx.parallel.route import Lookup
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.meshes import build_mesh, node_of_vertex, num_owned_cells


class Submeshes:
    """This rank's coarse elements, each with its own fine mesh.

    Made by :func:`subdivide`, :func:`remesh` or :func:`agglomerate`. ``len(submeshes)`` counts
    the elements of this rank, and ``submeshes[i]`` builds the DOLFINx mesh of one.

    Attributes:
        mesh: The mesh on which the forms are written.
    """

    def __init__(self, parent: mesh.Mesh, layout: "Layout"):
        self.mesh = parent
        self._layout = layout

    def __len__(self) -> int:
        return self._layout.size

    def __getitem__(self, index: int) -> mesh.Mesh:
        """A new mesh on ``MPI.COMM_SELF``. MPI allows only a few hundred to be alive at once."""
        batch = self._layout.element(range(len(self))[operator.index(index)])
        template = batch.template
        x = batch.vertices()[0, :, : template.dim]
        return build_mesh(MPI.COMM_SELF, template.cell_type, template.cells, x)


class Layout:
    """What the solver knows of the submeshes: batches, and their ties to the user's mesh.

    Args:
        kind: The name of the function that made them.
        indices: For each batch, the local index of each of its elements.
        divisions: The fine cells along each coarse edge, where that is one number.
    """

    def __init__(
        self,
        parent: mesh.Mesh,
        kind: str,
        batches: list[Batch],
        indices: list[Ints],
        divisions: int | None = None,
    ):
        self.mesh, self.kind, self.batches, self.indices = parent, kind, batches, indices
        self.divisions = divisions
        self.comm = lasting(parent.comm)
        self.cell_type = parent.basix_cell()
        self.dim: int = parent.topology.dim
        self.vertex_of_node = np.argsort(node_of_vertex(parent))
        self.size = sum(map(len, batches))
        self.first = first_index(self.comm, self.size)
        self._x = parent.geometry.x.copy()

    @property
    def matching(self) -> bool:
        """Whether the submeshes together form one conforming mesh."""
        return self.kind != "remesh"

    @property
    def agglomerated(self) -> bool:
        """Whether the user's mesh is the fine one."""
        return self.kind == "agglomerate"

    def check_unmoved(self) -> None:
        """Collective."""
        require(
            self.comm,
            np.array_equal(self._x, self.mesh.geometry.x),
            f"The mesh has moved since {self.kind}() was called. Call it again, and build a new "
            "problem.",
        )

    def element(self, index: int) -> Batch:
        """A batch of one element."""
        batch, rows = next(
            (batch, rows)
            for batch, indices in zip(self.batches, self.indices, strict=True)
            if len(rows := np.flatnonzero(indices == index))
        )
        return batch[rows]

    def local_indices(self, batch: Batch) -> Ints:
        """The index on this rank of each element of a batch, or of a part of one."""
        return self.indices[batch.number][batch.rows]

    def by_element(self, batches: list[Batch], values: list[Floats]) -> Floats:
        """One number for each element, from the batches' order to this rank's."""
        ordered = np.zeros(self.size)
        for batch, numbers in zip(batches, values, strict=True):
            ordered[self.local_indices(batch)] = numbers
        return ordered

    def lookup(self, parents: list[Ints]) -> Lookup:
        """Access to the data of the given cells of the user's mesh. Collective."""
        return Lookup(self.comm, num_owned_cells(self.mesh), flatten(parents, np.int64))

    @cached_property
    def _all_parents(self) -> Lookup:
        return self.lookup([batch.parents for batch in self.batches])

    def from_parents(self, owned: npt.NDArray[Any]) -> list[npt.NDArray[Any]]:
        """Rows by owned cell of the user's mesh, as ``(element, parent)`` by batch. Collective."""
        return unflatten(self._all_parents.fetch(owned), [b.parents for b in self.batches])

    def to_parents(self, values: list[Floats], width: int) -> Floats:
        """The inverse of :meth:`from_parents`, for rows of ``width`` numbers. Collective."""
        lookup = self._all_parents
        owned = np.empty((num_owned_cells(self.mesh), width))
        owned[lookup.asked] = lookup.route.send(flatten(values, np.float64).reshape(-1, width))
        return owned
