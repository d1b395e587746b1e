"""Which condition holds on each boundary facet of a coarse mesh."""

import numpy as np
from dolfinx import fem, la

from mh2m_dolfinx.errors import format_point, warn
from mh2m_dolfinx.meshes.dolfinx_meshes import (
    cell_vertices,
    exterior_bits,
    facet_bits,
    num_owned_cells,
)
from mh2m_dolfinx.meshes.reference_cells import facets_of
from mh2m_dolfinx.skeleton.conditions.given import CheckedCondition, num_nodes
from mh2m_dolfinx.support.arrays import Bools, Ints
from mh2m_dolfinx.support.parallel.collective import require

FREE = -1
MERGED = 0
"""The mark of a facet that takes the values that all conditions together give its dofs."""


def dof_marks(size: int, conditions: list[CheckedCondition]) -> Ints:
    """For each local dof, the number of its last condition, counting from 1; or ``FREE``."""
    marks = np.full(size, FREE, np.int32)
    for number, condition in enumerate(conditions, 1):
        marks[condition.dofs] = number
    return marks


class CoarseFacets:
    """Marks the facets of the owned cells, in arrays of shape ``(cell, facet)``. Collective.

    A condition holds on its named facets, or else on each boundary facet that has all its dofs in
    it. A later one overrides an earlier. A dof that is on no facet of its own condition makes the
    facets around it ``MERGED``, as they would be in DOLFINx.

    Args:
        V: The space of the trial function.
        conditions: Those of one component, from :meth:`CheckedCondition.on_component`.

    Attributes:
        marks: The number of each facet's condition, counting from 1; or ``MERGED`` or ``FREE``.
    """

    def __init__(self, V: fem.FunctionSpace, conditions: list[CheckedCondition]):
        self._mesh = V.mesh
        on_facet = V.ufl_element().basix_element.entity_closure_dofs[-2]
        self._dofs = V.dofmap.list[: num_owned_cells(V.mesh)][:, on_facet]
        self._counter = la.vector(V.dofmap.index_map)
        self._exterior = self._unpacked(exterior_bits(V.mesh))
        self.marks = np.full(self._exterior.shape, FREE, np.int32)
        # Facets on which another reading of the same dofs would give another solution.
        implied = np.zeros(self._exterior.shape, bool)
        for number, condition in enumerate(conditions, 1):
            chosen = self._facets_of(condition)
            self.marks[chosen] = number
            implied[chosen] = False
            if condition.facets is None:
                implied |= chosen & (self._holders(chosen)[self._dofs] > 1).all(axis=-1)

        last = dof_marks(num_nodes(V), conditions)
        all_fixed = self._exterior & (last[self._dofs] != FREE).all(axis=-1)
        is_stray = np.zeros(len(last), bool)
        for number in range(1, len(conditions) + 1):
            is_stray |= (last == number) & (self._holders(self.marks == number) == 0)
        is_bare = (last != FREE) & (self._holders(self.marks != FREE) == 0)
        overruled = (self.marks != FREE) & is_stray[self._dofs].any(axis=-1)
        self.marks[overruled | (all_fixed & is_bare[self._dofs].any(axis=-1))] = MERGED
        require(
            V.mesh.comm,
            self._holders(self.marks != FREE)[last != FREE].all(),
            "A Dirichlet condition has dofs that belong to no whole boundary facet of the coarse "
            "mesh. Fix whole facets, or use agglomerate(), which can fix single nodes. A pure "
            "Neumann problem needs no condition: its solution gets the mean zero.",
        )

        unnamed = [number for number, c in enumerate(conditions, 1) if c.facets is None]
        between = all_fixed & (self.marks == FREE) & np.isin(last[self._dofs], unnamed).any(axis=-1)
        self._doubts = {
            "is left free, though all its dofs are fixed": between,
            "gets values from several conditions": self.marks == MERGED,
            "is fixed, though leaving it free would give the same dofs": implied,
        }

    def _unpacked(self, bits: Ints) -> Bools:
        return (bits[:, None] >> np.arange(self._dofs.shape[1]) & 1).astype(bool)

    def _facets_of(self, condition: CheckedCondition) -> Bools:
        if condition.facets is None:
            return self._exterior & np.isin(self._dofs, condition.dofs).all(axis=-1)
        chosen = self._unpacked(facet_bits(self._mesh, condition.facets))
        topology = self._mesh.topology
        owned = condition.facets < topology.index_map(topology.dim - 1).size_local
        require(
            self._mesh.comm,
            chosen.sum() == owned.sum(),
            "A FineBC names facets inside the coarse mesh. Name boundary facets, or use "
            "agglomerate(), which can fix any nodes.",
        )
        return chosen

    def _holders(self, facets: Bools) -> Ints:
        """For each local dof, how many of the chosen facets of all ranks hold it."""
        counter = self._counter
        counter.array[:] = np.bincount(self._dofs[facets].ravel(), minlength=len(counter.array))
        counter.scatter_reverse(la.InsertMode.add)
        counter.scatter_forward()
        return counter.array.astype(np.int64)

    def warn_if_ambiguous(self) -> bool:
        """Name one facet whose condition the dofs do not settle, and say whether there is one."""
        domain = self._mesh
        corners = facets_of(domain.basix_cell()).vertices
        for doubt, facets in self._doubts.items():
            place = None
            for cell, facet in np.argwhere(facets)[:1]:
                x = domain.geometry.x[cell_vertices(domain)[cell, corners[facet]]]
                place = format_point(x.mean(axis=0), domain.topology.dim)
            if places := [found for found in domain.comm.allgather(place) if found]:
                warn(
                    "The dofs of the Dirichlet conditions do not tell which coarse facets are "
                    f"meant. The facet at {places[0]} {doubt}. To settle it, name the facets of "
                    "each condition: bcs=[FineBC(value, facets=facets)]."
                )
                return True
        return False
