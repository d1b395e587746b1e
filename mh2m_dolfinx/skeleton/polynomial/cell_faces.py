"""Trace and flux spaces on the faces of a coarse cell, for ``subdivide`` and ``remesh``."""

from dataclasses import replace

import basix
import numpy as np
from basix import CellType
from scipy import sparse

from mh2m_dolfinx.meshes.reference_cells import (
    SIMPLICES,
    area_normals,
    facets_of,
    jacobians,
    vertex_weights,
)
from mh2m_dolfinx.skeleton.boundary import BoundarySpace, Rule, boundary_rule, fine_values
from mh2m_dolfinx.skeleton.conditions.marks import Conditions
from mh2m_dolfinx.skeleton.coupling import Coupling
from mh2m_dolfinx.skeleton.polynomial.constraint import (
    UnstableSpaces,
    flux_too_rich,
    nullity,
    solve_constraint,
    sparsify,
    tolerates_null_mode,
    trace_too_rich,
)
from mh2m_dolfinx.skeleton.polynomial.lattice import Lattice, lattice, line_families
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.skeleton.spaces import Flux, Trace
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.layout import DofLayout, Sites
from mh2m_dolfinx.submeshes.reference_submesh import CutCell, ReferenceSubmesh
from mh2m_dolfinx.submeshes.refined.coarse_cells import CellPartition
from mh2m_dolfinx.support.arrays import Floats, Ints, equal_rows, point_keys, quantise, selection
from mh2m_dolfinx.support.parallel.collective import any_rank, shared_errors


class CellFaces:
    """The faces are the facets of the coarse cells. See :class:`Faces` for the methods.

    Args:
        partition: Coarse elements from ``subdivide`` or ``remesh``.
        conditions: The Dirichlet conditions on them.
    """

    def __init__(self, partition: CellPartition, conditions: Conditions):
        self.conditions = conditions
        self._partition = partition

    def default_segments(self, most: int) -> int:
        return self._partition.aligned_segments(most)

    def skeleton(self, trace: Trace, flux: Flux, is_chosen: bool) -> Skeleton:
        comm = self._partition.comm
        fine_degree = self.conditions.element.degree
        with shared_errors(comm):
            by_batch = [self._couple(batch, trace, flux) for batch in self._partition.batches]
        couplings = [coupling for group in by_batch for coupling in group]
        is_interpolated = any_rank(comm, any(coupling.trace is None for coupling in couplings))
        trace_degree = fine_degree if is_interpolated else trace.degree
        flux_degree = fine_degree if flux.degree is None else flux.degree
        return Skeleton(self.conditions, couplings, trace_degree or fine_degree, flux_degree)

    def _couple(self, batch: Batch, trace: Trace, flux: Flux) -> list[Coupling]:
        assert trace.degree and trace.segments
        cell_type = self._partition.cell_type
        layout = batch.submesh.layout(self.conditions.element)
        description = f"{trace} with {flux}"
        # Before the lattices are built, which absurd sizes would take too long for.
        flux_segments = flux.segments or 0
        if (
            max(trace.degree * trace.segments, flux_segments) ** (batch.submesh.dim - 1)
            > layout.size
        ):
            too_rich = trace_too_rich if trace.segments >= flux_segments else flux_too_rich
            raise too_rich(description)
        traces = FaceLattices(cell_type, trace.degree, trace.segments, False)
        if len(traces.sites.cells) > len(layout.boundary):
            raise trace_too_rich(description)
        if flux.degree is None:
            return [exactly_tied(batch, layout, traces, self._partition.is_conforming, description)]
        fluxes = FaceLattices(cell_type, flux.degree, flux_segments, True)
        return [
            weakly_tied(like, layout, traces, fluxes, description) for like in like_shapes(batch)
        ]


