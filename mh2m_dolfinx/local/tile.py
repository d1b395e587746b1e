"""Assembly, factorisation and substitution for a few like elements, in the C loops.

With the basis T of a coupling, an element's matrix TᵀKT has blocks for the eliminated unknowns z
and the trace dofs ρ. Its partial Cholesky factorisation is::

    [M_zz  M_zρ]   [L  0] [I  0] [Lᵀ  Wᵀ]
    [M_ρz  M_ρρ] = [W  I] [0  S] [0   I ]

Arrays for the C loops are *packed*: shaped ``(pack, entry, lane)``, with one element in each lane.
"""

from dataclasses import dataclass

import numpy as np

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.local.bilinear import Operator
from mh2m_dolfinx.local.forms import CELLS_PER_TILE, FormData
from mh2m_dolfinx.local.loads import Load
from mh2m_dolfinx.local.symbolic import SymbolicFactor
from mh2m_dolfinx.skeleton.coupling import Coupling
from mh2m_dolfinx.submeshes.batch import Batch, format_point
from mh2m_dolfinx.support.arrays import Bools, Floats
from mh2m_dolfinx.support.native import contiguous, library

_FAULTS = {
    "NOT_FINITE": "The coefficient of a is not finite in the fine cell at {}. Remove NaN "
    "and infinite values.",
    "NOT_SYMMETRIC": "a is not symmetric in the fine cell at {}. The method needs a symmetric "
    "A, and no advection term.",
    "NOT_DEFINITE": "a is not positive definite in the fine cell at {}. A must be positive "
    "definite in every cell, reaction and Robin coefficients must not be negative, and the "
    "quadrature degree must suit the element.",
}


@dataclass(frozen=True)
class Eliminated:
    """A load F after forward substitution.

    Attributes:
        interior: y = L⁻¹(TᵀF)_z, packed.
        condensed: g = (TᵀF)_ρ - W y, of shape ``(element, dof)``.
        size: The sum of |F| in each element.
        absorbed: 1ᵀF - 1ᵀg, the part of the sources that the reaction takes up inside each element.
            It is zero where it cannot be told from round-off.
    """

    interior: Floats
    condensed: Floats
    size: Floats
    absorbed: Floats


@dataclass(frozen=True)
class Factors:
    """The factorisation of the elements of a tile.

    Attributes:
        cholesky: L and W, packed.
        reaction: The row sums r = K 1 as a load, if a has a reaction term. Its g is S 1.
        stiffness: For each element, the trace of the matrix of the cell integrals.
        anisotropy: For each element, the largest ratio of a cell's trace to its least pivot.
    """

    cholesky: Floats
    reaction: Eliminated | None
    stiffness: Floats
    anisotropy: Floats


