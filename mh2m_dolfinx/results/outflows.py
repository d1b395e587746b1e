"""Flows through the fine facets that balance every cell, from the conservative element.

A cell's residuals L(φ_i) - a(u, φ_i) sum to its source. Those of its facets are its outflows. For
the fine solution, the residual of the cell's own mean is zero, and the two sides of each facet
agree. For any other u, two steps make that so:

1. A correction from the local problems and the coarse level of ``rtol`` takes out round-off. It
   leaves a mismatch r only on the coarse faces, where it does no work on their low modes.
2. On each face, N_g y = r is solved, and the flow c (y_i - y_j) is sent along each chain of
   ``coarse/spectral/chains.py``. That has the energy rᵀN_g⁻¹r, which the error bound of ``rtol``
   also bounds. Averaging the two sides instead would push half of r through a seal.
"""

from dataclasses import dataclass

import numpy as np

from mh2m_dolfinx.coarse.spectral.chains import chains_of
from mh2m_dolfinx.coarse.spectral.glob_energies import ChainEnergySolver
from mh2m_dolfinx.coarse.spectral.pencils import solve_on_globs
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.engine.engine import Engine
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.forms.loads import Load
from mh2m_dolfinx.forms.local_form import CELL_TERMS, CELLS_PER_TILE
from mh2m_dolfinx.global_system.state import SolveState
from mh2m_dolfinx.meshes.reference_cells import facets_of
from mh2m_dolfinx.results.fluxes import cell_forces, facet_terms
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.layout import DofLayout
from mh2m_dolfinx.support.arrays import Floats, flatten, selection
from mh2m_dolfinx.support.parallel.collective import require
from mh2m_dolfinx.support.system.timing import step


