"""A DOLFINx function on any mesh of the domain, as data on the submeshes."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from mh2m_dolfinx.forms.data.fine_field import FineField, field_with_dofs
from mh2m_dolfinx.forms.weak_form import WeakForm
from mh2m_dolfinx.meshes.reference_cells import lagrange, tabulate
from mh2m_dolfinx.results.norms import require_shape
from mh2m_dolfinx.results.spaces import BROKEN
from mh2m_dolfinx.support.arrays import by_node, unflatten
from mh2m_dolfinx.support.parallel.collective import require


def transferred(weak_form: WeakForm, broken: mesh.Mesh, function: fem.Function) -> FineField:
    """The interpolant of a function in each fine cell. Collective.

    Args:
        weak_form: Gives the submeshes, and the degree of the interpolant.
        broken: The broken mesh of those submeshes.
        function: A function of the shape of u, on any mesh that covers the domain.
    """
    source = function.function_space
    partition = weak_form.partition
    degree = weak_form.element.degree
    shape = weak_form.element.value_shape
    require_shape(function.ufl_shape, weak_form.element)
    element = weak_form.V.ufl_element()
    has_jumps = source.ufl_element().sobolev_space != ufl.H1 or source.mesh.name == BROKEN
    if has_jumps or not weak_form.element.is_continuous:
        # On a jump, DOLFINx would take either side, so the points must lie inside the cells.
        inner = basix.LagrangeVariant.gl_centroid
        element = basix.ufl.element(
            "DG", partition.cell_type, degree, lagrange_variant=inner, shape=shape or None
        )
    V = fem.functionspace(broken, element)
    cells = np.arange(len(V.dofmap.list), dtype=np.int32)
    size = np.ptp(broken.geometry.x, axis=0).max() if len(cells) else 0.0
    data = fem.create_interpolation_data(V, source, cells, padding=1e-9 * size)

    # DOLFINx gives zero at the points that it cannot find, so a constant goes first.
    ones = fem.Function(source)
    target = fem.Function(V)
    ones.interpolate(lambda x: np.ones((*shape, x.shape[1])))
    target.interpolate_nonmatching(ones, cells, data)
    message = "The reference's mesh does not cover this one. Use a mesh of the same domain."
    require(partition.comm, np.allclose(target.x.array, 1), message)
    target.interpolate_nonmatching(function, cells, data)

    to_nodes = tabulate(
        element.basix_element, np.asarray(lagrange(partition.cell_type, degree).points)
    )
    shapes = [np.empty((len(batch), batch.submesh.num_cells), bool) for batch in partition.batches]
    arrays = unflatten(to_nodes @ by_node(target.x.array, V.dofmap.bs)[V.dofmap.list], shapes)
    return field_with_dofs(weak_form.submeshes, degree, shape, arrays)
