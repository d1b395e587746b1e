"""MH²M with a trace space that is built from the coefficient."""

from functools import cached_property

import numpy as np
from scipy import sparse

from mh2m_dolfinx.arrays import Floats, Ints, Keys, flatten, numbered
from mh2m_dolfinx.parallel.collective import shared_errors
from mh2m_dolfinx.parallel.route import Route
from mh2m_dolfinx.parallel.shared_index import SharedIndex
from mh2m_dolfinx.parallel.threads import with_progress
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.skeleton.spaces import AdaptedTrace
from mh2m_dolfinx.solvers.constants import Constants, Departure
from mh2m_dolfinx.solvers.globs import Globs
from mh2m_dolfinx.solvers.linear_solver import LinearSolver, SolverOptions, multigrid_options
from mh2m_dolfinx.solvers.patches import Patches
from mh2m_dolfinx.solvers.route import FixedSpaceSolver
from mh2m_dolfinx.solvers.schur import SchurComplement
from mh2m_dolfinx.solvers.subspace import Modes, Subspace
from mh2m_dolfinx.timing import step


class AdaptedRoute:
    """The route of ``Trace.adapted``: CG with multigrid on a subspace of the fine skeleton.

    Args:
        skeleton: The fine skeleton.
    """

    size = None

    def __init__(self, skeleton: Skeleton, trace: AdaptedTrace, options: SolverOptions):
        self.skeleton = skeleton
        self._trace = trace
        self._options = options

    @cached_property
    def _globs(self) -> Globs:
        return Globs(self.skeleton)

    @cached_property
    def _solver(self) -> LinearSolver:
        layout = self.skeleton.layout
        # The modes of a glob are coupled to its rim too strongly for a Jacobi smoother, and only
        # the short rows of 2D can afford the usual threshold.
        threshold = 0.02 if layout.dim == 2 else 1e-4
        defaults = multigrid_options(threshold) | {"mg_levels_pc_type": "sor"}
        return LinearSolver(layout.comm, defaults, self._options)

    def set_up(self, schur: SchurComplement) -> FixedSpaceSolver:
        with step("global set-up"):
            constants = Constants(schur)
            space = AdaptedSpace(self._globs, schur, self._trace)
            subspace = Subspace(schur, space.modes, constants.springs, self._solver)
        return FixedSpaceSolver(
            schur,
            constants,
            subspace.system,
            subspace.solve,
            lift=space.lift,
            reactions=space.reactions,
        )


class _Entries:
    """Blocks of a sparse matrix whose columns may be keys."""

    def __init__(self) -> None:
        self._blocks: list[tuple[Ints, Ints, Floats]] = []

    def add(self, rows: Ints, columns: Ints, values: Floats) -> None:
        self._blocks.append((np.repeat(rows, len(columns)), np.tile(columns, len(rows)), values))

    def arrays(self) -> tuple[Ints, Keys, Floats]:
        rows, columns, values = ([block[i] for block in self._blocks] for i in range(3))
        return (
            flatten(rows, np.int64),
            flatten([c.astype(np.uint64) for c in columns], np.uint64),
            flatten(values, float),
        )

    def shared(self, index: SharedIndex, holders: sparse.csr_array) -> tuple[Ints, Keys, Floats]:
        """The entries of these owned rows, and those of the ghost rows from their owners."""
        rows, columns, values = self.arrays()
        copies = holders[rows].tocoo()
        route = Route(index.comm, copies.col)
        ghost_rows = _find(index.keys, route.send(index.keys[rows[copies.row]]))
        return (
            np.concatenate([rows, ghost_rows]),
            np.concatenate([columns, route.send(columns[copies.row])]),
            np.concatenate([values, route.send(values[copies.row])]),
        )


def _find(keys: Keys, wanted: Keys) -> Ints:
    order = np.argsort(keys)
    return order[np.searchsorted(keys[order], wanted)]


class AdaptedSpace:
    """The modes, and the part of the trace that the data give without solving. Collective.

    A vertex is one mode. An edge or a face takes its rim's values with the least energy, and
    adds its own modes and its patch's response to the load.
    """

    def __init__(self, globs: Globs, schur: SchurComplement, trace: AdaptedTrace):
        self._skeleton, index = globs.skeleton, globs.skeleton.index
        patches = Patches(globs, schur.local.matrices)
        background = patches.lookup.fetch(schur.row_sums) if schur.has_reaction else None
        self._lookup = patches.lookup
        diagonal = schur.diagonal
        own, inherited, given, constant = _Entries(), _Entries(), _Entries(), _Entries()

        def add_glob(dofs: Ints) -> None:
            # Scaled by energy like the other modes, as PETSc's SOR has an absolute pivot test.
            share = np.sqrt(diagonal[dofs[:1]])
            modes = 1 / share[None]
            if len(dofs) > 1:
                shapes = patches.shapes(patches.numbers[dofs])
                free = patches.free[shapes.rim]
                inherited.add(dofs, patches.keys[shapes.rim[free]], shapes.extension[:, free])
                given.add(dofs, shapes.rim[~free], shapes.extension[:, ~free])
                given.add(dofs, shapes.inside, shapes.response)
                modes, share = shapes.select(trace, background)
            keys = numbered(globs.names[dofs[:1]], np.arange(len(share)))
            own.add(dofs, keys, modes)
            constant.add(dofs[:1], keys, share)

        with shared_errors(index.comm):
            owned = list(globs.owned())
            for dofs in with_progress(iter(owned), len(owned), "Adapted trace"):
                add_glob(dofs)
        holders = index.other_holders()
        rows, keys, values = inherited.shared(index, holders)
        steps = sparse.csr_array((values, (rows, _find(index.keys, keys))), (index.size,) * 2)
        self._steps = steps
        rows, keys, values = own.shared(index, holders)
        distinct, columns = np.unique(keys, return_inverse=True)
        basis = sparse.csr_array((values, (rows, columns)), (index.size, len(distinct)))
        _, keys, values = constant.shared(index, holders)
        self.modes = Modes(_passed_on(steps, basis).tocsr(), distinct, values[np.argsort(keys)])
        rows, numbers, values = given.arrays()
        shape = (index.num_owned, len(patches.keys))
        self._given = sparse.csr_array((values, (rows, numbers.astype(np.int64))), shape)

    def lift(self, problem: Departure) -> Floats:
        """The local trace that goes with zero for all modes."""
        index = self._skeleton.index
        owned = slice(index.num_owned)
        data = np.where(self._skeleton.free[owned], problem.load, problem.boundary[owned])
        return problem.boundary + _passed_on(
            self._steps, index.spread(self._given @ self._lookup.fetch(data))
        )

    def reactions(self, residual: Floats) -> Floats:
        """A fixed dof's test function is its lift, so this is the transpose of :meth:`lift`."""
        index = self._skeleton.index
        local = np.pad(residual, (0, index.size - index.num_owned))
        returned = self._given.T @ index.collect(_passed_on(self._steps.T, local))
        return -residual - np.bincount(
            self._lookup.asked, self._lookup.route.send(returned), len(residual)
        )


def _passed_on[T: (Floats, sparse.csr_array)](steps: sparse.csr_array, values: T) -> T:
    """Add what vertices pass to edges, and edges to faces."""
    total = values
    while abs(values := steps @ values).sum() > 0:
        total = total + values
    return total
