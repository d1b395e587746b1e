"""MHM's skeleton: the local problems condensed onto the flux space itself."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mh2m_dolfinx.arrays import Bools, Floats, Keys, numbered, scramble, selection
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.parallel.collective import shared_errors
from mh2m_dolfinx.parallel.shared_index import SharedIndex
from mh2m_dolfinx.skeleton import cell_faces, polytope_faces
from mh2m_dolfinx.skeleton.boundary import BoundarySpace, fine_values
from mh2m_dolfinx.skeleton.coupling import solve_constraint
from mh2m_dolfinx.skeleton.dirichlet import BoundaryValues, Conditions
from mh2m_dolfinx.skeleton.group import Group, port_group
from mh2m_dolfinx.skeleton.polytopes import Polytope
from mh2m_dolfinx.skeleton.skeleton import Skeleton, polytopes
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.template import Nodes


class MomentSkeleton(Skeleton):
    """Its dofs are those of the L² projection of u onto the flux space. Collective."""

    def __init__(self, conditions: Conditions, degree: int, segments: int):
        self.layout = layout = conditions.layout
        self.element = conditions.element
        shapes = polytopes(conditions) if layout.agglomerated else []
        with shared_errors(layout.comm):
            if layout.agglomerated:
                parts = [_on_polytope(shape, degree, segments) for shape in shapes]
            else:
                parts = _on_cells(conditions, degree, segments)
        self.groups = [group for group, _, _ in parts]
        self.trace_degree = 0
        self.flux_degree = max(degree, conditions.element.degree) if layout.agglomerated else degree
        self.index = SharedIndex(layout.comm, [keys for _, keys, _ in parts])
        flags = [fixed.astype(np.uint8) for _, _, fixed in parts]
        self.free = self.index.reduce(flags, np.maximum, np.uint8(0)) == 0
        fine = [port_group(g.batch, g.nodes, g.ports) for g in self.groups]
        self._nodes = SharedIndex(layout.comm, [g.batch.keys(g.sites) for g in fine])
        self._boundary = BoundaryValues(conditions, fine, self._nodes)

    def boundary_values(self, snapshot: Floats) -> Floats:
        nodal = self._nodes.at_occurrences(self._boundary.values(snapshot))
        moments = []
        for group, values in zip(self.groups, nodal, strict=True):
            B, mass = _products(group.batch, group.nodes, group.flux_space())
            moments.append(splu(mass.tocsc()).solve(B.T @ values.T).T)
        return np.where(self.free, 0.0, self.index.spread(self.index.sum(moments)))


def _products(batch: Batch, nodes: Nodes, space: BoundarySpace) -> tuple[sparse.csr_array, ...]:
    fine = fine_values(batch.template, nodes, space.rule.facets, space.rule.points)
    return space.rule.products(fine, space.values), space.rule.products(space.values, space.values)


def _group(batch: Batch, nodes: Nodes, space: BoundarySpace) -> Group:
    B, mass = _products(batch, nodes, space)
    extension, slack, rank = solve_constraint(B, mass)
    if rank < B.shape[1]:
        raise InputError(
            f"The submesh of {batch.describe()} does not resolve the flux, which makes MHM "
            "unstable. Use fewer flux segments, finer submeshes, or faces that are not jagged."
        )
    return Group(batch, nodes, nodes.boundary, nodes.sites[:0], extension, slack, space, space)


def _on_cells(
    conditions: Conditions, degree: int, segments: int
) -> list[tuple[Group, Keys, Bools]]:
    flux = cell_faces.FaceLattices(conditions.layout.cell_type, degree, segments, True)
    parts = []
    for whole in conditions.layout.batches:
        nodes = whole.template.nodes(conditions.element)
        for batch in cell_faces.like_shapes(whole):
            space = flux.space(batch.template, cell_faces.face_rule(batch, nodes, [flux]))
            fixed = conditions.marks(batch, flux.sites) >= 0
            parts.append((_group(batch, nodes, space), batch.keys(flux.sites), fixed))
    return parts


def _on_polytope(shape: Polytope, degree: int, segments: int) -> tuple[Group, Keys, Bools]:
    batch, nodes, count = shape.batch, shape.nodes, shape.faces.max() + 1
    space, faces = polytope_faces.flux_space(shape, degree, segments, np.ones(count, bool))
    names = np.zeros((count, len(batch)), np.uint64)
    np.add.at(names, shape.faces, scramble(batch.facet_keys()).T)
    keys = numbered(names.T[:, faces], np.arange(len(faces)) - np.searchsorted(faces, faces))
    if np.delete(shape.fixed, nodes.boundary).any():
        raise InputError("MHM takes Dirichlet conditions on boundary facets only.")
    held = batch.exterior[0] & shape.fixed[nodes.boundary[nodes.on_facet]].all(axis=1)
    fixed = (held @ selection(shape.faces, count) > 0)[faces]
    return _group(batch, nodes, space), keys, np.broadcast_to(fixed, keys.shape)
