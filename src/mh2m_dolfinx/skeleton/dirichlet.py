"""The Dirichlet conditions, carried over to trace dofs."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from mh2m_dolfinx.arrays import Floats, Ints, flatten
from mh2m_dolfinx.errors import InputError, warn
from mh2m_dolfinx.parallel.collective import any_rank, shared_errors
from mh2m_dolfinx.parallel.shared_index import SharedIndex
from mh2m_dolfinx.reference_cells import on_facets, tabulate
from mh2m_dolfinx.skeleton.coarse_facets import FREE, MERGED, CoarseFacets, dof_marks
from mh2m_dolfinx.skeleton.conditions import Condition, checked, num_dofs
from mh2m_dolfinx.skeleton.group import Group
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.meshes import num_owned_cells
from mh2m_dolfinx.submeshes.submeshes import Layout
from mh2m_dolfinx.submeshes.template import Sites


class Conditions:
    """Which condition holds where. As in DOLFINx, a later one overrides an earlier. Collective.

    A *mark* is the number of a condition, counting from 1; or ``MERGED``, or ``FREE``.
    """

    def __init__(self, layout: Layout, V: fem.FunctionSpace, bcs: Sequence[Condition]):
        self.layout = layout
        self.V = V
        self.element = V.ufl_element().basix_element
        self.dofmap = V.dofmap.list[: num_owned_cells(layout.mesh)]
        if len(set(layout.comm.allgather(len(bcs)))) > 1:
            raise InputError(
                "Give the same conditions on every rank, also where they have no dofs."
            )
        self.conditions = [checked(bc, V) for bc in bcs]
        for position, condition in enumerate(self.conditions):
            if not any_rank(layout.comm, len(condition.dofs)):
                warn(f"bcs[{position}] has no dofs, so it has no effect. Check its facets or tag.")
        self._has_merged_facets = False
        if layout.agglomerated:
            marks = dof_marks(V, self.conditions)[self.dofmap]
        else:
            facets = CoarseFacets(V, self.conditions)
            if layout.divisions != 1:
                facets.warn_if_ambiguous()
            marks = facets.marks
            self._has_merged_facets = any_rank(layout.comm, (marks == MERGED).any())
        self._marks = layout.from_parents(marks)

    def snapshot(self) -> Floats:
        """Today's values on the dofs of the forms' space, of shape ``(mark, dof)``.

        Row ``MERGED`` has those of all conditions together. On a fine mesh it is the only row. On
        a coarse mesh each condition has a row too, so that it holds up to the ends of its facets.
        """
        count = 1 if self.layout.agglomerated else 1 + len(self.conditions)
        nodal = np.zeros((count, num_dofs(self.V)))
        x = self.V.tabulate_dof_coordinates() if self._has_merged_facets else None
        with shared_errors(self.layout.comm):
            for mark, condition in enumerate(self.conditions, 1):
                if condition.nodal is not None:
                    condition.nodal.set(nodal[MERGED])
                elif x is not None and len(condition.dofs):
                    nodal[MERGED, condition.dofs] = condition.at(x[condition.dofs])
                if mark < count:
                    nodal[mark, condition.dofs] = nodal[MERGED, condition.dofs]
        return nodal

    def marks(self, batch: Batch, sites: Sites) -> Ints:
        """The mark at each site of each element, as far as the element can tell."""
        marks = self._marks[batch.number]
        if self.layout.agglomerated:
            dofs = tabulate(self.element, sites.points).argmax(axis=-1)
            return marks[batch.rows[:, None], sites.cells, dofs]
        holds = on_facets(self.layout.cell_type, sites.points)
        return np.where(holds, marks[batch.rows], np.int32(FREE)).max(axis=-1)


class BoundaryValues:
    """Which trace dofs are fixed, and their values. Collective.

    Attributes:
        fixed: A flag for each local trace dof.
    """

    def __init__(self, conditions: Conditions, groups: list[Group], index: SharedIndex):
        self._conditions = conditions
        self._index = index
        seen = [conditions.marks(group.batch, group.sites) for group in groups]
        marks = index.reduce(seen, np.maximum, np.int32(FREE))
        self.fixed = marks != FREE
        # For each element that sees a dof's last condition: where to evaluate it.
        parents = []
        weights = []
        x = []
        dofs = []
        for group, own, at in zip(groups, seen, index.local, strict=True):
            touching = np.flatnonzero((own != FREE).any(axis=1))
            batch = group.batch[touching]
            own = own[touching]
            at = at[touching]
            rows, sites = np.nonzero((own != FREE) & (own == marks[at]))
            parents.append(batch.parents[rows, batch.parent_of(group.sites.cells[sites])])
            weights.append(tabulate(conditions.element, group.sites.points)[sites])
            x.append(batch.positions(group.sites)[rows, sites])
            dofs.append(at[rows, sites])
        self._lookup = conditions.layout.lookup(parents)
        self._weights = flatten(weights, np.float64).reshape(-1, conditions.element.dim)
        self._x = flatten(x, np.float64).reshape(-1, 3)
        self._dofs = flatten(dofs, np.int64)
        self._marks = marks[self._dofs]
        self._asked_marks = self._lookup.route.send(self._marks)

    def values(self, snapshot: Floats) -> Floats:
        """The values on the local trace dofs, zero on the free ones."""
        conditions = self._conditions
        index = self._index
        rows = np.where(self._asked_marks < len(snapshot), self._asked_marks, MERGED)
        asked = snapshot[rows[:, None], conditions.dofmap[self._lookup.asked]]
        by_parent = self._lookup.route.reply(asked)
        # Relative to the nearest dof, so that a constant stays the same to the last digit.
        nearest = by_parent[np.arange(len(by_parent)), self._weights.argmax(axis=1)]
        with shared_errors(index.comm), np.errstate(invalid="ignore"):
            found = nearest + (self._weights * (by_parent - nearest[:, None])).sum(axis=1)
            for mark, condition in enumerate(conditions.conditions, 1):
                if condition.function is not None and (chosen := self._marks == mark).any():
                    found[chosen] = condition.at(self._x[chosen])
            if not np.isfinite(found).all():
                raise InputError("A Dirichlet value is not finite. Check the values in bcs.")
        values = np.full(index.size, -np.inf)
        values[self._dofs] = found
        return np.where(self.fixed, index.spread(index.collect(values, np.maximum)), 0.0)
