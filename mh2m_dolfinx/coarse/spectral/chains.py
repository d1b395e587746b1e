"""A lower bound on the energy of a glob of facet means, as a network of conductances.

A cell has only one such dof on a coarse face, so single cells bound nothing. But each cell has at
least the energy of a *star*, with an *arm* from its centre to each facet. Two boundary facets that
meet are joined by the *chain* of cells around their common vertex or edge, which is a series of
arms. Each arm is shared out among the chains that use it. So with each chain's conductance c::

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
from mh2m_dolfinx.submeshes.layout import DofLayout
from mh2m_dolfinx.submeshes.reference_submesh import ReferenceSubmesh
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints


class Chains:
    """The chains of a reference submesh. Arms are numbered by cell, and then by facet.

    Args:
        submesh: The cells of one coarse element.
        layout: The dofs on the submesh. Each cell lists its facet means first.

    Attributes:
        ends: The two boundary facets of each chain, as interface dofs, of shape ``(chain, 2)``.
        outflows: For a unit flow along each chain, what leaves through each arm: ``(chain, arm)``.
        boundary_arms: The arm of each boundary interface dof.
    """

    def __init__(self, submesh: ReferenceSubmesh, layout: DofLayout):
        holds, ridges = _ridges(submesh.cell_type)
        width = len(holds)
        self._nodes = layout.dofmap[:, :width]
        opposite = _opposite_arms(self._nodes.ravel())
        boundary = np.flatnonzero(opposite < 0)
        self.boundary_arms = boundary[np.argsort(self._nodes.ravel()[boundary])]

        # Walk from each boundary facet around each of its ridges, which finds each chain twice.
        cells, facets = np.divmod(self.boundary_arms, width)
        around = submesh.cells[cells[:, None, None], ridges[facets]].reshape(-1, ridges.shape[2])
        first = np.repeat(self.boundary_arms, ridges.shape[1])
        last = np.empty_like(first)
        walking = np.arange(len(first))
        entry = first
        steps = []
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
        places = (np.tile(chains, 2), np.append(entries, exits))
        signs = np.repeat([-1.0, 1.0], len(chains))
        kept = np.flatnonzero(first < last)
        self.outflows = sparse.csr_array((signs, places), (len(first), len(opposite)))[kept]
        self._uses = abs(self.outflows)
        ends = self._nodes.ravel()[np.column_stack([first, last])[kept]]
        self.ends = np.searchsorted(layout.boundary, ends)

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
        """A diagonal bound on each glob's block of S, at the boundary interface dofs.

        Args:
            arm_diagonals: From ``find_star`` in ``cell_energies.h``, of shape ``(element, arm)``.
            globs: The glob of each dof, or -1, of shape ``(element, dof)``.
        """
        own = globs[:, self._nodes.ravel()[self.boundary_arms], None]
        in_cell = globs[:, self._nodes[self.boundary_arms // self._nodes.shape[1]]]
        alike = np.count_nonzero((in_cell == own) & (own >= 0), axis=2)
        return arm_diagonals[:, self.boundary_arms] * np.maximum(alike, 1)


_known: WeakKeyDictionary[DofLayout, Chains] = WeakKeyDictionary()


def chains_of(submesh: ReferenceSubmesh, layout: DofLayout) -> Chains:
    """The chains of a submesh. They are kept for as long as the layout of its dofs lives.

    Args:
        submesh: The cells of one coarse element.
        layout: The dofs of the conservative element on the submesh.
    """
    if layout not in _known:
        _known[layout] = Chains(submesh, layout)
    return _known[layout]


def _opposite_arms(nodes: Ints) -> Ints:
    """For each arm, the other one at its facet, or -1."""
    order = np.argsort(nodes, kind="stable")
    pairs = np.flatnonzero(np.diff(nodes[order]) == 0)
    opposite = np.full(len(nodes), -1)
    opposite[order[pairs]] = order[pairs + 1]
    opposite[order[pairs + 1]] = order[pairs]
    return opposite


@functools.cache
def _ridges(cell: CellType) -> tuple[Ints, Ints]:
    """Which vertices each facet has, and its vertices or in 3D edges: ``(facet, ridge, end)``."""
    facets = facets_of(cell).vertices.tolist()
    topology = basix.topology(cell)
    holds = np.array([np.isin(np.arange(len(topology[0])), facet) for facet in facets], np.int64)
    ridges = [[ridge for ridge in topology[-3] if set(ridge) <= set(facet)] for facet in facets]
    return holds, np.array(ridges)
