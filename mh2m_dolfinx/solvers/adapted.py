"""MH²M with a trace space that is built from the coefficient."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy import sparse

from mh2m_dolfinx.local.explicit import ExplicitSolver
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.skeleton.spaces import AdaptedTrace
from mh2m_dolfinx.solvers.constants import Constants, Departure
from mh2m_dolfinx.solvers.linear_solver import (
    SMALL_SYSTEM,
    LinearSolver,
    SolverOptions,
    multigrid_for_modes,
)
from mh2m_dolfinx.solvers.patches import Patches
from mh2m_dolfinx.solvers.route import FixedSpaceSolver
from mh2m_dolfinx.solvers.schur import SchurComplement
from mh2m_dolfinx.solvers.subspace import Modes, Subspace
from mh2m_dolfinx.support.arrays import Floats, Ints, Keys, flatten, numbered
from mh2m_dolfinx.support.collective import shared_errors
from mh2m_dolfinx.support.exchange import Exchange
from mh2m_dolfinx.support.shared_index import SharedIndex
from mh2m_dolfinx.support.threads import with_progress
from mh2m_dolfinx.support.timing import step


class AdaptedRoute:
    """The route of ``Trace.adapted``: CG with multigrid on a subspace of the fine skeleton.

    Args:
        skeleton: The fine skeleton.
    """

    size = None
    local_solver = ExplicitSolver

    def __init__(self, skeleton: Skeleton, trace: AdaptedTrace, options: SolverOptions):
        self.skeleton = skeleton
        self._trace = trace
        self._options = options

    @cached_property
    def _solver(self) -> LinearSolver:
        partition = self.skeleton.partition
        return LinearSolver(
            partition.comm, multigrid_for_modes(), self._options, SMALL_SYSTEM[partition.dim]
        )

    def set_up(self, schur: SchurComplement[ExplicitSolver]) -> FixedSpaceSolver:
        with step("global set-up"):
            constants = Constants(schur)
            space = AdaptedSpace(schur, self._trace)
            subspace = Subspace(schur, space.modes, constants.springs, self._solver)
        return FixedSpaceSolver(
            schur,
            constants,
            subspace.system,
            subspace.solve,
            lift=space.lift,
            boundary_fluxes=space.boundary_fluxes,
        )


@dataclass(frozen=True)
class _Triplets:
    """The entries of a sparse matrix. Its columns may be keys."""

    rows: Ints
    columns: Keys
    values: Floats

    def with_ghost_rows(self, index: SharedIndex, holders: sparse.csr_array) -> "_Triplets":
        """These entries of owned rows, with those of the ghost rows added. Collective."""
        copies = holders[self.rows].tocoo()
        exchange = Exchange(index.comm, copies.col)
        ghost_rows = _find(index.keys, exchange.send(index.keys[self.rows[copies.row]]))
        return _Triplets(
            np.concatenate([self.rows, ghost_rows]),
            np.concatenate([self.columns, exchange.send(self.columns[copies.row])]),
            np.concatenate([self.values, exchange.send(self.values[copies.row])]),
        )

    def matrix(self, columns: Ints, shape: tuple[int, int]) -> sparse.csr_array:
        """The matrix, given the number of each entry's column."""
        return sparse.csr_array((self.values, (self.rows, columns)), shape)


class _Blocks:
    """Collects dense blocks of a sparse matrix."""

    def __init__(self) -> None:
        self._blocks: list[_Triplets] = []

    def add(self, rows: Ints, columns: Ints, values: Floats) -> None:
        all_columns = np.tile(columns.astype(np.uint64), len(rows))
        self._blocks.append(_Triplets(np.repeat(rows, len(columns)), all_columns, values))

    def triplets(self) -> _Triplets:
        return _Triplets(
            flatten([block.rows for block in self._blocks], np.int64),
            flatten([block.columns for block in self._blocks], np.uint64),
            flatten([block.values for block in self._blocks], np.float64),
        )


def _find(keys: Keys, wanted: Keys) -> Ints:
    order = np.argsort(keys)
    return order[np.searchsorted(keys[order], wanted)]


