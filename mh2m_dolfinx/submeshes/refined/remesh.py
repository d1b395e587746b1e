"""Submeshes that Gmsh makes for each coarse cell on its own."""

from collections.abc import Callable
from typing import Any

import basix
import numpy as np
import numpy.typing as npt
from basix import CellType
from basix.finite_element import FiniteElement
from dolfinx import mesh

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.meshes.dolfinx_meshes import check_mesh
from mh2m_dolfinx.meshes.gmsh_session import GMSH_CELLS, scratch_model
from mh2m_dolfinx.meshes.reference_cells import (
    SIMPLICES,
    facets_of,
    jacobians,
    midpoint,
    pull_back,
    tabulate,
)
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.reference_submesh import CutCell
from mh2m_dolfinx.submeshes.refined.coarse_cells import CellPartition, CoarseCells
from mh2m_dolfinx.submeshes.submeshes import Submeshes
from mh2m_dolfinx.support.arrays import Floats, equal_rows, quantise
from mh2m_dolfinx.support.masks import unmasked
from mh2m_dolfinx.support.parallel.collective import balanced_ranks, shared_errors
from mh2m_dolfinx.support.parallel.exchange import Exchange
from mh2m_dolfinx.support.system.memory import require_memory
from mh2m_dolfinx.support.system.threads import with_progress

_OPTIONS = {
    "General.NumThreads": 1,
    "Mesh.Algorithm": 6,
    "Mesh.Algorithm3D": 1,
    "Mesh.ElementOrder": 1,
    "Mesh.MeshSizeExtendFromBoundary": 1,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeFromPoints": 1,
    "Mesh.MeshSizeMax": 1e22,
    "Mesh.MeshSizeMin": 0,
    "Mesh.RecombineAll": 0,
}


def remesh(coarse: mesh.Mesh, size: npt.ArrayLike | Callable[[Floats], Any]) -> Submeshes:
    """Let Gmsh mesh each cell of ``coarse``, with cells of the same type. Collective.

    The forms are written on ``coarse``. Neighbouring submeshes need not match. If the sizes
    leave the ranks with unequal work, coarse elements move to other ranks.

    For Gmsh, see Geuzaine and Remacle, Int. J. Numer. Methods Eng. 79 (2009).

    Args:
        coarse: A mesh of triangles, quadrilaterals, tetrahedra or hexahedra.
        size: The length of the fine edges: a number, an array with an entry for each owned cell, or
            a function of the cell midpoints ``x``, of shape ``(3, cells)``.

    Returns:
        The coarse elements, to pass to :class:`MultiscaleProblem` as ``submeshes``.

    Example:
        >>> from mpi4py import MPI
        >>> from dolfinx import mesh
        >>> from mh2m_dolfinx import remesh
        >>> coarse = mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
        >>> submeshes = remesh(coarse, size=lambda x: 0.05 + 0.2 * x[0])  # Finer on the left.
        >>> len(submeshes)
        8
    """
    check_mesh(coarse)
    comm = coarse.comm
    cell_type = coarse.basix_cell()
    dim = coarse.topology.dim
    cells = CoarseCells.owned_by(coarse)
    with shared_errors(comm):
        sizes = _cell_sizes(size, cells.x.mean(axis=1))
        # The parallelepiped closest to each cell, in units of the fine size.
        shapes = jacobians(cell_type, cells.x[..., :dim], midpoint(cell_type))
        shapes /= sizes[:, None, None]
        work = 1 + np.abs(np.linalg.det(shapes))
        require_memory(int(min(1000 * work.sum(), 1e30)), "Meshing at this size", "Raise size.")
    exchange = Exchange(comm, balanced_ranks(comm, work))
    cells = cells.moved(exchange)
    shapes = exchange.send(shapes)

    # Congruent cells share one mesh, and so one symbolic factorisation.
    indices = equal_rows(quantise(shapes.swapaxes(1, 2) @ shapes, 1e6))
    split = 0 if cell_type in SIMPLICES else dim - 1
    options = {**_OPTIONS, "Mesh.SubdivisionAlgorithm": split}
    with shared_errors(comm), scratch_model(options) as gmsh:
        meshed = (_mesh_cell(gmsh, cell_type, shapes[rows[0]]) for rows in indices)
        meshes = list(with_progress(meshed, len(indices), "Meshing"))
    batches = [cells.batch(meshes[i], i, rows) for i, rows in enumerate(indices)]
    return Submeshes(Remeshing(coarse, batches, indices))


