"""The fine skeleton's system, restricted to a few modes: MH²M with that trace space."""

import math
from typing import Self

import numpy as np
from scipy import sparse

from mh2m_dolfinx.coarse.modes import Modes
from mh2m_dolfinx.coarse.space import CoarseProblem, Earlier
from mh2m_dolfinx.condensation.projection import Projection
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.global_system.linear_solver import LinearSolver
from mh2m_dolfinx.global_system.trace_system import TraceSystem
from mh2m_dolfinx.support.arrays import Floats, flatten, positions_by_label
from mh2m_dolfinx.support.native.bindings import contiguous, library, sparse_struct
from mh2m_dolfinx.support.native.gather import gather
from mh2m_dolfinx.support.parallel.collective import any_rank, require_indices
from mh2m_dolfinx.support.parallel.shared_index import SharedIndex


class Subspace(CoarseProblem):
    """The Galerkin system PᵀSP of the modes P. All methods are collective.

    Args:
        schur: The global operator S.
        modes: The columns of P.
        shifts: The diagonal shifts of :class:`Grounding`, if there are any.
        solver: The solver, to which the matrix is attached.
        earlier: The last system, whose element matrices are reused where nothing has changed.
        most_forces: As for :class:`Projection`.

    Attributes:
        has_forces: Whether all ranks keep the forces S P.
    """

    def __init__(
        self,
        schur: SchurComplement,
        modes: Modes,
        shifts: list[Floats] | None,
        solver: LinearSolver,
        earlier: Earlier[Self] | None = None,
        most_forces: int = 0,
    ):
        fine = schur.index
        P = modes.values
        substructures = schur.skeleton.substructures
        if earlier is not None:
            # Its factors go first, so that two sets never take memory together.
            vars(earlier.problem).pop("system", None)
        self._projection: Projection = self._project(schur, modes, earlier, most_forces)
        projection = self._projection
        self.has_forces = not any_rank(schur.comm, not projection.has_forces and len(P.indptr) > 1)
        touching, counts = projection.touching, projection.counts
        entries = projection.entries
        if shifts is not None:
            entries = _with_shifts(projection, substructures.dofs, fine.local_sum(shifts))
        columns = []
        matrices = []
        for alike in positions_by_label(counts):
            if count := counts[alike[0]]:
                columns.append(touching.indices[touching.indptr[alike, None] + np.arange(count)])
                own = entries[projection.first_entry[alike[0]] :][: len(alike) * count**2]
                matrices.append(own.reshape(len(alike), count, count))

        self._index = index = SharedIndex(schur.comm, [modes.keys[c] for c in columns])
        scales = _scales(index, matrices, solver)
        self._places = place = np.zeros(len(modes.keys), np.int32)
        place[flatten(columns, np.int64)] = flatten(index.local, np.int32)
        renumbered = (P.data, gather(place, P.indices), P.indptr)
        self._basis = sparse.csr_array(renumbered, (fine.size, index.size))
        self._struct = sparse_struct(self._basis)
        self._scales = scales
        is_free = np.ones(index.size, bool)
        is_free[self._basis[~schur.skeleton.free].indices] = False
        self.system = TraceSystem(index, is_free, solver)
        near_null = _null_coefficients(self._basis, schur) / scales[:, None]
        self.system.assemble(matrices, scales=scales, near_null=near_null)

    def _project(
        self, schur: SchurComplement, modes: Modes, earlier: Earlier[Self] | None, most_forces: int
    ) -> Projection:
        """The element matrices, of which only those are computed that ``earlier`` lacks."""
        P = modes.values
        require_indices(schur.comm, P.nnz, "The values of one rank's modes")
        P.eliminate_zeros()
        P.sort_indices()
        self._fingerprints: Floats = modes.fingerprints()
        if earlier is not None and earlier.problem._projection.modes is P:
            return earlier.problem._projection
        substructures = schur.skeleton.substructures
        projection = Projection(P, substructures.dofs, most_forces)
        is_new = np.ones(len(schur.skeleton.elements), bool)
        if earlier is not None and earlier.problem._projection.has_forces == projection.has_forces:
            old = earlier.problem
            is_new = schur.index.by_row(self._fingerprints != old._fingerprints, np.logical_or)
            is_new |= earlier.is_changed
            is_new[substructures.elements[projection.counts != old._projection.counts]] = True
            projection.copy_from(old._projection, ~is_new[substructures.elements])
        schur.local.project(projection, np.flatnonzero(is_new))
        return projection

    def solve(self, load: Floats, rtol: float | None = None, less: Floats | None = None) -> Floats:
        """P (PᵀSP)⁻¹ Pᵀ (load - S x), on the local dofs.

        Args:
            load: On the owned dofs. If the matrix is factored, it can have several columns.
            rtol: The tolerance of an iterative solver, in place of its own.
            less: x on the local dofs, with a row for each column of the load. It needs the forces.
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
        if less is not None:
            library().subtract_work(
                projection=self._projection.struct,
                num_traces=math.prod(load.shape[1:]),
                stride=less.shape[-1],
                traces=less,
                places=self._places,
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


def _scales(index: SharedIndex, matrices: list[Floats], solver: LinearSolver) -> Floats:
    """A factor for each local mode. Collective.

    PETSc's SOR has an absolute pivot test, so the matrix gets a unit diagonal. But BoomerAMG takes
    no near-null space, and needs the constant to be a vector of ones.
    """
    if solver.may_use_boomeramg(index.size_global):
        return np.ones(index.size)
    diagonal = index.spread(index.sum([np.einsum("eii->ei", matrix) for matrix in matrices]))
    return 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))


def _with_shifts(projection: Projection, dofs: sparse.csr_array, shifts: Floats) -> Floats:
    """The entries plus k p pᵀ, for each diagonal shift k at a local dof with the row p of P."""
    entries = projection.entries.copy()
    places = np.flatnonzero(gather(shifts != 0, dofs.indices))
    shifted, firsts = np.unique(dofs.indices[places], return_index=True)
    holders = dofs.indptr.searchsorted(places[firsts], "right") - 1
    for dof, holder in zip(shifted, holders, strict=True):
        p = projection.modes[[dof]][:, projection.touching[[holder]].indices].toarray()[0]
        entries[projection.first_entry[holder] :][: len(p) ** 2] += (
            shifts[dof] * np.outer(p, p).ravel()
        )
    return entries
