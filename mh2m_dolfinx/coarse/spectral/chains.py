"""A lower bound on the energy of a glob of facet means, as a network of conductances.

A cell has only one such dof on a coarse face, so single cells bound nothing. But each cell has at
least the energy of a *star*, with an *arm* from its centre to each facet. Two interface facets that
meet are joined by the *chain* of cells around their common vertex or edge, if no wall is in the
way. That is a series of arms. Each arm is shared out among the chains that use it. So with each
chain's conductance c::

    Σ over chains of c (v_i - v_j)²  ≤  the element's energy

The chains within a glob thus give a matrix N_g as ``low_modes.py`` needs it. They can also
carry a flow from one boundary facet to the next, which leaves each cell in balance.
"""

import functools
from weakref import WeakKeyDictionary

import basix
import numpy as np
from basix import CellType
from scipy import sparse

from mh2m_dolfinx.meshes.reference_cells import facets_of
from mh2m_dolfinx.skeleton.coupling import Coupling
from mh2m_dolfinx.skeleton.substructures import is_lone
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints, selection


class Chains:
    """The chains of like elements. Arms are numbered by cell, and then by facet.

    Args:
        coupling: The elements. Each cell lists its facet means first among its dofs.

    Attributes:
        ends: The two facets of each chain, as interface dofs, of shape ``(chain, 2)``.
        outflows: For a unit flow along each chain, what leaves through each arm: ``(chain, arm)``.
        interface_arms: Those that end at interface dofs: one on the boundary, and two on a cut.
        to_dofs: Sums their values at those dofs, as a matrix ``(interface arm, interface dof)``.
    """

    def __init__(self, coupling: Coupling):
        submesh, layout = coupling.batch.submesh, coupling.layout
        holds, ridges = _ridges(submesh.cell_type)
        width = len(holds)
        self._nodes = layout.dofmap[:, :width]
        places = np.full(layout.num_nodes, -1)
        places[coupling.nodes] = np.arange(len(coupling.nodes))
        dof_of_arm = places[self._nodes].ravel()
        self.interface_arms = np.flatnonzero(dof_of_arm >= 0)
        self.to_dofs = selection(dof_of_arm[self.interface_arms], len(coupling.nodes))
        opposite = _opposite_arms(self._nodes.ravel())
        opposite[self.interface_arms] = -1

        # Walk from each interface facet around each of its ridges, which finds each chain twice.
        cells, facets = np.divmod(self.interface_arms, width)
        around = submesh.cells[cells[:, None, None], ridges[facets]].reshape(-1, ridges.shape[2])
        first = np.repeat(self.interface_arms, ridges.shape[1])
        last = np.empty_like(first)
        walking = np.arange(len(first))
        entry = first
        steps = [(walking[:0],) * 3]
        while len(walking):
            cells, facets = np.divmod(entry, width)
            is_on_ridge = (submesh.cells[cells, :, None] == around[walking, None]).any(axis=2)
            has_ridge = is_on_ridge @ holds.T == around.shape[1]
            has_ridge[np.arange(len(cells)), facets] = False
            last[walking] = way_out = cells * width + has_ridge.argmax(axis=1)
            steps.append((walking, entry, way_out))
            goes_on = opposite[way_out] >= 0
            walking = walking[goes_on]
            entry = opposite[way_out[goes_on]]

        chains, entries, exits = map(np.concatenate, zip(*steps, strict=True))
        at = (np.tile(chains, 2), np.append(entries, exits))
        signs = np.repeat([-1.0, 1.0], len(chains))
        kept = np.flatnonzero((first < last) & (dof_of_arm[last] >= 0))
        self.outflows = sparse.csr_array((signs, at), (len(first), len(opposite)))[kept]
        self._uses = abs(self.outflows)
        self.ends = dof_of_arm[np.column_stack([first, last])[kept]]

    def within_globs(self, labels: Ints) -> Bools:
        """Which chains ``(element, chain)`` have both ends in one glob.

        Args:
            labels: The glob of each interface dof, or -1, of shape ``(element, dof)``.
        """
        first, second = np.moveaxis(labels[:, self.ends], 2, 0)
        return (first == second) & (first >= 0)

    def conductances(self, arms: Floats, is_wanted: Bools) -> Floats:
        """The conductance c of each chain, of shape ``(element, chain)``.

        Each chain gets a share of its arms in proportion to what it would conduct on its own.

        Args:
            arms: The conductances of the arms, of shape ``(element, arm)``.
            is_wanted: Which chains share the arms, of shape ``(element, chain)``. Others get zero.
        """
        resistances = (1 / np.where(arms > 0, arms, np.inf)).T
        is_open = is_wanted.T & (self._uses @ (resistances == 0) == 0)
        alone = 1 / np.where(is_open, self._uses @ resistances, np.inf)
        crowding = self._uses @ (resistances * (self._uses.T @ alone))
        return (alone / np.where(is_open, crowding, 1)).T

    def diagonals(self, arm_diagonals: Floats, globs: Ints) -> Floats:
        """A diagonal bound on each glob's block of S, at the interface dofs that are on facets.

        Args:
            arm_diagonals: From ``find_star`` in ``cell_energies.h``, of shape ``(element, arm)``.
            globs: The glob of each dof, or -1, of shape ``(element, dof)``.
        """
        arms = self.interface_arms
        own = globs[:, self._nodes.ravel()[arms], None]
        in_cell = globs[:, self._nodes[arms // self._nodes.shape[1]]]
        alike = np.count_nonzero((in_cell == own) & (own >= 0), axis=2)
        return arm_diagonals[:, arms] * np.maximum(alike, 1) @ self.to_dofs


_known: WeakKeyDictionary[Coupling, Chains] = WeakKeyDictionary()


def chains_of(coupling: Coupling) -> Chains:
    """The chains of some elements. Those of like elements are kept for as long as they live.

    Args:
        coupling: Elements with the conservative element, on a fine skeleton.
    """
    if is_lone(coupling.batch):
        return Chains(coupling)
    if coupling not in _known:
        _known[coupling] = Chains(coupling)
    return _known[coupling]


def _opposite_arms(nodes: Ints) -> Ints:
    """For each arm, the other one at its facet, or -1."""
    arms = np.arange(len(nodes))
    # The two arms of a facet add up to this, and a single arm is all of it.
    others = np.bincount(nodes, arms + 1.0).astype(np.int64)[nodes] - (arms + 1)
    return others - 1


@functools.cache
def _ridges(cell: CellType) -> tuple[Ints, Ints]:
    """Which vertices each facet has, and its vertices or in 3D edges: ``(facet, ridge, end)``."""
    facets = facets_of(cell).vertices.tolist()
    topology = basix.topology(cell)
    holds = np.array([np.isin(np.arange(len(topology[0])), facet) for facet in facets], np.int64)
    ridges = [[ridge for ridge in topology[-3] if set(ridge) <= set(facet)] for facet in facets]
    return holds, np.array(ridges)
