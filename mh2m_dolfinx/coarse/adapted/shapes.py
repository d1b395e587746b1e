"""The shapes that A-harmonic functions on a patch take on its glob.

Let g be the glob, r its rim and the patch's fixed dofs, o the other dofs, and N the patch's Neumann
matrix. The values on r extend to g with the least energy by E = -(N_oo⁻¹ N_or)_g. What is left of a
function u is Z u = u_g - E u_r. Over all u with unit energy, Z u fills an ellipsoid with the matrix
Z N⁻¹ Zᵀ = (N_oo⁻¹)_gg. Functions that vanish outside the inside dofs i fill one with the matrix
Z_i N_ii⁻¹ Z_iᵀ, and are the response to the load. The harmonic functions are orthogonal to those,
so theirs is the difference::

    H = (N_oo⁻¹)_gg - Z_i N_ii⁻¹ Z_iᵀ

With S_g = L Lᵀ and LᵀH L = W Σ² Wᵀ, the modes are L⁻ᵀW. Σ holds the largest share of the patch's
energy norm that each can have.

These are the optimal local approximation spaces of Babuška and Lipton, Multiscale Model. Simul. 9
(2011), taken on a coarse edge or face. Smetana and Patera, SIAM J. Sci. Comput. 38 (2016), use
such spaces on interfaces for static condensation.

Arrays here have a leading axis for several patches of one size.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mh2m_dolfinx.coarse.adapted.fronts import Fronts, not_positive
from mh2m_dolfinx.coarse.adapted.patches import FIXED, INNER, OUTER, OWN, RIM, Patches
from mh2m_dolfinx.skeleton.spaces import AdaptedTrace
from mh2m_dolfinx.support.arrays import Floats, Ints, equal_rows
from mh2m_dolfinx.support.native.bindings import Struct
from mh2m_dolfinx.support.system.threads import run_tasks

# The extensions of the patches that are worked on together have about this many entries.
_ENTRIES_AT_ONCE = 2**19


@dataclass(frozen=True)
class GlobBasis:
    """On one glob:  u = modes @ unknowns + steps @ u[rim] + data @ response.

    The data are the loads on the patch's own, rim and inner dofs, then the values on its fixed
    ones. Each unknown is the value at one dof, less the response.
    """

    modes: Floats
    steps: Floats
    response: Floats


class ShapeFinder:
    """Finds the basis of each glob from local problems on its patch.

    Args:
        patches: The elements and the dofs of each patch.
        blocks: The ``Blocks`` of ``native.h``, for all elements of the patches.
        trace: The user's choice of modes.
        background: The load of the trace 1 on all dofs of the patches, if a has a reaction term.
    """

    def __init__(
        self, patches: Patches, blocks: Struct, trace: AdaptedTrace, background: Floats | None
    ):
        self._patches = patches
        self._fronts = Fronts(patches, blocks)
        self._trace = trace
        self._background = background

    def bases(self, numbers: Ints) -> dict[int, GlobBasis]:
        """The basis on the glob of each of some patches, by the patch's number.

        Args:
            numbers: The patches, which may differ in size.
        """
        counts = self._patches.counts[numbers]
        groups = []
        for alike in equal_rows(counts[:, [OWN, RIM]], counts[:, FIXED] > 0):
            entries = counts[alike, OWN] @ counts[alike].sum(axis=1)
            groups += np.array_split(
                numbers[alike], min(len(alike), 1 + entries // _ENTRIES_AT_ONCE)
            )
        found = run_tasks(self._bases_of_alike, groups, "Adapted trace")
        return {number: basis for group in found for number, basis in group.items()}

    def _bases_of_alike(self, numbers: Ints) -> dict[int, GlobBasis]:
        counts = self._patches.counts[numbers]
        n = counts[0, OWN]
        stiffness = self._fronts.on_globs(numbers)
        neumann_matrix, to_fixed = self._fronts.neumann_matrix(numbers)
        Zt = np.tile(np.eye(n), (len(numbers), 1, 1))
        if counts[0, RIM] or counts[0, FIXED]:
            null_mode = None
            green = np.linalg.inv(neumann_matrix[:, :n, :n])
        else:
            null_mode, green = _pinned(neumann_matrix, stiffness, Zt)
        from_rim = -green @ neumann_matrix[:, :n, n:]
        from_fixed = [-G @ block[:, :n].T for G, block in zip(green, to_fixed, strict=True)]
        Zt = np.concatenate([Zt, -from_rim.mT], axis=1)

        dirichlet_matrix, extensions = self._fronts.dirichlet_matrix(numbers)
        is_floating = counts[:, OUTER] + counts[:, FIXED] == 0
        dirichlet_matrix[is_floating] = _shifted(dirichlet_matrix[is_floating], 1e-12)
        on_closure = np.linalg.solve(dirichlet_matrix, Zt)
        responses = [X @ values for X, values in zip(extensions, on_closure, strict=True)]
        L = _cholesky(stiffness)
        weights, W = _eigenmodes(L.mT @ (green - Zt.mT @ on_closure) @ L, L, null_mode)

        num_modes = np.count_nonzero(weights > self._trace.threshold, axis=1)
        if self._trace.modes is not None:
            num_modes[:] = min(max(self._trace.modes, null_mode is not None), n)
        if self._background is not None:
            starts, inside = self._patches.dofs_of([OWN, RIM, INNER], numbers)
            loads = np.split(self._background[inside], starts[1:-1])
            constant = 1 - from_rim.sum(axis=2) - [E.sum(axis=1) for E in from_fixed]
            response = [load @ G for load, G in zip(loads, responses, strict=True)]
            _add_modes(W, num_modes, L, np.stack([constant, response], axis=2))

        bases = {}
        for alike in equal_rows(num_modes):
            modes = np.linalg.solve(L[alike].mT, W[alike, :, : num_modes[alike[0]]])
            nodal, pivots = _nodal(modes, np.einsum("pii->pi", stiffness)[alike])
            steps = from_rim[alike] - nodal @ from_rim[alike[:, None], pivots]
            for k, patch in enumerate(alike.tolist()):
                G = responses[patch]
                if (E := from_fixed[patch]).size:
                    G = np.ascontiguousarray(np.vstack([G, (E - nodal[k] @ E[pivots[k]]).T]))
                bases[int(numbers[patch])] = GlobBasis(nodal[k].copy(), steps[k].copy(), G)
        return bases


def _pinned(neumann_matrix: Floats, stiffness: Floats, Zt: Floats) -> tuple[Floats, Floats]:
    """Lets its stiffest dof p serve as the rim of a glob that has none, and changes Zᵀ to match.

    With a diagonal shift at p, the matrix has an inverse G. Then E = G_p / G_pp, and
    N_oo⁻¹ = G - E G_pᵀ.

    Returns:
        E, which is the constant unless a has a reaction term; and N_oo⁻¹, with zeros for p.
    """
    patches = np.arange(len(neumann_matrix))
    pins = np.einsum("pii->pi", stiffness).argmax(axis=1)
    neumann_matrix[patches, pins, pins] += stiffness[patches, pins, pins]
    green = np.linalg.inv(neumann_matrix)
    of_pin = green[patches, :, pins]
    null_mode = of_pin / of_pin[patches, pins, None]
    Zt[patches, pins] -= null_mode
    return null_mode, green - null_mode[:, :, None] * of_pin[:, None, :]


def _eigenmodes(M: Floats, L: Floats, null_mode: Floats | None) -> tuple[Floats, Floats]:
    """Σ in falling order and W, for M = LᵀH L. A ``null_mode`` becomes the first mode."""
    M = (M + M.mT) / 2
    if null_mode is not None:
        q = L.mT @ null_mode[:, :, None]
        onto = q @ q.mT / (q.mT @ q)
        off = np.eye(M.shape[1]) - onto
        M = off @ M @ off
        M += (1 + 2 * np.linalg.norm(M, axis=(1, 2), keepdims=True)) * onto
    squares, W = np.linalg.eigh(M)
    # At a high contrast, round-off can make a large one negative.
    order = np.argsort(-np.abs(squares), axis=1)
    weights = np.sqrt(np.abs(np.take_along_axis(squares, order, axis=1)))
    return weights, np.take_along_axis(W, order[:, None, :], axis=2)


def _add_modes(W: Floats, num_modes: Ints, L: Floats, wanted: Floats) -> None:
    """Put what the kept modes miss of two functions next in W, and count it, in place.

    With a reaction term, the constant and its response keep constants exact and flows balanced.
    """
    coordinates = W.mT @ L.mT @ wanted
    coordinates[np.arange(W.shape[1]) < num_modes[:, None]] = 0
    directions, sizes, _ = np.linalg.svd(coordinates, full_matrices=False)
    needed = sizes > 1e-10 * np.linalg.norm(L.sum(axis=1), axis=1, keepdims=True)
    added = W @ directions
    for column in range(2):
        (patches,) = np.nonzero(needed[:, column] & (num_modes < W.shape[1]))
        W[patches, :, num_modes[patches]] = added[patches, :, column]
        num_modes[patches] += 1


def _nodal(modes: Floats, diagonal: Floats) -> tuple[Floats, Ints]:
    """The basis V V[p]⁻¹ of the modes V ``(patch, dof, mode)``, and its dofs p.

    Gram-Schmidt on the rows picks the dofs that hold the most energy, by the diagonal of S. Ties
    need no rule, as every choice gives the same space.
    """
    patches = np.arange(len(modes))
    weighted = np.sqrt(diagonal)[:, :, None] * modes
    rest = weighted.copy()
    pivots = np.empty((len(modes), modes.shape[2]), np.int64)
    for j in range(modes.shape[2]):
        squares = np.einsum("pij,pij->pi", rest, rest)
        pivots[:, j] = squares.argmax(axis=1)
        row = rest[patches, pivots[:, j], None] / np.sqrt(squares.max(axis=1))[:, None, None]
        rest -= (rest @ row.mT) * row
    at = (patches[:, None], pivots)
    return np.linalg.solve(weighted[at].mT, modes.mT).mT * np.sqrt(diagonal[at])[:, None], pivots


def _cholesky(matrices: Floats) -> Floats:
    """The Cholesky factors, with each diagonal raised by just more than its round-off."""
    for share in (1e-12, 1e-9, 1e-6, 1e-3):
        with suppress(np.linalg.LinAlgError):
            return np.linalg.cholesky(_shifted(matrices, share))
    raise not_positive()


def _shifted(matrices: Floats, share: float) -> Floats:
    return matrices * (1 + share * np.eye(matrices.shape[1]))
