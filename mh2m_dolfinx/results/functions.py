"""Fine values as DOLFINx functions."""

from collections.abc import Iterable

from mpi4py import MPI

import basix.ufl
import numpy as np
from basix import CellType
from dolfinx import fem, la

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.global_system.state import SolveState
from mh2m_dolfinx.meshes.dolfinx_meshes import build_mesh, num_owned_cells
from mh2m_dolfinx.meshes.reference_cells import facets_of, lagrange, tabulate
from mh2m_dolfinx.results.fluxes import FittedFlux
from mh2m_dolfinx.results.spaces import ResultSpaces
from mh2m_dolfinx.skeleton.boundary import BoundarySpace
from mh2m_dolfinx.skeleton.coupling import identity_coupling
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.submeshes.nodal_field import NodalField
from mh2m_dolfinx.support.arrays import Floats, Ints, by_node, flatten, scramble, unrolled
from mh2m_dolfinx.support.parallel.shared_index import SharedIndex


def filled(function: fem.Function, values: Iterable[Floats], name: str) -> fem.Function:
    """Write a function's dofs cell by cell, name it, and return it.

    Args:
        function: The function to fill.
        values: Arrays that, end to end, hold the dofs of each cell in the order of the cells.
        name: The function's new name.
    """
    dofmap = function.function_space.dofmap
    blocks = flatten(list(values), np.float64).reshape(-1, dofmap.bs)
    function.x.array.reshape(-1, dofmap.bs)[dofmap.list.ravel()] = blocks
    function.name = name
    return function


def averaged_function(
    u: NodalField,
    target: fem.FunctionSpace | fem.Function,
    spaces: ResultSpaces,
    is_continuous: bool,
) -> fem.Function:
    """u on the conforming fine mesh, averaged over the cells at each dof. Collective.

    Args:
        u: The nodal values on the submeshes.
        target: The space of a new function, or a function to fill.
        spaces: The problem's store of meshes and spaces.
        is_continuous: Whether u has no jumps to average.
    """
    partition = u.partition
    V = target.function_space if isinstance(target, fem.Function) else target
    if not isinstance(V, fem.FunctionSpace):
        raise InputError(
            f"to_function takes a function space or a Function, not {type(V).__name__}."
        )
    if V.mesh.ufl_domain() != partition.fine_mesh.ufl_domain():
        raise InputError(
            "to_function needs a space on submeshes.fine_mesh. With agglomerate(), that is the "
            "mesh of the forms."
        )
    element = V.ufl_element()
    shape = u.element.value_shape
    is_alike = element.reference_value_shape == shape and not (V.component() or element.is_mixed)
    is_alike = is_alike and not element.is_quadrature and V.dofmap.bs == u.element.block_size
    is_own = is_alike and element.basix_element == u.element.basix_element
    if not is_own and not (is_alike and element.basix_element.interpolation_is_identity):
        kind = f"Lagrange or DG space of shape {shape}" if shape else "scalar Lagrange or DG space"
        raise InputError(f"to_function needs a {kind}. Collapse a subspace.")
    if isinstance(target, fem.Function):
        if target.x.array.dtype != np.float64:
            raise InputError("to_function fills only Functions of real float64 values.")
        function = target
    else:
        function = spaces.new_function(V._cpp_object, lambda: V)
        function.name = "u"
    if is_own and is_continuous and V.mesh.ufl_domain() == partition.mesh.ufl_domain():
        owned = spaces.node_dofs(V).to_dofs(u.values)
        function.x.array[: len(owned)] = owned
        function.x.scatter_forward()
        return function

    basis = (
        np.eye(u.element.num_nodes)
        if is_own
        else u.element.tabulate(np.asarray(element.basix_element.points)).T
    )
    by_cell = partition.to_fine_cells(
        [u.mapped(b, basis) for b in partition.batches], basis.shape[1] * V.dofmap.bs
    )
    dofs = unrolled(V.dofmap.list[: num_owned_cells(V.mesh)].ravel(), V.dofmap.bs)
    vector = function.x

    counts = summed(vector, dofs, None)
    mean = summed(vector, dofs, by_cell.ravel()) / counts
    # The second pass takes out the round-off of the sum, which a large offset would make costly.
    vector.array[:] = mean + summed(vector, dofs, by_cell.ravel() - mean[dofs]) / counts
    return function