class Tile:
    """Some elements of a coupling, few enough for their matrices to stay in the processor's cache.

    Attributes:
        number: The position of the coupling in the skeleton.
        rows: The elements, as rows of the coupling.
    """

    def __init__(
        self, number: int, coupling: Coupling, symbolic: SymbolicFactor, rows: slice, batch: Batch
    ):
        self.number = number
        self.symbolic = symbolic
        self.rows = rows
        self.batch = batch
        self.nodes = coupling.nodes
        self._num_dofs = coupling.extension.shape[1]
        self._native = library(packed=2 * len(batch) > library().lanes)

    def packed(self, size: int) -> tuple[int, int, int]:
        """The shape of a packed array with ``size`` entries for each element."""
        lanes = self._native.lanes
        return -(-len(self.batch) // lanes), size, lanes

    def dot(self, left: Floats, right: Floats) -> Floats:
        """The inner product of two packed arrays, for each element."""
        return np.einsum("pil,pil->pl", left, right).ravel()[: len(self.batch)]

    def factor(self, a: Operator, matrices: Floats) -> Factors:
        """Assemble and factor K, and write S to ``matrices``, of shape ``(element, dof, dof)``."""
        count = len(self.batch)
        symbolic = self.symbolic
        K, scales = self._assemble(a.whole)
        cholesky = np.empty(self.packed(symbolic.factor_size))
        self._native.factor(
            symbolic=symbolic.struct,
            num_elements=count,
            num_entries=symbolic.num_entries,
            matrices=K,
            factors=cholesky,
            complements=matrices,
        )
        for row in np.flatnonzero(~np.isfinite(matrices[:, 0, 0]))[:1]:
            raise InputError(
                f"The local problem of {self.batch.describe(row)} is singular to round-off. "
                "Keep the contrast of A within one element below about 1e12."
            )
        row_sums = a.row_sums(self.batch, self.nodes)
        reaction = None
        if row_sums is not None and row_sums.any():
            reaction = self._forward(cholesky, row_sums)
            self._conserve(row_sums, reaction, reaction)
        # Round-off in S 1 would act as a reaction term, and leak flow at high contrast.
        diagonals = np.einsum("eii->ei", matrices)
        diagonals -= matrices.sum(axis=2) - (0 if reaction is None else reaction.condensed)
        return Factors(cholesky, reaction, scales[:, 0], scales[:, 1])

    def _assemble(self, form: FormData) -> tuple[Floats, Floats]:
        """K, packed, and the stiffness and anisotropy of each element. Raises for a bad cell."""
        symbolic = self.symbolic
        K = np.zeros(self.packed(symbolic.num_entries))
        status = np.zeros((len(self.batch), 2), np.int64)
        scales = np.empty((len(self.batch), 2))
        self._native.assemble_matrices(
            form=form.struct(self.batch),
            num_dofs=self.nodes.element.dim,
            positions=symbolic.positions,
            num_entries=symbolic.num_entries,
            matrices=K,
            status=status,
            scales=scales,
        )
        submesh = self.batch.submesh
        for flag, message in _FAULTS.items():
            for row in np.flatnonzero(status[:, 0] & getattr(self._native, flag))[:1]:
                x = self.batch[row : row + 1].vertices(submesh.cells[status[row, 1]])
                raise InputError(message.format(format_point(x[0].mean(0), submesh.dim)))
        return K, scales

    def _forward(self, cholesky: Floats, F: Floats) -> Eliminated:
        interior = np.empty(self.packed(self.symbolic.num_eliminated))
        condensed = np.empty((len(F), self._num_dofs))
        self._native.eliminate(
            symbolic=self.symbolic.struct,
            num_elements=len(F),
            factors=cholesky,
            loads=F,
            interior=interior,
            condensed=condensed,
        )
        return Eliminated(interior, condensed, np.abs(F).sum(axis=1), np.zeros(len(F)))

    def eliminate(self, factors: Factors, load: Load) -> Eliminated:
        """Condense a load onto the trace dofs."""
        F = load.vectors(self.batch, self.nodes)
        for row in np.flatnonzero(~np.isfinite(F).all(axis=1))[:1]:
            where = self.batch.describe(row)
            raise InputError(f"The source is not finite in {where}. Check L and point_sources.")
        result = self._forward(factors.cholesky, F)
        self._conserve(F, result, factors.reaction)
        return result

    def _conserve(self, F: Floats, result: Eliminated, reaction: Eliminated | None) -> None:
        """Give back to g the sources that round-off in the factors has lost, in place.

        Its sum must be what the reaction term leaves of them:  1ᵀg = 1ᵀF - (L⁻¹r)ᵀy.
        """
        g = result.condensed
        lost = F.sum(axis=1) - g.sum(axis=1)
        if reaction is not None:
            # Where most of the reaction is hidden inside, the difference is round-off itself.
            is_visible: Bools = reaction.size <= 2 * reaction.condensed.sum(axis=1)
            result.absorbed[:] = is_visible * self.dot(reaction.interior, result.interior)
            lost = is_visible * (lost - result.absorbed)
        magnitudes = np.abs(g).sum(axis=1)
        g += np.abs(g) * (lost / np.where(magnitudes > 0, magnitudes, np.inf))[:, None]

    def substitute(
        self, factors: Factors, interior: Floats | None, traces: Floats, levels: Floats
    ) -> Floats:
        """The nodal values of u - c, of shape ``(element, node)``.

        A constant c is the local solution for the trace c and the load c r. So u - c is that for
        the load F - c r.

        Args:
            interior: y of the load F, or ``None`` for no load.
            traces: ρ - c, of shape ``(element, dof)``.
            levels: c for each element.
        """
        shape = self.packed(self.symbolic.num_eliminated)
        y = np.zeros(shape) if interior is None else interior
        if factors.reaction is not None:
            by_lane = np.resize(levels, (shape[0], 1, shape[2]))
            y = y - by_lane * factors.reaction.interior
        values = np.empty((len(self.batch), self.nodes.size))
        known = contiguous(traces, np.float64)
        self._native.substitute(
            symbolic=self.symbolic.struct,
            num_elements=len(values),
            factors=factors.cholesky,
            interior=y,
            known=known,
            values=values,
        )
        return values

    def leaks(self, factors: Factors) -> Floats:
        """For each element, by how much its factors miss the constant 1.

        A stiff inclusion in a soft element is the worst case for round-off, and the constant
        moves it as a whole. So this measures the relative error of the local solves.
        """
        count = len(self.batch)
        values = self.substitute(factors, None, np.ones((count, self._num_dofs)), -np.ones(count))
        return np.abs(values - 1).max(axis=1)

    def edge_weights(self, form: FormData) -> Floats:
        """-K_ij for each pair i < j of coupled nodes, of shape ``(element, edge)``."""
        K = form.assemble(self.batch, self.symbolic.positions, self.symbolic.num_entries)
        return -np.take(K, self.symbolic.edges[0], axis=1)

    def edge_energy(self, weights: Floats, values: Floats) -> float:
        """The sum of -K_ij (u_i - u_j)² over all edges, for nodal values ``(element, node)``."""
        _, rows, columns = self.symbolic.edges
        differences = np.take(values, rows, axis=1) - np.take(values, columns, axis=1)
        return float(np.einsum("ek,ek,ek->", weights, differences, differences))


def plan_tiles(couplings: list[Coupling]) -> list[Tile]:
    """The work on all couplings. It depends on the geometry alone."""
    tiles = []
    lanes = library().lanes
    factors: dict[tuple[int | bytes, ...], SymbolicFactor] = {}
    for number, coupling in enumerate(couplings):
        T = coupling.basis()
        num_dofs = coupling.extension.shape[1]
        pattern = (T.indptr.tobytes(), T.indices.tobytes(), T.data.round(13).tobytes())
        key = (coupling.batch.number, num_dofs, *pattern)
        if key not in factors:
            factors[key] = SymbolicFactor(coupling.nodes, T, num_dofs)
        size = lanes * max(1, CELLS_PER_TILE // (lanes * coupling.nodes.dofmap.size // 3))
        for rows, batch in coupling.batch.split(size):
            tiles.append(Tile(number, coupling, factors[key], rows, batch))
    return tiles
