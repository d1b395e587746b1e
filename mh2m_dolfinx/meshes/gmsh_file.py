"""Reading a Gmsh file, with its faults raised on every rank."""

import os
import re
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
from basix import CellType
from dolfinx import graph, io, mesh
from dolfinx.io.gmsh import MeshData, PhysicalGroup

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.meshes.gmsh_session import GMSH_CELLS, scratch_model
from mh2m_dolfinx.meshes.reference_cells import facets_of, lagrange
from mh2m_dolfinx.support.arrays import Floats, Ints
from mh2m_dolfinx.support.parallel.collective import shared_errors

# The sections that describe a mesh. Gmsh is given no others.
_MESH_SECTIONS = (
    b"MeshFormat",
    b"PhysicalNames",
    b"Entities",
    b"PartitionedEntities",
    b"Nodes",
    b"ParametricNodes",
    b"Elements",
    b"Periodic",
    b"GhostElements",
    b"Parametrizations",
)
_SECTION_START = re.compile(rb"(?:\A|(?<=[\r\n]))[ \t]*\$(\w+)")


@dataclass
class _Contents:
    """The cells, and for the cells and then the facets: the tagged entities and their tags."""

    cell_type: CellType
    x: Floats
    cells: Ints
    tagged: list[tuple[Ints, Ints]]
    groups: dict[str, PhysicalGroup] = field(default_factory=dict)

    def emptied(self) -> "_Contents":
        tagged = [(entities[:0], tags[:0]) for entities, tags in self.tagged]
        return _Contents(self.cell_type, self.x[:0], self.cells[:0], tagged, self.groups)


def read_gmsh(path: str | os.PathLike[str], comm: MPI.Intracomm = MPI.COMM_WORLD) -> MeshData:
    """Read a ``.msh`` file into a mesh that :func:`agglomerate` and :func:`subdivide` take.

    Unlike ``dolfinx.io.gmsh.read_from_msh``, this needs no physical groups, finds the dimension
    by itself, and does not hang on a bad file. Collective.

    Args:
        path: The file, in text or binary form. Rank 0 reads it.
        comm: The ranks over which the mesh is distributed.

    Returns:
        DOLFINx's tuple, with ``mesh``, ``cell_tags``, ``facet_tags`` and ``physical_groups``.

    Raises:
        InputError: The file cannot be read, or has mixed or curved cells.

    Example:
        >>> import gmsh
        >>> from mh2m_dolfinx import read_gmsh
        >>> gmsh.initialize()
        >>> gmsh.option.setNumber("General.Terminal", 0)
        >>> square = gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
        >>> gmsh.model.occ.synchronize()
        >>> _ = gmsh.model.addPhysicalGroup(2, [square], tag=7, name="rock")
        >>> gmsh.model.mesh.generate(2)
        >>> gmsh.write("square.msh")
        >>> gmsh.finalize()
        >>> data = read_gmsh("square.msh")
        >>> data.mesh.topology.cell_name(), data.physical_groups["rock"].tag
        ('triangle', 7)
    """
    contents = None
    with shared_errors(comm):
        if comm.rank == 0:
            try:
                contents = _read(Path(path))
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
    empty = comm.bcast(contents and contents.emptied())
    contents = contents or empty
    element = basix.ufl.element("Lagrange", contents.cell_type, 1, shape=contents.x.shape[1:])
    domain = mesh.create_mesh(comm, contents.cells, element, contents.x)
    tags = [_tags(domain, codim, *pair) for codim, pair in enumerate(contents.tagged)]
    return MeshData(domain, tags[0], tags[1], None, None, contents.groups)


def _tags(domain: mesh.Mesh, codim: int, entities: Ints, tags: Ints) -> mesh.MeshTags | None:
    if not domain.comm.allreduce(len(tags)):
        return None
    dim = domain.topology.dim - codim
    domain.topology.create_connectivity(dim, domain.topology.dim)
    local, values = io.distribute_entity_data(domain, dim, entities, tags)
    return mesh.meshtags_from_entities(domain, dim, graph.adjacencylist(local), values)


def _read(path: Path) -> _Contents:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{error.strerror}. Check the name of the mesh file.") from None
    data = _mesh_sections(data)
    with tempfile.TemporaryDirectory() as folder, scratch_model({}) as gmsh:
        (copy := Path(folder) / "mesh.msh").write_bytes(data)
        try:
            gmsh.merge(str(copy))
        except Exception as error:
            reason = str(error).replace(str(copy), path.name)
            raise InputError(f"Gmsh cannot read it ({reason}). Save the mesh again.") from None
        return _extract(gmsh.model)


