"""A few like elements, as one call of the C loops takes them, and their matrices K.

Arrays for the C loops are *packed*: shaped ``(pack, entry, lane)``, with one element in each lane.
"""

import copy
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from mh2m_dolfinx.cholesky.graph import NodeGraph
from mh2m_dolfinx.cholesky.symbolic import SymbolicFactor
from mh2m_dolfinx.errors import (
    InputError,
    NotPositiveError,
    NotSupportedError,
    NotSymmetricError,
    format_point,
)
from mh2m_dolfinx.forms.bilinear import BilinearSnapshot
from mh2m_dolfinx.forms.local_form import ALL_TERMS, CELLS_PER_TILE, FormSnapshot
from mh2m_dolfinx.skeleton.coupling import Coupling
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints, by_node
from mh2m_dolfinx.support.native.bindings import Struct, contiguous, library, library_for

_FAULTS = {
    "NOT_FINITE": (
        InputError,
        "The coefficient of a is not finite in the fine cell at {}. Remove NaN and infinite "
        "values.",
    ),
    "NOT_SYMMETRIC": (
        NotSymmetricError,
        "a is not symmetric in the fine cell at {}. The method needs a symmetric A, and no "
        "advection term.",
    ),
    "NOT_DEFINITE": (
        NotPositiveError,
        "a is not positive definite in the fine cell at {}. A must be positive definite in every "
        "cell, reaction and Robin coefficients must not be negative, the quadrature degree must "
        "suit the element, and no cell may be 1e7 times as long as it is wide.",
    ),
}
_NOT_STIFF = (
    "a is not positive definite in the fine cell at {}. The stiffness must be positive definite in "
    "every cell, which needs E > 0 and -1 < ν < 0.5. Mass and spring terms must not be negative, "
    "the quadrature must not be reduced, and no cell may be too thin for double precision. All "
    "cells must have the same rigid motions, so use one kind of strain on the whole mesh."
)
_NOTHING_MORE = {"num_facets": 0} | dict.fromkeys(
    ["flatness", "globs", "least_energies", "is_indefinite", "arms", "arm_diagonals"]
)


@dataclass(frozen=True)
class Inspection:
    """What assembly learns from the cells' matrices. Each array has a row for each element.

    Attributes:
        stiffness: The trace of the matrix of the cell integrals.
        softest: The least trace of any cell's matrix. A thin cell's trace shows only its strong
            direction, so it counts as no more than 100 times its least pivot.
        anisotropy: The largest ratio of a cell's trace to its least pivot.
    """

    stiffness: Floats
    softest: Floats
    anisotropy: Floats


class Pattern(Protocol):
    """Holds or builds the pattern of an element's Cholesky factor."""

    num_eliminated: int

    @property
    def symbolic(self) -> SymbolicFactor: ...


