"""A solution as a VTX file."""

from pathlib import Path

import dolfinx
import numpy as np
from dolfinx import fem, io

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.output import replacing
from mh2m_dolfinx.results.fluxes import cell_terms
from mh2m_dolfinx.results.functions import by_cells
from mh2m_dolfinx.results.state import State


def velocity_function(state: State, u: fem.Function) -> fem.Function:
    """Collective."""
    layout = state.model.layout
    V = fem.functionspace(u.function_space.mesh, ("DG", 0, (layout.dim,)))
    diffusion = state.diffusion
    return by_cells(
        V, (cell_terms(state, diffusion, batch).velocity for batch in layout.batches), "velocity"
    )


def write_vtx(state: State, u: fem.Function, velocity: fem.Function, path: Path) -> None:
    """Collective."""
    if path.suffix != ".bp":
        raise InputError(f"The output is in ParaView's VTX format. End the name {path} with .bp.")
    if not dolfinx.has_adios2:
        raise InputError("This DOLFINx has no ADIOS2. Write solution.u with dolfinx.io.VTKFile.")
    layout = state.model.layout
    numbers = (
        np.repeat(layout.first + indices, batch.template.num_cells)
        for batch, indices in zip(layout.batches, layout.indices, strict=True)
    )
    partition = by_cells(
        fem.functionspace(u.function_space.mesh, ("DG", 0)), numbers, "coarse_element"
    )
    pressure = fem.Function(u.function_space, u.x, name="pressure")
    with replacing(layout.comm, path) as scratch:
        with io.VTXWriter(layout.comm, scratch, [pressure, velocity, partition]) as writer:
            writer.write(0.0)
