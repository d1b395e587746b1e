"""Trace and flux spaces on the faces of agglomerated elements.

Both are subspaces of what the fine facets carry. Where the fine facets fit a face's segments,
they are the spaces of ``subdivide``.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg
from scipy import sparse

from mh2m_dolfinx.arrays import Bools, Floats, Ints, positions_by_label, selection
from mh2m_dolfinx.reference_cells import facets_of, vertex_weights
from mh2m_dolfinx.skeleton.boundary import (
    BoundarySpace,
    boundary_rule,
    facet_nodes,
    fine_values,
    on_fine_facets,
)
from mh2m_dolfinx.skeleton.coupling import (
    flux_too_rich,
    solve_constraint,
    sparsify,
    tolerates_null_mode,
)
from mh2m_dolfinx.skeleton.frames import Frame, canonical_order
from mh2m_dolfinx.skeleton.group import Group
from mh2m_dolfinx.skeleton.lattice import lattice
from mh2m_dolfinx.skeleton.polytopes import Polytope
from mh2m_dolfinx.submeshes.template import Nodes


def ports_of(nodes: Nodes, fixed: Bools) -> Ints:
    """The boundary nodes, then the interior ones that have Dirichlet values."""
    return np.concatenate([nodes.boundary, np.setdiff1d(np.flatnonzero(fixed), nodes.boundary)])


def exactly_tied(shape: Polytope, degree: int, segments: int) -> Group:
    """The group for the exact flux. Its trace dofs are the values at some of the fine nodes."""
    ports, x = ports_of(shape.nodes, shape.fixed), shape.x
    is_dof = np.ones(len(ports), bool)
    steps = {dim: [sparse.coo_array((len(ports),) * 2)] for dim in (1, 2)}
    for dim, inner, rim in shape.entities():
        inner = inner[canonical_order(x[inner])]
        pivots, weights = _interpolation(x[inner], x[rim], dim, degree, segments)
        rest = np.setdiff1d(np.arange(len(inner)), pivots)
        entries = sparsify(weights[rest]).tocoo()
        at = (inner[rest][entries.row], np.concatenate([rim, inner[pivots]])[entries.col])
        steps[dim].append(sparse.coo_array((entries.data, at), (len(ports),) * 2))
        is_dof[inner[rest]] = False
    extension = selection(np.flatnonzero(is_dof), len(ports)).T.tocsr()
    for parts in steps.values():
        extension = extension + sum(parts[1:], parts[0]) @ extension
    return Group(shape.batch, shape.nodes, ports, shape.nodes.sites[ports[is_dof]], extension)


def _interpolation(
    inner: Floats, rim: Floats, dim: int, degree: int, segments: int
) -> tuple[Ints, Floats]:
    """Pick inner nodes as dofs. Returns them, and all inner values from the rim's and theirs."""
    x = np.vstack([inner, rim])
    frame = Frame.around(x, dim)
    segments = min(segments, len(x))
    basis = lattice(frame.cell, degree, segments, False).basis(frame.coordinates(x)).toarray()
    inside, outside = basis[: len(inner)], basis[len(inner) :]
    # Functions that the rim sees well are fitted to it. The others get dofs of their own.
    left, values, right = np.linalg.svd(outside)
    seen = np.count_nonzero(values > 0.1234)
    fitted = inside @ (right[:seen].T / values[:seen]) @ left[:, :seen].T
    left, values, _ = np.linalg.svd(inside @ right[seen:].T, full_matrices=False)
    bubbles = left[:, values > 1e-5]
    # Neighbours must pick the same nodes, so symmetric ties are broken by position.
    preference = 1 + 1e-3 * np.sin(np.arange(len(inner)))
    order = scipy.linalg.qr(bubbles.T * preference, mode="r", pivoting=True)[1]
    pivots = order[: bubbles.shape[1]]
    nodal = np.linalg.solve(bubbles[pivots].T, bubbles.T).T
    return pivots, np.hstack([fitted - nodal @ fitted[pivots], nodal])


def resolved_faces(shape: Polytope, segments: int) -> Bools:
    """Which faces have as many facets as the segments make pieces."""
    return np.bincount(shape.faces) >= segments ** (shape.batch.template.dim - 1)


def flux_space(
    shape: Polytope, degree: int, segments: int, carrying: Bools
) -> tuple[BoundarySpace, Ints]:
    """Polynomials on the ``carrying`` faces, then all functions on the others' facets.

    Returns:
        The space, and the face of each polynomial.
    """
    template = shape.batch.template
    corners = shape.batch[:1].boundary_corners()[0]
    fine_degree = max(degree, shape.nodes.element.degree)
    owners, points = facet_nodes(template, fine_degree)
    x = (vertex_weights(facets_of(template.cell_type).cell, points)[:, None] @ corners[owners])[
        :, 0
    ]
    rows_of = np.arange(len(owners)).reshape(len(corners), -1)
    blocks, faces = [], [np.empty(0, np.int64)]
    for face, facets in enumerate(positions_by_label(shape.faces)):
        if not carrying[face]:
            continue
        frame = Frame.around(corners[facets].reshape(-1, 3), template.dim - 1)
        space = lattice(frame.cell, degree, segments, True)
        rows = rows_of[facets].ravel()
        pieces = space.locate(frame.coordinates(corners[facets].mean(axis=1)))
        values = space.basis(frame.coordinates(x[rows]), np.repeat(pieces, rows_of.shape[1]))
        blocks.append(selection(rows, len(x)).T @ values[:, np.unique(values.indices)])
        faces.append(np.full(blocks[-1].shape[1], face))
    blocks.append(selection(rows_of[~carrying[shape.faces]].ravel(), len(x)).T)
    rule = boundary_rule(shape.batch, 2 * fine_degree)
    nodal = sparse.hstack(blocks, format="csr")
    return on_fine_facets(template, rule, fine_degree, nodal), np.concatenate(faces)


def weakly_tied(
    shape: Polytope, exact: Group, degree: int, segments: int, description: str
) -> Group:
    """The group for a polynomial flux. On faces too small for it, the flux is exact."""
    nodes, carrying = shape.nodes, resolved_faces(shape, segments)
    if not carrying.any():
        raise flux_too_rich(description)
    flux, faces = flux_space(shape, degree, segments, carrying)
    fine = fine_values(shape.batch.template, nodes, flux.rule.facets, flux.rule.points)
    tied = np.arange(len(exact.ports)) >= len(nodes.boundary)
    tied[nodes.on_facet[~carrying[shape.faces]]] = True
    loose = np.flatnonzero(~tied)
    if not len(loose):
        raise flux_too_rich(description)
    B = flux.rule.products(fine, flux.values[:, : len(faces)])[loose]
    C = (B.T @ exact.extension[loose]).tocsr()
    extension, slack, rank = solve_constraint(B, C)
    if rank < len(faces) and carrying.all():
        raise flux_too_rich(description)
    held = sparse.diags_array(tied.astype(np.float64)) @ exact.extension
    free = shape.fixed[exact.ports] @ abs(exact.extension) == 0
    seen = sparse.vstack([C / abs(B).max(), held[tied]], format="csr")[:, np.flatnonzero(free)]
    is_simplex = len(carrying) == shape.batch.template.dim + 1 and all(carrying)
    missed = tolerates_null_mode(seen, is_simplex, description)
    place = selection(loose, len(tied)).T
    extension = (held + place @ extension).tocsr()
    return replace(
        exact,
        extension=extension,
        slack=(place @ slack).tocsr(),
        trace=exact.trace_space(),
        flux=flux,
        needs_dirichlet=missed,
    )
