"""A solution as a VTX file."""

from collections.abc import Sequence
from pathlib import Path

import dolfinx
import numpy as np
from dolfinx import fem, io

from mh2m_dolfinx.elements.conservative import ConservativeElement
from mh2m_dolfinx.elements.element import Element
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.results.functions import filled
from mh2m_dolfinx.results.spaces import ResultSpaces
from mh2m_dolfinx.submeshes.partition import Partition
from mh2m_dolfinx.support.parallel.output import replacing

# The names of other arrays in the file.
_TAKEN = ("coarse_element", "connectivity", "geometry", "step", "types")


def write_vtx(
    partition: Partition,
    element: Element,
    spaces: ResultSpaces,
    u: fem.Function,
    velocity: fem.Function,
    path: Path,
    names: Sequence[str],
) -> None:
    """Write u, the velocity and the number of each cell's coarse element. Collective.

    Args:
        partition: The coarse elements.
        element: The forms' element. With the conservative one, u is written as its cell means.
        spaces: The problem's store of meshes and spaces.
        u: The solution on the broken mesh.
        velocity: The velocity on the same mesh.
        path: Where to write. It must end in ``.bp``.
        names: The names of u and of the velocity in the file.
    """
    if path.suffix != ".bp":
        raise InputError(f"The output is in ParaView's VTX format. End the name {path} with .bp.")
    if not dolfinx.has_adios2:
        raise InputError("This DOLFINx has no ADIOS2. Write solution.u with dolfinx.io.VTKFile.")
    is_valid = not isinstance(names, str) and all(isinstance(name, str) and name for name in names)
    if not is_valid or len(names) != 2 or len({*names, *_TAKEN}) != 2 + len(_TAKEN):
        raise InputError(
            'names must be two different names, such as ("temperature", "heat_flux"), and none of '
            f"{', '.join(_TAKEN)}."
        )
    numbers = (
        np.repeat(partition.first + indices, batch.submesh.num_cells)
        for batch, indices in zip(partition.batches, partition.indices, strict=True)
    )
    elements = filled(spaces.on_broken_mesh(("DG", 0)), numbers, "coarse_element")
    pressure = fem.Function(u.function_space, u.x, name=names[0])
    velocity = fem.Function(velocity.function_space, velocity.x, name=names[1])
    if isinstance(element, ConservativeElement):
        # VTX knows only Lagrange elements. The mean on each cell is the mixed method's pressure.
        means = u.x.array[u.function_space.dofmap.list] @ element.cell_means
        pressure = filled(spaces.on_broken_mesh(("DG", 0)), [means], names[0])
    with replacing(partition.comm, path) as scratch:
        with io.VTXWriter(partition.comm, scratch, [pressure, velocity, elements]) as writer:
            writer.write(0.0)