def summed(vector: la.Vector, dofs: Ints, values: Floats | None) -> Floats:
    """Each dof's sum of all ranks' values, or of ones, by way of the vector. Collective."""
    vector.array[:] = np.bincount(dofs, values, len(vector.array))
    vector.scatter_reverse(la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.copy()


def trace_function(state: SolveState, spaces: ResultSpaces) -> fem.Function:
    """ρ on a facet mesh of the skeleton, which holds each face once. Collective.

    Args:
        state: The solution.
        spaces: The problem's store of meshes and spaces.
    """
    skeleton = state.skeleton
    partition = skeleton.partition
    cell = facets_of(partition.cell_type).cell
    trace = state.whole_trace
    keys = []
    x = []
    values = []
    for coupling, dofs in zip(skeleton.couplings, skeleton.index.local, strict=True):
        own = by_node(trace[dofs], skeleton.block_size)
        if not coupling.has_whole_boundary:
            batch, layout = coupling.batch, coupling.layout
            coupling = identity_coupling(batch, layout, layout.boundary)
            own = by_node(state.u.values[batch.number][batch.rows], skeleton.block_size)
            own = own[:, layout.boundary]
        space = coupling.trace_space()
        keys.append(coupling.batch.keys(space.corners))
        x.append(coupling.batch.positions(space.corners)[..., : partition.dim])
        values.append(_at_degree(cell, space, own, skeleton.trace_degree))
    width = lagrange(cell, 1).dim
    corners = flatten(keys, np.uint64).reshape(-1, width)
    kept = _first_holders(partition.comm, scramble(corners).sum(axis=1))

    def facet_space() -> fem.FunctionSpace:
        vertices = SharedIndex(partition.comm, [corners[kept]])
        points = np.empty((vertices.size, partition.dim))
        points[vertices.local[0]] = flatten(x, np.float64).reshape(-1, width, partition.dim)[kept]
        domain = build_mesh(partition.comm, cell, vertices.local[0], points, vertices)
        family = "Lagrange" if skeleton.trace_degree else "DG"
        shape = skeleton.element.value_shape or None
        return fem.functionspace(
            domain, basix.ufl.element(family, cell, skeleton.trace_degree, shape=shape)
        )

    by_cell = flatten(values, np.float64).reshape(
        -1, lagrange(cell, skeleton.trace_degree).dim * skeleton.block_size
    )
    return filled(spaces.new_function(("trace", skeleton), facet_space), [by_cell[kept]], "trace")


def _first_holders(comm: MPI.Intracomm, keys: Ints) -> Ints:
    """One occurrence of each key among all ranks."""
    index = SharedIndex(comm, [keys])
    return np.sort(np.unique(index.local[0], return_index=True)[1][: index.num_owned])


def _at_degree(cell: CellType, space: BoundarySpace, dofs: Floats, degree: int) -> Floats:
    """Functions ``(element, dof, component)`` of a space, at the Lagrange nodes of a degree.

    The result has the shape ``(element, cell, node, component)``.
    """
    own = lagrange(cell, space.degree)
    count, size, block_size = dofs.shape
    nodal = space.nodal @ dofs.swapaxes(0, 1).reshape(size, -1)
    nodal = np.moveaxis(nodal.reshape(-1, own.dim, count, block_size), 2, 0)
    return tabulate(own, np.asarray(lagrange(cell, degree).points)) @ nodal


def flux_function(
    skeleton: Skeleton, fluxes: list[FittedFlux], spaces: ResultSpaces
) -> fem.Function:
    """λ on a facet mesh with each element's own boundary. Collective.

    Args:
        skeleton: The skeleton of the solution.
        fluxes: The result of :func:`fit_flux` for each of its couplings.
        spaces: The problem's store of meshes and spaces.
    """
    partition = skeleton.partition
    cell = facets_of(partition.cell_type).cell

    def facet_space() -> fem.FunctionSpace:
        pairs = zip(skeleton.couplings, fluxes, strict=True)
        x = [
            coupling.batch.positions(flux.space.corners)[..., : partition.dim]
            for coupling, flux in pairs
        ]
        points = flatten(x, np.float64).reshape(-1, partition.dim)
        cells = np.arange(len(points)).reshape(-1, lagrange(cell, 1).dim)
        domain = build_mesh(partition.comm, cell, cells, points)
        shape = skeleton.element.value_shape or None
        return fem.functionspace(
            domain, basix.ufl.element("DG", cell, skeleton.flux_degree, shape=shape)
        )

    values = [
        _at_degree(cell, flux.space, flux.dofs, skeleton.flux_degree) * flux.scale[..., None, None]
        for flux in fluxes
    ]
    return filled(spaces.new_function(("flux", skeleton), facet_space), values, "flux")
