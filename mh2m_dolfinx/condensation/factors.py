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
from mh2m_dolfinx.forms.loads import Load
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints
from mh2m_dolfinx.support.native.bindings import contiguous


@dataclass(frozen=True)
class Eliminated:
    """A load F after forward substitution.

    Attributes:
        interior: y = L⁻¹(TᵀF)_z, packed; ``None`` if F is zero.
        condensed: g = (TᵀF)_ρ - W y, of shape ``(element, dof)``.
        size: The sum of |F| in each element.
        absorbed: 1ᵀF - 1ᵀg, the part of the sources that the reaction takes up inside each element.
            It is zero where it cannot be told from round-off.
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


class Factors(ABC):
    """Elimination and substitution on the elements of a tile.

    Attributes:
        reaction: The row sums r = K 1 as a load, if a has a reaction term. Its g is S 1.
        diagonals: The diagonal of S or of M_ρρ, of shape ``(element, dof)``.
        inspection: What assembly has found, until the solver has read it.
    """

    # The names of the arrays that have a row for each element, and for each pack.
    _by_row: ClassVar[tuple[str, ...]] = ("diagonals",)
    _by_pack: ClassVar[tuple[str, ...]] = ("_cholesky",)

    tile: Tile
    reaction: Eliminated | None = None
    diagonals: Floats
    inspection: Inspection

    @abstractmethod
    def _forward(self, F: list[Floats], results: list[Eliminated]) -> None:
        """Write y and g for some loads, each of shape ``(element, node)``."""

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
        part.reaction = self.reaction and self.reaction.part(rows, packs)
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
        if any(part.reaction for part in parts):
            loads = [vars(part.reaction or part._zero_load()).values() for part in parts]
            whole.reaction = Eliminated(*map(np.concatenate, zip(*loads, strict=True)))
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

    def _eliminate_reaction(self, row_sums: Floats | None) -> None:
        if row_sums is not None and row_sums.any():
            self.reaction = self._room_for(np.abs(row_sums).sum(axis=1))
            self._forward([row_sums], [self.reaction])
            self._conserve(row_sums, self.reaction)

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
                results.append(Eliminated(None, np.zeros((len(F), tile.num_dofs)), size, size))
        loaded = [result for result in results if result.interior is not None]
        if loaded:
            self._forward(vectors, loaded)
        for F, result in zip(vectors, loaded, strict=True):
            self._conserve(F, result)
        return results

    def _room_for(self, size: Floats) -> Eliminated:
        interior = np.empty(self.tile.packed(self.tile.symbolic.num_eliminated))
        condensed = np.empty((len(size), self.tile.num_dofs))
        return Eliminated(interior, condensed, size, np.zeros(len(size)))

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

        Its sum must be what the reaction term leaves of them:  1ᵀg = 1ᵀF - (L⁻¹r)ᵀy.
        """
        g = result.condensed
        lost = F.sum(axis=1) - g.sum(axis=1)
        if (reaction := self.reaction) is not None:
            # If the trace dofs see less than half of Σ|r|, the two terms on the right nearly
            # cancel, and their difference has more round-off than g.
            is_visible: Bools = reaction.size <= 2 * reaction.condensed.sum(axis=1)
            result.absorbed[:] = is_visible * self.product(reaction, result)
            lost = is_visible * (lost - result.absorbed)
        magnitudes = np.abs(g).sum(axis=1)
        g += np.abs(g) * (lost / np.where(magnitudes > 0, magnitudes, np.inf))[:, None]

    def substitute(
        self,
        interiors: Sequence[Floats | None],
        traces: Sequence[Floats],
        offsets: Sequence[Floats],
    ) -> list[Floats]:
        """For some solutions, the nodal values of u - c, of shape ``(element, node)``.

        A constant c is the local solution for the trace c and the load c r. So u - c is that for
        the load F - c r.

        Args:
            interiors: y of each load F, or ``None`` for no load.
            traces: Each ρ - c, of shape ``(element, dof)``.
            offsets: Each c, by element.
        """
        loads = list(map(self._less_reaction, interiors, offsets))
        values = [np.empty((len(self.tile.batch), self.tile.layout.size)) for _ in loads]
        self._backward(loads, [contiguous(trace, np.float64) for trace in traces], values)
        return values

    def substitute_at(
        self, interior: Floats | None, trace: Floats, offset: Floats, nodes: Ints
    ) -> Floats:
        """Like :meth:`substitute` for one solution, but only at ``nodes`` of each element."""
        return self.substitute([interior], [trace], [offset])[0][:, nodes]

    def _less_reaction(self, interior: Floats | None, offset: Floats) -> Floats | None:
        if self.reaction is None or (taken := self.reaction.interior) is None:
            return interior
        by_lane = np.resize(offset, (len(taken), 1, taken.shape[2]))
        return (0 if interior is None else interior) - by_lane * taken

    def factor_errors(self) -> Floats:
        """For each element, by how much its factors miss the constant 1.

        A stiff inclusion in a soft element is the worst case for round-off, and the constant
        moves it as a whole. So this measures the relative error of the local solves.
        """
        count = len(self.tile.batch)
        (values,) = self.substitute(
            [None], [np.ones((count, self.tile.num_dofs))], [-np.ones(count)]
        )
        return np.maximum(values.max(axis=1) - 1, 1 - values.min(axis=1))
