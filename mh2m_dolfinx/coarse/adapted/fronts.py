"""Schur complements of patches. ``fronts.c`` computes them."""

import threading

import numpy as np

from mh2m_dolfinx.coarse.adapted.patches import FIXED, INNER, OUTER, OWN, RIM, Patches
from mh2m_dolfinx.errors import NotPositiveError
from mh2m_dolfinx.support.arrays import Floats, Ints
from mh2m_dolfinx.support.native.bindings import (
    Struct,
    addresses,
    contiguous,
    library,
    pattern_struct,
)
from mh2m_dolfinx.support.native.blas import blas_struct
from mh2m_dolfinx.support.system.memory import require_memory

SMALLER = "Use smaller coarse elements, or solve(rtol=...) in place of Trace.adapted()."


def not_positive() -> NotPositiveError:
    return NotPositiveError(
        "a is not positive around a coarse face, so no trace can be adapted to it. Raise the "
        "penalty of Nitsche terms, or use Dirichlet conditions."
    )


class Fronts:
    """Condenses patches onto their globs and rims. Threads may share one instance.

    Each method takes the numbers of patches that have equally many own dofs and rim dofs.

    Args:
        patches: The elements and the dofs of each patch.
        blocks: The ``Blocks`` of ``native.h``, for all elements of the patches.
    """

    def __init__(self, patches: Patches, blocks: Struct):
        self._patches = patches
        self._blocks = blocks
        self._elements, self._sharers = (
            pattern_struct(rows.indptr, rows.indices)
            for rows in (patches.elements, patches.sharers)
        )
        self._rooms = threading.local()

    def on_globs(self, numbers: Ints) -> Floats:
        """S_g, with all other dofs held at zero, of shape ``(patch, own, own)``."""
        return self._condense(self._sharers, numbers, OWN, OWN, [None] * len(numbers))

    def dirichlet_matrix(self, numbers: Ints) -> tuple[Floats, list[Floats]]:
        """The Dirichlet matrices of some patches, whose outer dofs are held at zero.

        Args:
            numbers: The patches.

        Returns:
            The Schur complements on the own and the rim dofs, of shape ``(patch, kept, kept)``; and
            each patch's extension from those to themselves and the inner dofs.
        """
        counts = self._patches.counts[numbers]
        kept = counts[0, OWN] + counts[0, RIM]
        extensions = [np.empty((kept + inner, kept)) for inner in counts[:, INNER].tolist()]
        return self._condense(self._elements, numbers, RIM, INNER, [*extensions]), extensions

    def neumann_matrix(self, numbers: Ints) -> tuple[Floats, list[Floats]]:
        """The Neumann matrices of some patches, whose outer dofs are left free.

        Args:
            numbers: The patches.

        Returns:
            The Schur complements on the own and the rim dofs, of shape ``(patch, kept, kept)``; and
            each patch's block from those to its fixed dofs, of shape ``(fixed, kept)``.
        """
        counts = self._patches.counts[numbers]
        kept = counts[0, OWN] + counts[0, RIM]
        extensions = [np.empty((row.sum(), kept)) if row[FIXED] else None for row in counts]
        complements = self._condense(self._elements, numbers, RIM, OUTER, extensions)
        pairs = zip(extensions, counts[:, FIXED].tolist(), strict=True)
        return complements, [np.empty((0, kept)) if X is None else X[-fixed:] for X, fixed in pairs]

    def _condense(
        self,
        elements: Struct,
        numbers: Ints,
        last_kept: int,
        last_unknown: int,
        extensions: list[Floats | None],
    ) -> Floats:
        counts = self._patches.counts[numbers]
        kept = int(counts[0, : last_kept + 1].sum())
        fields = {
            "blocks": self._blocks,
            "elements": elements,
            "count": len(numbers),
            "num_kept": kept,
            "rows": contiguous(numbers),
            "dofs": self._patches.dofs,
            "first_dof": self._patches.starts[numbers, OWN],
            "sizes": counts[:, : last_unknown + 1].sum(axis=1),
            "num_observed": counts[:, FIXED] * (last_unknown == OUTER),
        }
        complements = np.empty((len(numbers), kept, kept))
        while True:
            work = getattr(self._rooms, "work", np.empty(0))
            needed = library().condense_patches(
                problems=Struct("PatchProblems", fields),
                blas=blas_struct(),
                capacity=len(work),
                work=work,
                complements=complements,
                extensions=addresses(extensions),
            )
            if needed == library().NOT_POSITIVE:
                raise not_positive()
            if not needed:
                return complements
            require_memory(10 * needed, "The patch of one coarse face", SMALLER)
            self._rooms.work = np.empty(needed + needed // 4)
