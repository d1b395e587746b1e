"""The trace dofs of all elements, numbered across the ranks."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import numpy.typing as npt

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.skeleton.components import Components
from mh2m_dolfinx.skeleton.conditions.coarse_facets import FREE
from mh2m_dolfinx.skeleton.conditions.marks import Conditions
from mh2m_dolfinx.skeleton.conditions.values import BoundaryValues, PeriodicValues
from mh2m_dolfinx.skeleton.coupling import Coupling, identity_coupling, interface_nodes, members_of
from mh2m_dolfinx.skeleton.globs import Globs
from mh2m_dolfinx.skeleton.substructures import Substructures, cut, is_lone
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.layout import Sites
from mh2m_dolfinx.support.arrays import (
    Bools,
    Floats,
    Ints,
    Keys,
    by_node,
    equal_rows,
    flatten,
    inverse_permutation,
    numbered,
)
from mh2m_dolfinx.support.native.gather import gather
from mh2m_dolfinx.support.parallel.collective import any_rank
from mh2m_dolfinx.support.parallel.shared_index import SharedIndex


class Skeleton:
    """The couplings of this rank, and the numbering of their trace dofs. Collective.

    Args:
        conditions: The Dirichlet conditions, which also know the partition and the element.
        couplings: Together they hold each of this rank's elements once.
        trace_degree: The polynomial degree on the trace's facet mesh.
        flux_degree: The polynomial degree on the flux's facet mesh.

    Attributes:
        element: The element of the fine cells.
        block_size: The dofs at each site. They lie side by side in every array of dofs.
        index: Numbers the dofs. ``index.local`` has an array ``(element, dof)`` for each coupling.
        free: Which local dofs have no Dirichlet value.
        has_trace: Whether its dofs are those of a function on the skeleton.
        is_fine: Whether they are all fine nodes of the skeleton.
        is_lean: Whether it is the one for an iteration: see :func:`fine_skeleton`.
    """

    has_trace = True
    is_fine = False
    is_lean = False

    def __init__(
        self, conditions: Conditions, couplings: list[Coupling], trace_degree: int, flux_degree: int
    ):
        self.conditions = conditions
        self.partition = conditions.partition
        self.element = conditions.element
        self.couplings = couplings
        self.trace_degree = trace_degree
        self.flux_degree = flux_degree
        self.block_size = self.element.block_size
        keys = conditions.keys([(coupling.batch, coupling.sites) for coupling in couplings])
        self.index = points = SharedIndex(self.partition.comm, list(map(self._dof_keys, keys)))
        if conditions.is_periodic:
            apart = [self._dof_keys(coupling.batch.keys(coupling.sites)) for coupling in couplings]
            points = SharedIndex(self.partition.comm, apart)
        values = BoundaryValues(conditions, couplings, points)
        self._boundary = (
            values if points is self.index else PeriodicValues(values, points, self.index)
        )
        self.free = ~self._boundary.fixed

    def _dof_keys(self, sites: Keys) -> Keys:
        if self.block_size == 1:
            return sites
        return numbered(sites[..., None], np.arange(self.block_size)).reshape(len(sites), -1)

    def by_component(self, values: npt.NDArray[Any], op: np.ufunc) -> npt.NDArray[Any]:
        """Combine each element's values, which gives the shape ``(element, block size)``.

        Args:
            values: A value for each local dof.
            op: The operation, such as ``np.minimum``.
        """
        entries = by_node(gather(values, self.index.flat), self.block_size)
        starts = self.index.row_starts[:-1] // self.block_size
        return np.column_stack([op.reduceat(component, starts) for component in entries.T])

    def boundary_values(self, snapshot: Floats) -> Floats:
        """The Dirichlet values on the local dofs, and zero on the free ones. Collective.

        Args:
            snapshot: The result of :meth:`Conditions.snapshot`.
        """
        return self._boundary.values(snapshot)

    @cached_property
    def switches(self) -> Ints:
        """:meth:`Conditions.switches` for each local dof. Collective."""
        seen = [self.conditions.switches(c.batch, c.sites) for c in self.couplings]
        by_dof = [np.repeat(own, self.block_size, axis=1) for own in seen]
        return self.index.reduce(by_dof, np.maximum, np.uint8(0))

    def switched_on(self, number: int) -> "Skeleton":
        """A skeleton on which an optional condition holds, and which shares all else with this one.

        That condition fixes whole globs, so local problems and modes serve both skeletons.

        Args:
            number: Its bit in :attr:`switches`.
        """
        is_fixed = self.switches >> number & 1 > 0
        other = copy.copy(self)
        other.free = self.free & ~is_fixed
        return other

    @cached_property
    def elements(self) -> Ints:
        """This rank's elements coupling by coupling, which is the order of arrays *by element*."""
        return flatten([self.partition.local_indices(c.batch) for c in self.couplings], np.int64)

    @cached_property
    def places(self) -> Ints:
        """The place of each of this rank's elements in that order."""
        return inverse_permutation(self.elements)

    def site_positions(self) -> Floats:
        """The coordinates of the sites of all elements end to end, of shape ``(site, 3)``."""
        x = [coupling.batch.positions(coupling.sites) for coupling in self.couplings]
        return flatten(x, np.float64).reshape(-1, 3)

    @cached_property
    def positions(self) -> Floats:
        """The coordinates of the local sites, of shape ``(site, 3)``. Collective.

        A site with periodic copies lies where the first of its elements has it.
        """
        index = self.index
        sites = index.flat[:: self.block_size] // self.block_size
        x = np.empty((index.size // self.block_size, 3))
        if not self.conditions.is_periodic:
            x[sites] = self.site_positions()
            return x
        elements = np.repeat(self.elements, np.diff(index.row_starts) // self.block_size)
        order = np.argsort(elements, kind="stable")
        x[:] = self.site_positions()[order[np.unique(sites[order], return_index=True)[1]]]
        by_dof = np.repeat(x, self.block_size, axis=0)
        return index.spread(by_dof[: index.num_owned])[:: self.block_size]

    @cached_property
    def components(self) -> Components:
        """The sets of elements that are joined through dofs. Collective."""
        return Components(self.index)

    @cached_property
    def bodies(self) -> Components:
        """The sets of elements that are joined through facets. Collective."""
        keys = [self.partition.face_keys(coupling.batch) for coupling in self.couplings]
        return Components(SharedIndex(self.partition.comm, keys))

    @cached_property
    def substructures(self) -> Substructures:
        """The elements, or their parts if they are cut."""
        return Substructures(self.couplings, self.index, self.partition.first + self.elements)

    @cached_property
    def globs(self) -> Globs:
        """The coarse vertices, edges and faces, if this is the fine skeleton. Collective."""
        x = np.repeat(self.positions, self.block_size, axis=0) if self.block_size > 1 else None
        return Globs(
            self.partition,
            self.couplings,
            self.index,
            self.substructures,
            self.free,
            self.switches,
            self.is_lean,
            x,
        )


def fine_skeleton(
    conditions: Conditions, is_lean: bool = False, drops_walls: bool = False
) -> Skeleton:
    """Every fine node of the skeleton as a trace dof: the conforming fine problem. Collective.

    Args:
        conditions: The Dirichlet conditions, on a partition whose submeshes match.
        is_lean: Whether it serves an iteration. It then has few globs, and cuts large elements.
        drops_walls: Whether unlike elements leave out the free nodes that they share with no
            other, as on the wall of a pore.
    """
    if not conditions.partition.is_conforming:
        raise InputError(
            "The submeshes of remesh() need not match, so there is no conforming fine problem. "
            "For rtol, estimates, adapted traces or FineProblem, use subdivide() or agglomerate()."
        )
    batches = conditions.partition.batches
    needed = _needed_nodes(conditions) if drops_walls else [True] * len(batches)
    couplings = []
    for batch, is_needed in zip(batches, needed, strict=True):
        layout = batch.submesh.layout(conditions.element)
        is_kept = conditions.fixed_nodes(batch, layout).copy()
        is_kept[:, layout.boundary] = is_needed
        parts = cut(batch, layout) if is_lean else None
        if parts is not None:
            is_kept |= np.bitwise_count(members_of(layout, parts)) > 1
        for rows in equal_rows(is_kept):
            alike = batch if len(rows) == len(batch) else batch[rows]
            nodes = interface_nodes(layout, is_kept[rows[0]])
            coupling = identity_coupling(alike, layout, nodes[is_kept[rows[0], nodes]])
            couplings.append(replace(coupling, parts=parts))
    degree = conditions.element.facet_degree
    skeleton = Skeleton(conditions, couplings, degree, degree)
    skeleton.is_fine = True
    skeleton.is_lean = is_lean
    return skeleton


def _needed_nodes(conditions: Conditions) -> list[Bools | bool]:
    """By batch, which boundary nodes ``(element, node)`` are fixed or shared. Collective.

    Like elements keep all of them, and so stay alike, unless each is a whole sample. So does an
    element that would keep none, or that is the whole mesh, whose walls then correct its round-off.
    """
    partition = conditions.partition
    has_samples = len(partition.sample_boxes) > 1

    def has_needless_walls(batch: Batch) -> bool:
        is_isolated = batch.exterior.all(axis=1)
        if is_isolated.any():
            # A few fixed nodes may not keep the interior of a solid from turning.
            return has_samples and bool(is_isolated.all()) and conditions.element.block_size == 1
        return is_lone(batch) and bool(batch.exterior.any())

    may_drop = list(map(has_needless_walls, partition.batches))
    if not any_rank(partition.comm, any(may_drop)):
        return [True] * len(may_drop)
    needed: list[Bools | bool] = []
    for batch, shared, drops in zip(
        partition.batches, _shared_nodes(conditions), may_drop, strict=True
    ):
        if not drops:
            needed.append(True)
            continue
        sites = _boundary_sites(conditions, batch)
        is_fixed = by_node(conditions.marks(batch, sites) != FREE, conditions.element.block_size)
        is_needed = shared | is_fixed.any(axis=2) | (conditions.switches(batch, sites) > 0)
        needed.append(is_needed | ~is_needed.any(axis=1, keepdims=True))
    return needed


def _boundary_sites(conditions: Conditions, batch: Batch) -> Sites:
    layout = batch.submesh.layout(conditions.element)
    return layout.sites[layout.boundary]


def _shared_nodes(conditions: Conditions) -> list[Bools]:
    """By batch, which boundary nodes ``(element, node)`` occur more than once. Collective."""
    batches = conditions.partition.batches
    if conditions.element.is_continuous or conditions.is_periodic:
        keys = conditions.keys([(batch, _boundary_sites(conditions, batch)) for batch in batches])
        index = SharedIndex(conditions.partition.comm, keys)
        return index.at_occurrences(index.counts() > 1)
    # Each boundary facet has one node of its own.
    layouts = (batch.submesh.layout(conditions.element) for batch in batches)
    orders = (np.argsort(layout.facet_nodes[:, 0]) for layout in layouts)
    return [~batch.exterior[:, order] for batch, order in zip(batches, orders, strict=True)]
