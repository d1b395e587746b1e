"""A coarse space that bounds the spectrum of block Jacobi from below, at any contrast.

On each glob g, let S_g be the energy of a function's extension by zero, and N_g the least
energy of any extension into the elements around g, each weighted by one over its number of
globs. The sum of N_g over all globs is at most the energy. So if the coarse space holds every
eigenvector of N_g v = λ S_g v with λ < τ, then deflated block Jacobi has no eigenvalue below τ.
"""

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from mh2m_dolfinx.accuracy.globs import Globs
from mh2m_dolfinx.accuracy.subspace import Modes
from mh2m_dolfinx.arrays import Bools, Floats, Ints, flatten, numbered
from mh2m_dolfinx.local.solver import LocalSolver
from mh2m_dolfinx.parallel.collective import shared_errors
from mh2m_dolfinx.parallel.shared_index import SharedIndex
from mh2m_dolfinx.parallel.threads import run_tasks


class SpectralSplit:
    """The coarse modes, and the block Jacobi smoother for the rest. Collective.

    Attributes:
        lower_bound: The smallest eigenvalue that is left to the smoother.
    """

    def __init__(self, globs: Globs, local: LocalSolver, threshold: float):
        index, matrices = globs.skeleton.index, local.matrices
        comm = index.comm
        with shared_errors(comm):
            energies = _glob_energies(globs, local)
        diagonal = index.spread(index.sum([np.einsum("eii->ei", S) for S in matrices]))
        self.diagonal = diagonal[: index.num_owned]
        self._blocks: list[tuple[Ints, Floats]] = []
        parts, lowest = [], 1.0
        for size in sorted(set().union(*comm.allgather(set(globs.sizes.tolist())))):
            dofs = globs.dofs(np.flatnonzero(globs.sizes == size), size)
            shared = SharedIndex(comm, [globs.names[dofs[:, 0]]])
            order = np.argsort(shared.local[0])
            dofs = dofs[order]
            if size == 1:
                pair = diagonal[dofs[: shared.num_owned], None, None] * [[[1.0]], [[0.0]]]
            else:
                pair = shared.collect(energies.pop(size, np.empty((0, 2, size, size)))[order])
            with shared_errors(comm):
                values, vectors, constant = _eigenpairs(pair[:, 0], pair[:, 1])
            self._blocks.append((dofs[: shared.num_owned], vectors @ vectors.swapaxes(1, 2)))
            lowest = min(lowest, values[values >= threshold].min(initial=1.0))
            counts = shared.spread(np.count_nonzero(values < threshold, axis=1))
            most = comm.allreduce(counts.max(initial=0), MPI.MAX)
            glob, mode = np.nonzero(np.arange(most) < counts[:, None])
            vectors, constant = shared.spread(vectors[..., :most]), shared.spread(constant)
            keys = numbered(shared.keys[glob], mode)
            parts.append((dofs[glob], vectors[glob, :, mode], keys, constant[glob, mode]))
        self.lower_bound: float = comm.allreduce(lowest, MPI.MIN)

        rows, entries, names, shares = ([part[i] for part in parts] for i in range(4))
        starts = np.cumsum(flatten([[0], *(np.full(*r.shape) for r in rows)], np.int64))
        columns = (flatten(entries, float), flatten(rows, np.int64), starts)
        basis = sparse.csc_array(columns, (index.size, len(starts) - 1)).tocsr()
        self.modes = Modes(basis, flatten(names, np.uint64), flatten(shares, float))

    def smooth(self, residual: Floats) -> Floats:
        """Solve on each owned glob, with its neighbours held at zero."""
        values = np.zeros_like(residual)
        for dofs, inverses in self._blocks:
            values[dofs] = (inverses @ residual[dofs][..., None])[..., 0]
        return values


def _eigenpairs(stiff: Floats, loose: Floats) -> tuple[Floats, Floats, Floats]:
    """Rising eigenvalues, ``stiff``-orthonormal eigenvectors, and the constant in that basis."""
    lower = np.linalg.cholesky(shifted(stiff))
    inverse = np.linalg.inv(lower)
    reduced = inverse @ loose @ inverse.swapaxes(1, 2)
    values, vectors = np.linalg.eigh((reduced + reduced.swapaxes(1, 2)) / 2)
    return values, inverse.swapaxes(1, 2) @ vectors, (lower.sum(axis=1)[:, None] @ vectors)[:, 0]


def shifted(matrices: Floats) -> Floats:
    """Makes floating matrices invertible, by far less than any energy that decides on a mode."""
    raised = matrices.copy()
    np.einsum("...ii->...i", raised)[...] *= 1 + 1e-12
    return raised


def _floating(matrices: Floats, reacts: Bools) -> Floats:
    """The least energy up to a constant. That puts the constants into the coarse space."""
    result, sums = shifted(matrices), matrices[reacts].sum(axis=2)
    result[reacts] -= sums[:, :, None] * (sums / sums.sum(axis=1, keepdims=True))[:, None]
    return result


def _glob_energies(globs: Globs, local: LocalSolver) -> dict[int, Floats]:
    """By glob size, this rank's part of (S_g, N_g) for each local glob of that size."""
    index = globs.skeleton.index
    sums, position = {}, np.empty(len(globs.sizes), np.int64)
    for size in np.unique(globs.sizes[globs.sizes > 1]).tolist():
        alike = globs.sizes == size
        position[alike] = np.arange(alike.sum())
        sums[size] = np.zeros((alike.sum(), 2, size, size))
    tasks = [
        (S, reacts, dofs, part, columns)
        for S, reacts, dofs in zip(local.matrices, local.has_reaction, index.local, strict=True)
        for rows, columns in globs.in_elements(dofs)
        for part in np.array_split(rows, min(len(rows), 1 + len(rows) * S[0].size // 2**20))
        if columns
    ]

    def work(task: tuple[Floats, Bools, Ints, Ints, list[Ints]]) -> list[tuple[Ints, Floats]]:
        S, reacts, dofs, rows, columns = task
        S, dofs, each = S[rows], dofs[rows], np.arange(len(rows))[:, None, None]
        green, found = _inverses(_floating(S, reacts[rows])), []
        for at in columns:
            at = at[np.argsort(index.keys[dofs[:, at]], axis=1)]
            i, j = at[:, :, None], at[:, None, :]
            loose = np.linalg.inv(green[each, np.minimum(i, j), np.maximum(i, j)]) / len(columns)
            found.append(
                (globs.labels[dofs[each[:, 0, 0], at[:, 0]]], np.stack([S[each, i, j], loose], 1))
            )
        return found

    for found in run_tasks(work, tasks, "Coarse space"):
        for labels, pairs in found:
            total = sums[pairs.shape[-1]]
            for label, pair in zip(position[labels].tolist(), pairs, strict=True):
                total[label] += pair
    return sums


def _inverses(matrices: Floats) -> Floats:
    """The upper triangles of the inverses, in place."""
    for matrix in matrices:
        factor, failed = lapack.dpotrf(matrix.T, lower=True)
        # Round-off at high contrast can leave the constant a little below zero.
        matrix[...] = (
            np.linalg.inv(matrix)
            if failed
            else lapack.dpotri(factor, lower=True, overwrite_c=True)[0].T
        )
    return matrices