class FaceLattices:
    """One lattice on every face of the reference cell, joined if it is continuous.

    These are the spaces Γ and Λ on one element's boundary, from section 6.2 of the paper.

    Args:
        cell_type: The type of the coarse cell.
        degree: The polynomial degree.
        segments: The number of pieces along an edge.
        discontinuous: True for a flux, and false for a trace.
    """

    def __init__(self, cell_type: CellType, degree: int, segments: int, discontinuous: bool):
        self.faces = facets_of(cell_type)
        self.lattice: Lattice = lattice(self.faces.cell, degree, segments, discontinuous)
        points = self._in_cell(self.lattice.nodes).reshape(-1, self.faces.corners.shape[2])
        weights = vertex_weights(cell_type, points)
        keys = point_keys(np.arange(weights.shape[1]), weights)
        _, first, dofs = np.unique(keys, return_index=True, return_inverse=True)
        self.sites = _sites(points[first])
        self._join = selection(dofs, len(first))

    def _in_cell(self, points: Floats) -> Floats:
        """The same face coordinates on each face, in the reference cell."""
        return np.einsum(
            "...v,fvi->f...i", vertex_weights(self.faces.cell, points), self.faces.corners
        )

    def basis(self, faces: Ints, points: Floats) -> sparse.csr_array:
        """The basis at points on the faces, as a matrix ``(point, dof)``.

        Args:
            faces: The face of each point.
            points: Coordinates in the reference face, of shape ``(point, dim - 1)``.
        """
        on_face = self.lattice.basis(points).tocoo()
        columns = on_face.col + faces[on_face.row] * self.lattice.size
        shape = (len(points), self._join.shape[0])
        return sparse.csr_array((on_face.data, (on_face.row, columns)), shape) @ self._join

    def space(self, submesh: ReferenceSubmesh, rule: Rule) -> BoundarySpace:
        """This space on the boundary of a submesh.

        Args:
            submesh: Fine cells that fill the reference cell.
            rule: Where the basis is evaluated, as from :func:`face_rule`.
        """
        faces, points = face_coordinates(submesh, rule.facets, rule.points)
        pieces = self.lattice.corners
        dofmap = self.lattice.dofmap
        corners = self._in_cell(pieces).reshape(-1, pieces.shape[1], submesh.dim)
        offsets = np.arange(len(self.faces.vertices))[:, None] * self.lattice.size
        return BoundarySpace(
            rule,
            self.basis(faces, points),
            _sites(corners),
            faces * len(pieces) + self.lattice.locate(points),
            self.lattice.element.degree,
            self._join[(offsets + dofmap.ravel()).ravel()],
        )


def _sites(points: Floats) -> Sites:
    return Sites(np.zeros(points.shape[:-1], np.int64), points)


def face_coordinates(
    submesh: ReferenceSubmesh, facets: Ints, points: Floats
) -> tuple[Ints, Floats]:
    """The coarse face of points on fine boundary facets, and their coordinates in that face."""
    sites = submesh.in_parent(submesh.boundary[0][facets], submesh.on_boundary(facets, points))
    faces = submesh.parent_facets[facets]
    return faces, _in_face(submesh, faces, sites.points)


def _in_face(submesh: ReferenceSubmesh, faces: Ints, points: Floats) -> Floats:
    corners = facets_of(submesh.cell_type).corners
    inverse = np.linalg.pinv(corners[:, 1 : submesh.dim] - corners[:, :1])
    return ((points - corners[faces, 0])[..., None, :] @ inverse[faces])[..., 0, :]


def like_shapes(batch: Batch) -> list[Batch]:
    """Split a batch where the area element varies differently over a face.

    B and C depend on the shape through nothing else, so only distorted hexahedra differ.

    Args:
        batch: Elements that are coarse cells.
    """
    faces = facets_of(batch.submesh.cell_type)
    if faces.cell != CellType.quadrilateral:
        return [batch]
    points = np.asarray(basix.geometry(faces.cell), np.float64)
    tangents = jacobians(faces.cell, batch.anchor_x[:, faces.vertices[:, None]], points)
    areas = np.linalg.norm(area_normals(tangents), axis=-1)
    return [batch[rows] for rows in equal_rows(quantise(areas / areas[..., :1], 1e9))]


def face_rule(batch: Batch, layout: DofLayout, spaces: list[FaceLattices]) -> Rule:
    """A rule that is exact for products of the spaces, with each coarse face of area one.

    Args:
        batch: Elements that are coarse cells. The rule is made for the first.
        layout: The dofs on their submesh. Products with the fine basis are exact too.
        spaces: The lattices, along whose lines the fine facets are cut.
    """
    submesh = batch.submesh
    cell = spaces[0].faces.cell
    facets = np.arange(len(submesh.parent_facets))[:, None]
    corners = face_coordinates(submesh, facets, np.asarray(basix.geometry(cell), np.float64))[1]
    cuts = [corners @ line_families(cell) * space.lattice.segments for space in spaces]
    degree = max(layout.element.degree, *(space.lattice.element.degree for space in spaces))
    rule = boundary_rule(batch, 2 * degree, cuts)
    faces = submesh.parent_facets[rule.facets]
    return replace(rule, weights=rule.weights / np.bincount(faces, rule.weights)[faces])


