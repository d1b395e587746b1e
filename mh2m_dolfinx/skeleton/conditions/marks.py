"""Which Dirichlet condition holds at each point of the submeshes."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from mh2m_dolfinx.elements.kinds import element_of
from mh2m_dolfinx.errors import InputError, warn
from mh2m_dolfinx.meshes.dolfinx_meshes import num_owned_cells
from mh2m_dolfinx.meshes.reference_cells import on_facets
from mh2m_dolfinx.skeleton.conditions.coarse_facets import FREE, MERGED, CoarseFacets, dof_marks
from mh2m_dolfinx.skeleton.conditions.given import (
    CheckedCondition,
    Condition,
    checked,
    kind_of,
    num_nodes,
)
from mh2m_dolfinx.skeleton.conditions.periodic import (
    PeriodicBC,
    Periodicity,
    is_periodic,
    periods_of,
)
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.layout import DofLayout, Sites
from mh2m_dolfinx.submeshes.partition import Partition
from mh2m_dolfinx.submeshes.refined.coarse_cells import CellPartition
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints, Keys, by_node, flatten, unrolled
from mh2m_dolfinx.support.native.gather import gather
from mh2m_dolfinx.support.parallel.collective import any_rank, shared_errors


class Conditions(ABC):
    """Which condition holds where. As in DOLFINx, a later one overrides an earlier. Collective.

    A *mark* is the number of a condition, counting from 1; or ``MERGED``, or ``FREE``.

    Args:
        partition: The coarse elements.
        V: The space of the trial function.
        bcs: The user's conditions, in the same order on every rank.

    Attributes:
        dofs: The local dofs of V that some condition fixes, in rising order.
        is_periodic: Whether there is a periodic condition among them.
        periodicity: What those join on a mesh.
    """

    def __init__(self, partition: Partition, V: fem.FunctionSpace, bcs: Sequence[Condition]):
        self.partition = partition
        self.V = V
        self.element = element_of(V)
        self.dofmap = V.dofmap.list[: num_owned_cells(partition.mesh)]
        kinds = tuple(map(kind_of, bcs))
        if len(set(partition.comm.allgather(kinds))) > 1:
            raise InputError(
                "Give the same conditions on every rank, also where they have no dofs."
            )
        self.conditions = self._checked(bcs)
        self.is_periodic = is_periodic(bcs)
        self.periodicity = self._periodicity(bcs) if self.is_periodic else None
        self.dofs = np.unique(flatten([condition.dofs for condition in self.conditions], np.int32))
        self._scratch = np.zeros(num_nodes(V) * self.element.block_size)

    def _checked(self, bcs: Sequence[Condition]) -> list[CheckedCondition]:
        conditions = [checked(bc, self.V) for bc in bcs]
        for position, condition in enumerate(conditions):
            is_used = isinstance(bcs[position], PeriodicBC)
            if not is_used and not any_rank(self.partition.comm, len(condition.dofs)):
                warn(f"bcs[{position}] has no dofs, so it has no effect. Check its facets or tag.")
        return conditions

    def _periodicity(self, bcs: Sequence[Condition]) -> Periodicity | None:
        with shared_errors(self.partition.comm):
            periods = [periods_of(bc, self.partition) for bc in bcs if isinstance(bc, PeriodicBC)]
        return Periodicity(self.partition, np.vstack(periods))

    def switches(self, batch: Batch, sites: Sites) -> Ints:
        """Bytes ``(element, site)``, with a bit for each optional condition that covers the site.

        Such a condition is off at first: see :meth:`Skeleton.switched_on`.

        Args:
            batch: A batch of the partition, or a slice of one.
            sites: Points of its submesh, in a flat array.
        """
        return np.zeros((len(batch), len(sites.cells)), np.uint8)

    def keys(self, points: list[tuple[Batch, Sites]]) -> list[Keys]:
        """As :meth:`Batch.keys`, but equal for all periodic copies of a point too. Collective.

        Args:
            points: Some elements, and points of their submesh.
        """
        if self.periodicity is None:
            return [batch.keys(sites) for batch, sites in points]
        return self.periodicity.keys(points)

    def _nodal_values(self, condition: CheckedCondition) -> Floats:
        """The current values at a condition's dofs. The condition must have ``nodal`` values."""
        assert condition.nodal is not None
        condition.nodal.set(self._scratch)
        return self._scratch[condition.dofs]

    @abstractmethod
    def marks(self, batch: Batch, sites: Sites) -> Ints:
        """The marks ``(element, dof)`` at some sites, as far as the element can tell.

        Args:
            batch: A batch of the partition, or a slice of one.
            sites: Points of its submesh, in a flat array.
        """

    @abstractmethod
    def fixed_nodes(self, batch: Batch, layout: DofLayout) -> Bools:
        """Which fine nodes must keep their own Dirichlet values, whatever the trace space.

        Args:
            batch: A batch of the partition, or a slice of one.
            layout: The dofs on its submesh.

        Returns:
            Flags of shape ``(element, node)``.
        """

    @abstractmethod
    def snapshot(self) -> Floats:
        """The current values on ``dofs`` and then a zero, of shape ``(mark, dof)``. Collective.

        Row ``MERGED`` has the values of all conditions together. Marks without a row use it too.
        """


