"""A coarse space that bounds the spectrum of block Jacobi from below, at any contrast.

For a function v on a glob g, define two energies:

- vᵀS_g v, that of its extension by zero.
- vᵀN_g v, the sum over the elements τ around g of the least energy on τ of any function that
  equals v on g up to a constant, each divided by the number of globs of τ.

For any trace x, Σ_g x_gᵀN_g x_g ≤ xᵀSx. Let the coarse space hold every eigenvector of
N_g v = λ S_g v with λ < threshold. What it leaves of x then has Σ_g x_gᵀS_g x_g ≤ xᵀSx / threshold,
so deflated block Jacobi has no eigenvalue below the threshold. N_g vanishes on constants, which
puts them in the coarse space and makes each element conserve mass.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.local.solver import LocalSolver
from mh2m_dolfinx.solvers.globs import Globs
from mh2m_dolfinx.solvers.schur import SchurComplement
from mh2m_dolfinx.solvers.subspace import Modes
from mh2m_dolfinx.support.arrays import Floats, Ints, Keys, flatten, numbered
from mh2m_dolfinx.support.collective import shared_errors
from mh2m_dolfinx.support.shared_index import SharedIndex
from mh2m_dolfinx.support.threads import run_tasks

_ENTRIES_PER_TASK = 2**20
# Shares of the diagonal that keep round-off from making a matrix indefinite. The first is far
# below any energy that decides on a mode, and the second is for matrices that fail with it.
_SHIFTS = (1e-13, 1e-11)


@dataclass(frozen=True)
class _Eigenpairs:
    """The solutions of N_g v = λ S_g v for globs of one size.

    Attributes:
        values: λ in rising order, of shape ``(glob, mode)``.
        vectors: V with VᵀS_g V = I, of shape ``(glob, dof, mode)``.
        constant: The function 1 in that basis, of shape ``(glob, mode)``.
    """

    values: Floats
    vectors: Floats
    constant: Floats


@dataclass(frozen=True)
class _GlobModes:
    """The coarse modes on globs of one size. Each array has a row for each mode."""

    dofs: Ints
    values: Floats
    keys: Keys
    constant: Floats


class SpectralSplit:
    """The coarse modes, and the block Jacobi smoother for the rest. Collective.

    Attributes:
        lower_bound: The smallest eigenvalue that is left to the smoother.
    """

    def __init__(self, globs: Globs, schur: SchurComplement, threshold: float):
        comm = schur.comm
        with shared_errors(comm):
            energies = _glob_energies(globs, schur.local)
        diagonal = schur.index.spread(schur.diagonal)
        self._blocks: list[tuple[Ints, Floats]] = []
        modes = []
        lowest = 1.0
        for size in sorted(set().union(*comm.allgather(set(globs.sizes.tolist())))):
            dofs = globs.dofs(np.flatnonzero(globs.sizes == size), size)
            shared = SharedIndex(comm, [globs.names[dofs[:, 0]]])
            order = np.argsort(shared.local[0])
            dofs = dofs[order]
            owned = dofs[: shared.num_owned]
            if size == 1:
                stiff = diagonal[owned][:, :, None]
                loose = np.zeros_like(stiff)
            else:
                both = shared.collect(energies.pop(size, np.empty((0, 2, size, size)))[order])
                stiff = both[:, 0]
                loose = both[:, 1]
            with shared_errors(comm):
                pairs = _eigenpairs(stiff, loose)
            inverses = pairs.vectors @ pairs.vectors.swapaxes(1, 2)
            self._blocks.append((owned, inverses))
            lowest = min(lowest, pairs.values[pairs.values >= threshold].min(initial=1.0))
            modes.append(_modes_below(threshold, pairs, dofs, shared))
        self.lower_bound: float = comm.allreduce(lowest, MPI.MIN)
        self.modes = _as_modes(modes, schur.index.size)

    def smooth(self, residual: Floats) -> Floats:
        """Solve with S_g on each owned glob."""
        values = np.zeros_like(residual)
        for dofs, inverses in self._blocks:
            values[dofs] = (inverses @ residual[dofs][..., None])[..., 0]
        return values


def _modes_below(
    threshold: float, pairs: _Eigenpairs, dofs: Ints, shared: SharedIndex
) -> _GlobModes:
    """The low eigenvectors of all local globs, from those of the owned ones. Collective."""
    counts = shared.spread(np.count_nonzero(pairs.values < threshold, axis=1))
    most = shared.comm.allreduce(counts.max(initial=0), MPI.MAX)
    vectors = shared.spread(pairs.vectors[..., :most])
    constant = shared.spread(pairs.constant)
    glob, mode = np.nonzero(np.arange(most) < counts[:, None])
    keys = numbered(shared.keys[glob], mode)
    return _GlobModes(dofs[glob], vectors[glob, :, mode], keys, constant[glob, mode])


def _as_modes(by_size: list[_GlobModes], num_dofs: int) -> Modes:
    lengths = flatten([np.full(*modes.dofs.shape) for modes in by_size], np.int64)
    starts = np.concatenate([[0], np.cumsum(lengths)])
    rows = flatten([modes.dofs for modes in by_size], np.int64)
    entries = flatten([modes.values for modes in by_size], np.float64)
    basis = sparse.csc_array((entries, rows, starts), (num_dofs, len(lengths)))
    keys = flatten([modes.keys for modes in by_size], np.uint64)
    constant = flatten([modes.constant for modes in by_size], np.float64)
    return Modes(basis.tocsr(), keys, constant)


def _eigenpairs(stiff: Floats, loose: Floats) -> _Eigenpairs:
    """Solve N v = λ S v, for S = ``stiff`` and N = ``loose`` of shape ``(glob, dof, dof)``.

    With S = LLᵀ and L⁻¹NL⁻ᵀ = W Λ Wᵀ, the eigenvectors are V = L⁻ᵀW, and 1 = V (WᵀLᵀ1).
    """
    try:
        lower = np.linalg.cholesky(shifted(stiff))
    except np.linalg.LinAlgError:
        raise _not_positive("a coarse face") from None
    inverse = np.linalg.inv(lower)
    reduced = inverse @ loose @ inverse.swapaxes(1, 2)
    values, W = np.linalg.eigh((reduced + reduced.swapaxes(1, 2)) / 2)
    vectors = inverse.swapaxes(1, 2) @ W
    constant = np.einsum("gd,gdm->gm", lower.sum(axis=1), W)
    return _Eigenpairs(values, vectors, constant)


def shifted(matrices: Floats) -> Floats:
    """A copy with the diagonal raised by just more than its round-off."""
    raised = matrices.copy()
    np.einsum("...ii->...i", raised)[...] *= 1 + 1e-12
    return raised


@dataclass(frozen=True)
class _Task:
    """Some elements of a coupling whose globs lie alike.

    Attributes:
        globs: For each glob with several dofs, the columns of S that hold it.
    """

    coupling: int
    rows: Ints
    globs: list[Ints]


def _glob_energies(globs: Globs, local: LocalSolver) -> dict[int, Floats]:
    """By glob size, this rank's part of S_g and N_g, of shape ``(glob, 2, dof, dof)``."""
    index = globs.skeleton.index
    sums = {}
    position = np.empty(len(globs.sizes), np.int64)
    for size in np.unique(globs.sizes[globs.sizes > 1]).tolist():
        alike = globs.sizes == size
        position[alike] = np.arange(alike.sum())
        sums[size] = np.zeros((alike.sum(), 2, size, size))

    tasks = []
    for coupling, dofs in enumerate(index.local):
        for rows, columns in globs.in_elements(dofs):
            count = min(len(rows), 1 + len(rows) * dofs.shape[1] ** 2 // _ENTRIES_PER_TASK)
            if columns:
                tasks += [_Task(coupling, part, columns) for part in np.array_split(rows, count)]

    for found in run_tasks(
        lambda task: _element_energies(task, globs, local), tasks, "Coarse space"
    ):
        for labels, pairs in found:
            total = sums[pairs.shape[-1]]
            for place, pair in zip(position[labels].tolist(), pairs, strict=True):
                total[place] += pair
    return sums


def _element_energies(task: _Task, globs: Globs, local: LocalSolver) -> list[tuple[Ints, Floats]]:
    """For each glob of a task: its label in each element, and that element's (S_g, N_g).

    With the element's Green's function G, the least energy of an extension from g has the matrix
    H = (G_gg)⁻¹. The least over all added constants is  H - (H1)(H1)ᵀ / 1ᵀH1.
    """
    index = globs.skeleton.index
    S = local.matrices[task.coupling][task.rows]
    dofs = index.local[task.coupling][task.rows]
    green = _green_functions(task, S, local)
    element = np.arange(len(S))[:, None, None]
    found = []
    for columns in task.globs:
        # All elements list the dofs of a glob in the order of their keys.
        columns = columns[np.argsort(index.keys[dofs[:, columns]], axis=1)]
        i = columns[:, :, None]
        j = columns[:, None, :]
        least = np.linalg.inv(green[element, np.minimum(i, j), np.maximum(i, j)])
        least = (least + least.swapaxes(1, 2)) / 2
        _free_the_constant(least, least.sum(axis=2))
        labels = globs.labels[dofs[element[:, 0, 0], columns[:, 0]]]
        found.append((labels, np.stack([S[element, i, j], least / len(task.globs)], axis=1)))
    return found


def _free_the_constant(matrices: Floats, row_sums: Floats) -> None:
    """Replace each M by M - s sᵀ / 1ᵀs, with s = M 1: the least energy up to a constant."""
    weights = row_sums.sum(axis=1, keepdims=True)
    shares = row_sums / np.where(weights > 0, weights, np.inf)
    matrices -= row_sums[:, :, None] * shares[:, None, :]


def _green_functions(task: _Task, S: Floats, local: LocalSolver) -> Floats:
    """The upper triangles of the inverses of S up to a constant, held by a spring at one dof."""
    row_sums = local.row_sums[task.coupling][task.rows]
    anchors = local.anchors[task.coupling][task.rows]
    diagonals = np.einsum("eii->ei", S)
    matrices = S.copy()
    if row_sums.any():
        _free_the_constant(matrices, row_sums)
    elements = np.arange(len(S))
    matrices[elements, anchors, anchors] += diagonals[elements, anchors]
    for row, (matrix, diagonal) in enumerate(zip(matrices, diagonals, strict=True)):
        for shift in _SHIFTS:
            np.einsum("ii->i", matrix)[...] += shift * diagonal
            factor, failed = lapack.dpotrf(matrix.T, lower=True)
            if not failed:
                break
        else:
            raise _not_positive(
                local.skeleton.couplings[task.coupling].batch.describe(task.rows[row])
            )
        matrix[...] = lapack.dpotri(factor, lower=True, overwrite_c=True)[0].T
    return matrices


def _not_positive(where: str) -> InputError:
    return InputError(
        f"a is not positive on {where}, so no error bound can be proved. Raise the penalty of "
        "Nitsche terms, or use Dirichlet conditions."
    )
