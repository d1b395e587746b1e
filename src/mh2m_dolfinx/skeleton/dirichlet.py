"""The user's Dirichlet conditions, carried over to trace dofs."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import cpp, fem, la, mesh

from mh2m_dolfinx.arrays import Floats, Ints, flatten
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.parallel.collective import require, shared_errors
from mh2m_dolfinx.parallel.shared_index import SharedIndex
from mh2m_dolfinx.reference_cells import on_facets, tabulate
from mh2m_dolfinx.skeleton.group import Group
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.meshes import facet_bits, num_owned_cells
from mh2m_dolfinx.submeshes.submeshes import Layout
from mh2m_dolfinx.submeshes.template import Sites


class FineBC:
    """Dirichlet values that vary on a finer scale than the forms' space can hold.

    Args:
        values: A function of the points ``x``, of shape ``(3, n)``. Each solve evaluates it
            at the trace's nodes.
        dofs: The dofs that one would pass to ``dolfinx.fem.dirichletbc``.
    """

    def __init__(self, values: Callable[[Floats], npt.ArrayLike], dofs: npt.ArrayLike):
        if not callable(values) or isinstance(values, ufl.core.expr.Expr):
            raise InputError("FineBC takes a Python function of x. For others use fem.dirichletbc.")
        if np.size(np.asarray(dofs)) and np.asarray(dofs).dtype.kind not in "iu":
            raise InputError("FineBC takes an array of dofs, as fem.locate_dofs_topological gives.")
        self._values, self._dofs = values, np.asarray(dofs, np.int32)


type Condition = fem.DirichletBC | FineBC


class Conditions:
    """Which condition holds where. As in DOLFINx, a later one overrides an earlier. Collective."""

    def __init__(self, layout: Layout, V: fem.FunctionSpace, bcs: Sequence[Condition]):
        self.layout, self.V, self.bcs = layout, V, bcs
        self.element = V.ufl_element().basix_element
        self.dofmap = V.dofmap.list[: num_owned_cells(layout.mesh)]
        with shared_errors(layout.comm):
            dofs = [_dofs_of(bc, V) for bc in bcs]
        marks = self._mark_dofs(dofs) if layout.agglomerated else self._mark_facets(dofs)
        self._marks = layout.from_parents(marks)

    def _mark_dofs(self, dofs: list[Ints]) -> Ints:
        marks = np.full(_num_dofs(self.V), -1, np.int16)
        for number, chosen in enumerate(dofs):
            marks[chosen] = number
        return marks[self.dofmap]

    def _mark_facets(self, dofs: list[Ints]) -> Ints:
        """A condition holds on the exterior coarse facets that have all their dofs in it."""
        domain = self.layout.mesh
        facet_dofs = self.dofmap[:, self.element.entity_closure_dofs[-2]]
        bits = facet_bits(domain, mesh.exterior_facet_indices(domain.topology))
        exterior = (bits[:, None] >> np.arange(facet_dofs.shape[1]) & 1).astype(bool)
        marks = np.full(exterior.shape, -1, np.int16)
        for number, chosen in enumerate(dofs):
            marks[exterior & np.isin(facet_dofs, chosen).all(axis=-1)] = number
        # A facet whose dofs are shared out among conditions is fixed too, as in DOLFINx.
        by_dof = self._mark_dofs(dofs)[:, self.element.entity_closure_dofs[-2]]
        mixed = exterior & (marks < 0) & (by_dof >= 0).all(axis=-1)
        covered = la.vector(self.V.dofmap.index_map)
        covered.array[facet_dofs[marks >= 0]] = 1
        covered.scatter_reverse(la.InsertMode.add)
        covered.scatter_forward()
        mixed &= (covered.array[facet_dofs] == 0).any(axis=-1)
        marks[mixed] = by_dof[mixed].max(axis=-1)
        covered.array[facet_dofs[mixed]] = 1
        covered.scatter_reverse(la.InsertMode.add)
        covered.scatter_forward()
        require(
            self.layout.comm,
            all(covered.array[chosen].all() for chosen in dofs),
            "A Dirichlet condition has dofs that belong to no whole boundary facet of the coarse "
            "mesh. Fix whole facets, or use agglomerate(), which can fix single nodes. A pure "
            "Neumann problem needs no condition: its solution gets the mean zero.",
        )
        return marks

    def snapshot(self) -> Floats:
        """Today's values of the DOLFINx conditions, on the dofs of the forms' space."""
        nodal = np.zeros(_num_dofs(self.V))
        for bc in self.bcs:
            if isinstance(bc, fem.DirichletBC):
                bc.set(nodal)
        return nodal

    def marks(self, batch: Batch, sites: Sites) -> Ints:
        """The condition at each site of each element, or -1, as far as the element can tell."""
        marks = self._marks[batch.number]
        if self.layout.agglomerated:
            dofs = tabulate(self.element, sites.points).argmax(axis=-1)
            return marks[batch.rows[:, None], sites.cells, dofs]
        holds = on_facets(self.layout.cell_type, sites.points)
        return np.where(holds, marks[batch.rows], np.int16(-1)).max(axis=-1)


def _num_dofs(V: fem.FunctionSpace) -> int:
    return V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts


def _dofs_of(bc: Any, V: fem.FunctionSpace) -> Ints:
    if isinstance(bc, FineBC):
        if bc._dofs.ndim != 1 or np.any((bc._dofs < 0) | (bc._dofs >= _num_dofs(V))):
            raise InputError("The dofs of a FineBC must be dofs of the forms' function space.")
        return bc._dofs
    if not isinstance(bc, fem.DirichletBC):
        raise InputError(f"bcs must hold fem.dirichletbc or FineBC, not {type(bc).__name__}.")
    if not isinstance(bc._cpp_object, cpp.fem.DirichletBC_float64):
        raise InputError("A Dirichlet value is complex or in single precision. Use float64.")
    space = bc._cpp_object.function_space
    if space.mesh is not V.mesh._cpp_object or space.element != V.element._cpp_object:
        raise InputError(
            "A Dirichlet condition belongs to another function space than the forms. Build it "
            "on the space of the trial function."
        )
    return bc.dof_indices()[0]


class BoundaryValues:
    """Which trace dofs are fixed, and their values. Collective.

    Attributes:
        fixed: A flag for each local trace dof.
    """

    def __init__(self, conditions: Conditions, groups: list[Group], index: SharedIndex):
        self._conditions, self._index = conditions, index
        seen = [conditions.marks(group.batch, group.sites) for group in groups]
        marks = index.reduce(seen, np.maximum, np.int16(-1))
        self.fixed = marks >= 0
        parents, weights, x, dofs = [], [], [], []
        for group, own, at in zip(groups, seen, index.local, strict=True):
            touching = np.flatnonzero((own >= 0).any(axis=1))
            batch, at = group.batch[touching], at[touching]
            rows, sites = np.nonzero((own[touching] >= 0) & (own[touching] == marks[at]))
            parents.append(batch.parents[rows, batch.parent_of(group.sites.cells[sites])])
            weights.append(tabulate(conditions.element, group.sites.points)[sites])
            x.append(batch.positions(group.sites)[rows, sites])
            dofs.append(at[rows, sites])
        self._lookup = conditions.layout.lookup(parents)
        self._weights = flatten(weights, np.float64).reshape(-1, conditions.element.dim)
        self._x = flatten(x, np.float64).reshape(-1, 3)
        self._dofs = flatten(dofs, np.int64)
        self._marks = marks[self._dofs]

    def values(self, nodal: Floats) -> Floats:
        """The values on the local trace dofs, zero on the free ones, for a snapshot."""
        conditions, index = self._conditions, self._index
        by_parent = self._lookup.route.reply(nodal[conditions.dofmap[self._lookup.asked]])
        found = (self._weights * by_parent).sum(axis=1)
        with shared_errors(index.comm):
            for number, bc in enumerate(conditions.bcs):
                if isinstance(bc, FineBC) and (chosen := self._marks == number).any():
                    found[chosen] = _real_values(bc._values(self._x[chosen].T), chosen.sum())
            if not np.isfinite(found).all():
                raise InputError("A Dirichlet value is not finite. Check the values in bcs.")
        values = np.full(index.size, -np.inf)
        values[self._dofs] = found
        return np.where(self.fixed, index.spread(index.collect(values, np.maximum)), 0.0)


def _real_values(values: npt.ArrayLike, count: int) -> Floats:
    array = np.asarray(values)
    if array.dtype.kind not in "biuf" or array.shape not in ((), (count,), (1, count)):
        raise InputError(
            f"The function of a FineBC must return a real value for each of the {count} points, "
            f"not {array.dtype} of shape {array.shape}."
        )
    return array.astype(np.float64).ravel()
