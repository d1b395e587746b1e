"""Trace and flux spaces on the faces of agglomerated elements.

Both are subspaces of what the fine facets carry. Where the fine facets fit a face's segments,
they are the spaces of ``subdivide``.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy import sparse

from mh2m_dolfinx.meshes.reference_cells import facets_of, vertex_weights
from mh2m_dolfinx.skeleton.boundary import (
    BoundarySpace,
    boundary_rule,
    facet_nodes,
    fine_values,
    on_fine_facets,
)
from mh2m_dolfinx.skeleton.conditions.marks import Conditions
from mh2m_dolfinx.skeleton.coupling import Coupling, interface_nodes
from mh2m_dolfinx.skeleton.polynomial.constraint import (
    UnstableSpaces,
    flux_too_rich,
    solve_constraint,
    sparsify,
    tolerates_null_mode,
    trace_too_rich,
)
from mh2m_dolfinx.skeleton.polynomial.frames import Frame, canonical_order
from mh2m_dolfinx.skeleton.polynomial.lattice import lattice
from mh2m_dolfinx.skeleton.polynomial.polytopes import Polytope, find_polytopes
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.skeleton.spaces import Flux, Trace
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints, positions_by_label, selection
from mh2m_dolfinx.support.parallel.collective import any_rank, shared_errors


class PolytopeFaces:
    """The faces are flat sets of fine facets. See :class:`Faces` for the methods.

    Args:
        conditions: The Dirichlet conditions on a partition from ``agglomerate``.
    """

    def __init__(self, conditions: Conditions):
        self.conditions = conditions

    @cached_property
    def polytopes(self) -> list[Polytope]:
        """This rank's elements, by shape. Collective."""
        return find_polytopes(self.conditions)

    def default_segments(self, most: int) -> int:
        return most if self.conditions.partition.dim == 2 else min(most, 2)

    def skeleton(self, trace: Trace, flux: Flux, is_chosen: bool) -> Skeleton:
        """See :meth:`Faces.skeleton`. Small and jagged faces get richer spaces than those given.

        Spaces that suit no element are refused.

        Args:
            trace: The trace space, with its degree and segments set.
            flux: The flux space: exact, or with its degree and segments set.
            is_chosen: Whether the user chose the number of trace segments.
        """
        assert trace.degree and trace.segments
        comm = self.conditions.partition.comm
        shapes = self.polytopes
        description = f"{trace} with {flux}"
        is_jagged = any_rank(comm, any(shape.jagged for shape in shapes))
        is_resolved = any(resolved_faces(shape, trace.segments).any() for shape in shapes)
        if is_chosen and not is_jagged and not any_rank(comm, is_resolved):
            raise trace_too_rich(description)
        couplings = []
        errors = []
        for shape in shapes:
            coupling = exactly_tied(shape, trace.degree, trace.segments)
            # All nodes of a roller are sites, so only an exact flux sees their free components.
            may_slide = shape.layout.element.block_size > 1 and shape.fixed.any()
            if flux.degree is not None and flux.segments is not None and not may_slide:
                try:
                    coupling = weakly_tied(shape, coupling, flux.degree, flux.segments, description)
                except UnstableSpaces as error:
                    errors.append(str(error))
            couplings.append(coupling)
        if not is_jagged and not any_rank(comm, len(errors) < len(shapes)):
            with shared_errors(comm):
                if errors:
                    raise UnstableSpaces(errors[0])
        fine_degree = self.conditions.element.degree
        return Skeleton(self.conditions, couplings, fine_degree, max(fine_degree, flux.degree or 0))


def exactly_tied(shape: Polytope, degree: int, segments: int) -> Coupling:
    """The coupling for the exact flux. Its trace dofs are the values at some of the fine nodes.

    The other nodes of an edge are interpolated from its dofs and its ends, by a matrix E_1. Those
    of a face follow from its dofs and its rim, by E_2. With the matrix D that places the dofs,
    extension = (I + E_2) (I + E_1) D.
    """
    interface = interface_nodes(shape.layout, shape.fixed)
    x = shape.x
    is_dof = np.ones(len(interface), bool)
    steps = {dim: [sparse.coo_array((len(interface),) * 2)] for dim in (1, 2)}
    for dim, inner, rim in shape.entities():
        inner = inner[canonical_order(x[inner])]
        pivots, weights = _interpolation(x[inner], x[rim], dim, degree, segments)
        rest = np.setdiff1d(np.arange(len(inner)), pivots)
        entries = sparsify(weights[rest]).tocoo()
        at = (inner[rest][entries.row], np.concatenate([rim, inner[pivots]])[entries.col])
        steps[dim].append(sparse.coo_array((entries.data, at), (len(interface),) * 2))
        is_dof[inner[rest]] = False
    extension = selection(np.flatnonzero(is_dof), len(interface)).T.tocsr()
    for terms in steps.values():
        extension = extension + sum(terms[1:], terms[0]) @ extension
    return Coupling(
        shape.batch, shape.layout, interface, shape.layout.sites[interface[is_dof]], extension
    )


