"""The one owner of what must be redone when a changes."""

from dataclasses import dataclass, field
from typing import Any

from mh2m_dolfinx.local.bilinear import BilinearForm, Operator
from mh2m_dolfinx.local.solver import LocalSolver
from mh2m_dolfinx.local.tile import Tile
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.solvers.route import Route
from mh2m_dolfinx.solvers.schur import SchurComplement
from mh2m_dolfinx.support.collective import shared_errors
from mh2m_dolfinx.support.timing import step


@dataclass
class _Entry:
    """What has been built on one skeleton. Only ``tiles`` outlives a change of a."""

    tiles: list[Tile]
    local: LocalSolver | None = None
    solvers: dict[Route, Any] = field(default_factory=dict)


class OperatorCache:
    """The snapshot of a, its local factors and its global solvers. All methods are collective.

    Each skeleton keeps the work of one version of a. Nothing else in the package compares versions
    or holds such work, except that a solution keeps its own factors alive.

    Attributes:
        keep_factors: If false, each pass over the elements factors them again.
    """

    def __init__(self, a: BilinearForm, keep_factors: bool):
        self._form = a
        self.keep_factors = keep_factors
        self._latest: Operator | None = None
        self._entries: dict[tuple[Skeleton, type[LocalSolver]], _Entry] = {}

    def operator(self) -> Operator:
        """Today's a. It has a new version if its data have changed."""
        if self._latest is None:
            self._latest = self._form.snapshot(0)
        elif self._latest.whole.is_stale():
            self._latest = self._form.snapshot(self._latest.version + 1)
        return self._latest

    def local_solver(self, route: Route, a: Operator) -> LocalSolver:
        """The local problems of an operator, as a route needs them."""
        skeleton = route.skeleton
        key = (skeleton, route.local_solver)
        if key not in self._entries:
            with step("symbolic factorisation"), shared_errors(skeleton.partition.comm):
                tiles = route.local_solver.plan(skeleton)
            self._entries[key] = _Entry(tiles)
        entry = self._entries[key]
        if entry.local is None or entry.local.a.version != a.version:
            # Dropped first, so that two versions never share the memory.
            entry.local = None
            entry.solvers.clear()
            entry.local = route.local_solver(skeleton, entry.tiles, a, self.keep_factors)
        return entry.local

    def global_solver(self, route: Route, local: LocalSolver) -> Any:
        """What ``route.set_up`` gives for these local problems, which must be factored."""
        entry = self._entries[local.skeleton, type(local)]
        if entry.local is None or entry.local.a.version != local.a.version:
            entry.local = local
            entry.solvers.clear()
        if route not in entry.solvers:
            entry.solvers[route] = route.set_up(SchurComplement(local))
        return entry.solvers[route]