class NodalConditions(Conditions):
    """Conditions on a fine mesh. Each holds at exactly its dofs."""

    def __init__(self, partition: Partition, V: fem.FunctionSpace, bcs: Sequence[Condition]):
        super().__init__(partition, V, bcs)
        marks = dof_marks(len(self._scratch), self.conditions)
        marks = by_node(marks.astype(np.min_scalar_type(-1 - len(bcs))), self.element.block_size)
        self._marks = partition.from_parents(gather(marks, self.dofmap))

    def marks(self, batch: Batch, sites: Sites) -> Ints:
        dofs = sites.dofs
        if dofs is None:
            dofs = self.element.tabulate(sites.points).argmax(axis=-1)
        marks = self._marks[batch.number][batch.rows].reshape(len(batch), -1)
        nodes = sites.cells * self.dofmap.shape[1] + dofs
        return np.take(marks, unrolled(nodes, self.element.block_size), axis=1)

    def fixed_nodes(self, batch: Batch, layout: DofLayout) -> Bools:
        return by_node(self.marks(batch, layout.sites[:]) != FREE, self.element.block_size).any(
            axis=2
        )

    def snapshot(self) -> Floats:
        nodal = np.zeros((1, len(self.dofs) + 1))
        for condition in self.conditions:
            if condition.nodal is not None:
                nodal[MERGED, self.dofs.searchsorted(condition.dofs)] = self._nodal_values(
                    condition
                )
        return nodal


class FacetConditions(Conditions):
    """Conditions on a coarse mesh. Each holds on whole facets, up to their ends."""

    def __init__(self, partition: CellPartition, V: fem.FunctionSpace, bcs: Sequence[Condition]):
        super().__init__(partition, V, bcs)
        block_size = self.element.block_size
        by_component = [
            CoarseFacets(V, [each.on_component(i, block_size) for each in self.conditions])
            for i in range(block_size)
        ]
        if partition.has_nodes_inside_facets:
            any(facets.warn_if_ambiguous() for facets in by_component)
        marks = np.stack([facets.marks for facets in by_component], axis=1)
        self._has_merged_facets = any_rank(partition.comm, (marks == MERGED).any())
        self._marks = partition.from_parents(marks)
        self._is_stepped = self.element.facet_degree == 0 and partition.has_nodes_inside_facets

    def marks(self, batch: Batch, sites: Sites) -> Ints:
        holds = on_facets(self.partition.cell_type, sites.points)[:, None]
        by_facet = np.where(holds, self._marks[batch.number][batch.rows], np.int32(FREE))
        return by_facet.max(axis=-1).reshape(len(batch), -1)

    def fixed_nodes(self, batch: Batch, layout: DofLayout) -> Bools:
        return np.broadcast_to(False, (len(batch), layout.num_nodes))

    def snapshot(self) -> Floats:
        nodal = np.zeros((1 + len(self.conditions), len(self.dofs) + 1))
        x = self.V.tabulate_dof_coordinates() if self._has_merged_facets else None
        with shared_errors(self.partition.comm):
            for mark, condition in enumerate(self.conditions, 1):
                at = self.dofs.searchsorted(condition.dofs)
                if condition.nodal is not None:
                    nodal[mark, at] = self._nodal_values(condition)
                elif x is not None and len(at):
                    nodes, components = np.divmod(condition.dofs, self.element.block_size)
                    nodal[mark, at] = condition.at(x[nodes], components)
                nodal[MERGED, at] = nodal[mark, at]
        if self._is_stepped:
            self._warn_of_steps()
        return nodal

    def _warn_of_steps(self) -> None:
        for position, condition in enumerate(self.conditions):
            own = np.empty(0) if condition.nodal is None else self._nodal_values(condition)
            extremes = self.partition.comm.allgather(
                (own.max(initial=-np.inf), -own.min(initial=np.inf))
            )
            high, low = np.max(extremes, axis=0) * [1, -1]
            if high - low > 1e-12 * max(high, -low) and high > low:
                self._is_stepped = False
                warn(
                    f"bcs[{position}] holds only its mean on each coarse facet, so the fine cells "
                    "get steps. For the values between, pass FineBC(function_of_x, facets=facets)."
                )
