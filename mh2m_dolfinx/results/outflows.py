"""Flows through the fine facets that balance every cell, from the conservative element.

A cell's residuals L(φ_i) - a(u, φ_i) sum to its source. Those of its facets are its outflows. For
the fine solution, the residual of the cell's own mean is zero, and the two sides of each facet
agree. For any other u, two steps make that so:

1. A correction from the local problems and the coarse level of ``rtol`` takes out round-off. It
   leaves a mismatch r only on the coarse faces, where it does no work on their low modes.
2. On each face, N_g y = r is solved, and the flow c (y_i - y_j) is sent along each chain of
   ``local/chains.py``. That has the energy rᵀN_g⁻¹r, which the error bound of ``rtol`` also bounds.
   Averaging the two sides instead would push half of r through a seal.
"""

import numpy as np

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.local.chains import Chains
from mh2m_dolfinx.local.forms import ALL_TERMS, CELLS_PER_TILE
from mh2m_dolfinx.local.glob_edges import within_globs
from mh2m_dolfinx.local.implicit import ImplicitSolver, ImplicitTile
from mh2m_dolfinx.local.loads import NodalLoad
from mh2m_dolfinx.local.tile import Tile
from mh2m_dolfinx.results.fluxes import cell_forces, facet_terms
from mh2m_dolfinx.solvers.cache import OperatorCache
from mh2m_dolfinx.solvers.estimate import local_solver_on
from mh2m_dolfinx.solvers.fields import Fields
from mh2m_dolfinx.solvers.pencils import Pencils, solve_on_globs
from mh2m_dolfinx.solvers.schur import SchurComplement
from mh2m_dolfinx.solvers.tolerance import ToleranceRoute
from mh2m_dolfinx.submeshes.reference_cells import facets_of, has_facet_means
from mh2m_dolfinx.support.arrays import Floats, flatten, selection
from mh2m_dolfinx.support.collective import require
from mh2m_dolfinx.support.timing import step


def balanced_outflows(fields: Fields, cache: OperatorCache, route: ToleranceRoute) -> list[Floats]:
    """By batch, the flow out through each facet, as ``(element, cell, facet)``. Collective."""
    _check(fields)
    partition = fields.skeleton.partition
    local = local_solver_on(route, fields, cache)
    with step("outflows"):
        residuals, inflows = _residuals(fields, has_load=True)
        load = NodalLoad(fields.condensed.load.data, given=_at_nodes(fields, residuals))
        (condensed,) = local.condense([load])
        solver = cache.global_solver(route, local)
        trace = solver.deflation(solver.schur.index.sum([condensed.vectors]))
        correction = Fields(solver.schur, condensed, fields.dirichlet, 0 * trace, trace)
        changes, inflow_changes = _residuals(correction, has_load=False)
        for total, change in zip(residuals + inflows, changes + inflow_changes, strict=True):
            total += change

        width = len(facets_of(partition.cell_type).vertices)
        outflows = [np.ascontiguousarray(by_dof[..., :width]) for by_dof in residuals]
        _route_mismatch(solver.schur, outflows)
    for batch, by_facet, inflow in zip(partition.batches, outflows, inflows, strict=True):
        by_facet[:, *batch.submesh.boundary] -= inflow
    return outflows


def _check(fields: Fields) -> None:
    skeleton = fields.skeleton
    if not has_facet_means(skeleton.element):
        raise InputError(
            "Lagrange elements do not conserve mass in each cell. Write the same forms on "
            "fem.functionspace(mesh, conservative_element(mesh)), and solve again."
        )
    is_inner = ~skeleton.free & ~skeleton.globs.exterior
    require(
        skeleton.partition.comm,
        not is_inner.any(),
        "A Dirichlet condition inside the mesh takes up flow there, which a Raviart-Thomas "
        "velocity cannot show. Cut those cells out of the mesh, or use point_sources.",
    )


def _residuals(fields: Fields, has_load: bool) -> tuple[list[Floats], list[Floats]]:
    """By batch, those of each cell's dofs, and each boundary facet's inflow by ``ds`` terms."""
    load = fields.condensed.load
    residuals = []
    inflows = []
    size = fields.skeleton.element.dim
    for batch in fields.skeleton.partition.batches:
        residuals.append(np.empty((len(batch), batch.submesh.num_cells, size)))
        inflows.append(np.zeros(batch.exterior.shape))
        for rows, part in batch.split(1 + CELLS_PER_TILE // residuals[-1][0].size):
            u = fields.departure.by_cell(part)
            given = load.cell_vectors(part, size) if has_load else 0.0
            residuals[-1][rows] = given - cell_forces(fields, part, u, ALL_TERMS)
            for on, given, taken in facet_terms(fields, part, u, load.data if has_load else None):
                inflows[-1][rows, on] = (given - taken).sum(axis=2)
    return residuals, inflows


def _at_nodes(fields: Fields, residuals: list[Floats]) -> list[Floats]:
    """Their sums in each element, of shape ``(element, node)``."""
    sums = []
    for batch, by_cell in zip(fields.skeleton.partition.batches, residuals, strict=True):
        nodes = batch.submesh.nodes(fields.skeleton.element)
        sums.append(by_cell.reshape(len(batch), -1) @ selection(nodes.dofmap.ravel(), nodes.size))
    return [np.ascontiguousarray(own) for own in sums]


def _route_mismatch(schur: SchurComplement[ImplicitSolver], outflows: list[Floats]) -> None:
    """Step 2, in place. A second pass takes what the first one's round-off leaves."""
    local = schur.local
    labels = schur.skeleton.globs.labels
    pencils = Pencils(schur.skeleton, schur.diagonal, local.glob_edges)
    factor = pencils.loose_factor()
    tiles = local.tiling.tiles
    by_arm = [by_facet.reshape(len(by_facet), -1) for by_facet in outflows]
    for _ in range(2):
        leaving = [
            by_arm[t.batch.number][t.batch.rows[:, None], _chains(t).port_arms] for t in tiles
        ]
        mismatch = schur.index.sum([flatten(leaving, np.float64)])
        y = schur.index.spread(solve_on_globs(factor, pencils.dofs, mismatch))
        for tile, edges in zip(tiles, local.glob_edges, strict=True):
            is_inside = within_globs(_chains(tile), labels[local.tiling.dofs(tile)])
            flows = np.zeros(is_inside.shape)
            flows[is_inside] = edges.loose * (y[edges.dofs[:, 1]] - y[edges.dofs[:, 0]])
            by_arm[tile.batch.number][tile.batch.rows] += flows @ _chains(tile).outflows


def _chains(tile: Tile) -> Chains:
    assert isinstance(tile, ImplicitTile) and tile.interior.chains is not None
    return tile.interior.chains