def _with_exact_means(
    batch: Batch, layout: DofLayout, lattices: FaceLattices, space: BoundarySpace
) -> BoundarySpace:
    """Shift the basis on each face by its quadrature error.

    Cuts through distorted quadrilaterals are only approximate. Both sides of a face must still
    give each trace function the same integral, or a constant flux would not cancel.
    """
    corners = np.asarray(basix.geometry(batch.submesh.cell_type), np.float64)
    whole = CutCell(batch.submesh.cell_type, np.arange(len(corners))[None], corners)
    exact = lattices.space(whole, face_rule(replace(batch, submesh=whole), layout, [lattices]))
    means = []
    for submesh, basis in ((whole, exact), (batch.submesh, space)):
        faces = selection(submesh.parent_facets[basis.rule.facets], len(whole.parent_facets))
        means.append(basis.rule.products(faces, basis.values).toarray())
    return replace(space, values=space.values + faces @ sparsify(means[0] - means[1]))


def weakly_tied(
    batch: Batch, layout: DofLayout, trace: FaceLattices, flux: FaceLattices, description: str
) -> Coupling:
    """The coupling for a polynomial flux.

    With the fine basis φ, the flux basis μ and the trace basis ξ on the element's boundary,
    B_ij = <φ_i, μ_j> and C_jk = <μ_j, ξ_k>.
    """
    submesh = batch.submesh
    if len(flux.sites.cells) > len(layout.boundary):
        raise flux_too_rich(description)
    rule = face_rule(batch, layout, [trace, flux])
    trace_space = trace.space(submesh, rule)
    flux_space = flux.space(submesh, rule)
    if submesh.cell_type == CellType.hexahedron:
        trace_space = _with_exact_means(batch, layout, trace, trace_space)
    B = rule.products(fine_values(submesh, layout, rule.facets, rule.points), flux_space.values)
    C = rule.products(flux_space.values, trace_space.values)
    extension, slack, rank = solve_constraint(B, C)
    if rank < B.shape[1]:
        raise flux_too_rich(description)
    missed = tolerates_null_mode(C, submesh.cell_type in SIMPLICES, description)
    spaces = (trace_space, flux_space)
    return Coupling(batch, layout, layout.boundary, trace.sites, extension, slack, *spaces, missed)


def _if_nested(
    batch: Batch, layout: DofLayout, trace: FaceLattices, extension: sparse.csr_array
) -> BoundarySpace | None:
    """The trace space, if it equals its interpolant on the fine facets."""
    if trace.lattice.element.degree > layout.element.degree:
        return None
    rule = face_rule(batch, layout, [trace])
    space = trace.space(batch.submesh, rule)
    interpolated = fine_values(batch.submesh, layout, rule.facets, rule.points) @ extension
    return space if abs(interpolated - space.values).max() < 1e-9 else None


def exactly_tied(
    batch: Batch, layout: DofLayout, trace: FaceLattices, is_conforming: bool, description: str
) -> Coupling:
    """The coupling for the exact flux: u takes the trace's values at the boundary nodes."""
    submesh = batch.submesh
    faces = np.empty(len(layout.boundary), np.int64)
    faces[layout.on_facet] = submesh.parent_facets[:, None]
    points = layout.sites[layout.boundary].points
    extension = trace.basis(faces, _in_face(submesh, faces, points))
    if nullity(extension):
        raise trace_too_rich(description)
    space = _if_nested(batch, layout, trace, extension)
    if space is None and not is_conforming:
        raise UnstableSpaces(
            f"{description}: these submeshes do not match, and do not contain the trace space, so "
            "u cannot equal the trace. Use a polynomial flux, or leave the flux out."
        )
    return Coupling(batch, layout, layout.boundary, trace.sites, extension, trace=space)
