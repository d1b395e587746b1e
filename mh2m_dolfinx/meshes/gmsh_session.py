"""Using Gmsh without disturbing a model that the user has open."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from basix import CellType

from mh2m_dolfinx.errors import InputError

# Gmsh's number for each cell type, and its vertices in the order of Basix.
GMSH_CELLS = {
    CellType.interval: (1, [0, 1]),
    CellType.triangle: (2, [0, 1, 2]),
    CellType.quadrilateral: (3, [0, 1, 3, 2]),
    CellType.tetrahedron: (4, [0, 1, 2, 3]),
    CellType.hexahedron: (5, [0, 1, 3, 2, 4, 5, 7, 6]),
}


@contextmanager
def scratch_model(options: dict[str, float]) -> Iterator[Any]:
    """The ``gmsh`` module, with an empty model and these options until the block ends.

    Args:
        options: Values of Gmsh's numerical options, by names such as ``"Mesh.Algorithm"``.
    """
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise InputError(
            f"Gmsh could not be loaded ({error}). With conda, run: conda install -c conda-forge "
            "python-gmsh. Otherwise run: pip install gmsh, which on Debian and Ubuntu also needs: "
            "apt-get install libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1."
        ) from None
    was_open = gmsh.isInitialized()
    if not was_open:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    current = gmsh.model.getCurrent()
    options = {"General.Terminal": 0, **options}
    saved = {name: gmsh.option.getNumber(name) for name in options}
    for name, value in options.items():
        gmsh.option.setNumber(name, value)
    gmsh.model.add(f"mh2m-{uuid.uuid4().hex}")
    try:
        yield gmsh
    finally:
        if was_open:
            gmsh.model.remove()
            gmsh.model.setCurrent(current)
            for name, value in saved.items():
                gmsh.option.setNumber(name, value)
        else:
            gmsh.finalize()
