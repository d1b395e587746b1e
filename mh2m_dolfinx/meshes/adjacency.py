"""Which cells share a facet. DOLFINx would need a mesh, and number all its facets."""

import numpy as np
from basix import CellType

from mh2m_dolfinx.meshes.reference_cells import facets_of
from mh2m_dolfinx.support.arrays import Ints
from mh2m_dolfinx.support.native.bindings import contiguous, library


def find_neighbours(cell_type: CellType, cells: Ints, num_vertices: int) -> Ints:
    """The cell across each facet of each cell, or -1, of shape ``(cell, facet)``.

    Args:
        cell_type: The type of the cells.
        cells: The vertices of each cell, of shape ``(cell, vertex)``.
        num_vertices: A number above every entry of ``cells``.
    """
    facets = facets_of(cell_type).vertices
    neighbours = np.empty((len(cells), len(facets)), np.int32)
    library().find_neighbours(
        num_cells=len(cells),
        cell_size=cells.shape[1],
        cells=contiguous(cells, np.int32),
        num_facets=len(facets),
        facet_size=facets.shape[1],
        facets=contiguous(facets),
        num_vertices=num_vertices,
        neighbours=neighbours,
    )
    return neighbours


def find_pieces(neighbours: Ints, labels: Ints | None = None) -> tuple[int, Ints]:
    """Find the *pieces*: the sets of cells of one label that are joined through facets.

    This is union-find; see Tarjan, J. ACM 22 (1975).

    Args:
        neighbours: The result of :func:`find_neighbours`.
        labels: A 32-bit label for each cell. By default all cells have the same.

    Returns:
        The number of pieces, and the piece of each cell.
    """
    pieces = np.empty(len(neighbours), np.int32)
    count = library().find_pieces(
        num_cells=len(neighbours),
        num_facets=neighbours.shape[1],
        neighbours=neighbours,
        labels=labels,
        pieces=pieces,
    )
    return count, pieces
