"""The DOLFINx meshes and spaces of the results, which all solutions share.

A mesh takes several MPI communicators, and under ``mpirun`` so does a new ``fem.Function``. MPICH
has only 2,048, but a copy of a function takes none.
"""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem, mesh

from mh2m_dolfinx.arrays import flatten
from mh2m_dolfinx.parallel.collective import require_indices
from mh2m_dolfinx.reference_cells import lagrange
from mh2m_dolfinx.submeshes.meshes import build_mesh
from mh2m_dolfinx.submeshes.submeshes import Layout

BROKEN = "broken_fine_mesh"


class ResultSpaces:
    """Builds each mesh and space on first use. All methods are collective."""

    def __init__(self, layout: Layout):
        self._layout = layout
        self._zeros: dict[Hashable, fem.Function] = {}

    @cached_property
    def broken_mesh(self) -> mesh.Mesh:
        """All submeshes side by side, batch after batch, with no vertex shared."""
        layout = self._layout
        corners = sum(len(batch) * batch.template.cells.size for batch in layout.batches)
        require_indices(layout.comm, corners, "The vertices of one rank's fine cells")
        cells = []
        x = []
        start = 0
        for batch in layout.batches:
            template = batch.template
            firsts = start + np.arange(len(batch), dtype=np.int32) * template.num_vertices
            cells.append(firsts[:, None, None] + template.cells)
            x.append(batch.vertices()[..., : layout.dim])
            start += len(batch) * template.num_vertices
        table = flatten(cells, np.int32).reshape(-1, lagrange(layout.cell_type, 1).dim)
        points = flatten(x, np.float64).reshape(-1, layout.dim)
        domain = build_mesh(layout.comm, layout.cell_type, table, points)
        domain.name = BROKEN
        return domain

    def new_function(self, key: Hashable, space: Callable[[], fem.FunctionSpace]) -> fem.Function:
        """A zero function. Its space is built only the first time that this key is used."""
        if key not in self._zeros:
            self._zeros[key] = fem.Function(space())
        return self._zeros[key].copy()

    def on_broken_mesh(self, element: Any) -> fem.Function:
        """A zero function with this element on the broken mesh."""
        return self.new_function(element, lambda: fem.functionspace(self.broken_mesh, element))
