"""Velocity, flux and balance, from the cell matrices of the user's own form."""

from collections.abc import Iterator
from dataclasses import dataclass

import basix
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mh2m_dolfinx.forms.local_form import CELL_TERMS, CELLS_PER_TILE, FormSnapshot, Terms
from mh2m_dolfinx.global_system.state import SolveState
from mh2m_dolfinx.meshes.reference_cells import SIMPLICES, jacobians, vertex_weights
from mh2m_dolfinx.skeleton.boundary import (
    BoundarySpace,
    facet_normals,
    fine_values,
    outward_normals,
)
from mh2m_dolfinx.skeleton.coupling import Coupling
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.support.arrays import Bools, Floats, by_node, selection


@dataclass(frozen=True)
class CellTerms:
    """What the ``dx`` terms of a solution give on some elements.

    Attributes:
        velocity: The mean of -A grad u, of shape ``(element, cell, component, dim)``. For a solid
            it is minus the stress.
        residual: a(u, φ_i) - L(φ_i), of shape ``(element, dof)``. On the boundary it is <λ, φ_i>.
    """

    velocity: Floats
    residual: Floats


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


def cell_terms(state: SolveState, batch: Batch) -> CellTerms:
    """The velocity in each cell, and the residual at each node, of some elements.

    The velocity is the diffusion term tested with x:  ∫ A grad u = Σ_i x_i a_D(u, φ_i).

    Args:
        state: The solution u.
        batch: A batch of the partition, or a part of one.
    """
    submesh = batch.submesh
    element = state.skeleton.element
    layout = submesh.layout(element)
    a = state.local.a
    scatter = selection(layout.dofmap.ravel(), layout.size).T.tocsr()
    weights = vertex_weights(submesh.cell_type, element.node_points)
    velocity = np.empty((len(batch), submesh.num_cells, element.block_size, submesh.dim))
    residuals = np.empty((len(batch), layout.size))
    for rows, part in batch.split(1 + 4 * CELLS_PER_TILE // layout.dofmap.size):
        u = state.fluctuation_by_cell(part)
        forces = cell_forces(state, part, u, CELL_TERMS)
        F = state.condensed.load.vectors(part, layout, CELL_TERMS)
        by_cell = forces
        if not element.is_continuous:
            by_cell = forces - facet_shifts(state, part, u, state.condensed.load.data)
        residuals[rows] = (scatter @ by_cell.reshape(len(part), -1).T).T - F
        if a.reaction is not None:
            forces = _forces_of_differences(state, a.diffusion, part, u, CELL_TERMS)
        corners = np.take(part.vertices()[..., : submesh.dim], submesh.cells, axis=1)
        corners -= corners[:, :, :1].copy()
        integrals = by_node(forces, element.block_size).mT @ (weights @ corners)
        velocity[rows] = -integrals / _volumes(submesh.cell_type, corners)[..., None, None]
    return CellTerms(velocity, residuals)


def _volumes(cell_type: basix.CellType, corners: Floats) -> Floats:
    points, weights = basix.make_quadrature(cell_type, 0 if cell_type in SIMPLICES else 2)
    return np.abs(np.linalg.det(jacobians(cell_type, corners[:, :, None], points))) @ weights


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
            forces += np.einsum("ecji,ecj->eci", _cell_matrices(state, part, batch, terms), rest)
    return forces


def _forces_of_differences(
    state: SolveState, form: FormSnapshot, batch: Batch, u: Floats, terms: Terms
) -> Floats:
    values = by_node(u, state.skeleton.block_size)
    differences = (values - values[:, :, :1]).reshape(u.shape)
    return np.einsum("ecij,ecj->eci", _cell_matrices(state, form, batch, terms), differences)


def _cell_matrices(state: SolveState, form: FormSnapshot, batch: Batch, terms: Terms) -> Floats:
    size = state.skeleton.element.dim
    return form.cell_tensors(batch, size**2, terms).reshape(len(batch), -1, size, size)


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


def fit_flux(state: SolveState, coupling: Coupling) -> FittedFlux:
    """The flux λ on a coupling's elements, from Bλ = Ku - F on the boundary nodes.

    The exact flux has more dofs than the boundary has nodes. So λ starts as the projection λ_0 of
    the cells' normal velocity, which keeps its jumps at the corners, and moves as little as it
    can. With the diagonal D of the flux's mass matrix::

        λ = λ_0 + D⁻¹Bᵀ (B D⁻¹Bᵀ)⁻¹ (Ku - F - Bλ_0)

    A polynomial flux makes B D⁻¹Bᵀ singular, so it is shifted a little and the step is repeated.

    Args:
        state: The solution u.
        coupling: The elements, and their flux space.
    """
    batch = coupling.batch
    block_size = state.skeleton.block_size
    space = coupling.flux_space()
    rule = space.rule
    terms = cell_terms(state, batch)
    fine = fine_values(batch.submesh, coupling.layout, rule.facets, rule.points)
    B = rule.products(fine, space.values)
    mass = rule.products(space.values, space.values)

    facets = selection(rule.facets, len(batch.submesh.parent_facets))
    densities = facet_fluxes(batch, terms.velocity) / (rule.weights @ facets)[:, None]
    dofs = splu(mass.tocsc()).solve(rule.products(space.values, facets) @ _as_columns(densities))

    spread = sparse.diags_array(1 / mass.diagonal()) @ B.T
    normal_equations = splu((B @ spread + 1e-9 * rule.products(fine, fine)).tocsc())
    residual = by_node(terms.residual, block_size).copy()
    moments = _as_columns(residual[:, coupling.layout.boundary])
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
