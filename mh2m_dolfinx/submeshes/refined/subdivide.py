"""Uniform submeshes of the cells of a coarse mesh."""

from functools import cached_property

import numpy as np
from basix import CellType
from dolfinx import mesh

from mh2m_dolfinx.errors import whole_number
from mh2m_dolfinx.meshes.dolfinx_meshes import check_mesh, num_owned_cells
from mh2m_dolfinx.meshes.reference_cells import uniform_cells, vertex_weights
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.reference_submesh import CutCell
from mh2m_dolfinx.submeshes.refined.coarse_cells import CellPartition, CoarseCells
from mh2m_dolfinx.submeshes.refined.conforming_mesh import ConformingMesh
from mh2m_dolfinx.submeshes.submeshes import Submeshes
from mh2m_dolfinx.support.arrays import Floats, Ints, positions_by_label
from mh2m_dolfinx.support.parallel.collective import shared_errors
from mh2m_dolfinx.support.system.memory import require_memory
from mh2m_dolfinx.support.system.timing import step

# Orders of a tetrahedron's vertices, each its own inverse. Edge 0-2 pairs with edge 1-3.
_PAIRINGS = np.array([[0, 1, 2, 3], [0, 2, 1, 3], [0, 1, 3, 2]])


def subdivide(coarse: mesh.Mesh, n: int) -> Submeshes:
    """Give each cell of ``coarse`` a uniform submesh. Collective.

    The forms are written on ``coarse``. No global fine mesh is built.

    Args:
        coarse: A mesh of triangles, quadrilaterals, tetrahedra or hexahedra.
        n: The number of fine cells along each coarse edge. With 1, the submesh is the cell.

    Returns:
        The coarse elements, to pass to :class:`MultiscaleProblem` as ``submeshes``.

    Example:
        >>> from mpi4py import MPI
        >>> from dolfinx import mesh
        >>> from mh2m_dolfinx import subdivide
        >>> coarse = mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
        >>> submeshes = subdivide(coarse, 4)
        >>> len(submeshes), submeshes[0].topology.index_map(2).size_local
        (8, 16)
    """
    check_mesh(coarse)
    with shared_errors(coarse.comm):
        n = whole_number(n, "n, the number of fine cells along a coarse edge,", 1)
        require_memory(
            1000 * n**coarse.topology.dim,
            f"One submesh with {n} cells along an edge",
            "Use more coarse cells, each with fewer fine ones.",
        )
    cells = CoarseCells.owned_by(coarse)
    cell_type = coarse.basix_cell()
    reference, fine_cells = uniform_cells(cell_type, n)
    is_tetrahedral = cell_type == CellType.tetrahedron
    choices = _inner_diagonals(cells.x) if is_tetrahedral else np.zeros(len(cells.x), int)
    batches = []
    indices = positions_by_label(choices)
    for number, rows in enumerate(indices):
        points = reference
        if is_tetrahedral:
            points = vertex_weights(cell_type, reference)[:, _PAIRINGS[choices[rows[0]]][1:]]
        batches.append(cells.batch(CutCell(cell_type, fine_cells, points), number, rows))
    return Submeshes(Subdivision(coarse, batches, indices, n))


def _inner_diagonals(x: Floats) -> Ints:
    """For each tetrahedron, the pairing of opposite edges whose midpoints are closest.

    Inner fine edges run that way, which gives the best cells. A tie goes to the pairing that
    makes the submeshes of ``create_box`` the cells of a finer ``create_box``.

    This is the shortest-interior-edge rule of Zhang, Houston J. Math. 21 (1995).
    """
    sides = x[:, _PAIRINGS]
    lengths = np.linalg.norm(sides[:, :, ::2].sum(axis=2) - sides[:, :, 1::2].sum(axis=2), axis=-1)
    parity = np.argsort(np.argsort(x.sum(axis=2), axis=1), axis=1)[:, _PAIRINGS] % 2
    return np.argmin(lengths * (1 + 1e-6 * (parity[..., 0] != parity[..., 2])), axis=1)


class Subdivision(CellPartition):
    """What :func:`subdivide` makes, with n fine cells along each coarse edge."""

    maker = "subdivide"

    def __init__(self, coarse: mesh.Mesh, batches: list[Batch], indices: list[Ints], n: int):
        super().__init__(coarse, batches, indices)
        self._n = n

    @property
    def has_nodes_inside_facets(self) -> bool:
        return self._n > 1

    def aligned_segments(self, most: int) -> int:
        divisors = [s for s in range(1, min(most, self._n // 2) + 1) if self._n % s == 0]
        return max(divisors, default=1)

    @cached_property
    def _conforming(self) -> ConformingMesh:
        with step("fine mesh"):
            return ConformingMesh(self)

    @property
    def fine_mesh(self) -> mesh.Mesh:
        return self._conforming.mesh

    def to_fine_cells(self, values: list[Floats], width: int) -> Floats:
        return self._conforming.by_cell(values, width)[: num_owned_cells(self.fine_mesh)]

    def fine_tags(self, tags: mesh.MeshTags) -> mesh.MeshTags:
        return self._conforming.tags(self, tags)
