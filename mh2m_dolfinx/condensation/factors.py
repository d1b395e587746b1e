"""The factored local problems of a tile.

With the basis T of a coupling, an element's matrix TᵀKT has blocks for the eliminated unknowns z
and the trace dofs ρ. Its partial Cholesky factorisation is::

    [M_zz  M_zρ]   [L  0] [I  0] [Lᵀ  Wᵀ]
    [M_ρz  M_ρρ] = [W  I] [0  S] [0   I ]

``explicit.py`` computes W and S. ``implicit.py`` computes only L, and applies the others.

This is static condensation (Wilson, Int. J. Numer. Methods Eng. 8, 1974). It does steps (ii) and
(iii) of the algorithm in section 7 of the paper at once: S is the element's matrix of ⟨G_h ρ, ξ⟩.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from mh2m_dolfinx.condensation.tile import Inspection, Tile
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.forms.bilinear import BilinearSnapshot
from mh2m_dolfinx.forms.loads import Load
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints, by_node
from mh2m_dolfinx.support.native.bindings import contiguous


@dataclass(frozen=True)
class Eliminated:
    """A load F after forward substitution.

    Attributes:
        interior: y = L⁻¹(TᵀF)_z, packed; ``None`` if F is zero.
        condensed: g = (TᵀF)_ρ - W y, of shape ``(element, dof)``.
        size: The sum of |F| in each element.
        absorbed: ZᵀF - Zᵀg, the part of the sources that the reaction takes up inside, of shape
            ``(element, k)``. It is zero where it cannot be told from round-off.
    """

    interior: Floats | None
    condensed: Floats
    size: Floats
    absorbed: Floats

    def part(self, rows: slice, packs: slice) -> "Eliminated":
        """A view of this load on some of the tile's elements.

        Args:
            rows: The elements, as rows of the tile.
            packs: The packs that hold those rows.
        """
        interior = None if self.interior is None else self.interior[packs]
        return Eliminated(interior, self.condensed[rows], self.size[rows], self.absorbed[rows])

    @staticmethod
    def joined(parts: Sequence["Eliminated"]) -> "Eliminated":
        """One load from its parts on successive elements. None of them may lack its y."""
        fields = zip(*(vars(part).values() for part in parts), strict=True)
        return Eliminated(*map(np.concatenate, fields))


class Factors(ABC):
    """Elimination and substitution on the elements of a tile.

    Args:
        tile: The elements.
        a: The bilinear form.

    Attributes:
        reactions: The columns of R = K Z as loads, unless R is zero. Their g are those of S Z.
        diagonals: The diagonal of S or of M_ρρ, of shape ``(element, dof)``.
        inspection: What assembly has found, until the solver has read it.
    """

    # The names of the arrays that have a row for each element, and for each pack.
    _by_row: ClassVar[tuple[str, ...]] = ("diagonals",)
    _by_pack: ClassVar[tuple[str, ...]] = ("_cholesky",)

    diagonals: Floats
    inspection: Inspection

    def __init__(self, tile: Tile, a: BilinearSnapshot):
        self.tile = tile
        self.reactions: list[Eliminated] = []
        self._num_motions = len(a.motions)

    @abstractmethod
    def _forward(self, F: list[Floats], results: list[Eliminated]) -> None:
        """Write y and g for some loads, each of shape ``(element, dof)``."""

    @abstractmethod
    def _backward(
        self, interiors: list[Floats | None], known: list[Floats], values: list[Floats]
    ) -> None:
        """Write the nodal values T (z, ρ), with z = L⁻ᵀ(y - Wᵀρ), for some y and ρ."""

    def _arrays_changed(self) -> None:  # noqa: B027
        """Renew what a subclass has derived from the arrays of ``_by_row`` and ``_by_pack``."""

    def part(self, tile: Tile) -> Self:
        """The factors of a part of the tile. They share their memory with these.

        Args:
            tile: The part, from :meth:`Tile.part`.
        """
        if tile is self.tile:
            return self
        rows = self.tile.rows_of(tile)
        packs = self.tile.packs(rows)
        part = copy.copy(self)
        part.tile = tile
        for names, index in ((self._by_row, rows), (self._by_pack, packs)):
            for name in names:
                array = getattr(self, name)
                setattr(part, name, None if array is None else array[index])
        part.reactions = [reaction.part(rows, packs) for reaction in self.reactions]
        part._arrays_changed()
        return part

    @classmethod
    def joined(cls, tile: Tile, parts: list[Self]) -> Self:
        """The factors of a tile, copied from those of its parts.

        Args:
            tile: The whole tile.
            parts: The factors of parts that cover it, in order.
        """
        whole = copy.copy(parts[0])
        whole.tile = tile
        for name in (*cls._by_row, *cls._by_pack):
            arrays = [getattr(part, name) for part in parts]
            setattr(whole, name, None if arrays[0] is None else np.concatenate(arrays))
        if any(part.reactions for part in parts):
            loads = [part.reactions or [part._zero_load()] * part._num_motions for part in parts]
            whole.reactions = [Eliminated.joined(column) for column in zip(*loads, strict=True)]
        whole._arrays_changed()
        return whole

    def _factor(self, K: Floats, cholesky: Floats, complements: Floats | None) -> None:
        tile = self.tile
        is_singular = np.zeros(len(tile.batch), np.uint8)
        tile.native.factor(
            symbolic=tile.symbolic.struct,
            num_elements=len(is_singular),
            matrices=K,
            factors=cholesky,
            complements=complements,
            is_singular=is_singular,
        )
        if is_singular.any():
            raise InputError(
                f"The local problem of {tile.batch.describe(int(is_singular.argmax()))} is "
                "singular to round-off. Keep the contrast of A within one element below about 1e12."
            )

    def _eliminate_reactions(self, null_loads: Floats | None) -> None:
        if null_loads is not None and null_loads.any():
            columns = [np.ascontiguousarray(column) for column in null_loads.swapaxes(0, 1)]
            self.reactions = [self._room_for(np.abs(column).sum(axis=1)) for column in columns]
            self._forward(columns, self.reactions)
            for column, reaction in zip(columns, self.reactions, strict=True):
                self._conserve(column, reaction)

    def eliminate(self, loads: Sequence[Load]) -> list[Eliminated]:
        """Condense some loads onto the trace dofs, in one pass over the factors."""
        tile = self.tile
        results = []
        vectors = []
        for load in loads:
            F = load.vectors(tile.batch, tile.layout)
            size = np.abs(F).sum(axis=1)
            if not size.max() < np.inf:
                where = tile.batch.describe(int(np.isfinite(size).argmin()))
                raise InputError(f"The source is not finite in {where}. Check L and point_sources.")
            if size.any():
                results.append(self._room_for(size))
                vectors.append(F)
            else:
                zeros = (np.zeros((len(F), n)) for n in (tile.num_dofs, self._num_motions))
                results.append(Eliminated(None, next(zeros), size, next(zeros)))
        loaded = [result for result in results if result.interior is not None]
        if loaded:
            self._forward(vectors, loaded)
        for F, result in zip(vectors, loaded, strict=True):
            self._conserve(F, result)
        return results

    def _room_for(self, size: Floats) -> Eliminated:
        interior = np.empty(self.tile.packed(self.tile.num_eliminated))
        condensed = np.empty((len(size), self.tile.num_dofs))
        return Eliminated(interior, condensed, size, np.zeros((len(size), self._num_motions)))

    def _zero_load(self) -> Eliminated:
        room = self._room_for(np.zeros(len(self.tile.batch)))
        return Eliminated(*map(np.zeros_like, vars(room).values()))

    def product(self, left: Eliminated, right: Eliminated) -> Floats:
        """For each element, yᵀy' of two loads: the work of one on the other's bubble.

        Args:
            left: The load with y.
            right: The load with y'.
        """
        if left.interior is None or right.interior is None:
            return np.zeros(len(left.size))
        return self.tile.dot(left.interior, right.interior)

    def _conserve(self, F: Floats, result: Eliminated) -> None:
        """Give back to g the sources that round-off in the factors has lost, in place.

        For each translation z, its work must be what the reaction term leaves of theirs:
        zᵀg = zᵀF - (L⁻¹K z)ᵀy.
        """
        block_size = self.tile.block_size
        g = by_node(result.condensed, block_size)
        lost = by_node(F, block_size).sum(axis=1) - g.sum(axis=1)
        if self.reactions:
            is_visible = self._visible_reactions()
            products = [self.product(reaction, result) for reaction in self.reactions]
            result.absorbed[:] = is_visible * np.column_stack(products)
            lost = (is_visible[:, :block_size]) * (lost - result.absorbed[:, :block_size])
        magnitudes = np.abs(g).sum(axis=1)
        g += np.abs(g) * (lost / np.where(magnitudes > 0, magnitudes, np.inf))[:, None]

    def _visible_reactions(self) -> Bools:
        """Whether the trace dofs see at least half of Σ |K z|, of shape ``(element, k)``.

        If not, the two terms in :meth:`_conserve` nearly cancel, and their difference has more
        round-off than g. Rotations follow the translations.
        """
        block_size = self.tile.block_size
        is_visible = np.empty((len(self.tile.batch), self._num_motions), bool)
        for i, reaction in enumerate(self.reactions[:block_size]):
            is_visible[:, i] = reaction.size <= 2 * reaction.condensed[:, i::block_size].sum(axis=1)
        is_visible[:, block_size:] = is_visible[:, :block_size].all(axis=1, keepdims=True)
        return is_visible

    def substitute(
        self,
        interiors: Sequence[Floats | None],
        traces: Sequence[Floats],
        offsets: Sequence[Floats],
    ) -> list[Floats]:
        """For some solutions, the nodal values of u - Z c, of shape ``(element, dof)``.

        Z c is the local solution for its own trace and the load R c. So u - Z c is that for the
        load F - R c.

        Args:
            interiors: y of each load F, or ``None`` for no load.
            traces: Each ρ - Z c, of shape ``(element, dof)``.
            offsets: Each c, of shape ``(element, k)``.
        """
        loads = list(map(self._less_reaction, interiors, offsets))
        values = [np.empty((len(self.tile.batch), self.tile.layout.size)) for _ in loads]
        self._backward(loads, [contiguous(trace, np.float64) for trace in traces], values)
        return values

    def substitute_at(
        self, interior: Floats | None, trace: Floats, offset: Floats, dofs: Ints
    ) -> Floats:
        """Like :meth:`substitute` for one solution, but only at ``dofs`` of each element."""
        return self.substitute([interior], [trace], [offset])[0][:, dofs]

    def _less_reaction(self, interior: Floats | None, offset: Floats) -> Floats | None:
        for reaction, coefficients in zip(self.reactions, offset.T, strict=False):
            if (taken := reaction.interior) is not None and coefficients.any():
                by_lane = np.resize(coefficients, (len(taken), 1, taken.shape[2]))
                interior = (0 if interior is None else interior) - by_lane * taken
        return interior

    def factor_errors(self) -> Floats:
        """For each element, by how much its factors miss the constant 1.

        A stiff inclusion in a soft element is the worst case for round-off, and the constant
        moves it as a whole. So this measures the relative error of the local solves.
        """
        count = len(self.tile.batch)
        offsets = np.zeros((count, self._num_motions))
        offsets[:, : self.tile.block_size] = -1
        (values,) = self.substitute([None], [np.ones((count, self.tile.num_dofs))], [offsets])
        return np.maximum(values.max(axis=1) - 1, 1 - values.min(axis=1))
