"""The refined cells of a grid as a DOLFINx mesh, numbered by their places in the grid."""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import cpp, fem, graph, mesh

from mh2m_dolfinx.elements.conservative import ConservativeElement, conservative_element
from mh2m_dolfinx.meshes.dolfinx_meshes import build_mesh, index_map
from mh2m_dolfinx.permeability.grid import Grid
from mh2m_dolfinx.support.arrays import Floats, Ints
from mh2m_dolfinx.support.parallel.collective import require
from mh2m_dolfinx.support.parallel.shared_index import SharedIndex


def fine_mesh(comm: MPI.Intracomm, grid: Grid) -> tuple[mesh.Mesh, Ints]:
    """Build the mesh of a grid's refined cells. Collective.

    Args:
        comm: The ranks.
        grid: This rank's share of the cells.

    Returns:
        The mesh, and the index of each local vertex along the axis of the flow.
    """
    dim = len(grid.edges)
    refine = grid.refine
    cell_type = basix.CellType.quadrilateral if dim == 2 else basix.CellType.hexahedron
    shape = tuple(n * refine + 1 for n in grid.shape)
    message = "One rank would hold more than 2^31 vertices of cells. Use more ranks."
    require(comm, len(grid.cells) * (2 * refine) ** dim < 2**31, message)

    def numbers(points: Ints) -> Ints:
        return np.ravel_multi_index(tuple(points.T), shape)

    # The vertices of each data cell are numbered once, and its fine cells pick from them.
    offsets = np.indices((refine + 1,) * dim).reshape(dim, -1).T
    keys = numbers(grid.cells * refine)[:, None] + numbers(offsets)
    vertices = SharedIndex(comm, [keys.astype(np.uint64)])
    origins = np.indices((refine,) * dim).reshape(dim, -1).T
    corners = origins[:, None] + np.asarray(basix.geometry(cell_type)).astype(int)
    picks = np.ravel_multi_index(tuple(np.moveaxis(corners, -1, 0)), (refine + 1,) * dim)
    cells = np.take(vertices.local[0], picks, axis=1).reshape(-1, 2**dim)
    planes = np.unravel_index(vertices.keys.astype(np.int64), shape)
    x = np.column_stack(
        [_refined(edges, refine)[at] for edges, at in zip(grid.edges, planes, strict=True)]
    )
    return build_mesh(comm, cell_type, cells, x, vertices), planes[grid.along]


def _refined(edges: Floats, refine: int) -> Floats:
    return np.interp(
        np.arange((len(edges) - 1) * refine + 1) / refine, np.arange(len(edges)), edges
    )


def conservative_space(domain: mesh.Mesh, grid: Grid) -> fem.FunctionSpace:
    """The space of the conservative element on the mesh of :func:`fine_mesh`. Collective.

    ``fem.functionspace`` would first find all facets, which takes a tenth of the solve's time and
    memory. Here a dof's name is its place on a grid of half cells.
    """
    element = conservative_element(domain)
    dim = len(grid.edges)
    shape = tuple(2 * n * grid.refine + 1 for n in grid.shape)
    origins = 2 * np.indices((grid.refine,) * dim).reshape(dim, -1).T
    centres = ConservativeElement(element.basix_element, 1).node_points
    offsets = origins[:, None] + np.rint(2 * centres).astype(int)
    firsts = np.ravel_multi_index(tuple(2 * grid.refine * grid.cells.T), shape)
    keys = firsts[:, None] + np.ravel_multi_index(tuple(offsets.reshape(-1, dim).T), shape)
    dofs = SharedIndex(domain.comm, [keys.view(np.uint64)])
    starts = np.arange(0, keys.size + 1, element.dim, dtype=np.int32)
    compiled = fem.finiteelement(domain.topology.cell_type, element, np.float64)._cpp_object
    dofmap = cpp.fem.DofMap(
        cpp.fem.create_element_dof_layout(compiled, []),
        index_map(domain.comm, dofs),
        1,
        graph.adjacencylist(dofs.flat, starts)._cpp_object,
        1,
    )
    space = cpp.fem.FunctionSpace_float64(domain._cpp_object, compiled, dofmap)
    return fem.FunctionSpace(domain, element, space)
