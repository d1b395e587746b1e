"""The fine skeleton's system, restricted to a few modes: MH²M with that trace space."""

import math
from dataclasses import replace
from typing import Self

import numpy as np
from scipy import sparse

from mh2m_dolfinx.coarse.modes import Modes
from mh2m_dolfinx.coarse.space import CoarseProblem, Earlier
from mh2m_dolfinx.condensation.local_solver import Projection
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.global_system.linear_solver import LinearSolver
from mh2m_dolfinx.global_system.trace_system import TraceSystem
from mh2m_dolfinx.support.arrays import Floats, Ints, flatten, positions_by_label, ranges
from mh2m_dolfinx.support.native.bindings import contiguous, library, sparse_struct
from mh2m_dolfinx.support.native.gather import gather
from mh2m_dolfinx.support.parallel.collective import require_indices
from mh2m_dolfinx.support.parallel.shared_index import SharedIndex


class Subspace(CoarseProblem):
    """The Galerkin system PᵀSP of the modes P. All methods are collective.

    Args:
        schur: The global operator S.
        modes: The columns of P.
        shifts: The diagonal shifts of :class:`Grounding`, if there are any.
        solver: The solver, to which the matrix is attached.
        earlier: The last system, whose element matrices are reused where nothing has changed.
    """

    def __init__(
        self,
        schur: SchurComplement,
        modes: Modes,
        shifts: list[Floats] | None,
        solver: LinearSolver,
        earlier: Earlier[Self] | None = None,
    ):
        fine = schur.index
        P = modes.values
        require_indices(schur.comm, P.nnz, "The values of one rank's modes")
        P.sort_indices()
        is_entry = sparse.csr_array((np.ones(P.nnz, bool), P.indices, P.indptr), P.shape)
        touching = fine.incidence() @ is_entry
        touching.sort_indices()

        # The matrices of elements with equally many modes lie together, and form one array.
        counts = np.diff(touching.indptr).astype(np.int64)
        order = np.argsort(counts, kind="stable")
        first_entry = np.empty_like(counts)
        first_entry[order] = np.cumsum(counts[order] ** 2) - counts[order] ** 2
        self._projection = projection = Projection(
            P, touching, first_entry, np.empty((counts**2).sum())
        )
        self._fingerprints = modes.fingerprints()
        is_new = np.ones(len(counts), bool)
        if earlier is not None:
            old = earlier.problem
            is_new = fine.by_row(self._fingerprints != old._fingerprints, np.logical_or)
            is_new |= earlier.is_changed | (counts != np.diff(old._projection.touching.indptr))
            _copy_entries(old._projection, projection, np.flatnonzero(~is_new))
        schur.local.project(projection, np.flatnonzero(is_new))
        if shifts is not None:
            projection = replace(projection, entries=projection.entries.copy())
            _add_shifts(projection, fine.local, shifts)
        columns = []
        matrices = []
        for alike in positions_by_label(counts):
            if count := counts[alike[0]]:
                columns.append(touching.indices[touching.indptr[alike, None] + np.arange(count)])
                entries = projection.entries[first_entry[alike[0]] :][: len(alike) * count**2]
                matrices.append(entries.reshape(len(alike), count, count))

        self._index = index = SharedIndex(schur.comm, [modes.keys[c] for c in columns])
        scales = _scales(index, matrices, solver)
        place = np.zeros(len(modes.keys), np.int32)
        place[flatten(columns, np.int64)] = flatten(index.local, np.int32)
        renumbered = (P.data, gather(place, P.indices), P.indptr)
        self._basis = sparse.csr_array(renumbered, (fine.size, index.size))
        self._struct = sparse_struct(self._basis)
        self._scales = scales
        self.system = TraceSystem(index, np.ones(index.size, bool), solver)
        near_null = _null_coefficients(self._basis, schur) / scales[:, None]
        self.system.assemble(matrices, scales=scales, near_null=near_null)

    def solve(self, load: Floats, rtol: float | None = None) -> Floats:
        """P (PᵀSP)⁻¹ Pᵀ load, on the local dofs.

        Args:
            load: On the owned dofs. If the matrix is factored, it can have several columns.
            rtol: The tolerance of an iterative solver, in place of its own.
        """
        scales = self._scales if load.ndim == 1 else self._scales[:, None]
        restricted = np.zeros((self._index.size, *load.shape[1:]))
        library().add_transposed_product(
            matrix=self._struct,
            num_rows=len(load),
            width=math.prod(load.shape[1:]),
            x=contiguous(load, np.float64),
            y=restricted,
        )
        restricted = self._index.collect(scales * restricted)
        return self._basis @ (scales * self.system.solve(restricted, rtol))


def _null_coefficients(P: sparse.csr_array, schur: SchurComplement) -> Floats:
    """C with P C = Z on the free dofs, of shape ``(mode, k)``.

    Each mode is 1 at a dof where the others are zero, so it takes the value of Z there.
    """
    Z = schur.null_space.vectors
    coefficients = np.ones((P.shape[1], Z.shape[1]))
    if schur.skeleton.block_size > 1:
        rows = np.repeat(np.arange(P.shape[0]), np.diff(P.indptr))
        is_own = (P.data == 1) & (np.bincount(rows, P.data != 0)[rows] == 1)
        coefficients[P.indices[is_own]] = Z[rows[is_own]]
    return coefficients


def _copy_entries(source: Projection, target: Projection, places: Ints) -> None:
    sizes = np.diff(target.touching.indptr)[places].astype(np.int64) ** 2
    entries = source.entries[ranges(source.first_entry[places], sizes)]
    target.entries[ranges(target.first_entry[places], sizes)] = entries


def _scales(index: SharedIndex, matrices: list[Floats], solver: LinearSolver) -> Floats:
    """A factor for each local mode. Collective.

    PETSc's SOR has an absolute pivot test, so the matrix gets a unit diagonal. But BoomerAMG takes
    no near-null space, and needs the constant to be a vector of ones.
    """
    if solver.may_use_boomeramg(index.size_global):
        return np.ones(index.size)
    diagonal = index.spread(index.sum([np.einsum("eii->ei", matrix) for matrix in matrices]))
    return 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))


def _add_shifts(projection: Projection, dofs: list[Ints], shifts: list[Floats]) -> None:
    """Add k p pᵀ to an element's matrix, for each diagonal shift k at a dof with the row p of P."""
    first_element = 0
    for own, stiffness in zip(dofs, shifts, strict=True):
        for row, column in np.argwhere(stiffness):
            element = first_element + row
            modes = projection.touching[[element]].indices
            p = projection.modes[[own[row, column]]][:, modes].toarray()[0]
            matrix = projection.entries[projection.first_entry[element] :][: len(p) ** 2]
            matrix += stiffness[row, column] * np.outer(p, p).ravel()
        first_element += len(own)
