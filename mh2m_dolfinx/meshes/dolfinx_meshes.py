"""Checking the user's mesh, and making DOLFINx meshes from cells that are already in place."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from basix import CellType
from dolfinx import cpp, fem, graph, mesh

from mh2m_dolfinx.errors import InputError, NotSupportedError
from mh2m_dolfinx.support.arrays import Floats, Ints
from mh2m_dolfinx.support.parallel.collective import require_indices
from mh2m_dolfinx.support.parallel.shared_index import SharedIndex

_CELLS = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")


def check_mesh(domain: mesh.Mesh) -> None:
    """Refuse a mesh that the method cannot take, and say why.

    Args:
        domain: What the user passed as a mesh.
    """
    if not isinstance(domain, mesh.Mesh):
        raise InputError(f"Expected a dolfinx.mesh.Mesh, not {type(domain).__name__}.")
    if len(domain.geometry.cmaps) > 1:
        raise NotSupportedError("The mesh has mixed cell types. Mesh the domain with one type.")
    if (name := domain.topology.cell_name()) not in _CELLS:
        raise NotSupportedError(f"Cells of type {name} are not supported. Use {', '.join(_CELLS)}.")
    if (degree := domain.geometry.cmaps[0].degree) != 1:
        raise NotSupportedError(
            f"The mesh has curved cells (order {degree}). Use a first-order mesh."
        )
    if domain.geometry.cmaps[0].dim != len(basix.geometry(domain.basix_cell())):
        raise NotSupportedError("The mesh has nodes besides its vertices. Use a first-order mesh.")
    if domain.geometry.dim != domain.topology.dim:
        raise NotSupportedError(
            f"The mesh has {domain.topology.dim}D cells in {domain.geometry.dim}D space. "
            f"Create it with gdim={domain.topology.dim}."
        )
    if domain.geometry.x.dtype != np.float64:
        raise NotSupportedError(
            "The mesh has single-precision coordinates. Create it with float64."
        )
    if domain.topology.index_map(0).size_global != domain.geometry.index_map().size_global:
        raise NotSupportedError(
            "The mesh is periodic or has discontinuous geometry. Use a plain one."
        )


def num_owned_cells(domain: mesh.Mesh) -> int:
    """The number of cells that this rank owns. They come before the ghost cells.

    Args:
        domain: The mesh.
    """
    return domain.topology.index_map(domain.topology.dim).size_local


def bounding_box(domain: mesh.Mesh) -> tuple[Floats, Floats]:
    """The lowest and the highest corner of the whole mesh. Collective.

    Args:
        domain: The mesh. Each corner has as many coordinates as it has dimensions.
    """
    x = domain.geometry.x
    # NumPy is fast only along long rows, so each row here holds many points.
    whole = len(x) // 256 * 256
    rows = x[:whole].reshape(-1, 256 * 3)
    low = np.vstack([rows.min(axis=0, initial=np.inf).reshape(-1, 3), x[whole:]]).min(axis=0)
    high = np.vstack([rows.max(axis=0, initial=-np.inf).reshape(-1, 3), x[whole:]]).max(axis=0)
    extremes = np.column_stack([-low, high])[: domain.geometry.dim]
    domain.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
    return -extremes[:, 0], extremes[:, 1]


def node_of_vertex(domain: mesh.Mesh) -> Ints:
    """For each vertex of the reference cell, its position among a cell's geometry nodes.

    Args:
        domain: The mesh. Basix lets its coordinate element have its own order of the nodes.
    """
    layout = domain.geometry.cmaps[0].create_dof_layout()
    return np.array([layout.entity_dofs(0, vertex)[0] for vertex in range(layout.num_dofs)])


def cell_vertices(domain: mesh.Mesh) -> Ints:
    """The geometry nodes of the owned cells, in the order of the reference cell's vertices.

    Args:
        domain: A first-order mesh.

    Returns:
        Rows of ``domain.geometry.x``, of shape ``(cell, vertex)``.
    """
    nodes = domain.geometry.dofmaps[0][: num_owned_cells(domain)]
    order = node_of_vertex(domain)
    return nodes if (np.diff(order) > 0).all() else nodes[:, order]


def global_vertices(domain: mesh.Mesh) -> Ints:
    """The global index of each local geometry node.

    Args:
        domain: A first-order mesh, whose geometry nodes are its vertices.
    """
    nodes = domain.geometry.index_map()
    return np.concatenate([np.arange(*nodes.local_range), nodes.ghosts])


def facet_bits(domain: mesh.Mesh, facets: Ints) -> Ints:
    """For each owned cell, a byte whose bit i tells whether its facet i is among the given ones.

    Args:
        domain: The mesh.
        facets: Local indices of facets. Those inside the domain are ignored.
    """
    topology = domain.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    topology.create_connectivity(topology.dim, topology.dim - 1)
    chosen = np.intersect1d(facets, mesh.exterior_facet_indices(topology)).astype(np.int32)
    pairs = fem.compute_integration_domains(fem.IntegralType.exterior_facet, topology, chosen)
    cells, numbers = np.reshape(pairs, (-1, 2)).T
    bits = np.zeros(num_owned_cells(domain), np.uint8)
    owned = cells < len(bits)
    np.bitwise_or.at(bits, cells[owned], (1 << numbers[owned]).astype(np.uint8))
    return bits


def exterior_bits(domain: mesh.Mesh) -> Ints:
    """For each owned cell, a byte whose bit i tells whether its facet i is exterior. Collective.

    Args:
        domain: The mesh.
    """
    topology = domain.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    return facet_bits(domain, mesh.exterior_facet_indices(topology))


def index_map(comm: MPI.Intracomm, shared: SharedIndex) -> cpp.common.IndexMap:
    """The DOLFINx index map with the owners and the numbers of a shared index. Collective.

    Args:
        comm: The communicator of the map.
        shared: The numbering, over the same ranks.
    """
    owned = shared.num_owned
    owners = shared.owners[owned:].astype(np.int32)
    return cpp.common.IndexMap(comm, owned, shared.global_indices[owned:], owners, 1201)


def build_mesh(
    comm: MPI.Intracomm,
    cell_type: CellType,
    cells: Ints,
    x: Floats,
    shared: SharedIndex | None = None,
) -> mesh.Mesh:
    """A mesh with these cells and vertices, on this rank and in this order. Collective.

    ``create_mesh`` would build a dual graph to partition and reorder them, which takes longer
    than the multiscale solve.

    Args:
        comm: The communicator of the mesh.
        cell_type: The type of the cells.
        cells: The local vertices of this rank's cells, of shape ``(cell, vertex)``.
        x: The coordinates of the local vertices, of shape ``(vertex, dim)``.
        shared: The numbering of the vertices, if ranks share some.
    """
    require_indices(comm, np.size(cells), "The vertices of one rank's cells")
    if shared is None:
        vertex_map = cpp.common.IndexMap(comm, len(x))
        global_indices = np.arange(*vertex_map.local_range)
    else:
        vertex_map = index_map(comm, shared)
        global_indices = shared.global_indices
    cell_map = cpp.common.IndexMap(comm, len(cells))
    cells = np.ascontiguousarray(cells, np.int32)
    offsets = np.arange(len(cells) + 1, dtype=np.int32) * np.int32(cells.shape[1])
    kind = mesh.to_type(cell_type.name)
    adjacency = graph.adjacencylist(cells.ravel(), offsets)._cpp_object
    original = np.arange(*cell_map.local_range)
    topology = cpp.mesh.Topology(kind, vertex_map, cell_map, adjacency, original)
    geometry = mesh.create_geometry(
        vertex_map, cells, fem.coordinate_element(kind, 1), np.ascontiguousarray(x), global_indices
    )
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell_type, 1, shape=(x.shape[1],)))
    return mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object), domain)
