"""Velocity, flux, flow and balance, all from the cell matrices of the user's own form."""

from dataclasses import dataclass

import basix
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mh2m_dolfinx.arrays import Bools, Floats, Ints, selection
from mh2m_dolfinx.global_solvers import residual
from mh2m_dolfinx.local.forms import CELL_TERMS, CELLS_PER_CHUNK, FormData, Terms
from mh2m_dolfinx.reference_cells import SIMPLICES, jacobians, vertex_weights
from mh2m_dolfinx.results.state import State
from mh2m_dolfinx.skeleton.boundary import (
    BoundarySpace,
    facet_normals,
    fine_values,
    outward_normals,
)
from mh2m_dolfinx.skeleton.group import Group
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.meshes import facet_bits


@dataclass(frozen=True)
class CellTerms:
    """What the ``dx`` terms of a solution give on some elements.

    Attributes:
        velocity: The mean of -A grad u in each fine cell.
        residual: a(u, v) - L(v) at each node. On the boundary this is <λ, v>.
    """

    velocity: Floats
    residual: Floats


def cell_terms(state: State, diffusion: FormData, batch: Batch) -> CellTerms:
    template, element = batch.template, state.u.element
    nodes = template.nodes(element)
    scatter = selection(nodes.dofmap.ravel(), nodes.size).T.tocsr()
    weights = vertex_weights(template.cell_type, np.asarray(element.points))
    velocity = np.empty((len(batch), template.num_cells, template.dim))
    residuals = np.empty((len(batch), nodes.size))
    for rows, part in batch.chunks(1 + 4 * CELLS_PER_CHUNK // nodes.dofmap.size):
        forces = _cell_forces(state, state.local.a, part, CELL_TERMS)
        F = state.condensed.load.vectors(part, nodes, CELL_TERMS)
        residuals[rows] = (scatter @ forces.reshape(len(part), -1).T).T - F
        if diffusion is not state.local.a:
            forces = _cell_forces(state, diffusion, part, CELL_TERMS)
        # Testing the diffusion term with x gives the integral of A grad u.
        corners = np.take(part.vertices()[..., : template.dim], template.cells, axis=1)
        corners -= corners[:, :, :1].copy()
        integrals = np.einsum("ecv,ecvi->eci", forces @ weights, corners)
        velocity[rows] = -integrals / _volumes(template.cell_type, corners)[..., None]
    return CellTerms(velocity, residuals)


def _volumes(cell_type: basix.CellType, corners: Floats) -> Floats:
    points, weights = basix.make_quadrature(cell_type, 0 if cell_type in SIMPLICES else 2)
    return np.abs(np.linalg.det(jacobians(cell_type, corners[:, :, None], points))) @ weights


def _cell_forces(state: State, form: FormData, batch: Batch, terms: Terms) -> Floats:
    """Each cell's matrix times its part of u."""
    u = state.u.by_cell(batch)
    matrices = form.cell_tensors(batch, u.shape[2] ** 2, terms).reshape(*u.shape, -1)
    return np.einsum("ecij,ecj->eci", matrices, u)


def _facet_fluxes(batch: Batch, velocity: Floats) -> Floats:
    """The integral of A grad u . n over each boundary facet, by the velocity of its cell."""
    normals = outward_normals(batch)[..., : batch.template.dim]
    return -np.einsum("efi,efi->ef", normals, velocity[:, batch.template.boundary[0]])


def fit_flux(
    state: State, diffusion: FormData, group: Group
) -> tuple[BoundarySpace, Floats, Floats, Floats]:
    """Solve Bλ = Ku - F: the space, the dofs, the factor of each flux cell, and the imbalance.

    The exact flux has more dofs than the boundary has nodes. It is then the solution closest
    to the normal velocity of the cells, which keeps its jumps at the corners.
    """
    batch, space = group.batch, group.flux_space()
    rule, terms = space.rule, cell_terms(state, diffusion, batch)
    fine = fine_values(batch.template, group.nodes, rule.facets, rule.points)
    B, mass = rule.products(fine, space.values), rule.products(space.values, space.values)
    facets = selection(rule.facets, len(batch.template.parent_facets))
    densities = _facet_fluxes(batch, terms.velocity) / (rule.weights @ facets)
    dofs = splu(mass.tocsc()).solve(rule.products(space.values, facets) @ densities.T)
    spread = sparse.diags_array(1 / mass.diagonal()) @ B.T
    normal_equations = splu((B @ spread + 1e-9 * rule.products(fine, fine)).tocsc())
    for _ in range(3):
        dofs += spread @ normal_equations.solve(
            terms.residual[:, group.nodes.boundary].T - B @ dofs
        )
    areas = np.linalg.norm(
        facet_normals(batch.template.cell_type, batch.positions(space.corners)), axis=-1
    )
    imbalance = (rule.weights @ space.values) @ dofs - terms.residual.sum(axis=1)
    return space, dofs.T, np.bincount(space.cells, rule.weights) / areas, imbalance


def boundary_flow(state: State, facets: Ints) -> float:
    """The flow out through exterior facets of the user's mesh. Collective.

    On Dirichlet facets it comes from the reactions, which conserve mass to round-off and
    converge as the energy does. Elsewhere it is what the ``ds`` terms prescribe.
    """
    skeleton, layout = state.skeleton, state.model.layout
    index, bits = skeleton.index, layout.from_parents(facet_bits(layout.mesh, facets))
    shares, inflow, diffusion = [], 0.0, state.diffusion
    for group, dofs in zip(skeleton.groups, index.local, strict=True):
        shares.append(np.zeros((6, *dofs.shape)))
        rows = np.flatnonzero(group.batch.exterior.any(axis=1))
        if len(rows):
            batch = group.batch[rows]
            chosen = batch.boundary_bits(bits[batch.number][batch.rows])
            prescribed = _prescribed_fluxes(state, batch)
            inflow += prescribed[chosen].sum()
            rest = _facet_fluxes(batch, cell_terms(state, diffusion, batch).velocity) - prescribed
            shares[-1][:, rows] = _shares(group, batch, rest, chosen, skeleton.free[dofs[rows]])
    sums = np.array([index.sum([s[i] for s in shares]) for i in range(6)])
    # A node that is fixed on its own counts towards the boundary facets around it.
    flux, chosen_flux = sums[:2]
    weight, chosen_weight = np.where(sums[2] > 0, sums[2:4], sums[4:])
    reactions = state.reactions(
        residual(skeleton, state.local, state.condensed.vectors, state.trace)
    )
    on = (chosen_weight > 0) & ~skeleton.free[: index.num_owned]
    inflow += (chosen_flux + (reactions - flux) * chosen_weight / np.where(on, weight, 1))[on].sum()
    return -layout.comm.allreduce(float(inflow))


def _prescribed_fluxes(state: State, batch: Batch) -> Floats:
    """The inflow that the ``ds`` terms give on each boundary facet."""
    cells, numbers = batch.template.boundary
    fluxes = np.zeros(batch.exterior.shape)
    load, size = state.condensed.load.data, state.u.element.dim
    if any(i.on_facets for data in (load, state.local.a) for i in data.form.integrals):
        for number in np.unique(numbers):
            terms = Terms(False, on := numbers == number)
            forces = load.cell_tensors(batch, size, terms)
            forces -= _cell_forces(state, state.local.a, batch, terms)
            fluxes[:, on] = forces[:, cells[on]].sum(axis=2)
    return fluxes


def _shares(group: Group, batch: Batch, fluxes: Floats, chosen: Bools, free: Bools) -> Floats:
    """What splits the reaction of a dof that lies between chosen facets and others.

    By dof, each over all and over the chosen: the cells' flux through Dirichlet facets, a weight
    of those facets, and a weight of the exterior facets.
    """
    space = group.trace_space()
    facets = selection(space.rule.facets, chosen.shape[1])
    to_means = sparse.diags_array(1 / (space.rule.weights @ facets))
    means = to_means @ space.rule.products(facets, space.values)
    squares = to_means @ space.rule.products(facets, space.values.power(2))
    dirichlet = batch.exterior & (free @ squares.T < 1e-20)
    areas = np.linalg.norm(outward_normals(batch), axis=-1)
    parts = (dirichlet, dirichlet & chosen)
    weights = [(areas * on) @ squares for on in (*parts, batch.exterior, chosen)]
    return np.stack([*((fluxes * on) @ means for on in parts), *weights])
