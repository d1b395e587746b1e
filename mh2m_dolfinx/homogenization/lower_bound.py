"""Whether the energy of the conservative element bounds the true one from below.

It does if the solution is the mixed one, whose flux has no divergence. That takes a coefficient
that is constant in each cell, and on boxes also diagonal in their axes.
"""

import numpy as np
import ufl

from mh2m_dolfinx.forms.bilinear import BilinearSnapshot
from mh2m_dolfinx.forms.local_form import CELL_TERMS, CELLS_PER_TILE
from mh2m_dolfinx.meshes.reference_cells import SIMPLICES, facets_of
from mh2m_dolfinx.support.parallel.collective import any_rank


def obstacle_to_bound(data: BilinearSnapshot) -> str | None:
    """What keeps the energies of a diffusion form from being lower bounds, if anything. Collective.

    Args:
        data: A form on the conservative element.
    """
    a, partition = data.whole.form.ufl, data.whole.form.partition
    varies = any(
        c.ufl_element().is_quadrature or c.ufl_element().embedded_superdegree
        for c in a.coefficients()
    )
    if varies or ufl.algorithms.extract_type(a, ufl.SpatialCoordinate):
        return "A may vary within a cell. Put it in a DG space of degree 0"
    if partition.cell_type in SIMPLICES:
        return None
    if any(integral.metadata().get("quadrature_degree", 2) < 2 for integral in a.integrals()):
        return "the quadrature is not exact. Use the degree 2"
    if any_rank(partition.comm, _couples_axes(data)):
        return "A is not diagonal in the axes of each cell. Use triangles or tetrahedra"
    return None


def _couples_axes(data: BilinearSnapshot) -> bool:
    """Whether the matrix of some box of this rank couples facets that are not opposite."""
    n, partition = data.motions.element.dim, data.whole.form.partition
    vertices = facets_of(partition.cell_type).vertices
    do_meet = (vertices[:, None, :, None] == vertices[None, :, None, :]).any(axis=(2, 3))
    rows, columns = np.nonzero(np.tril(do_meet, -1))
    for batch in partition.batches:
        for _, part in batch.split(1 + CELLS_PER_TILE // (n * batch.submesh.num_cells)):
            A = data.whole.cell_tensors(part, n * n, CELL_TERMS).reshape(-1, n, n)
            if (A[:, rows, columns] ** 2 > 1e-18 * A[:, rows, rows] * A[:, columns, columns]).any():
                return True
    return False
