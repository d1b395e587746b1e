"""The tiles of a skeleton, and which of their packs hold given elements."""

import bisect

import numpy as np

from mh2m_dolfinx.condensation.tile import Tile
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.support.arrays import Floats, Ints


class Tiling:
    """Tiles that cover this rank's elements, in the order of ``skeleton.elements``."""

    def __init__(self, skeleton: Skeleton, tiles: list[Tile]):
        self._skeleton = skeleton
        self.tiles = tiles
        self._first_elements = np.cumsum([0, *map(len, skeleton.index.local)]).tolist()
        self._starts = [self.places(tile).start for tile in tiles]

    def places(self, tile: Tile) -> slice:
        """Where a tile lies in the arrays by element.

        Args:
            tile: One of the tiles, or a part of one.
        """
        first = self._first_elements[tile.coupling]
        return slice(first + tile.rows.start, first + tile.rows.stop)

    def dofs(self, tile: Tile) -> Ints:
        """The skeleton's local dofs on a tile, of shape ``(element, dof)``.

        Args:
            tile: One of the tiles, or a part of one.
        """
        return self._skeleton.index.local[tile.coupling][tile.rows]

    def entries(self, tile: Tile, values: Floats) -> Floats:
        """A view of a tile's share of an array, of shape ``(element, dof)``.

        Args:
            tile: One of the tiles, or a part of one.
            values: For the dofs of all elements, end to end.
        """
        first = self._skeleton.index.row_starts[self.places(tile).start]
        return values[first : first + len(tile.batch) * tile.num_dofs].reshape(-1, tile.num_dofs)

    def stretches(self, places: Ints) -> list[tuple[Tile, slice]]:
        """The fewest runs of whole packs that hold some elements.

        Args:
            places: The elements' positions in ``skeleton.elements``, in rising order.

        Returns:
            The tile of each run, and its rows there.
        """
        found: list[tuple[Tile, slice]] = []
        for place in places.tolist():
            number = bisect.bisect_right(self._starts, place) - 1
            tile = self.tiles[number]
            lanes = tile.native.lanes
            start = (place - self._starts[number]) // lanes * lanes
            stop = min(start + lanes, len(tile.batch))
            if found and found[-1][0] is tile and found[-1][1].stop >= start:
                start = found.pop()[1].start
            found.append((tile, slice(start, stop)))
        return found
