"""Velocity, flux and balance, from the cell matrices of the user's own form."""

from collections.abc import Iterator
from dataclasses import dataclass

import basix
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mh2m_dolfinx.elements.element import Element
from mh2m_dolfinx.forms.local_form import CELL_TERMS, CELLS_PER_TILE, FormSnapshot, Terms
from mh2m_dolfinx.global_system.state import SolveState
from mh2m_dolfinx.meshes.reference_cells import SIMPLICES, lagrange, vertex_weights
from mh2m_dolfinx.skeleton.boundary import (
    BoundarySpace,
    facet_normals,
    fine_values,
    outward_normals,
)
from mh2m_dolfinx.skeleton.coupling import Coupling
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.support.arrays import Bools, Floats, by_node, selection
from mh2m_dolfinx.support.native.bindings import contiguous, library
from mh2m_dolfinx.support.parallel.collective import any_rank


@dataclass(frozen=True)
class FittedFlux:
    """λ on the elements of a coupling.

    Attributes:
        dofs: Its coefficients in ``space``, of shape ``(element, dof, component)``.
        scale: From the measure of ``space`` to the true one, of shape ``(element, facet cell)``.
        imbalance: Inflow plus source less reaction, as the work on each motion: ``(element, k)``.
    """

    space: BoundarySpace
    dofs: Floats
    scale: Floats
    imbalance: Floats


