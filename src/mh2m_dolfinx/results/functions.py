"""Fine values as DOLFINx functions."""

from collections.abc import Iterable

from mpi4py import MPI

import basix.ufl
import numpy as np
from basix import CellType
from dolfinx import fem, la, mesh

from mh2m_dolfinx.arrays import Floats, Ints, flatten, scramble
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.parallel.shared_index import SharedIndex
from mh2m_dolfinx.reference_cells import facets_of, lagrange, tabulate
from mh2m_dolfinx.results.state import State
from mh2m_dolfinx.skeleton.boundary import BoundarySpace
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.submeshes.meshes import build_mesh, num_owned_cells
from mh2m_dolfinx.submeshes.nodal_field import NodalField
from mh2m_dolfinx.submeshes.submeshes import Layout

BROKEN = "broken_fine_mesh"


def broken_mesh(layout: Layout) -> mesh.Mesh:
    """All submeshes side by side, batch after batch, with no vertex shared. Collective."""
    cells, x, start = [], [], 0
    for batch in layout.batches:
        template = batch.template
        firsts = start + np.arange(len(batch), dtype=np.int32) * template.num_vertices
        cells.append(firsts[:, None, None] + template.cells)
        x.append(batch.vertices()[..., : layout.dim])
        start += len(batch) * template.num_vertices
    table = flatten(cells, np.int32).reshape(-1, lagrange(layout.cell_type, 1).dim)
    points = flatten(x, float).reshape(-1, layout.dim)
    domain = build_mesh(layout.comm, layout.cell_type, table, points)
    domain.name = BROKEN
    return domain


def by_cells(V: fem.FunctionSpace, values: Iterable[Floats], name: str) -> fem.Function:
    """The function with the given dofs in each cell, in the order of the cells. Collective."""
    function = fem.Function(V, name=name)
    size = V.dofmap.bs
    function.x.array.reshape(-1, size)[V.dofmap.list.ravel()] = flatten(
        list(values), float
    ).reshape(-1, size)
    return function


def broken_function(u: NodalField, domain: mesh.Mesh, V: fem.FunctionSpace) -> fem.Function:
    space = fem.functionspace(domain, V.ufl_element())
    return by_cells(space, map(u.by_cell, u.layout.batches), "u")


def averaged_function(u: NodalField, V: fem.FunctionSpace) -> fem.Function:
    """The function on the user's fine mesh, averaged over the cells at each dof. Collective."""
    layout, element = u.layout, V.ufl_element()
    if not layout.agglomerated or V.mesh.ufl_domain() != layout.mesh.ufl_domain():
        raise InputError(
            "to_function needs a space on the mesh that was passed to agglomerate(). With other "
            "submeshes, use solution.u or solution.eval."
        )
    if element.reference_value_shape or not element.basix_element.interpolation_is_identity:
        raise InputError("to_function needs a scalar Lagrange or DG space.")
    basis = tabulate(u.element, np.asarray(element.basix_element.points)).T
    values = layout.to_parents([u.by_cell(b) @ basis for b in layout.batches], basis.shape[1])
    dofs = V.dofmap.list[: num_owned_cells(layout.mesh)].ravel()
    function, counts = fem.Function(V, name="u"), la.vector(V.dofmap.index_map)
    for vector, weights in ((function.x, values.ravel()), (counts, None)):
        vector.array[:] = np.bincount(dofs, weights, len(vector.array))
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
    function.x.array[:] /= counts.array
    return function


def trace_function(state: State) -> fem.Function:
    """ρ on a facet mesh of the skeleton, which holds each face once. Collective."""
    skeleton, layout = state.skeleton, state.model.layout
    cell = facets_of(layout.cell_type).cell
    keys, x, values = [], [], []
    for group, dofs in zip(skeleton.groups, skeleton.index.local, strict=True):
        space = group.trace_space()
        keys.append(group.batch.keys(space.corners))
        x.append(group.batch.positions(space.corners)[..., : layout.dim])
        values.append(_at_degree(cell, space, state.trace[dofs], skeleton.trace_degree))
    width = lagrange(cell, 1).dim
    corners = flatten(keys, np.uint64).reshape(-1, width)
    kept = _first_holders(layout.comm, scramble(corners).sum(axis=1))
    vertices = SharedIndex(layout.comm, [corners[kept]])
    points = np.empty((vertices.size, layout.dim))
    points[vertices.local[0]] = flatten(x, float).reshape(-1, width, layout.dim)[kept]
    domain = build_mesh(layout.comm, cell, vertices.local[0], points, vertices)
    V = fem.functionspace(domain, ("Lagrange", skeleton.trace_degree))
    return by_cells(
        V, [flatten(values, float).reshape(len(corners), V.element.space_dimension)[kept]], "trace"
    )


def _first_holders(comm: MPI.Intracomm, keys: Ints) -> Ints:
    """One occurrence of each key among all ranks."""
    index = SharedIndex(comm, [keys])
    return np.sort(np.unique(index.local[0], return_index=True)[1][: index.num_owned])


def _at_degree(cell: CellType, space: BoundarySpace, dofs: Floats, degree: int) -> Floats:
    """Functions of a space at the Lagrange nodes of a degree, as ``(element, cell, node)``."""
    own = lagrange(cell, space.degree)
    nodal = (space.nodal @ dofs.T).T.reshape(len(dofs), -1, own.dim)
    return nodal @ tabulate(own, np.asarray(lagrange(cell, degree).points)).T


def flux_function(
    skeleton: Skeleton, fluxes: list[tuple[BoundarySpace, Floats, Floats]]
) -> fem.Function:
    """λ on a facet mesh with each element's own copy of its boundary. Collective.

    Args:
        fluxes: By group: the space, the dofs, and a factor for each cell of the facet mesh.
    """
    layout = skeleton.layout
    cell = facets_of(layout.cell_type).cell
    x, values = [], []
    for group, (space, dofs, scale) in zip(skeleton.groups, fluxes, strict=True):
        x.append(group.batch.positions(space.corners)[..., : layout.dim])
        values.append(_at_degree(cell, space, dofs, skeleton.flux_degree) * scale[..., None])
    points = flatten(x, float).reshape(-1, layout.dim)
    cells = np.arange(len(points)).reshape(-1, lagrange(cell, 1).dim)
    domain = build_mesh(layout.comm, cell, cells, points)
    element = basix.ufl.element("DG", cell, skeleton.flux_degree)
    return by_cells(fem.functionspace(domain, element), values, "flux")
