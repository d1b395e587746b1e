"""Whether the energy of the conservative element bounds the true one from below.

It does if the solution is the mixed one, whose flux has no divergence. That takes a coefficient
that is constant in each cell, and on boxes also diagonal in their axes.
"""

import numpy as np
import ufl

from mh2m_dolfinx.forms.local_form import CELL_TERMS, CELLS_PER_TILE
from mh2m_dolfinx.forms.weak_form import WeakForm
from mh2m_dolfinx.meshes.reference_cells import SIMPLICES, facets_of
from mh2m_dolfinx.support.parallel.collective import any_rank


def obstacle_to_bound(weak_form: WeakForm) -> str | None:
    """What keeps the energies of a diffusion form from being lower bounds, if anything. Collective.

    Args:
        weak_form: A problem on the conservative element.
    """
    a = weak_form.ufl_a
    varies = any(
        c.ufl_element().is_quadrature or c.ufl_element().embedded_superdegree
        for c in a.coefficients()
    )
    if varies or ufl.algorithms.extract_type(a, ufl.SpatialCoordinate):
        return "A may vary within a cell. Put it in a DG space of degree 0"
    if weak_form.partition.cell_type in SIMPLICES:
        return None
    if any(integral.metadata().get("quadrature_degree", 2) < 2 for integral in a.integrals()):
        return "the quadrature is not exact. Use the degree 2"
    if any_rank(weak_form.partition.comm, _couples_axes(weak_form)):
        return "A is not diagonal in the axes of each cell. Use triangles or tetrahedra"
    return None


def _couples_axes(weak_form: WeakForm) -> bool:
    """Whether the matrix of some box of this rank couples facets that are not opposite."""
    n = weak_form.element.dim
    vertices = facets_of(weak_form.partition.cell_type).vertices
    do_meet = (vertices[:, None, :, None] == vertices[None, :, None, :]).any(axis=(2, 3))
    rows, columns = np.nonzero(np.tril(do_meet, -1))
    a = weak_form.a.snapshot()
    for batch in weak_form.partition.batches:
        for _, part in batch.split(1 + CELLS_PER_TILE // (n * batch.submesh.num_cells)):
            A = a.cell_tensors(part, n * n, CELL_TERMS).reshape(-1, n, n)
            if (A[:, rows, columns] ** 2 > 1e-18 * A[:, rows, rows] * A[:, columns, columns]).any():
                return True
    return False