class Tile:
    """Some elements of a coupling, few enough for their matrices to stay in the processor's cache.

    Args:
        number: The position of the coupling in the skeleton.
        coupling: The coupling that holds the elements.
        pattern: That of each element's Cholesky factor.
        rows: The elements, as rows of the coupling.
        batch: The same elements, as a batch.

    Attributes:
        coupling: The position of the coupling in the skeleton.
        rows: The elements, as rows of the coupling.
        native: The C loops that suit so many elements.
    """

    def __init__(
        self, number: int, coupling: Coupling, pattern: Pattern, rows: slice, batch: Batch
    ):
        self.coupling = number
        self._pattern = pattern
        self.num_eliminated = pattern.num_eliminated
        self.rows = slice(rows.start, rows.start + len(batch))
        self.batch = batch
        self.layout = coupling.layout
        self.block_size = coupling.layout.element.block_size
        self.interface = coupling.interface
        self.num_dofs = coupling.num_dofs
        self.native = library_for(len(batch))

    @property
    def symbolic(self) -> SymbolicFactor:
        return self._pattern.symbolic

    @property
    def graph(self) -> NodeGraph:
        return self.symbolic.graph

    def part(self, rows: slice) -> Self:
        """A tile of some of these elements.

        Args:
            rows: Their rows in this tile, which must make up whole packs.
        """
        if rows.stop - rows.start == len(self.batch):
            return self
        part = copy.copy(self)
        part.batch = self.batch[rows]
        part.rows = slice(self.rows.start + rows.start, self.rows.start + rows.stop)
        return part

    def cut(self, runs: list[slice]) -> Iterator[tuple["Tile", bool]]:
        """Parts that cover the tile, and whether each is one of these rising runs of packs."""
        ends = [0, *(end for rows in runs for end in (rows.start, rows.stop)), len(self.batch)]
        for number, (start, stop) in enumerate(itertools.pairwise(ends)):
            if start < stop:
                yield self.part(slice(start, stop)), number % 2 == 1

    def rows_of(self, part: "Tile") -> slice:
        """The rows in this tile of one of its parts.

        Args:
            part: A result of :meth:`part`.
        """
        return slice(part.rows.start - self.rows.start, part.rows.stop - self.rows.start)

    def packs(self, rows: slice) -> slice:
        """The packs that hold some rows of this tile."""
        return slice(rows.start // self.native.lanes, -(-rows.stop // self.native.lanes))

    def packed(self, size: int) -> tuple[int, int, int]:
        """The shape ``(pack, entry, lane)`` of a packed array.

        Args:
            size: The number of entries for each element.
        """
        lanes = self.native.lanes
        return -(-len(self.batch) // lanes), size, lanes

    def unpacked(self, values: Floats) -> Floats:
        """A packed array as ``(element, entry)``."""
        packs, size, lanes = values.shape
        return values.swapaxes(1, 2).reshape(packs * lanes, size)[: len(self.batch)]

    def diagonals(self, K: Floats, dofs: Ints) -> Floats:
        """The diagonal entries of the packed matrices K at some dofs, as ``(element, dof)``."""
        return self.unpacked(np.take(K, dofs * self.block_size + dofs % self.block_size, axis=1))

    def dot(self, left: Floats, right: Floats) -> Floats:
        """The inner product of two packed arrays, for each element.

        Args:
            left: Of shape ``(pack, entry, lane)``.
            right: Of the same shape.
        """
        return np.einsum("pil,pil->pl", left, right).ravel()[: len(self.batch)]

    def assemble(self, form: FormSnapshot, K: Floats | None = None) -> Floats:
        """The packed matrices of a form, without checks on the cells' matrices.

        Args:
            form: Any bilinear form with the space of a.
            K: Room for the result.
        """
        K = np.empty(self.packed(self.graph.num_entries)) if K is None else K
        self._assemble(form, K, None)
        return K

    def assemble_checked(self, a: BilinearSnapshot, K: Floats, **more: Any) -> Inspection:
        """Assemble the matrices of a, and inspect each cell's matrix on the way.

        Args:
            a: The bilinear form.
            K: Receives the packed matrices.
            more: Any of the optional fields of the ``Inspection`` in ``native.h``.

        Raises:
            InputError: Some cell's matrix is not finite, symmetric and positive.
        """
        count = len(self.batch)
        found = Inspection(np.zeros(count), np.full(count, np.inf), np.zeros(count))
        faults = np.zeros((count, 2), np.int64)
        fields = vars(found) | {"faults": faults, "motions": a.in_cells} | _NOTHING_MORE | more
        self._assemble(a.whole, K, Struct("Inspection", fields))
        if faults.any():
            self._raise_first(faults)
        return found

    def cell_matrices(self, a: BilinearSnapshot, cells: Ints) -> tuple[Floats, Bools]:
        """The matrices of some cells, and by element whether facet terms leave one indefinite.

        Args:
            a: The bilinear form.
            cells: Those that are wanted.

        Returns:
            The matrices have the shape ``(element, wanted cell, lower triangle)``.
        """
        n = self.layout.element.dim
        matrices = np.empty((len(self.batch), len(cells), n * (n + 1) // 2))
        is_indefinite = np.zeros(len(self.batch), bool)
        places = np.full(len(self.layout.cell_nodes), -1, np.int32)
        places[cells] = np.arange(len(cells))
        fields = dict.fromkeys(["faults", "stiffness", "anisotropy", "softest"]) | _NOTHING_MORE
        fields |= {"motions": a.in_cells, "is_indefinite": is_indefinite.view(np.uint8)}
        self.native.list_matrices(
            form=a.whole.struct(self.batch),
            num_dofs=n,
            places=places,
            count=matrices.shape[1],
            matrices=matrices,
            inspection=Struct("Inspection", fields),
        )
        return matrices, is_indefinite

    def _assemble(self, form: FormSnapshot, K: Floats, inspection: Struct | None) -> None:
        self.native.assemble_matrices(
            form=form.struct(self.batch),
            num_dofs=self.layout.dofmap.shape[1],
            graph=self.graph.struct,
            matrices=K,
            inspection=inspection,
        )

    def _raise_first(self, faults: Ints) -> None:
        for flag in _FAULTS:
            for row in np.flatnonzero(faults[:, 0] & getattr(self.native, flag))[:1]:
                raise self._fault(flag, row, faults[row, 1])

    def _fault(self, flag: str, row: int, cell: int) -> InputError:
        submesh = self.batch.submesh
        x = self.batch[row : row + 1].vertices(submesh.cells[cell])
        kind, message = _FAULTS[flag]
        if kind is NotPositiveError and self.block_size > 1:
            message = _NOT_STIFF
        return kind(message.format(format_point(x[0].mean(0), submesh.dim)))

    def check_first_order_terms(self, form: FormSnapshot) -> None:
        """Raise unless the terms that differentiate only one of u and v are symmetric together.

        They are weighed against themselves. Beside diffusion they fade as the cells get smaller or
        thinner, though their effect on the solution stays the same.
        """
        if not form.form.orders & {(0, 1), (1, 0)}:
            return
        n = self.layout.element.dim
        parts = [form.with_orders(*orders) for orders in ((0, 1), (1, 0))]
        first, second = (part.cell_tensors(self.batch, n * n, ALL_TERMS) for part in parts)
        size = np.maximum(np.abs(first), np.abs(second)).max(axis=2)
        matrices = (first + second).reshape(*size.shape, n, n)
        skew = np.abs(matrices - matrices.mT).max(axis=(2, 3))
        for row, cell in np.argwhere(skew > 1e-10 * size)[:1]:
            raise self._fault("NOT_SYMMETRIC", row, cell)

    def edge_energies(self, K: Floats, values: Floats, magnitudes: Floats | None = None) -> Floats:
        """For each element, uᵀK u as if K had the row sums zero, from the differences of u.

        For a scalar this is  Σ -K_ij (u_i - u_j)²  over the edges.

        Args:
            K: The packed matrices.
            values: u, of shape ``(element, dof)``. A vector should be zero at some node.
            magnitudes: Receives the sum of |K_ij| times the squared differences, which sets the
                round-off.
        """
        energies = np.empty(len(values))
        graph, values = self._on_graph(values)
        self.native.edge_energies(
            graph=graph,
            num_elements=len(values),
            matrices=K,
            values=contiguous(values, np.float64),
            energies=energies,
            magnitudes=magnitudes,
        )
        return energies

    def _on_graph(self, values: Floats) -> tuple[Struct, Floats]:
        """The edges of K, and nodal values in the order in which those number the nodes."""
        return self.graph.struct, values

    def energies(
        self,
        K: Floats,
        row_sums: Floats | None,
        values: Floats,
        translations: Floats | float = 0.0,
        magnitudes: Floats | None = None,
    ) -> Floats:
        """For each element, uᵀK u for u = w + t, in which no translation t causes round-off.

        Args:
            K: The packed matrices.
            row_sums: K times each translation, as ``(element, component, dof)``; or ``None``.
            values: w, of shape ``(element, dof)``.
            translations: t, which broadcasts to ``(element, 1, component)``.
            magnitudes: As for :meth:`edge_energies`.
        """
        w = by_node(values, self.block_size)
        if self.block_size > 1:
            translations, w = translations + w[:, :1], w - w[:, :1]
        energies = self.edge_energies(K, w.reshape(values.shape), magnitudes)
        if row_sums is not None:
            blocks = np.moveaxis(by_node(row_sums, self.block_size), 1, -1)
            energies += reaction_energies(blocks, w, translations).sum(axis=1)
        return energies

    def check_motions(self, a: BilinearSnapshot, K: Floats, null_loads: Floats | None) -> None:
        """Raise unless K Z = R for the rotations too, which were found in a few cells only.

        One combination z of them is tested, by its energy: a sum of terms that cannot cancel.

        Args:
            a: The bilinear form.
            K: Its packed matrices.
            null_loads: R, from :meth:`BilinearSnapshot.null_loads`.
        """
        if not a.motions.has_rotations:
            return
        c = np.sqrt(np.arange(len(a.motions)))
        c[: self.block_size] = 0
        z = a.motions.combination(c[None], self.batch).reshape(len(self.batch), -1)
        noise = np.empty(len(z))
        row_sums = None if null_loads is None else null_loads[:, : self.block_size]
        excess = self.energies(K, row_sums, z, magnitudes=noise)
        if null_loads is not None:
            excess -= np.einsum("ed,ed->e", c @ null_loads, z)
            noise += np.einsum("ed,ed->e", c @ np.abs(null_loads), np.abs(z))
        for row in np.flatnonzero(np.abs(excess) > 1e-11 * noise)[:1]:
            raise NotSupportedError(
                f"Rotations have energy in {self.batch.describe(row)}, but none in other cells. "
                "Use one kind of strain, such as sym(grad(u)), on the whole mesh."
            )


def reaction_energies(blocks: Floats, w: Floats, t: Floats | float) -> Floats:
    """What the row sums add to the energy of u = w + t at each node:  uᵀr u + wᵀ(r - rᵀ) t.

    The second term makes up for the first-order terms of a, which leave r unsymmetric.

    Args:
        blocks: r, of shape ``(..., component, component)``. Column j is K times translation j.
        w: Of shape ``(..., component)``.
        t: A translation, which broadcasts to that shape.
    """
    u = w + t
    energies = np.einsum("...i,...ij,...j->...", u, blocks, u)
    if w.shape[-1] > 1:
        energies += np.einsum("...i,...ij,...j->...", w, blocks - blocks.mT, t + np.zeros_like(w))
    return energies


def split_into_tiles(coupling: Coupling) -> Iterator[tuple[slice, Batch]]:
    """The rows and the elements of each tile of a coupling."""
    lanes = library().lanes
    size = lanes * max(1, CELLS_PER_TILE // (lanes * coupling.layout.dofmap.size // 3))
    yield from coupling.batch.split(size)
