"""The flat faces, straight edges and corners of agglomerated elements."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import basix
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mh2m_dolfinx.meshes.reference_cells import facets_of
from mh2m_dolfinx.skeleton.boundary import outward_normals
from mh2m_dolfinx.skeleton.conditions.marks import Conditions
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.layout import DofLayout
from mh2m_dolfinx.support.arrays import (
    Bools,
    Floats,
    Ints,
    equal_rows,
    first_equal,
    positions_by_label,
    quantise,
    scramble,
)
from mh2m_dolfinx.support.parallel.shared_index import SharedIndex


@dataclass(frozen=True)
class Polytope:
    """Elements that are translates of each other, with the same faces and Dirichlet nodes.

    Attributes:
        fixed: Which nodes have Dirichlet values.
        faces: The face of each boundary facet. A face is flat, connected, and has one neighbour.
        creases: The vertex pairs of the fine edges between faces, in 3D.
        jagged: Whether it meets some neighbour along several faces.
        valence: For each boundary node, the most faces that any one element has there.
    """

    batch: Batch
    layout: DofLayout
    fixed: Bools
    faces: Ints
    creases: Ints
    jagged: bool
    valence: Ints

    @property
    def x(self) -> Floats:
        """The boundary nodes of the first element."""
        return self.batch[:1].positions(self.layout.sites[self.layout.boundary])[0]

    def entities(self) -> Iterator[tuple[int, Ints, Ints]]:
        """Each edge, then each face, that has free inner nodes: dimension, inner nodes, rim."""
        free = ~self.fixed[self.layout.boundary]
        dim = self.batch.submesh.dim
        if dim == 3 and (inner := free & (self.valence == 2)).any():
            lines = self._crease_nodes()
            for members in positions_by_label(_joined(lines, inner[lines])):
                yield from _entity(1, np.unique(lines[members]), inner)
        inner = free & (self.valence == 1)
        roomy = np.isin(self.faces, self.faces[inner[self.layout.on_facet].any(axis=1)])
        on_facet = self.layout.on_facet[roomy]
        for facets in positions_by_label(self.faces[roomy]):
            yield from _entity(dim - 1, np.unique(on_facet[facets]), inner)

    def _crease_nodes(self) -> Ints:
        submesh = self.batch.submesh
        ends = np.array(basix.topology(submesh.cell_type)[1])
        cells = np.unique(submesh.boundary[0])
        names = scramble(submesh.cells[cells][:, ends]).sum(axis=-1).ravel()
        order = np.argsort(names)
        found = order[np.searchsorted(names[order], scramble(self.creases).sum(axis=-1))]
        dofs = np.array(self.layout.element.basix_element.entity_closure_dofs[1])[found % len(ends)]
        nodes = self.layout.cell_nodes[cells[found // len(ends), None], dofs]
        return np.searchsorted(self.layout.boundary, nodes)


def _entity(dim: int, nodes: Ints, inner: Bools) -> Iterator[tuple[int, Ints, Ints]]:
    if inner[nodes].any():
        yield dim, nodes[inner[nodes]], nodes[~inner[nodes]]


def _joined(members: Ints, joining: Bools) -> Ints:
    """Label the rows that are linked through common entries, of those that are ``joining``."""
    rows = np.nonzero(joining)[0]
    shape = (len(members), members.max() + 1)
    incidence = sparse.csr_array((np.ones(len(rows)), (rows, members[joining])), shape)
    return connected_components(incidence @ incidence.T, directed=False)[1]


def find_polytopes(conditions: Conditions) -> list[Polytope]:
    """Sort this rank's elements by shape. Collective.

    Args:
        conditions: Those on coarse elements from ``agglomerate``.
    """
    partition = conditions.partition
    layouts = [batch.submesh.layout(conditions.element) for batch in partition.batches]
    fixed = _fixed_nodes(conditions, layouts)
    shapes = []
    for batch, layout, flags, others in zip(
        partition.batches, layouts, fixed, _neighbours(conditions), strict=True
    ):
        on_dirichlet = flags[:, layout.boundary[layout.on_facet]].all(axis=-1)
        pattern = first_equal(np.where(others < 0, -1 - on_dirichlet, others))
        x = batch.vertices(np.unique(batch.submesh.boundary_vertices))
        x = x - x[:, :1]
        size = np.abs(x[..., : partition.dim]).max(axis=1, keepdims=True)
        outline = (quantise(x[..., : partition.dim] / size, 1e9), quantise(np.log(size), 1e9))
        for rows in equal_rows(*outline, pattern, batch.exterior, flags):
            shapes.append(_polytope(batch[rows], layout, flags[rows[0]], pattern[rows[0]]))

    nodes = [(shape.batch, shape.layout.sites[shape.layout.boundary]) for shape in shapes]
    index = SharedIndex(partition.comm, conditions.keys(nodes))
    valences = index.at_occurrences(
        index.reduce([s.valence for s in shapes], np.maximum, np.int64(0))
    )
    return [
        replace(shape, batch=shape.batch[rows], valence=valence[rows[0]])
        for shape, valence in zip(shapes, valences, strict=True)
        for rows in equal_rows(np.minimum(valence, 3))
    ]


def _fixed_nodes(conditions: Conditions, layouts: list[DofLayout]) -> list[Bools]:
    """By batch, the nodes with Dirichlet values, and their periodic copies. Collective."""
    pairs = list(zip(conditions.partition.batches, layouts, strict=True))
    fixed = [conditions.fixed_nodes(batch, layout) for batch, layout in pairs]
    if conditions.periodicity is not None:
        keys = conditions.keys([(batch, layout.sites[layout.boundary]) for batch, layout in pairs])
        index = SharedIndex(conditions.partition.comm, keys)
        own = [flags[:, layout.boundary] for flags, layout in zip(fixed, layouts, strict=True)]
        shared = index.at_occurrences(index.reduce(own, np.maximum, np.uint8(0)))
        for flags, layout, is_fixed in zip(fixed, layouts, shared, strict=True):
            flags[:, layout.boundary] = is_fixed
    return fixed


def _neighbours(conditions: Conditions) -> list[Ints]:
    """A name for what lies across each boundary facet, or -1 for nothing. Collective.

    It is twice the element's global index, and one more across a periodic side.
    """
    partition = conditions.partition
    keys = [batch.facet_keys() for batch in partition.batches]
    if conditions.periodicity is not None:
        centres = [batch.boundary_corners().mean(axis=2) for batch in partition.batches]
        keys = conditions.periodicity.joined(keys, centres)
    index = SharedIndex(partition.comm, keys)
    own = [1 + partition.first + indices[:, None] for indices in partition.indices]
    sums = index.at_occurrences(index.reduce(own, np.add, np.int64(0)))
    return [
        np.where(both > one, 2 * (both - one - 1) + batch.exterior, -1)
        for both, one, batch in zip(sums, own, partition.batches, strict=True)
    ]


def _polytope(batch: Batch, layout: DofLayout, fixed: Bools, neighbours: Ints) -> Polytope:
    submesh = batch.submesh
    normals = outward_normals(batch[:1])[0]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    sides = np.array(basix.topology(facets_of(submesh.cell_type).cell)[-2])
    ridges = submesh.boundary_vertices[:, sides]
    _, first, numbers = np.unique(scramble(ridges).sum(-1), return_index=True, return_inverse=True)
    numbers = numbers.reshape(ridges.shape[:2])
    rows = np.repeat(np.arange(len(numbers)), len(sides))
    incidence = sparse.csr_array((np.ones(len(rows)), (rows, numbers.ravel())))
    a, b = (incidence @ incidence.T).tocoo().coords
    flat = (neighbours[a] == neighbours[b]) & (np.abs(normals[a] - normals[b]).max(1) < 1e-7)
    graph = sparse.coo_array((np.ones(flat.sum()), (a[flat], b[flat])), (len(numbers),) * 2)
    faces = connected_components(graph, directed=False)[1]

    creases = ridges.reshape(len(rows), -1)[first[_faces_at(numbers, faces) > 1]]
    inside = ~batch.exterior[0]
    jagged = len(np.unique(faces[inside])) > len(np.unique(neighbours[inside]))
    return Polytope(batch, layout, fixed, faces, creases, jagged, _faces_at(layout.on_facet, faces))


def _faces_at(members: Ints, faces: Ints) -> Ints:
    """How many faces hold each member, given the members of each facet."""
    count = int(faces.max()) + 1
    return np.bincount(np.unique(members * count + faces[:, None]) // count)
