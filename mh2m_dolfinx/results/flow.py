"""The flow through a part of the boundary."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mh2m_dolfinx.errors import ConvergenceError
from mh2m_dolfinx.local.forms import Terms
from mh2m_dolfinx.results.fluxes import cell_forces, cell_terms, facet_fluxes
from mh2m_dolfinx.skeleton.boundary import outward_normals
from mh2m_dolfinx.skeleton.coupling import Coupling
from mh2m_dolfinx.solvers.fields import Fields
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.meshes import facet_bits
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints, selection

_EPSILON = float(np.finfo(np.float64).eps)
# The share of all flow through the boundary that round-off may reach.
_MOST_NOISE = 0.01
# Rows of the array that :func:`_shares` returns.
_FLUX, _DIRICHLET_WEIGHT, _EXTERIOR_WEIGHT = range(3)
_ALL, _CHOSEN = range(2)


@dataclass(frozen=True)
class _Prescribed:
    """What the ``ds`` terms give on each boundary facet, of shape ``(element, facet)``.

    Attributes:
        inflow: L(1) - a(u, 1).
        size: |a(u, 1)|. A penalty makes it far larger than the difference.
    """

    inflow: Floats
    size: Floats


def boundary_flow(fields: Fields, facets: Ints) -> float:
    """The flow out through exterior facets of the user's mesh. Collective.

    On Dirichlet facets it comes from the reactions, which conserve mass to round-off and
    converge as the energy does. Elsewhere it is what the ``ds`` terms prescribe.
    """
    skeleton = fields.skeleton
    partition = skeleton.partition
    index = skeleton.index
    bits = partition.from_parents(facet_bits(partition.mesh, facets))
    shares = []
    inflow = cancelled = carried = 0.0
    for coupling, dofs in zip(skeleton.couplings, index.local, strict=True):
        shares.append(np.zeros((3, 2, *dofs.shape)))
        rows = np.flatnonzero(coupling.batch.exterior.any(axis=1))
        if len(rows):
            batch = coupling.batch[rows]
            chosen = batch.boundary_bits(bits[batch.number][batch.rows])
            prescribed = _prescribed(fields, batch)
            by_velocity = facet_fluxes(batch, cell_terms(fields, batch).velocity)
            inflow += prescribed.inflow[chosen].sum()
            cancelled += prescribed.size[chosen].sum()
            carried += np.abs(by_velocity[batch.exterior]).sum()
            rest = by_velocity - prescribed.inflow
            shares[-1][:, :, rows] = _shares(
                coupling, batch, rest, chosen, skeleton.free[dofs[rows]]
            )
    _refuse_penalty(fields, partition.comm.allreduce(cancelled), partition.comm.allreduce(carried))

    sums = np.array([[index.sum([s[i, j] for s in shares]) for j in range(2)] for i in range(3)])
    flux = sums[_FLUX]
    # A node that is fixed on its own counts towards the boundary facets around it.
    on_dirichlet_facet = sums[_DIRICHLET_WEIGHT, _ALL] > 0
    weight = np.where(on_dirichlet_facet, sums[_DIRICHLET_WEIGHT], sums[_EXTERIOR_WEIGHT])
    reactions = fields.boundary_fluxes(fields.residual())
    counted = (weight[_CHOSEN] > 0) & ~skeleton.free[: index.num_owned]
    _refuse_noise(fields, reactions, counted)
    chosen_share = weight[_CHOSEN, counted] / weight[_ALL, counted]
    inflow += (flux[_CHOSEN, counted] + (reactions - flux[_ALL])[counted] * chosen_share).sum()
    return -partition.comm.allreduce(float(inflow))


def _refuse_penalty(fields: Fields, cancelled: float, carried: float) -> None:
    """A flow of h (u - g) has the round-off of h u. Collective.

    Args:
        cancelled: The size of h u on the chosen facets.
        carried: The size of the flow through the whole boundary, by the cells' velocities.
    """
    noise = _EPSILON * cancelled
    values = fields.skeleton.index.at_occurrences(np.abs(fields.level + fields.trace))
    by_diffusion = [k * u.max(axis=1) for k, u in zip(fields.local.stiffness, values, strict=True)]
    # A body at rest has no flow to compare with, so the term must also be stiff.
    is_penalty = cancelled > 1e3 * fields.schur.total(by_diffusion)
    if is_penalty and noise > _MOST_NOISE * carried:
        raise ConvergenceError(
            "The Robin coefficient on these facets is so large that the flow through them is lost "
            f"in round-off of about {noise:.2g}. Use a Dirichlet condition in place of the penalty."
        )


def _refuse_noise(fields: Fields, reactions: Floats, counted: Bools) -> None:
    """A reaction has the round-off of its dof's value times its stiffness. Collective."""
    schur = fields.schur
    owned = slice(schur.index.num_owned)
    errors = (_EPSILON * schur.diagonal * fields.trace[owned])[counted]
    noise = np.sqrt(schur.total([errors**2]))
    sources = schur.total(fields.condensed.sizes)
    if noise > _MOST_NOISE * (
        schur.total([np.abs(reactions[~fields.skeleton.free[owned]])]) + sources
    ):
        raise ConvergenceError(
            "The contrast is too high for double precision: the flow through these facets is lost "
            f"in round-off of about {noise:.2g}. Read it where the boundary value is nearest zero."
        )


def _prescribed(fields: Fields, batch: Batch) -> _Prescribed:
    cells, numbers = batch.submesh.boundary
    result = _Prescribed(np.zeros(batch.exterior.shape), np.zeros(batch.exterior.shape))
    load = fields.condensed.load.data
    if any(i.on_facets for data in (load, fields.local.a.whole) for i in data.form.integrals):
        for number in np.unique(numbers):
            on = numbers == number
            terms = Terms(cells=False, facets=on)
            given = load.cell_tensors(batch, fields.skeleton.element.dim, terms)
            taken = cell_forces(fields, batch, terms)
            result.inflow[:, on] = (given - taken)[:, cells[on]].sum(axis=2)
            result.size[:, on] = np.abs(taken[:, cells[on]].sum(axis=2))
    return result


def _shares(coupling: Coupling, batch: Batch, fluxes: Floats, chosen: Bools, free: Bools) -> Floats:
    """What splits the reaction of a dof that lies between chosen facets and others.

    Each side gets the flux that its cells show, and what is left is split by weight.

    Args:
        fluxes: The cells' flux through each boundary facet, of shape ``(element, facet)``.
        chosen: Which of those facets count.
        free: Which trace dofs are unknowns, of shape ``(element, dof)``.

    Returns:
        An array ``(3, 2, element, dof)``. With the dof's basis function ξ, it holds the integrals
        of flux · ξ over Dirichlet facets, of ξ² over those, and of ξ² over exterior facets: each
        over all such facets, and over the chosen ones.
    """
    space = coupling.trace_space()
    facets = selection(space.rule.facets, chosen.shape[1])
    to_means = sparse.diags_array(1 / (space.rule.weights @ facets))
    means = to_means @ space.rule.products(facets, space.values)
    squares = to_means @ space.rule.products(facets, space.values.power(2))
    dirichlet = batch.exterior & (free @ squares.T < 1e-20)
    areas = np.linalg.norm(outward_normals(batch), axis=-1)
    return np.array(
        [
            [(fluxes * on) @ means for on in (dirichlet, dirichlet & chosen)],
            [(areas * on) @ squares for on in (dirichlet, dirichlet & chosen)],
            [(areas * on) @ squares for on in (batch.exterior, chosen)],
        ]
    )
