"""Fine values as DOLFINx functions."""

from collections.abc import Iterable

from mpi4py import MPI

import basix.ufl
import numpy as np
from basix import CellType
from dolfinx import fem, la

from mh2m_dolfinx.arrays import Floats, Ints, flatten, scramble
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.parallel.shared_index import SharedIndex
from mh2m_dolfinx.reference_cells import facets_of, lagrange, tabulate
from mh2m_dolfinx.results.fluxes import FittedFlux
from mh2m_dolfinx.results.spaces import ResultSpaces
from mh2m_dolfinx.skeleton.boundary import BoundarySpace
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.solvers.fields import Fields
from mh2m_dolfinx.submeshes.meshes import build_mesh, num_owned_cells
from mh2m_dolfinx.submeshes.nodal_field import NodalField


def filled(function: fem.Function, values: Iterable[Floats], name: str) -> fem.Function:
    """The function, with the given dofs in each cell, in the order of the cells."""
    dofmap = function.function_space.dofmap
    blocks = flatten(list(values), np.float64).reshape(-1, dofmap.bs)
    function.x.array.reshape(-1, dofmap.bs)[dofmap.list.ravel()] = blocks
    function.name = name
    return function


def averaged_function(
    u: NodalField, target: fem.FunctionSpace | fem.Function, spaces: ResultSpaces
) -> fem.Function:
    """u on the user's fine mesh, averaged over the cells at each dof. Collective.

    Args:
        target: The space of a new function, or a function to fill.
    """
    layout = u.layout
    V = target.function_space if isinstance(target, fem.Function) else target
    if not isinstance(V, fem.FunctionSpace):
        raise InputError(
            f"to_function takes a function space or a Function, not {type(V).__name__}."
        )
    if not layout.agglomerated or V.mesh.ufl_domain() != layout.mesh.ufl_domain():
        raise InputError(
            "to_function needs a space on the mesh that was passed to agglomerate(). With other "
            "submeshes, use solution.u or solution.eval."
        )
    element = V.ufl_element()
    is_scalar = not element.reference_value_shape and not V.component()
    if (
        not is_scalar
        or element.is_quadrature
        or not element.basix_element.interpolation_is_identity
    ):
        raise InputError("to_function needs a scalar Lagrange or DG space. Collapse a subspace.")
    if isinstance(target, fem.Function):
        if target.x.array.dtype != np.float64:
            raise InputError("to_function fills only Functions of real float64 values.")
        function = target
    else:
        function = spaces.new_function(V._cpp_object, lambda: V)
        function.name = "u"

    basis = tabulate(u.element, np.asarray(element.basix_element.points)).T
    by_cell = layout.to_parents([u.by_cell(b) @ basis for b in layout.batches], basis.shape[1])
    dofs = V.dofmap.list[: num_owned_cells(layout.mesh)].ravel()
    vector = function.x

    def summed(values: Floats | None) -> Floats:
        vector.array[:] = np.bincount(dofs, values, len(vector.array))
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
        return vector.array.copy()

    counts = summed(None)
    mean = summed(by_cell.ravel()) / counts
    # The second pass takes out the round-off of the sum, which a large offset would make costly.
    vector.array[:] = mean + summed(by_cell.ravel() - mean[dofs]) / counts
    return function


def trace_function(fields: Fields, spaces: ResultSpaces) -> fem.Function:
    """ρ on a facet mesh of the skeleton, which holds each face once. Collective."""
    skeleton = fields.skeleton
    layout = skeleton.layout
    cell = facets_of(layout.cell_type).cell
    trace = fields.level + fields.trace
    keys = []
    x = []
    values = []
    for group, dofs in zip(skeleton.groups, skeleton.index.local, strict=True):
        space = group.trace_space()
        keys.append(group.batch.keys(space.corners))
        x.append(group.batch.positions(space.corners)[..., : layout.dim])
        values.append(_at_degree(cell, space, trace[dofs], skeleton.trace_degree))
    width = lagrange(cell, 1).dim
    corners = flatten(keys, np.uint64).reshape(-1, width)
    kept = _first_holders(layout.comm, scramble(corners).sum(axis=1))

    def facet_space() -> fem.FunctionSpace:
        vertices = SharedIndex(layout.comm, [corners[kept]])
        points = np.empty((vertices.size, layout.dim))
        points[vertices.local[0]] = flatten(x, np.float64).reshape(-1, width, layout.dim)[kept]
        domain = build_mesh(layout.comm, cell, vertices.local[0], points, vertices)
        return fem.functionspace(domain, ("Lagrange", skeleton.trace_degree))

    by_cell = flatten(values, np.float64).reshape(-1, lagrange(cell, skeleton.trace_degree).dim)
    return filled(spaces.new_function(("trace", skeleton), facet_space), [by_cell[kept]], "trace")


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
    skeleton: Skeleton, fluxes: list[FittedFlux], spaces: ResultSpaces
) -> fem.Function:
    """λ, given by group, on a facet mesh with each element's own boundary. Collective."""
    layout = skeleton.layout
    cell = facets_of(layout.cell_type).cell

    def facet_space() -> fem.FunctionSpace:
        pairs = zip(skeleton.groups, fluxes, strict=True)
        x = [group.batch.positions(flux.space.corners)[..., : layout.dim] for group, flux in pairs]
        points = flatten(x, np.float64).reshape(-1, layout.dim)
        cells = np.arange(len(points)).reshape(-1, lagrange(cell, 1).dim)
        domain = build_mesh(layout.comm, cell, cells, points)
        return fem.functionspace(domain, basix.ufl.element("DG", cell, skeleton.flux_degree))

    values = [
        _at_degree(cell, flux.space, flux.dofs, skeleton.flux_degree) * flux.scale[..., None]
        for flux in fluxes
    ]
    return filled(spaces.new_function(("flux", skeleton), facet_space), values, "flux")
