"""A solution as a VTX file."""

from pathlib import Path

import dolfinx
import numpy as np
from dolfinx import fem, io

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.output import replacing
from mh2m_dolfinx.results.functions import filled
from mh2m_dolfinx.results.spaces import ResultSpaces
from mh2m_dolfinx.submeshes.submeshes import Layout


def write_vtx(
    layout: Layout, spaces: ResultSpaces, u: fem.Function, velocity: fem.Function, path: Path
) -> None:
    """Collective."""
    if path.suffix != ".bp":
        raise InputError(f"The output is in ParaView's VTX format. End the name {path} with .bp.")
    if not dolfinx.has_adios2:
        raise InputError("This DOLFINx has no ADIOS2. Write solution.u with dolfinx.io.VTKFile.")
    numbers = (
        np.repeat(layout.first + indices, batch.template.num_cells)
        for batch, indices in zip(layout.batches, layout.indices, strict=True)
    )
    elements = filled(spaces.on_broken_mesh(("DG", 0)), numbers, "coarse_element")
    pressure = fem.Function(u.function_space, u.x, name="pressure")
    with replacing(layout.comm, path) as scratch:
        with io.VTXWriter(layout.comm, scratch, [pressure, velocity, elements]) as writer:
            writer.write(0.0)