def _parts(batch: Batch, element: Element) -> list[tuple[slice, Batch]]:
    """Whole packs of elements, few enough for their cells' values to stay in the cache."""
    lanes = library().lanes
    return batch.split(
        lanes * (1 + CELLS_PER_TILE // (lanes * batch.submesh.num_cells * element.dim))
    )


def cell_velocities(state: SolveState, batch: Batch) -> Floats:
    """The mean of -A grad u in each cell, of shape ``(element, cell, component, dim)``.

    It is the diffusion term tested with x:  ∫ A grad u = Σ_i x_i a_D(u, φ_i).  For a solid it is
    minus the stress.

    Args:
        state: The solution u.
        batch: A batch of the partition, or a part of one.
    """
    submesh = batch.submesh
    element = state.skeleton.element
    weights = vertex_weights(submesh.cell_type, element.node_points)
    velocity = np.empty((len(batch), submesh.num_cells, element.block_size, submesh.dim))
    for rows, part in _parts(batch, element):
        u = state.fluctuation_by_cell(part)
        forces = _forces_of_differences(state, state.local.a.diffusion, part, u, CELL_TERMS)
        # With the cells last, each step below is one pass over long rows.
        x = np.moveaxis(part.vertices()[..., : submesh.dim], 2, 0)
        corners = np.take(x, submesh.cells.T, axis=2).transpose(0, 2, 1, 3)
        arms = corners - corners[:, :1]
        at_vertices = np.tensordot(weights, by_node(forces, element.block_size), (0, 2))
        integrals = np.einsum("ivec,vecj->ecji", arms, at_vertices)
        velocity[rows] = -integrals / _volumes(submesh.cell_type, arms)[..., None, None]
    return velocity


def _volumes(cell_type: basix.CellType, corners: Floats) -> Floats:
    """Those of cells whose vertices have the shape ``(axis, vertex, ...)``."""
    points, weights = basix.make_quadrature(cell_type, 0 if cell_type in SIMPLICES else 2)
    slopes = lagrange(cell_type, 1).tabulate(1, points)[1:, ..., 0]
    J = np.array([np.tensordot(slopes, along, (2, 0)) for along in corners])
    if len(J) == 2:
        determinants = J[0, 0] * J[1, 1] - J[0, 1] * J[1, 0]
    else:
        determinants = sum(
            J[0, i] * (J[1, i - 2] * J[2, i - 1] - J[1, i - 1] * J[2, i - 2]) for i in range(3)
        )
    return np.tensordot(weights, np.abs(determinants), 1)


def _residuals(state: SolveState, batch: Batch) -> Floats:
    """a(u, φ_i) - L(φ_i) of the ``dx`` terms, as ``(element, dof)``. At the sides, <λ, φ_i>."""
    element = state.skeleton.element
    layout = batch.submesh.layout(element)
    scatter = selection(layout.dofmap.ravel(), layout.size).T.tocsr()
    residuals = np.empty((len(batch), layout.size))
    for rows, part in _parts(batch, element):
        u = state.fluctuation_by_cell(part)
        forces = cell_forces(state, part, u, CELL_TERMS)
        if not element.is_continuous:
            forces -= facet_shifts(state, part, u, state.condensed.load.data)
        F = state.condensed.load.vectors(part, layout, CELL_TERMS)
        residuals[rows] = (scatter @ forces.reshape(len(part), -1).T).T - F
    return residuals


def cell_forces(state: SolveState, batch: Batch, fluctuation: Floats, terms: Terms) -> Floats:
    """K u = K (w - w_0) + R (w_0 + z) in each cell, of shape ``(element, cell, dof)``.

    u = w + z has the offset z, and w_0 is the value of w at the cell's first node. R has the terms
    of K other than the diffusion, which vanishes on w_0 + z.

    Args:
        state: The solution u.
        batch: The elements.
        fluctuation: From :meth:`SolveState.fluctuation_by_cell`.
        terms: Which integrals of a make up K.
    """
    a = state.local.a
    forces = _forces_of_differences(state, a.whole, batch, fluctuation, terms)
    if a.reaction is not None:
        block_size = state.skeleton.block_size
        z = state.offset_on(batch)
        nodes = batch.submesh.layout(state.skeleton.element).cell_nodes
        rest = by_node(fluctuation, block_size)[:, :, :1] + (
            z[:, None] if z.shape[1] == 1 else z[:, nodes]
        )
        rest = np.broadcast_to(rest, (len(batch), *nodes.shape, block_size)).reshape(forces.shape)
        for part in a.other_terms:
            forces += _tested(part, batch, rest, terms)
    return forces


def _forces_of_differences(
    state: SolveState, form: FormSnapshot, batch: Batch, u: Floats, terms: Terms
) -> Floats:
    values = by_node(u, state.skeleton.block_size)
    differences = (values - values[:, :, :1]).reshape(u.shape)
    return _tested(form, batch, differences, terms)


def _tested(form: FormSnapshot, batch: Batch, z: Floats, terms: Terms) -> Floats:
    """zᵀA for the matrix A of each cell, with z and the result as ``(element, cell, dof)``."""
    apart = np.arange(z[0].size).reshape(z.shape[1:])
    tests = contiguous(z.reshape(len(z), 1, -1), np.float64)
    return form.tested(batch, apart, tests, terms).reshape(z.shape)


def facet_terms(
    state: SolveState, batch: Batch, fluctuation: Floats, load: FormSnapshot | None
) -> Iterator[tuple[Bools, Floats, Floats]]:
    """The ``ds`` terms, for the boundary facets that have one number in their cells at a time.

    Yields:
        Which facets those are; and L(φ_i) and a(u, φ_i) on each, shaped ``(element, facet, dof)``.
    """
    cells, numbers = batch.submesh.boundary
    if not has_facet_terms(state) or not batch.exterior.any():
        return
    for number in np.unique(numbers):
        on = numbers == number
        terms = Terms(cells=False, facets=on)
        taken = cell_forces(state, batch, fluctuation, terms)[:, cells[on]]
        given = (
            0 * taken
            if load is None
            else load.cell_tensors(batch, taken.shape[2], terms)[:, cells[on]]
        )
        yield on, given, taken


def has_facet_terms(state: SolveState) -> bool:
    """Whether a or L has a ``ds`` term."""
    forms = (state.condensed.load.data.form, state.local.a.whole.form)
    return any(integral.on_facets for form in forms for integral in form.integrals)


def facet_shifts(
    state: SolveState, batch: Batch, fluctuation: Floats, load: FormSnapshot | None
) -> Floats:
    """What the ``ds`` terms move between the dofs of each cell, with the conservative element.

    The other basis functions of a cell have the mean zero on a facet, but do not vanish there. So
    data that vary along it load them too, and its own dof by as much less than their integral.
    """
    cells, numbers = batch.submesh.boundary
    shifts = np.zeros(fluctuation.shape)
    for on, given, taken in facet_terms(state, batch, fluctuation, load):
        shifts[:, cells[on]] += given - taken
        shifts[:, cells[on], numbers[on]] -= (given - taken).sum(axis=2)
    return shifts


def facet_fluxes(batch: Batch, velocity: Floats) -> Floats:
    """The integral of A grad u . n over each boundary facet, by the velocity of its cell.

    The result has the shape ``(element, facet, component)``.
    """
    normals = outward_normals(batch)[..., : batch.submesh.dim]
    return -np.einsum("efi,efci->efc", normals, velocity[:, batch.submesh.boundary[0]])


def left_on_cuts(state: SolveState) -> list[Floats]:
    """By coupling, g - S ρ on the dofs ``(element, dof)`` that lie on a cut alone. Collective."""
    skeleton = state.skeleton
    index = skeleton.index
    left = np.zeros(index.size)
    if any_rank(index.comm, any(c.parts is not None for c in skeleton.couplings)):
        is_private = skeleton.free & (index.counts() == 1)
        left = is_private * index.spread(state.residual(is_private))
    pairs = zip(index.at_occurrences(left), skeleton.couplings, strict=True)
    return [own * (coupling.holders().sum(axis=0) > 1) for own, coupling in pairs]


def fit_flux(state: SolveState, coupling: Coupling, on_cuts: Floats) -> FittedFlux:
    """The flux λ on a coupling's elements, from Bλ = Ku - F on the boundary nodes.

    The exact flux has more dofs than the boundary has nodes. So λ starts as the projection λ_0 of
    the cells' normal velocity, which keeps its jumps at the corners, and moves as little as it
    can. With the diagonal D of the flux's mass matrix::

        λ = λ_0 + D⁻¹Bᵀ (B D⁻¹Bᵀ)⁻¹ (Ku - F - Bλ_0)

    A polynomial flux makes B D⁻¹Bᵀ singular, so it is shifted a little and the step is repeated.

    Args:
        state: The solution u.
        coupling: The elements, and their flux space.
        on_cuts: From :func:`left_on_cuts`. That residual is no flux.
    """
    batch = coupling.batch
    block_size = state.skeleton.block_size
    space = coupling.flux_space()
    rule = space.rule
    fine = fine_values(batch.submesh, coupling.layout, rule.facets, rule.points)
    B = rule.products(fine, space.values)
    mass = rule.products(space.values, space.values)

    facets = selection(rule.facets, len(batch.submesh.parent_facets))
    densities = (
        facet_fluxes(batch, cell_velocities(state, batch)) / (rule.weights @ facets)[:, None]
    )
    dofs = splu(mass.tocsc()).solve(rule.products(space.values, facets) @ _as_columns(densities))

    spread = sparse.diags_array(1 / mass.diagonal()) @ B.T
    normal_equations = splu((B @ spread + 1e-9 * rule.products(fine, fine)).tocsc())
    residual = by_node(_residuals(state, batch), block_size)
    kept = residual.copy()
    if on_cuts.any():
        kept[:, coupling.nodes] += by_node(on_cuts, block_size)
    moments = _as_columns(kept[:, coupling.layout.boundary])
    for _ in range(3):
        dofs += spread @ normal_equations.solve(moments - B @ dofs)

    def by_element(columns: Floats) -> Floats:
        return columns.reshape(len(columns), len(batch), block_size).swapaxes(0, 1)

    normals = facet_normals(batch.submesh.cell_type, batch.positions(space.corners))
    scale = np.bincount(space.cells, rule.weights) / np.linalg.norm(normals, axis=-1)
    residual[:, coupling.layout.boundary] -= by_element(B @ dofs)
    motions = state.local.a.motions
    imbalance = -np.einsum("ekd,ed->ek", motions.on(batch), residual.reshape(len(batch), -1))
    imbalance[:, block_size:] *= motions.length
    return FittedFlux(space, by_element(dofs), scale, imbalance)


def _as_columns(values: Floats) -> Floats:
    """Values ``(element, row, component)`` with a column for each element and component."""
    return values.swapaxes(0, 1).reshape(values.shape[1], -1)