class Remeshing(CellPartition):
    """What :func:`remesh` makes."""

    maker = "remesh"
    is_conforming = False

    def _basis_on(self, batch: Batch, element: FiniteElement, on_reference: Floats) -> Floats:
        """On a distorted cell, the coarse map does not commute with that of a skew fine cell."""
        if element.embedded_superdegree <= 1 or _is_affine(batch):
            return on_reference
        dim = self.dim
        x = batch.cell_positions(np.asarray(element.points))[..., :dim].reshape(len(batch), -1, dim)
        corners = np.repeat(batch.anchor_x[..., :dim], x.shape[1], axis=0)
        in_parent = pull_back(corners, x.reshape(-1, dim))
        return tabulate(element, in_parent.reshape(x.shape))


def _is_affine(batch: Batch) -> bool:
    """Whether every coarse cell is a simplex or a parallelepiped."""
    corners = np.asarray(basix.geometry(batch.submesh.cell_type))
    affine_functions = np.column_stack([np.ones(len(corners)), corners])
    x = batch.anchor_x - batch.anchor_x[:, :1]
    fitted = affine_functions @ np.linalg.pinv(affine_functions) @ x
    return bool((np.abs(fitted - x) <= 1e-11 * np.abs(x).max(axis=1, keepdims=True)).all())


def _cell_sizes(size: Any, midpoints: Floats) -> Floats:
    sizes = unmasked(size(midpoints.T) if callable(size) else size, "the sizes")
    if sizes.dtype.kind not in "iuf" or sizes.shape not in ((), (len(midpoints),)):
        raise InputError(
            f"size must be a number, or one for each of this rank's {len(midpoints)} owned "
            f"cells, not {sizes.dtype} of shape {sizes.shape}."
        )
    if not np.all(np.isfinite(sizes) & (sizes > 0)):
        raise InputError("size must be positive and finite in every cell.")
    return np.broadcast_to(sizes, len(midpoints)).astype(np.float64)


def _mesh_cell(gmsh: Any, cell_type: CellType, shape: Floats) -> CutCell:
    """Mesh the image of the reference cell under ``shape``, at unit size."""
    dim = len(shape)
    geo = gmsh.model.geo
    # Gmsh makes quadrilaterals and hexahedra by cutting simplices, which halves the edges.
    size = 1.0 if cell_type in SIMPLICES else 2.0
    scale = np.abs(shape).max()
    shape = shape / scale
    corners = np.pad(np.asarray(basix.geometry(cell_type)) @ shape.T, ((0, 0), (0, 3 - dim)))
    points = [geo.addPoint(*x, size / scale) for x in corners]
    lines = {}
    for a, b in basix.topology(cell_type)[1]:
        lines[a, b] = geo.addLine(points[a], points[b])
        lines[b, a] = -lines[a, b]
    face_type = cell_type if dim == 2 else facets_of(cell_type).cell
    surfaces = []
    for face in basix.topology(cell_type)[2]:
        ring = [face[i] for i in GMSH_CELLS[face_type][1]]
        loop = geo.addCurveLoop([lines[ring[i - 1], ring[i]] for i in range(len(ring))])
        surfaces.append(geo.addPlaneSurface([loop]))
    if dim == 3:
        geo.addVolume([geo.addSurfaceLoop(surfaces)])
    geo.synchronize()
    gmsh.model.mesh.generate(dim)

    tags, x, _ = gmsh.model.mesh.getNodes()
    kind, order = GMSH_CELLS[cell_type]
    used, cells = np.unique(gmsh.model.mesh.getElementsByType(kind)[1], return_inverse=True)
    by_tag = np.argsort(tags)
    x = x.reshape(-1, 3)[by_tag[np.searchsorted(tags, used, sorter=by_tag)], :dim]
    gmsh.model.mesh.clear()
    geo.remove(gmsh.model.getEntities(dim), recursive=True)
    geo.synchronize()
    return CutCell(cell_type, cells.reshape(-1, len(order))[:, order], x @ np.linalg.inv(shape).T)
