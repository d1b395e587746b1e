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
    fields: list[fem.Function],
    path: Path,
    names: Sequence[str],
) -> None:
    """Write some fields, and the number of each cell's coarse element. Collective.

    Args:
        partition: The coarse elements.
        element: The forms' element. With the conservative one, u is written as its cell means.
        spaces: The problem's store of meshes and spaces.
        fields: u and, for a scalar, the velocity, on the broken mesh.
        path: Where to write. It must end in ``.bp``.
        names: The names of those in the file.
    """
    if path.suffix != ".bp":
        raise InputError(f"The output is in ParaView's VTX format. End the name {path} with .bp.")
    if not dolfinx.has_adios2:
        raise InputError("This DOLFINx has no ADIOS2. Write solution.u with dolfinx.io.VTKFile.")
    is_valid = not isinstance(names, str) and all(isinstance(name, str) and name for name in names)
    count = len(fields)
    if not is_valid or len(names) != count or len({*names, *_TAKEN}) != count + len(_TAKEN):
        wanted = 'two different names, such as ("temperature", "heat_flux")'
        if count == 1:
            wanted = 'a list of one name, such as ["displacement"]'
        raise InputError(f"names must be {wanted}, and none of {', '.join(_TAKEN)}.")
    numbers = (
        np.repeat(partition.first + indices, batch.submesh.num_cells)
        for batch, indices in zip(partition.batches, partition.indices, strict=True)
    )
    elements = filled(spaces.on_broken_mesh(("DG", 0)), numbers, "coarse_element")
    named = [
        fem.Function(f.function_space, f.x, name) for f, name in zip(fields, names, strict=True)
    ]
    if isinstance(element, ConservativeElement):
        # VTX knows only Lagrange elements. The mean on each cell is the mixed method's pressure.
        u = fields[0]
        means = u.x.array[u.function_space.dofmap.list] @ element.cell_means
        named[0] = filled(spaces.on_broken_mesh(("DG", 0)), [means], names[0])
    with replacing(partition.comm, path) as scratch:
        with io.VTXWriter(partition.comm, scratch, [*named, elements]) as writer:
            writer.write(0.0)
