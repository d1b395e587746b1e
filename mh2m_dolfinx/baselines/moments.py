"""MHM's skeleton: the local problems condensed onto the flux space itself."""

from dataclasses import dataclass
from functools import singledispatch

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.skeleton.boundary import BoundarySpace, fine_values
from mh2m_dolfinx.skeleton.conditions.values import BoundaryValues
from mh2m_dolfinx.skeleton.coupling import Coupling, identity_coupling
from mh2m_dolfinx.skeleton.polynomial import cell_faces, polytope_faces
from mh2m_dolfinx.skeleton.polynomial.constraint import solve_constraint
from mh2m_dolfinx.skeleton.polynomial.faces import Faces, require_lagrange
from mh2m_dolfinx.skeleton.polynomial.polytopes import Polytope
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.layout import DofLayout
from mh2m_dolfinx.support.arrays import Bools, Floats, Keys, numbered, scramble, selection
from mh2m_dolfinx.support.parallel.collective import shared_errors
from mh2m_dolfinx.support.parallel.shared_index import SharedIndex


class MomentSkeleton(Skeleton):
    """A skeleton whose dofs give the L² projection of u onto the flux space. Collective.

    Args:
        faces: The coarse faces, with their Dirichlet conditions.
        degree: The polynomial degree of the flux.
        segments: The number of flux segments along each coarse edge.
    """

    has_trace = False

    def __init__(self, faces: Faces, degree: int, segments: int):
        conditions = faces.conditions
        require_lagrange(conditions, "MHM")
        if conditions.periodicity is not None:
            raise InputError("MHMProblem takes no PeriodicBC. Use MultiscaleProblem.")
        self.conditions = conditions
        self.partition = partition = conditions.partition
        self.element = conditions.element
        self.block_size = 1
        parts = _moments_on(faces, degree, segments)
        self.couplings = [part.coupling for part in parts]
        self.trace_degree = 0
        own_degree = max((c.flux_space().degree for c in self.couplings), default=0)
        self.flux_degree = max(partition.comm.allgather(own_degree))
        self.index = SharedIndex(partition.comm, [part.keys for part in parts])
        flags = [part.fixed.astype(np.uint8) for part in parts]
        self.free = self.index.reduce(flags, np.maximum, np.uint8(0)) == 0
        fine = [identity_coupling(c.batch, c.layout, c.nodes) for c in self.couplings]
        self._nodes = SharedIndex(partition.comm, [g.batch.keys(g.sites) for g in fine])
        self._boundary = BoundaryValues(conditions, fine, self._nodes)

    def boundary_values(self, snapshot: Floats) -> Floats:
        nodal = self._nodes.at_occurrences(self._boundary.values(snapshot))
        moments = []
        for coupling, values in zip(self.couplings, nodal, strict=True):
            B, mass = _products(coupling.batch, coupling.layout, coupling.flux_space())
            moments.append(splu(mass.tocsc()).solve(B.T @ values.T).T)
        return np.where(self.free, 0.0, self.index.spread(self.index.sum(moments)))


def _products(
    batch: Batch, layout: DofLayout, space: BoundarySpace
) -> tuple[sparse.csr_array, ...]:
    fine = fine_values(batch.submesh, layout, space.rule.facets, space.rule.points)
    return space.rule.products(fine, space.values), space.rule.products(space.values, space.values)


def _coupling(batch: Batch, layout: DofLayout, space: BoundarySpace) -> Coupling:
    B, mass = _products(batch, layout, space)
    extension, slack, rank = solve_constraint(B, mass)
    if rank < B.shape[1]:
        raise InputError(
            f"The submesh of {batch.describe()} does not resolve the flux, which makes MHM "
            "unstable. Use fewer flux segments, finer submeshes, or faces that are not jagged."
        )
    return Coupling(
        batch, layout, layout.boundary, layout.sites[:0], extension, slack, space, space
    )


@dataclass(frozen=True)
class _Moments:
    """A coupling, the name of each of its moments, and which ones a Dirichlet condition fixes."""

    coupling: Coupling
    keys: Keys
    fixed: Bools


@singledispatch
def _moments_on(faces: Faces, degree: int, segments: int) -> list[_Moments]:
    """The moments of this rank's elements, by coupling, for either kind of faces. Collective."""
    raise NotImplementedError(type(faces))


@_moments_on.register
def _(faces: cell_faces.CellFaces, degree: int, segments: int) -> list[_Moments]:
    conditions = faces.conditions
    flux = cell_faces.FaceLattices(conditions.partition.cell_type, degree, segments, True)
    parts = []
    with shared_errors(conditions.partition.comm):
        for whole in conditions.partition.batches:
            layout = whole.submesh.layout(conditions.element)
            for batch in cell_faces.like_shapes(whole):
                space = flux.space(batch.submesh, cell_faces.face_rule(batch, layout, [flux]))
                fixed = conditions.marks(batch, flux.sites) >= 0
                parts.append(
                    _Moments(_coupling(batch, layout, space), batch.keys(flux.sites), fixed)
                )
    return parts


@_moments_on.register
def _(faces: polytope_faces.PolytopeFaces, degree: int, segments: int) -> list[_Moments]:
    shapes = faces.polytopes
    with shared_errors(faces.conditions.partition.comm):
        return [_on_polytope(shape, degree, segments) for shape in shapes]


def _on_polytope(shape: Polytope, degree: int, segments: int) -> _Moments:
    batch = shape.batch
    layout = shape.layout
    count = shape.faces.max() + 1
    space, faces = polytope_faces.flux_space(shape, degree, segments, np.ones(count, bool))
    names = np.zeros((count, len(batch)), np.uint64)
    np.add.at(names, shape.faces, scramble(batch.facet_keys()).T)
    keys = numbered(names.T[:, faces], np.arange(len(faces)) - np.searchsorted(faces, faces))
    if np.delete(shape.fixed, layout.boundary).any():
        raise InputError("MHM takes Dirichlet conditions on boundary facets only.")
    held = batch.exterior[0] & shape.fixed[layout.boundary[layout.on_facet]].all(axis=1)
    fixed = (held @ selection(shape.faces, count) > 0)[faces]
    return _Moments(_coupling(batch, layout, space), keys, np.broadcast_to(fixed, keys.shape))