def _mesh_sections(data: bytes) -> bytes:
    """Return the mesh in a file, from ``$MeshFormat`` on and without other sections or text."""
    if data.startswith((b"\xff\xfe", b"\xfe\xff")):
        data = data.decode("utf-16", "replace").encode()
    sections = _sections(data.removeprefix(b"\xef\xbb\xbf").lstrip())
    kept = [section for name, section in sections if name in _MESH_SECTIONS]
    data = b"\n".join([*kept, b""])
    # Gmsh would run any other text as a script.
    if not data.startswith(b"$MeshFormat"):
        raise InputError("This is not a Gmsh mesh. Save it from Gmsh in the format .msh.")
    if re.match(rb"\$MeshFormat\s+\S+\s+0", data):  # Text, not binary.
        data = b"\n".join([*(line.strip() for line in data.splitlines()), b""])
    if not re.search(rb"^\$EndElements", data, re.MULTILINE):
        raise InputError("The file is cut short, or has no elements. Save the mesh again.")
    return data


def _sections(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Yield the name and the whole of each section. One left open ends where the next starts."""
    position = 0
    while start := _SECTION_START.search(data, position):
        name = start[1]
        closing = re.compile(rb"\$End" + name + rb"\b")
        if end := closing.search(data, start.end()):
            position = end.end()
        else:
            following = _SECTION_START.search(data, start.end())
            position = following.start() if following else len(data)
        yield name, data[start.start(1) - 1 : position]


def _cell_type(model: Any) -> CellType:
    kinds = model.mesh.getElementTypes(3)
    kinds = kinds if len(kinds) else model.mesh.getElementTypes(2)
    if not len(kinds):
        raise InputError("The file has no 2D or 3D cells. Put the domain in a physical group.")
    properties = [model.mesh.getElementProperties(kind) for kind in kinds]
    names = ", ".join(p[0] for p in properties)
    if max(p[2] for p in properties) > 1:
        raise InputError(f"The mesh has curved cells ({names}). Mesh it with ElementOrder = 1.")
    known = [cell for cell, (kind, _) in GMSH_CELLS.items() if kind == kinds[0]]
    if len(kinds) > 1 or not known:
        raise InputError(
            f"The mesh has mixed or unsupported cells ({names}). Mesh it with only triangles, "
            "quadrilaterals, tetrahedra or hexahedra."
        )
    return known[0]


def _extract(model: Any) -> _Contents:
    cell_type = _cell_type(model)
    dim = np.asarray(lagrange(cell_type, 1).points).shape[1]

    def nodes_of(cell: CellType, entity: int = -1) -> Ints:
        kind, order = GMSH_CELLS[cell]
        nodes = model.mesh.getElementsByType(kind, entity)[1].astype(np.int64)
        return nodes.reshape(-1, len(order))[:, order]

    cells = nodes_of(cell_type)
    cells = cells[_first_occurrences(cells)]
    used = np.unique(cells)
    numbers, x, _ = model.mesh.getNodes()
    by_number = np.argsort(numbers)
    x = x.reshape(-1, 3)[by_number[np.searchsorted(numbers[by_number], used.astype(np.uint64))]]
    if dim == 2 and np.ptp(x[:, 2]) > 1e-9 * np.ptp(x, axis=0).max():
        raise InputError("The mesh is a surface in 3D. Mesh the volume, or use the plane z = 0.")

    contents = _Contents(cell_type, x[:, :dim], np.searchsorted(used, cells), [])
    for codim, cell in enumerate((cell_type, facets_of(cell_type).cell)):
        entities = [np.empty((0, len(GMSH_CELLS[cell][1])), np.int64)]
        tags = []
        for group in model.getPhysicalGroups(dim - codim):
            if name := model.getPhysicalName(*group):
                contents.groups[name] = PhysicalGroup(*group)
            for entity in model.getEntitiesForPhysicalGroup(*group):
                nodes = nodes_of(cell, entity)
                entities.append(nodes[np.isin(nodes, used).all(axis=1)])
                tags += [group[1]] * len(entities[-1])
        table = np.searchsorted(used, np.vstack(entities))
        values = np.array(tags, np.int32)
        first = _first_occurrences(table)
        if len(lost := np.unique(np.delete(values, first))):
            warnings.warn(
                f"Physical groups overlap. Each entity keeps its lowest tag, so the groups "
                f"{lost.tolist()} lose some or all of theirs.",
                stacklevel=4,
            )
        contents.tagged.append((table[first], values[first]))
    return contents


def _first_occurrences(entities: Ints) -> Ints:
    return np.sort(np.unique(np.sort(entities, axis=1), axis=0, return_index=True)[1])
