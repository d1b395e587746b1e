"""The elements around a glob, and the shapes that A-harmonic functions there take on it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from mh2m_dolfinx.arrays import Bools, Floats, Ints, flatten, unflatten
from mh2m_dolfinx.parallel.route import Lookup
from mh2m_dolfinx.skeleton.spaces import AdaptedTrace
from mh2m_dolfinx.solvers.coarse_space import shifted
from mh2m_dolfinx.solvers.globs import Globs


@dataclass(frozen=True)
class GlobShapes:
    """On a glob: u = extension @ u[rim] + modes @ unknowns + response @ load[inside].

    Attributes:
        rim: The dofs of the lower-dimensional globs that bound it, and nearby fixed dofs.
        inside: The free dofs that no element beyond the patch holds.
        weights: For each mode, the largest share of the patch's energy norm that it can hold.
        coordinates: Takes a function on the glob to its coefficients in all the modes.
    """

    rim: Ints
    extension: Floats
    inside: Ints
    response: Floats
    modes: Floats
    weights: Floats
    coordinates: Floats

    def select(self, trace: AdaptedTrace, background: Floats | None) -> tuple[Floats, Floats]:
        """The modes to keep, and the part of the constant that the extension leaves to each.

        Args:
            background: The load of the trace 1, on all dofs. If a reaction term makes it
                non-zero here, up to two more modes keep constants exact and flows balanced.
        """
        count = trace.modes
        if count is None:
            count = int(np.count_nonzero(self.weights > trace.threshold))
        count = max(count, not len(self.rim))
        constant = self.coordinates @ (1 - self.extension.sum(axis=1))
        kept = np.eye(len(constant))[:, :count]
        if background is not None and count < len(constant):
            missed = np.column_stack(
                [constant, self.coordinates @ self.response @ background[self.inside]]
            )
            missed[:count] = 0
            directions, sizes, _ = np.linalg.svd(missed, full_matrices=False)
            needed = sizes > 1e-10 * np.linalg.norm(self.coordinates.sum(axis=1))
            kept = np.hstack([kept, directions[:, needed]])
        return self.modes @ kept, constant @ kept


class Patches:
    """This rank's elements, and a copy of each other element that touches one. Collective.

    Dofs are numbered over all these elements.

    Attributes:
        lookup: Fetches owned values of the skeleton into this numbering.
        numbers: The number here of each local dof of the skeleton.
    """

    def __init__(self, globs: Globs, matrices: list[Floats]):
        index = globs.skeleton.index
        holders = index.other_holders()
        elements, outgoing = [], [[] for _ in range(index.comm.size)]  # type: ignore[var-annotated]
        for group, all_dofs in zip(matrices, index.local, strict=True):
            shared = (np.diff(holders.indptr) > 0)[all_dofs].any(axis=1)
            for S, dofs, is_shared in zip(group, all_dofs, shared, strict=True):
                elements.append((index.global_indices[dofs], S))
                for rank in np.unique(holders[dofs].indices) if is_shared else ():
                    outgoing[rank].append(elements[-1])
        elements += [element for arrived in index.comm.alltoall(outgoing) for element in arrived]

        dofs, self._matrices = [e[0] for e in elements], [e[1] for e in elements]
        known, numbers = np.unique(flatten(dofs, np.int64), return_inverse=True)
        self._dofs = unflatten(numbers, dofs)
        self.numbers = np.searchsorted(known, index.global_indices)
        self.lookup = Lookup(index.comm, index.num_owned, known)
        self.keys, self.free = self.lookup.fetch(index.keys), self.lookup.fetch(globs.skeleton.free)
        self._exterior, self._counts = (
            self.lookup.fetch(globs.exterior),
            self.lookup.fetch(index.counts()),
        )
        owners = np.repeat(np.arange(len(dofs)), [len(d) for d in dofs])
        self._holders = sparse.csr_array(
            (np.ones(len(owners)), (numbers, owners)), (len(known), len(dofs))
        )

    def _elements_at(self, dofs: Ints) -> Ints:
        starts, elements = self._holders.indptr, self._holders.indices
        return np.unique(np.concatenate([elements[starts[d] : starts[d + 1]] for d in dofs]))

    def _union(self, elements: Ints) -> tuple[Ints, Ints]:
        return np.unique(np.concatenate([self._dofs[e] for e in elements]), return_counts=True)

    def shapes(self, glob: Ints) -> GlobShapes:
        sharers = self._elements_at(glob[:1])
        dofs, counts = self._union(sharers)
        bounding = (counts == len(sharers)) & (self._exterior[dofs] | ~self._exterior[glob[0]])
        closure = dofs[bounding]
        patch = self._elements_at(closure)
        dofs, counts = self._union(patch)
        inside = self.free[dofs] & (counts == self._counts[dofs])
        # Outer dofs of a single element are eliminated there, which keeps the patch small.
        kept = inside | ~self.free[dofs] | (counts > 1)
        dofs, inside = dofs[kept], inside[kept]
        clamped, loose = self._assemble(patch, dofs)

        own = np.searchsorted(dofs, glob)
        rim = ~self.free[dofs]
        rim[dofs.searchsorted(closure)] = True
        rim[own] = False
        pick = np.zeros((len(dofs), len(glob)))
        pick[own, np.arange(len(glob))] = 1
        unheld = _block(loose, ~rim, ~rim)
        green = _solve(unheld if rim.any() else shifted(unheld), pick[~rim])
        extension = -green.T @ _block(loose, ~rim, rim)
        covariance = pick[~rim].T @ green
        pick[rim] = -extension.T
        inner = _block(clamped, inside, inside)
        response = _solve(shifted(inner) if inside.all() else inner, pick[inside]).T
        # The Neumann less the Dirichlet Green's function spans the harmonic functions.
        covariance -= response @ pick[inside]
        lower = np.linalg.cholesky(shifted(clamped[own[:, None], own]))
        squares, vectors = np.linalg.eigh(lower.T @ (covariance + covariance.T) @ lower / 2)
        order = np.argsort(-np.abs(squares))
        modes = np.linalg.solve(lower.T, vectors[:, order])
        coordinates = (lower @ vectors[:, order]).T
        weights = np.sqrt(np.abs(squares[order]))
        return GlobShapes(dofs[rim], extension, dofs[inside], response, modes, weights, coordinates)

    def _assemble(self, patch: Ints, dofs: Ints) -> tuple[Floats, Floats]:
        """The patch's matrix on these dofs, with its other dofs held at zero, and left free."""
        clamped, loose = np.zeros((2, len(dofs) ** 2))
        for element in patch:
            S, at = self._matrices[element], dofs.searchsorted(self._dofs[element])
            kept = dofs.take(at, mode="clip") == self._dofs[element]
            entries, block = (at[kept, None] * len(dofs) + at[kept]).ravel(), _block(S, kept, kept)
            clamped[entries] += block.ravel()
            if len(block) < len(S):
                coupling = _block(S, ~kept, kept)
                block = block - coupling.T @ _solve(_block(S, ~kept, ~kept), coupling)
            loose[entries] += block.ravel()
        return clamped.reshape(len(dofs), -1), loose.reshape(len(dofs), -1)


def _block(matrix: Floats, rows: Bools, columns: Bools) -> Floats:
    return matrix.compress(rows, axis=0).compress(columns, axis=1)


def _solve(matrix: Floats, loads: Floats) -> Floats:
    """Cholesky, unless round-off at high contrast has cost the matrix its definiteness."""
    _, solution, failed = lapack.dposv(matrix.T, loads)
    return np.linalg.solve(matrix, loads) if failed else solution
