"""A load whose fine unknowns have been eliminated."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mh2m_dolfinx.condensation.tile import Tile
from mh2m_dolfinx.forms.loads import Load
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.parallel.shared_index import SharedIndex


@dataclass(frozen=True, eq=False)
class Condensed:
    """A load on the trace dofs, after static condensation.

    Only the :class:`LocalSolver` that makes it writes to it.

    Attributes:
        load: The load F on the fine dofs.
        vectors: The loads g on the trace dofs of all elements, end to end.
        bubbles: By element, the energy of the local solution for a zero trace.
        sizes: By element, the sum of |F|.
        absorbed: The share of the sources that the reaction takes up inside: ``(element, k)``.
        interiors: By tile, the y = L⁻¹F that back substitution starts from. For tiles that are
            missing, it is computed again.
        imposed: Values that each element adds to its trace, laid out like ``vectors``. They need
            not agree between neighbours, so they can carry a mean gradient across a periodic side.
    """

    load: Load
    vectors: Floats
    bubbles: Floats
    sizes: Floats
    absorbed: Floats
    interiors: dict[Tile, Floats]
    imposed: Floats | None = None

    @property
    def imposed_or_zero(self) -> Floats | float:
        return 0.0 if self.imposed is None else self.imposed

    @property
    def imposed_energies(self) -> Floats:
        """Terms that add up to the energy of the imposed values alone."""
        return -self.vectors * self.imposed_or_zero

    @classmethod
    def zero(cls, load: Load, index: SharedIndex, num_motions: int) -> Self:
        """Arrays of zeros, which condensation will fill.

        Args:
            load: The load that is to be condensed.
            index: The trace dofs of each element.
            num_motions: k.
        """
        bubbles, sizes = np.zeros((2, len(index.row_starts) - 1))
        absorbed = np.zeros((len(sizes), num_motions))
        return cls(load, np.zeros(len(index.flat)), bubbles, sizes, absorbed, {})

    def copy(self, load: Load, tiles: set[Tile]) -> Self:
        """A copy from which to start condensing a similar load.

        Args:
            load: The new load.
            tiles: The tiles on which neither the load nor the factors have changed.
        """
        arrays = (self.vectors, self.bubbles, self.sizes, self.absorbed)
        vectors, bubbles, sizes, absorbed = map(np.copy, arrays)
        interiors = {tile: y for tile, y in self.interiors.items() if tile in tiles}
        return type(self)(load, vectors, bubbles, sizes, absorbed, interiors)