@dataclass
class _Residuals:
    """The residuals L(φ_i) - a(u, φ_i) in the cells of one batch.

    Attributes:
        by_dof: The residuals of all terms, of shape ``(element, cell, dof)``.
        sources: Each cell's source less its reaction.
        inflows: What the ``ds`` terms give each boundary facet.
        robin: The size of a(u, 1) there.
    """

    by_dof: Floats
    sources: Floats
    inflows: Floats
    robin: Floats

    def add(self, state: SolveState, batch: Batch, load: Load | None) -> None:
        """Add the residuals of a function, with its load if it has one."""
        size = self.by_dof.shape[2]
        cells = batch.submesh.boundary[0]
        for rows, part in batch.split(1 + CELLS_PER_TILE // self.by_dof[0].size):
            u = state.fluctuation.by_cell(part)
            own = -cell_forces(state, part, u, CELL_TERMS)
            own += 0 if load is None else load.cell_vectors(part, size)
            self.sources[rows] += own.sum(axis=2)
            for on, given, taken in facet_terms(
                state, part, u, None if load is None else load.data
            ):
                own[:, cells[on]] += given - taken
                self.inflows[rows, on] += (given - taken).sum(axis=2)
                self.robin[rows, on] += np.abs(taken.sum(axis=2))
            self.by_dof[rows] += own

    def at_nodes(self, layout: DofLayout) -> Floats:
        """The sums in each element, of shape ``(element, node)``."""
        flat = self.by_dof.reshape(len(self.by_dof), -1)
        return np.ascontiguousarray(flat @ selection(layout.dofmap.ravel(), layout.size))


def balanced_outflows(engine: Engine, state: SolveState) -> list[Floats]:
    """By batch, the flow out through each facet, as ``(element, cell, facet)``. Collective.

    Args:
        engine: The engine that has found the solution.
        state: The solution, which must have the conservative element.
    """
    _check(state)
    element = state.skeleton.element
    batches = state.skeleton.partition.batches
    with step("outflows"):
        residuals = []
        for batch in batches:
            shape = (len(batch), batch.submesh.num_cells, element.dim)
            on_boundary = np.zeros((2, *batch.exterior.shape))
            residuals.append(_Residuals(np.zeros(shape), np.zeros(shape[:2]), *on_boundary))
            residuals[-1].add(state, batch, state.condensed.load)
        # The correction of another route's solution is large, and leaves round-off of its own.
        for _ in range(1 if isinstance(state.local, ChainEnergySolver) else 2):
            given = [
                r.at_nodes(b.submesh.layout(element))
                for r, b in zip(residuals, batches, strict=True)
            ]
            load = engine.weak_form.given_load(given)
            condensed, solver = engine.posed_on(engine.tolerance_route, state, load)
            trace = solver.deflation(solver.schur.index.sum([condensed.vectors]))
            no_offset = solver.schur.null_space.offset(0 * solver.grounding.floating[:, 0])
            correction = SolveState(solver.schur, condensed, state.dirichlet, no_offset, trace)
            for own, batch in zip(residuals, batches, strict=True):
                own.add(correction, batch, None)

        width = len(facets_of(element.cell_type).vertices)
        outflows = [np.ascontiguousarray(own.by_dof[..., :width]) for own in residuals]
        _route_mismatch(solver.schur, outflows)
        for batch, by_facet, own in zip(batches, outflows, residuals, strict=True):
            _add_prescribed(batch, by_facet, own)
    return outflows


def _add_prescribed(batch: Batch, outflows: Floats, residuals: _Residuals) -> None:
    """Add the flows of the ``ds`` terms to ``outflows``.

    The flow of a Robin term h (u - g) has the round-off of h u. So its cell's balance settles it.
    """
    cells, facets = batch.submesh.boundary
    outflows[:, cells, facets] -= residuals.inflows
    totals = (residuals.robin @ selection(cells, outflows.shape[1]))[:, cells]
    missing = (residuals.sources - outflows.sum(axis=2))[:, cells]
    outflows[:, cells, facets] += missing * residuals.robin / np.where(totals > 0, totals, np.inf)


def _check(state: SolveState) -> None:
    skeleton = state.skeleton
    if not skeleton.element.conserves_mass:
        raise InputError(
            "Lagrange elements do not conserve mass in each cell. Write the same forms on "
            "fem.functionspace(mesh, conservative_element(mesh)), and solve again."
        )
    if state.condensed.load.given is not None:
        raise InputError(
            "The source of each cell is not known, as DOLFINx has assembled a part of L. Write L "
            "with dx and ds, and with its data in Lagrange or DG spaces on the same mesh."
        )
    is_inner = ~skeleton.free & ~skeleton.globs.exterior
    require(
        skeleton.partition.comm,
        not is_inner.any(),
        "A Dirichlet condition inside the mesh takes up flow there, which a Raviart-Thomas "
        "velocity cannot show. Cut those cells out of the mesh, or use point_sources.",
    )


def _route_mismatch(schur: SchurComplement[ChainEnergySolver], outflows: list[Floats]) -> None:
    """Send each face's mismatch along its chains, in place: step 2 at the top of this file.

    A second pass takes what the first one's round-off leaves.
    """
    local = schur.local
    labels = schur.skeleton.globs.labels
    pencils = local.pencils(schur.diagonal)
    factor = pencils.neumann_factor()
    tiles = local.tiling.tiles
    by_arm = [by_facet.reshape(len(by_facet), -1) for by_facet in outflows]
    all_chains = [chains_of(schur.skeleton.couplings[tile.coupling]) for tile in tiles]
    for _ in range(2):
        leaving = [
            by_arm[tile.batch.number][tile.batch.rows[:, None], own.interface_arms] @ own.to_dofs
            for tile, own in zip(tiles, all_chains, strict=True)
        ]
        mismatch = schur.index.sum([flatten(leaving, np.float64)])
        y = schur.index.spread(solve_on_globs(factor, pencils.order.dofs, mismatch))
        for tile, chains, edges in zip(tiles, all_chains, local.glob_edges, strict=True):
            is_inside = chains.within_globs(labels[local.tiling.dofs(tile)])
            flows = np.zeros(is_inside.shape)
            flows[is_inside] = edges.neumann_matrix * (y[edges.dofs[:, 1]] - y[edges.dofs[:, 0]])
            by_arm[tile.batch.number][tile.batch.rows] += flows @ chains.outflows
