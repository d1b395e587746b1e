"""The elements around a glob, and the shapes that A-harmonic functions there take on it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.skeleton.spaces import AdaptedTrace
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints, flatten, unflatten
from mh2m_dolfinx.support.exchange import Lookup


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

    def select(self, trace: AdaptedTrace, background: Floats | None) -> Floats:
        """The modes to keep, of shape ``(dof, mode)``.

        Args:
            background: The load of the trace 1, on all dofs. If a reaction term makes it
                non-zero here, up to two more modes keep constants exact and flows balanced.
        """
        count = trace.modes
        if count is None:
            count = int(np.count_nonzero(self.weights > trace.threshold))
        # A glob without a rim needs a mode for the constant.
        count = max(count, not len(self.rim))
        constant = self.coordinates @ (1 - self.extension.sum(axis=1))
        kept = np.eye(len(constant))[:, :count]
        if background is not None and count < len(constant):
            response = self.coordinates @ self.response @ background[self.inside]
            missed = np.column_stack([constant, response])
            missed[:count] = 0
            directions, sizes, _ = np.linalg.svd(missed, full_matrices=False)
            needed = sizes > 1e-10 * np.linalg.norm(self.coordinates.sum(axis=1))
            kept = np.hstack([kept, directions[:, needed]])
        return self.modes @ kept


@dataclass(frozen=True)
class _Patch:
    """The elements that touch a glob or its rim.

    Attributes:
        dofs: Their dofs in rising order, less the outer ones of a single element.
        closure: The dofs of the glob and of the globs that bound it.
        inside: Which of ``dofs`` are free, and held by no element beyond the patch.
        clamped: The matrix on ``dofs``, with the dofs that were left out held at zero.
        loose: The same, with those left free.
    """

    dofs: Ints
    closure: Ints
    inside: Bools
    clamped: Floats
    loose: Floats


class Patches:
    """This rank's elements, and a copy of each other element that touches one. Collective.

    Dofs are numbered over all these elements.

    Attributes:
        lookup: Fetches owned values of the skeleton into this numbering.
        numbers: The number here of each local dof of the skeleton.
    """

    def __init__(self, skeleton: Skeleton, matrices: list[Floats]):
        index = skeleton.index
        holders = index.other_holders()
        elements = []
        outgoing: list[list[tuple[Ints, Floats]]] = [[] for _ in range(index.comm.size)]
        for blocks, all_dofs in zip(matrices, index.local, strict=True):
            shared = (np.diff(holders.indptr) > 0)[all_dofs].any(axis=1)
            for S, dofs, is_shared in zip(blocks, all_dofs, shared, strict=True):
                elements.append((index.global_indices[dofs], S))
                for rank in np.unique(holders[dofs].indices) if is_shared else ():
                    outgoing[rank].append(elements[-1])
        elements += [element for arrived in index.comm.alltoall(outgoing) for element in arrived]

        dofs = [e[0] for e in elements]
        self._matrices = [e[1] for e in elements]
        known, numbers = np.unique(flatten(dofs, np.int64), return_inverse=True)
        self._dofs = unflatten(numbers, dofs)
        self.numbers = np.searchsorted(known, index.global_indices)
        self.lookup = Lookup(index.comm, index.num_owned, known)
        self.keys = self.lookup.fetch(index.keys)
        self.free = self.lookup.fetch(skeleton.free)
        self._exterior = self.lookup.fetch(skeleton.globs.exterior)
        self._counts = self.lookup.fetch(index.counts())
        owners = np.repeat(np.arange(len(dofs)), [len(d) for d in dofs])
        self._holders = sparse.csr_array(
            (np.ones(len(owners)), (numbers, owners)), (len(known), len(dofs))
        )

    def _elements_at(self, dofs: Ints) -> Ints:
        starts = self._holders.indptr
        elements = self._holders.indices
        return np.unique(np.concatenate([elements[starts[d] : starts[d + 1]] for d in dofs]))

    def _union(self, elements: Ints) -> tuple[Ints, Ints]:
        return np.unique(np.concatenate([self._dofs[e] for e in elements]), return_counts=True)

    def _patch(self, glob: Ints) -> _Patch:
        sharers = self._elements_at(glob[:1])
        dofs, counts = self._union(sharers)
        is_bounding = (counts == len(sharers)) & (self._exterior[dofs] | ~self._exterior[glob[0]])
        closure = dofs[is_bounding]
        elements = self._elements_at(closure)
        dofs, counts = self._union(elements)
        inside = self.free[dofs] & (counts == self._counts[dofs])
        # Outer dofs of a single element are eliminated there, which keeps the patch small.
        kept = inside | ~self.free[dofs] | (counts > 1)
        clamped, loose = self._assemble(elements, dofs[kept])
        return _Patch(dofs[kept], closure, inside[kept], clamped, loose)

    def shapes(self, glob: Ints) -> GlobShapes:
        """The shapes that the patch gives a glob g with the rim r.

        Let N be the patch's Neumann matrix, and o its dofs off the rim. The values on the rim
        extend to g with the least energy by E = -(N_oo⁻¹ N_or)_g. What is left of a function u is
        Z u = u_g - E u_r. Over all u with unit energy, Z u fills an ellipsoid with the matrix
        Z N⁻¹ Zᵀ = (N_oo⁻¹)_gg. Functions that vanish outside the inner dofs i fill one with the
        matrix Z_i N_ii⁻¹ Z_iᵀ, and are the response to the load. The harmonic functions are
        orthogonal to those, so theirs is the difference::

            H = (N_oo⁻¹)_gg - Z_i N_ii⁻¹ Z_iᵀ

        With S_g = L Lᵀ and Lᵀ H L = W Σ² Wᵀ, the modes are L⁻ᵀW, and Σ holds their weights.
        """
        patch = self._patch(glob)
        inside = patch.inside
        own = np.searchsorted(patch.dofs, glob)
        rim = ~self.free[patch.dofs]
        rim[patch.dofs.searchsorted(patch.closure)] = True
        rim[own] = False

        Zt = np.zeros((len(patch.dofs), len(glob)))
        Zt[own, np.arange(len(glob))] = 1
        N_oo = _block(patch.loose, ~rim, ~rim)
        green = _solve(N_oo if rim.any() else _shifted(N_oo), Zt[~rim])
        extension = -green.T @ _block(patch.loose, ~rim, rim)
        of_all_functions = Zt[~rim].T @ green
        Zt[rim] = -extension.T

        N_ii = _block(patch.clamped, inside, inside)
        response = _solve(_shifted(N_ii) if inside.all() else N_ii, Zt[inside]).T
        H = of_all_functions - response @ Zt[inside]

        L = np.linalg.cholesky(_shifted(patch.clamped[own[:, None], own]))
        squares, W = np.linalg.eigh(L.T @ (H + H.T) @ L / 2)
        order = np.argsort(-np.abs(squares))
        return GlobShapes(
            rim=patch.dofs[rim],
            extension=extension,
            inside=patch.dofs[inside],
            response=response,
            modes=np.linalg.solve(L.T, W[:, order]),
            weights=np.sqrt(np.abs(squares[order])),
            coordinates=(L @ W[:, order]).T,
        )

    def _assemble(self, patch: Ints, dofs: Ints) -> tuple[Floats, Floats]:
        """The patch's matrix on these dofs, with its other dofs held at zero, and left free."""
        clamped, loose = np.zeros((2, len(dofs) ** 2))
        for element in patch:
            S = self._matrices[element]
            at = dofs.searchsorted(self._dofs[element])
            kept = dofs.take(at, mode="clip") == self._dofs[element]
            entries = (at[kept, None] * len(dofs) + at[kept]).ravel()
            block = _block(S, kept, kept)
            clamped[entries] += block.ravel()
            if len(block) < len(S):
                across = _block(S, ~kept, kept)
                block = block - across.T @ _solve(_block(S, ~kept, ~kept), across)
            loose[entries] += block.ravel()
        return clamped.reshape(len(dofs), -1), loose.reshape(len(dofs), -1)


def _block(matrix: Floats, rows: Bools, columns: Bools) -> Floats:
    return matrix.compress(rows, axis=0).compress(columns, axis=1)


def _solve(matrix: Floats, loads: Floats) -> Floats:
    """Cholesky, unless round-off at high contrast has cost the matrix its definiteness."""
    _, solution, failed = lapack.dposv(matrix.T, loads)
    return np.linalg.solve(matrix, loads) if failed else solution


def _shifted(matrices: Floats) -> Floats:
    """A copy with the diagonal raised by just more than its round-off."""
    raised = matrices.copy()
    np.einsum("...ii->...i", raised)[...] *= 1 + 1e-12
    return raised
