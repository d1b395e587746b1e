"""The Dirichlet values of the trace dofs."""

import numpy as np

from mh2m_dolfinx.elements.element import Element
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.skeleton.conditions.coarse_facets import FREE, MERGED
from mh2m_dolfinx.skeleton.conditions.marks import Conditions
from mh2m_dolfinx.skeleton.coupling import Coupling
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.layout import Sites
from mh2m_dolfinx.support.arrays import Floats, flatten
from mh2m_dolfinx.support.memo import Memo, Same
from mh2m_dolfinx.support.parallel.collective import any_rank, shared_errors
from mh2m_dolfinx.support.parallel.shared_index import SharedIndex


def _samples(batch: Batch, sites: Sites, element: Element) -> Sites:
    """Where a function is sampled to give the dof at each site, of shape ``(site, sample)``."""
    points, _ = element.sampling_rule()
    if points is None:
        return sites[:, None]
    return batch.submesh.in_parent(sites.cells[:, None], points[sites.dofs])


class BoundaryValues:
    """Which trace dofs are fixed, and their values. Collective.

    Args:
        conditions: The Dirichlet conditions.
        couplings: This rank's couplings, whose sites have the trace dofs.
        index: The numbering of those dofs.

    Attributes:
        fixed: A flag for each local trace dof.
    """

    def __init__(self, conditions: Conditions, couplings: list[Coupling], index: SharedIndex):
        self._conditions = conditions
        self._index = index
        seen = [conditions.marks(coupling.batch, coupling.sites) for coupling in couplings]
        marks = index.reduce(seen, np.maximum, np.int32(FREE))
        self.fixed = marks != FREE
        # For each element that sees a dof's last condition: where to evaluate it.
        parents = []
        weights = []
        x = []
        dofs = []
        block_size = conditions.element.block_size
        for coupling, own, at in zip(couplings, seen, index.local, strict=True):
            touching = np.flatnonzero((own != FREE).any(axis=1))
            if not len(touching):
                continue
            batch = coupling.batch[touching]
            own = own[touching]
            at = at[touching]
            rows, columns = np.nonzero((own != FREE) & (own == marks[at]))
            sites = columns // block_size
            parents.append(
                batch.parents[rows, batch.submesh.parent_of(coupling.sites.cells[sites])]
            )
            weights.append(conditions.element.boundary_weights(coupling.sites.points)[sites])
            x.append(
                batch.positions(_samples(batch, coupling.sites, conditions.element))[rows, sites]
            )
            dofs.append(at[rows, columns])
        self._lookup = conditions.partition.lookup(parents)
        self._weights = flatten(weights, np.float64).reshape(-1, conditions.element.num_nodes)
        self._rule = conditions.element.sampling_rule()[1]
        self._x = flatten(x, np.float64).reshape(-1, len(self._rule), 3)
        self._dofs = flatten(dofs, np.int64)
        self._marks = marks[self._dofs]
        self._asked_marks = self._lookup.exchange.send(self._marks)
        self._components = self._dofs % block_size
        asked = block_size * conditions.dofmap[self._lookup.asked]
        asked += self._lookup.exchange.send(self._components)[:, None]
        self._asked_dofs = np.where(
            np.isin(asked, conditions.dofs), conditions.dofs.searchsorted(asked), -1
        )
        self._latest: tuple[Floats, Floats] | None = None

    def values(self, snapshot: Floats) -> Floats:
        """The values on the local trace dofs, zero on the free ones.

        The array is read-only, and the same object for as long as no rank's values change.

        Args:
            snapshot: The result of :meth:`Conditions.snapshot`.
        """
        conditions = self._conditions
        index = self._index
        rows = np.where(self._asked_marks < len(snapshot), self._asked_marks, MERGED)
        asked = snapshot[rows[:, None], self._asked_dofs]
        by_parent = self._lookup.exchange.reply(asked)
        # Relative to the nearest dof, so that a constant stays the same to the last digit.
        nearest = by_parent[np.arange(len(by_parent)), self._weights.argmax(axis=1)]
        with shared_errors(index.comm), np.errstate(invalid="ignore"):
            found = nearest + (self._weights * (by_parent - nearest[:, None])).sum(axis=1)
            for mark, condition in enumerate(conditions.conditions, 1):
                if condition.function is not None and (chosen := self._marks == mark).any():
                    x = self._x[chosen]
                    components = np.repeat(self._components[chosen], x.shape[1])
                    samples = condition.at(x.reshape(-1, 3), components).reshape(x.shape[:2])
                    found[chosen] = samples[:, 0] + (samples - samples[:, :1]) @ self._rule
            if not np.isfinite(found).all():
                raise InputError("A Dirichlet value is not finite. Check the values in bcs.")
        latest = self._latest
        if latest is not None and not any_rank(index.comm, (found != latest[0]).any()):
            return latest[1]
        values = np.full(index.size, -np.inf)
        values[self._dofs] = found
        values = np.where(self.fixed, index.spread(index.collect(values, np.maximum)), 0.0)
        values.flags.writeable = False
        self._latest = found, values
        return values


class PeriodicValues:
    """:class:`BoundaryValues` for dofs that join several points. Collective.

    Args:
        of_points: The values with all points apart.
        points: The numbering of those.
        index: That of the joined dofs.

    Attributes:
        fixed: A flag for each local dof, which is set if it is for one of its points.
    """

    def __init__(self, of_points: BoundaryValues, points: SharedIndex, index: SharedIndex):
        self._of_points = of_points
        self._points = points
        self._index = index
        flags = points.at_occurrences(of_points.fixed.view(np.uint8))
        self.fixed = index.reduce(flags, np.maximum, np.uint8(0)) > 0
        self._latest: Memo[Floats] = Memo(1)

    def values(self, snapshot: Floats) -> Floats:
        """As :meth:`BoundaryValues.values`.

        Raises:
            InputError: Two copies of a point have different values.
        """
        at_points = self._of_points.values(snapshot)
        return self._latest.get(Same(at_points), lambda: self._joined(at_points))

    def _joined(self, at_points: Floats) -> Floats:
        def highest(values: Floats) -> Floats:
            fixed_only = self._points.at_occurrences(
                np.where(self._of_points.fixed, values, -np.inf)
            )
            return np.where(
                self.fixed, self._index.reduce(fixed_only, np.maximum, np.float64(-np.inf)), 0
            )

        high, low = highest(at_points), -highest(-at_points)
        extremes = (np.abs(at_points).max(initial=0), (high - low).max(initial=0))
        largest, jump = np.max(self._index.comm.allgather(extremes), axis=0)
        if jump > 1e-6 * largest:
            raise InputError(
                f"The Dirichlet values differ by {jump:.3g} between points that PeriodicBC joins. "
                "Make them periodic, or give PeriodicBC only the periods that you need."
            )
        high.flags.writeable = False
        return high