def _nodal(modes: Floats, diagonal: Floats) -> tuple[Floats, Ints]:
    """The basis V V[p]⁻¹ of the modes V ``(dof, mode)``, and its dofs p.

    A pivoted QR picks the dofs that hold the most energy, by the diagonal of S.
    """
    weighted = np.sqrt(diagonal)[:, None] * modes
    # Ties between symmetric dofs need no rule, as every choice gives the same space.
    pivots = scipy.linalg.qr(weighted.T, mode="r", pivoting=True)[1][: modes.shape[1]]
    nodal = np.linalg.solve(weighted[pivots].T, modes.T).T * np.sqrt(diagonal[pivots])
    return nodal, pivots


class AdaptedSpace:
    """The modes, and the part of the trace that the data give without solving. Collective.

    A vertex is one mode. An edge or a face takes its rim's values with the least energy, and
    adds its own modes and its patch's response to the load. So a trace is::

        ρ = E ρ + V η + G d,    that is    ρ = (I + E + E²) (V η + G d)

    E passes values from vertices to edges and from edges to faces, V holds the globs' own modes,
    η the unknowns, and d the load on the free dofs and the values on the fixed ones. Each unknown
    is the value at one dof, which multigrid needs to find the functions of low energy.
    """

    def __init__(self, schur: SchurComplement[ExplicitSolver], trace: AdaptedTrace):
        self._skeleton = schur.skeleton
        globs = schur.skeleton.globs
        index = schur.index
        patches = Patches(schur.skeleton, schur.local.matrices)
        background = patches.lookup.fetch(schur.row_sums) if schur.has_reaction else None
        self._lookup = patches.lookup
        diagonal = schur.diagonal
        E = _Blocks()
        V = _Blocks()
        G = _Blocks()

        def add_glob(dofs: Ints) -> None:
            modes = np.ones((1, 1))
            if len(dofs) > 1:
                shapes = patches.shapes(patches.numbers[dofs])
                modes, pivots = _nodal(shapes.select(trace, background), diagonal[dofs])
                extension = shapes.extension - modes @ shapes.extension[pivots]
                free = patches.free[shapes.rim]
                E.add(dofs, patches.keys[shapes.rim[free]], extension[:, free])
                G.add(dofs, shapes.rim[~free], shapes.extension[:, ~free])
                G.add(dofs, shapes.inside, shapes.response)
            name = globs.keys[globs.labels[dofs[:1]]]
            V.add(dofs, numbered(name, np.arange(modes.shape[1])), modes)

        with shared_errors(index.comm):
            owned = globs.owned()
            for dofs in with_progress(iter(owned), len(owned), "Adapted trace"):
                add_glob(dofs)

        holders = index.other_holders()
        steps = E.triplets().with_ghost_rows(index, holders)
        self._steps = steps.matrix(_find(index.keys, steps.columns), (index.size, index.size))
        own = V.triplets().with_ghost_rows(index, holders)
        keys, columns = np.unique(own.columns, return_inverse=True)
        basis = _passed_on(self._steps, own.matrix(columns, (index.size, len(keys))))
        self.modes = Modes(basis.tocsr(), keys)
        given = G.triplets()
        self._given = given.matrix(
            given.columns.astype(np.int64), (index.num_owned, len(patches.keys))
        )

    def lift(self, problem: Departure) -> Floats:
        """The local trace that goes with zero for all modes."""
        index = self._skeleton.index
        owned = slice(index.num_owned)
        data = np.where(self._skeleton.free[owned], problem.load, problem.boundary[owned])
        return problem.boundary + _passed_on(
            self._steps, index.spread(self._given @ self._lookup.fetch(data))
        )

    def boundary_fluxes(self, residual: Floats) -> Floats:
        """A fixed dof's test function is its lift, so this is the transpose of :meth:`lift`."""
        index = self._skeleton.index
        local = np.pad(residual, (0, index.size - index.num_owned))
        returned = self._given.T @ index.collect(_passed_on(self._steps.T, local))
        return -residual - np.bincount(
            self._lookup.asked, self._lookup.exchange.send(returned), len(residual)
        )


def _passed_on[T: (Floats, sparse.csr_array)](steps: sparse.csr_array, values: T) -> T:
    """(I + E + E² + ...) values, for E = ``steps``, some power of which is zero."""
    total = values
    while abs(values := steps @ values).sum() > 0:
        total = total + values
    return total