def _interpolation(
    inner: Floats, rim: Floats, dim: int, degree: int, segments: int
) -> tuple[Ints, Floats]:
    """Pick inner nodes of an edge or a face as dofs, and interpolate the others.

    Let the lattice's basis have the values P_i at the inner nodes and P_r at the rim's. The
    decomposition P_r = U Σ Vᵀ splits it into functions that the rim sees well, V_1, and the
    rest, V_2. The first are fitted to the rim's values, by F = P_i V_1 Σ_1⁻¹ U_1ᵀ. The range of
    P_i V_2 gets a nodal basis N, at inner nodes p that a pivoted QR picks. Then::

        u_inner = (F - N F[p]) u_rim + N u_inner[p]

    The choice of p is that of Drmač and Gugercin, SIAM J. Sci. Comput. 38 (2016).

    Args:
        inner: The coordinates of the inner nodes, of shape ``(node, 3)``.
        rim: The coordinates of the nodes on the rim, of shape ``(node, 3)``.
        dim: 1 for an edge, and 2 for a face.
        degree: The degree of the trace.
        segments: The number of its pieces along an edge.

    Returns:
        p, and the two matrices side by side, of shape ``(inner, rim + p)``.
    """
    x = np.vstack([inner, rim])
    frame = Frame.around(x, dim)
    segments = min(segments, len(x))
    basis = lattice(frame.cell, degree, segments, False).basis(frame.coordinates(x)).toarray()
    at_inner = basis[: len(inner)]
    at_rim = basis[len(inner) :]
    U, sigma, Vt = np.linalg.svd(at_rim)
    # No simple fraction, so that no singular value of a regular grid lies on the threshold.
    seen = np.count_nonzero(sigma > 0.1234)
    fitted = at_inner @ (Vt[:seen].T / sigma[:seen]) @ U[:, :seen].T
    directions, sizes, _ = np.linalg.svd(at_inner @ Vt[seen:].T, full_matrices=False)
    bubbles = directions[:, sizes > 1e-5]
    # Neighbours must pick the same nodes, so symmetric ties are broken by position.
    preference = 1 + 1e-3 * np.sin(np.arange(len(inner)))
    order = scipy.linalg.qr(bubbles.T * preference, mode="r", pivoting=True)[1]
    pivots = order[: bubbles.shape[1]]
    nodal = np.linalg.solve(bubbles[pivots].T, bubbles.T).T
    return pivots, np.hstack([fitted - nodal @ fitted[pivots], nodal])


def resolved_faces(shape: Polytope, segments: int) -> Bools:
    """Which faces have as many facets as the segments make pieces."""
    return np.bincount(shape.faces) >= segments ** (shape.batch.submesh.dim - 1)


def flux_space(
    shape: Polytope, degree: int, segments: int, carrying: Bools
) -> tuple[BoundarySpace, Ints]:
    """Polynomials on the ``carrying`` faces, then all functions on the others' facets.

    Args:
        shape: The elements.
        degree: The degree of the polynomials.
        segments: The number of their pieces along an edge.
        carrying: A flag for each face.

    Returns:
        The space, and the face of each polynomial.
    """
    submesh = shape.batch.submesh
    corners = shape.batch[:1].boundary_corners()[0]
    fine_degree = max(degree, shape.layout.element.degree)
    owners, points = facet_nodes(submesh, fine_degree)
    x = (vertex_weights(facets_of(submesh.cell_type).cell, points)[:, None] @ corners[owners])[:, 0]
    rows_of = np.arange(len(owners)).reshape(len(corners), -1)
    blocks = []
    faces = [np.empty(0, np.int64)]
    for face, facets in enumerate(positions_by_label(shape.faces)):
        if not carrying[face]:
            continue
        frame = Frame.around(corners[facets].reshape(-1, 3), submesh.dim - 1)
        space = lattice(frame.cell, degree, segments, True)
        rows = rows_of[facets].ravel()
        pieces = space.locate(frame.coordinates(corners[facets].mean(axis=1)))
        values = space.basis(frame.coordinates(x[rows]), np.repeat(pieces, rows_of.shape[1]))
        blocks.append(selection(rows, len(x)).T @ values[:, np.unique(values.indices)])
        faces.append(np.full(blocks[-1].shape[1], face))
    blocks.append(selection(rows_of[~carrying[shape.faces]].ravel(), len(x)).T)
    rule = boundary_rule(shape.batch, 2 * fine_degree)
    nodal = sparse.hstack(blocks, format="csr")
    return on_fine_facets(submesh, rule, fine_degree, nodal), np.concatenate(faces)


def weakly_tied(
    shape: Polytope, exact: Coupling, degree: int, segments: int, description: str
) -> Coupling:
    """The coupling for a polynomial flux. On faces too small for it, the flux is exact."""
    layout = shape.layout
    carrying = resolved_faces(shape, segments)
    if not carrying.any():
        raise flux_too_rich(description)
    flux, faces = flux_space(shape, degree, segments, carrying)
    fine = fine_values(shape.batch.submesh, layout, flux.rule.facets, flux.rule.points)
    tied = np.arange(len(exact.nodes)) >= len(layout.boundary)
    tied[layout.on_facet[~carrying[shape.faces]]] = True
    untied = np.flatnonzero(~tied)
    if not len(untied):
        raise flux_too_rich(description)
    B = flux.rule.products(fine, flux.values[:, : len(faces)])[untied]
    C = (B.T @ exact.extension[untied]).tocsr()
    extension, slack, rank = solve_constraint(B, C)
    if rank < len(faces) and carrying.all():
        raise flux_too_rich(description)
    held = sparse.diags_array(tied.astype(np.float64)) @ exact.extension
    free = shape.fixed[exact.nodes] @ abs(exact.extension) == 0
    seen = sparse.vstack([C / abs(B).max(), held[tied]], format="csr")[:, np.flatnonzero(free)]
    is_simplex = len(carrying) == shape.batch.submesh.dim + 1 and all(carrying)
    missed = tolerates_null_mode(seen, is_simplex, description)
    place = selection(untied, len(tied)).T
    extension = (held + place @ extension).tocsr()
    return replace(
        exact,
        extension=extension,
        slack=(place @ slack).tocsr(),
        trace=exact.trace_space(),
        flux=flux,
        needs_dirichlet=missed,
    )
