"""The one owner of what must be redone when the data change."""

from dataclasses import dataclass, field
from weakref import ref

import numpy as np

from mh2m_dolfinx.coarse.space import Earlier
from mh2m_dolfinx.condensation.condensed import Condensed
from mh2m_dolfinx.condensation.local_solver import LocalSolver
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.condensation.tile import Tile
from mh2m_dolfinx.engine.global_solver import GlobalSolver
from mh2m_dolfinx.engine.routes import Route
from mh2m_dolfinx.forms.bilinear import BilinearSnapshot, bilinear_snapshot
from mh2m_dolfinx.forms.loads import Load, PointLoads
from mh2m_dolfinx.forms.local_form import LocalForm
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.support.arrays import Bools
from mh2m_dolfinx.support.memo import Memo
from mh2m_dolfinx.support.parallel.collective import any_rank, shared_errors
from mh2m_dolfinx.support.system.timing import step

# If more than this share of the elements has changed, starting afresh is about as fast.
_FEW = 0.25


@dataclass
class _Entry:
    """The latest work on one skeleton. Each item knows the operator that it was done for."""

    tiles: list[Tile]
    local: LocalSolver | None = None
    solvers: dict[Route, GlobalSolver] = field(default_factory=dict)
    loads: dict[LocalForm, tuple[BilinearSnapshot, Condensed]] = field(default_factory=dict)


class SolverCache:
    """Snapshots of the forms, their local solutions and the global solvers. All is collective.

    A change is found by comparing snapshots, element by element. New work shares the unchanged
    parts of the old, and never writes to them, so a solution stays valid by keeping its own alive.

    Args:
        a: The bilinear form.
        keep_factors: If false, each pass over the elements factors them again.
    """

    def __init__(self, a: LocalForm, keep_factors: bool):
        self._form = a
        self._keep_factors = keep_factors
        self._seen: BilinearSnapshot | None = None
        self._latest: BilinearSnapshot | None = None
        self._entries: dict[tuple[Skeleton, type[LocalSolver]], _Entry] = {}
        self._comparisons: Memo[Bools] = Memo(1)

    def snapshot(self) -> BilinearSnapshot:
        """Today's a. It is the same object for as long as its data have the same values."""
        today = bilinear_snapshot(self._form, self._seen)
        if today is not self._seen:
            comm = today.whole.form.partition.comm
            if self._latest is None or any_rank(comm, self._differences(today, self._latest).any()):
                self._latest = today
            # Last, so that an interrupt cannot hide the change.
            self._seen = today
        assert self._latest is not None
        return self._latest

    def _differences(self, a: BilinearSnapshot, other: BilinearSnapshot) -> Bools:
        """For each of this rank's elements. One change asks this several times."""
        if a.motions != other.motions:
            return np.ones(a.whole.form.partition.size, bool)
        return self._comparisons.get((ref(a), ref(other)), lambda: a.whole.differences(other.whole))

    def local_solver(self, route: Route, a: BilinearSnapshot) -> LocalSolver:
        """The local problems of an operator, as a route needs them."""
        skeleton = route.space.skeleton
        key = (skeleton, route.space.local_solver)
        if key not in self._entries:
            with step("symbolic factorisation"), shared_errors(skeleton.partition.comm):
                tiles = route.space.local_solver.plan(skeleton, self._keep_factors)
            self._entries[key] = _Entry(tiles)
        entry = self._entries[key]
        if entry.local is not None and entry.local.a is not a:
            is_changed = self._differences(a, entry.local.a)[skeleton.elements]
            if entry.local.is_factored and _are_few(skeleton, is_changed):
                with step("local problems"):
                    entry.local = entry.local.updated(a, np.flatnonzero(is_changed))
            else:
                # Dropped first, so that two operators never take memory together.
                entry = self._entries[key] = _Entry(entry.tiles)
        if entry.local is None:
            entry.local = route.space.local_solver(skeleton, entry.tiles, a, self._keep_factors)
        return entry.local

    def condensed(
        self, local: LocalSolver, form: LocalForm, points: PointLoads | None = None
    ) -> Condensed:
        """A load with today's data. Only its elements that have changed are condensed again.

        Args:
            local: The local problems, from :meth:`local_solver`.
            form: The linear form.
            points: Point sources to add to it.
        """
        skeleton = local.skeleton
        loads = self._entries[skeleton, type(local)].loads
        a, condensed = loads.get(form, (local.a, None))
        data = form.snapshot() if condensed is None else condensed.load.data.renewed()
        if condensed is not None and (data is not condensed.load.data or a is not local.a):
            is_changed = data.differences(condensed.load.data) | self._differences(local.a, a)
            if _are_few(skeleton, is_changed):
                places = np.flatnonzero(is_changed[skeleton.elements])
                condensed = local.revised(condensed, Load(data), places)
            else:
                condensed = None
                del loads[form]
        if condensed is None:
            (condensed,) = local.condense([Load(data)])
        loads[form] = local.a, condensed
        local.factor()
        if points is None:
            return condensed
        places = np.sort(skeleton.places[points.elements])
        return local.revised(condensed, Load(data, points), places)

    def global_solver(
        self,
        route: Route,
        local: LocalSolver,
        rtol: float | None = None,
        skeleton: Skeleton | None = None,
    ) -> GlobalSolver:
        """What ``route.set_up`` gives for these local problems, which must be factored."""
        skeleton = skeleton or local.skeleton
        solvers = self._entries[local.skeleton, type(local)].solvers
        if route in solvers and solvers[route].schur.local.a is local.a:
            if solvers[route].schur.skeleton is skeleton:
                return solvers[route]
        earlier = None
        if route in solvers:
            is_changed = self._differences(local.a, solvers[route].schur.local.a)
            earlier = Earlier(solvers.pop(route).coarse, is_changed[skeleton.elements])
        solvers[route] = route.set_up(SchurComplement(local, skeleton), earlier, rtol)
        return solvers[route]


def _are_few(skeleton: Skeleton, is_changed: Bools) -> bool:
    excess = np.count_nonzero(is_changed) - _FEW * len(is_changed)
    return skeleton.partition.comm.allreduce(excess) <= 0
