"""From a medium to the blocks of data cells that each rank takes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import numpy.typing as npt
from scipy import ndimage

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.medium import Medium, flow_region
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints

# By dimension. The conservative element has more unknowns in each cell, so its boxes are smaller.
CONSERVATIVE_EDGE = {2: 32, 3: 5}
# The fine cells along an element's edge that are fastest, and the refinement beyond which two data
# cells would have far more.
_BEST_EDGE = {2: 32, 3: 10}
_MOST_FOR_WHOLE_CELLS = {2: 32, 3: 6}


@dataclass(frozen=True)
class Grid:
    """Cells of a 2D or 3D flow problem, in the order of their blocks.

    Attributes:
        names: The letters of the axes that are left.
        along: The axis of the flow, among them.
        edges: The coordinates of the data cells' faces along each axis.
        cells: The integer coordinates of the cells that carry flow.
        permeability: The diagonal of the tensor in each of those cells.
        blocks: The coarse element of each of them.
        walls: The number of faces that each has on holes.
        edge: If not zero, the coarse elements are boxes of this many fine cells an axis instead.
        capped: Where ``permeability`` is below the medium's, if the grid was clipped from above.
        raised: Where ``permeability`` is above the medium's, if the grid was clipped from below.
    """

    names: str
    along: int
    refine: int
    edges: tuple[Floats, ...]
    cells: Ints
    permeability: Floats
    blocks: Ints
    walls: npt.NDArray[np.int8]
    pockets: int
    dropped_cells: int
    edge: int = 0
    capped: Bools | None = None
    raised: Bools | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(edges) - 1 for edges in self.edges)

    def by_fine_cell[T: np.generic](self, values: npt.NDArray[T]) -> npt.NDArray[T]:
        """Repeat each data cell's row of ``values`` for each of its fine cells."""
        return np.repeat(values, self.refine ** len(self.edges), axis=0)

    def conductance_factors(self, axis: int) -> Floats:
        """Volume / h² along an axis, for the fine cells of each data cell."""
        factors = np.ones(len(self.cells))
        for other, edges in enumerate(self.edges):
            h = np.diff(edges) / self.refine
            factors *= (1 / h if other == axis else h)[self.cells[:, other]]
        return factors

    def conductances(self, axis: int) -> Floats:
        """K volume / h² of each fine cell.

        Args:
            axis: The axis along which K and the width h are taken.
        """
        return self.by_fine_cell(self.permeability[:, axis] * self.conductance_factors(axis))

    def parts(self, count: int) -> list["Grid"]:
        """Split the grid into shares of whole blocks, with about equally many cells.

        Args:
            count: The number of shares, usually one for each rank.
        """
        starts = np.append(np.flatnonzero(np.diff(self.blocks, prepend=-1)), len(self.blocks))
        cuts = starts[np.searchsorted(starts, np.arange(count + 1) * len(self.blocks) / count)]
        by_cell = ("cells", "permeability", "blocks", "walls")
        return [
            replace(self, **{name: getattr(self, name)[s] for name in by_cell})
            for s in map(slice, cuts[:-1], cuts[1:])
        ]


def flow_grid(
    medium: Medium,
    direction: str,
    refine: int,
    block: Sequence[int] | None,
    has_segments: bool = False,
) -> Grid:
    """The cells of a medium that carry flow, in blocks. An axis with one cell is left out.

    Args:
        medium: The whole medium.
        direction: The axis of the flow: "x", "y" or "z".
        refine: The number of fine cells along each edge of a data cell.
        block: The number of data cells along each axis of a coarse element; ``None`` for a default.
        has_segments: Whether the trace is a polynomial one, whose accuracy needs smaller blocks.
    """
    axes = [axis for axis in range(3) if medium.shape[axis] > 1]
    if (axis := "xyz".index(direction)) not in axes:
        others = " or ".join("xyz"[axis] for axis in axes)
        advice = f"Use --direction {others}." if axes else "Give a grid with more cells."
        raise InputError(
            f"The grid is one cell thick along {direction}, so no flow can be posed there. {advice}"
        )
    if len(axes) == 1:
        axes = sorted([axis, 1 if axis == 0 else 0])
    dim = len(axes)
    fine_edge = 0
    if block is None and not has_segments and refine > _MOST_FOR_WHOLE_CELLS[dim]:
        block = [1] * dim
        fine_edge = _BEST_EDGE[dim]
    elif block is None:
        # The work on an element grows faster than its cells, so refined blocks shrink.
        edge = 5 if has_segments else 10
        block = [max(2, edge // refine if dim == 3 else 10 if refine <= 4 else 32 // refine)] * dim
    elif len(block) == 3:
        block = [block[axis] for axis in axes]
    elif len(block) != dim:
        raise InputError("The grid is 3D, so --block needs three numbers, such as 5x5x5.")

    region = flow_region(medium, axis)
    shape = [medium.shape[axis] for axis in axes]
    is_active = region.cells.reshape(shape)
    neighbours = ndimage.generate_binary_structure(dim, 1)
    walls = ndimage.convolve((~is_active).astype(np.int8), neighbours, mode="constant")
    cells = np.argwhere(is_active)
    sizes = [min(size, n) for size, n in zip(block, shape, strict=True)]
    counts = [math.ceil(n / size) for n, size in zip(shape, sizes, strict=True)]
    # Numbered with the longest axis slowest, so that the ranks get slabs with small cuts.
    order = np.argsort(shape)[::-1]
    blocks = np.ravel_multi_index(tuple((cells // sizes).T[order]), np.take(counts, order))
    cells = cells[np.argsort(blocks, kind="stable")]
    return Grid(
        "".join("xyz"[axis] for axis in axes),
        axes.index(axis),
        refine,
        tuple(np.concatenate([[0.0], np.cumsum(medium.spacing[axis])]) for axis in axes),
        cells,
        region.permeability[axes].reshape(dim, *shape)[:, *cells.T].T,
        np.sort(blocks),
        walls[*cells.T],
        region.pockets,
        region.dropped_cells,
        fine_edge,
    )
