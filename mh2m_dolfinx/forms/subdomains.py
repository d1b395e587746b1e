"""The cells and facets on which an integral such as ``dx(1)`` or ``ds(2)`` runs."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la, mesh

from mh2m_dolfinx.errors import InputError, NotSupportedError, warn
from mh2m_dolfinx.meshes.dolfinx_meshes import exterior_bits, facet_bits, num_owned_cells
from mh2m_dolfinx.meshes.reference_cells import facets_of
from mh2m_dolfinx.support.arrays import Ints
from mh2m_dolfinx.support.parallel.collective import any_rank, shared_errors


def subdomain_bits(
    form: ufl.Form, domain: mesh.Mesh, kind: fem.IntegralType, tag: int
) -> list[Ints]:
    """Where the integrals of one kind and tag run. Collective.

    Returns:
        For each owned cell, a bit for each of its chosen facets, or bit 0 for the cell itself. As
        in DOLFINx, what is listed n times counts n times, so it is in the first n arrays.
    """
    on_cells = kind == fem.IntegralType.cell
    measure = f"{'dx' if on_cells else 'ds'}({tag})"
    with shared_errors(domain.comm):
        data = _subdomain_data(form, domain, kind, measure)
    if isinstance(data, list):
        with shared_errors(domain.comm):
            pairs = _listed_pairs(data, domain, tag, on_cells, measure)
    elif on_cells:
        cells = data.find(tag)
        cells = cells[cells < num_owned_cells(domain)]
        pairs = np.column_stack([cells, np.zeros_like(cells)])
    else:
        return [facet_bits(domain, data.find(tag))]
    counts = _counts(domain, pairs, 1 if on_cells else _num_facets(domain), measure)
    most = domain.comm.allreduce(int(counts.max(initial=1)), MPI.MAX)
    bits = [np.packbits(counts > n, axis=1, bitorder="little")[:, 0] for n in range(most)]
    if isinstance(data, list) and not on_cells:
        if any_rank(domain.comm, (bits[0] & ~exterior_bits(domain)).any()):
            raise NotSupportedError(
                f"{measure} lists facets inside the mesh. Local problems take boundary facets."
            )
    return bits


def _num_facets(domain: mesh.Mesh) -> int:
    return len(facets_of(domain.basix_cell()).vertices)


def _subdomain_data(form: ufl.Form, domain: mesh.Mesh, kind: fem.IntegralType, measure: str) -> Any:
    given = form.subdomain_data()[form.ufl_domain()][kind.name]
    given = [data for data in given if data is not None]
    if not given or any(data is not given[0] for data in given):
        raise InputError(f"{measure} needs one set of tags: ufl.Measure(subdomain_data=tags).")
    data = given[0]
    if isinstance(data, list):
        return data
    if not isinstance(data, mesh.MeshTags) or data.topology is not domain.topology._cpp_object:
        raise InputError(f"The subdomain_data of {measure} must be tags of the forms' mesh.")
    if data.dim != domain.topology.dim - (kind != fem.IntegralType.cell):
        raise InputError(f"The tags of {measure} mark entities of dimension {data.dim}.")
    return data


def _listed_pairs(
    data: list[Any], domain: mesh.Mesh, tag: int, on_cells: bool, measure: str
) -> Ints:
    """The cell and the local facet, or 0, of each entity in a list of ``(tag, entities)``."""
    lists = [entities for own_tag, entities in data if own_tag == tag]
    if len(lists) > 1:
        raise InputError(f"The subdomain_data of {measure} has that tag twice. Join the two lists.")
    entities = np.asarray(lists, np.int64).ravel()
    if not on_cells and len(entities) % 2:
        raise InputError(f"The subdomain_data of {measure} must list pairs of a cell and a facet.")
    pairs = np.column_stack([entities, 0 * entities]) if on_cells else entities.reshape(-1, 2)
    cells = domain.topology.index_map(domain.topology.dim)
    if ((pairs < 0) | (pairs >= [cells.size_local + cells.num_ghosts, _num_facets(domain)])).any():
        raise InputError(f"The subdomain_data of {measure} lists entities that the mesh lacks.")
    return pairs


def _counts(domain: mesh.Mesh, pairs: Ints, width: int, measure: str) -> Ints:
    """How often each entity is listed, of shape ``(owned cell, width)``. Collective."""
    cells = domain.topology.index_map(domain.topology.dim)
    size = cells.size_local + cells.num_ghosts
    counts = np.bincount(pairs @ [width, 1], minlength=size * width).reshape(size, width)
    own = counts[: cells.size_local]
    if not any_rank(domain.comm, counts[cells.size_local :].any()):
        return own
    totals = la.vector(cells, width)
    totals.array[:] = counts.ravel()
    totals.scatter_reverse(la.InsertMode.add)
    total = totals.array[: own.size].reshape(own.shape)
    meant = np.maximum(own, total > 0)
    if any_rank(domain.comm, (total != meant).any()):
        warn(
            f"The subdomain_data of {measure} lists ghost cells. They count once here, but DOLFINx "
            "would count them on each rank that lists them. List only the owned cells."
        )
    return meant
