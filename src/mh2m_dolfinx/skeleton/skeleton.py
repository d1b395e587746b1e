"""The trace dofs of all elements: choosing the spaces, building them and numbering them."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mh2m_dolfinx.arrays import Bools, Floats, Ints, equal_rows, flatten
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.parallel.collective import any_rank, shared_errors
from mh2m_dolfinx.parallel.shared_index import SharedIndex
from mh2m_dolfinx.skeleton import cell_faces, polytope_faces
from mh2m_dolfinx.skeleton.coupling import (
    UnstableSpaces,
    flux_too_poor,
    flux_too_rich,
    trace_too_rich,
)
from mh2m_dolfinx.skeleton.dirichlet import BoundaryValues, Conditions
from mh2m_dolfinx.skeleton.group import Group, port_group
from mh2m_dolfinx.skeleton.polytopes import Polytope, find_polytopes
from mh2m_dolfinx.skeleton.spaces import ExactFlux, Flux, Trace
from mh2m_dolfinx.submeshes.template import Nodes


class Skeleton:
    """The groups of this rank, and the numbering of their trace dofs. Collective.

    Attributes:
        trace_degree: The polynomial degree on the trace's facet mesh.
        flux_degree: The same for the flux.
    """

    def __init__(self, conditions: Conditions, groups: list[Group], trace: int, flux: int):
        self.layout, self.groups = conditions.layout, groups
        self.trace_degree, self.flux_degree = trace, flux
        self.index = SharedIndex(self.layout.comm, [g.batch.keys(g.sites) for g in groups])
        self._boundary = BoundaryValues(conditions, groups, self.index)
        self.free = ~self._boundary.fixed

    def boundary_values(self, snapshot: Floats) -> Floats:
        """The Dirichlet values on the local dofs, and zero on the free ones."""
        return self._boundary.values(snapshot)

    def apply(self, matrices: list[Floats], trace: Floats) -> list[Floats]:
        """Each element's matrix times its part of a trace."""
        return [
            (S @ trace[dofs][:, :, None])[:, :, 0]
            for S, dofs in zip(matrices, self.index.local, strict=True)
        ]

    @cached_property
    def _parts(self) -> Ints:
        """A label for each local dof, equal across each connected part of the domain."""
        index = self.index
        rows = flatten([np.repeat(dofs[:, 0], dofs.shape[1]) for dofs in index.local], np.int32)
        links = (np.ones(len(rows), bool), (rows, flatten(index.local, np.int32)))
        count, part = connected_components(sparse.coo_array(links, (index.size,) * 2), False)
        labels = index.global_indices
        while True:
            lowest = np.full(count, index.size_global)
            np.minimum.at(lowest, part, labels)
            labels = index.spread(index.collect(lowest[part], np.minimum))
            if not any_rank(index.comm, (labels != lowest[part]).any()):
                return labels

    def _count_parts(self, elements: list[Bools]) -> int:
        """How many connected parts of the domain hold one of the flagged elements."""
        dofs = [dofs[flags, 0] for dofs, flags in zip(self.index.local, elements, strict=True)]
        labels = np.unique(self._parts[flatten(dofs, np.int64)])
        return SharedIndex(self.index.comm, [labels.astype(np.uint64)]).size_global

    def is_floating(self, has_reaction: list[Bools]) -> bool:
        """Whether the solution is unique only up to a constant. Raises if it is less so."""
        comm = self.index.comm
        fixed = [(~self.free[dofs]).sum(axis=1) for dofs in self.index.local]
        parts = self._count_parts([count >= 0 for count in fixed])
        if any_rank(comm, any(group.needs_dirichlet for group in self.groups)):
            if self._count_parts([count > 1 for count in fixed]) < parts:
                raise flux_too_poor("Without a Dirichlet boundary, this pair of trace and flux")
        held = self._count_parts([(n > 0) | r for n, r in zip(fixed, has_reaction, strict=True)])
        if parts > 1 and held < parts:
            raise InputError(
                f"The mesh has {parts} separate parts, and {parts - held} of them have neither a "
                "Dirichlet condition nor a reaction term. Add one, or remove those parts."
            )
        return held < parts


def fine_skeleton(conditions: Conditions) -> Skeleton:
    """Every fine node of the skeleton as a trace dof: the conforming fine problem."""
    groups = []
    for batch, nodes, fixed in zip(conditions.layout.batches, *_nodes(conditions), strict=True):
        for rows in equal_rows(np.delete(fixed, nodes.boundary, axis=1)):
            ports = polytope_faces.ports_of(nodes, fixed[rows[0]])
            part = batch if len(rows) == len(batch) else batch[rows]
            groups.append(port_group(part, nodes, ports))
    return Skeleton(conditions, groups, conditions.element.degree, conditions.element.degree)


def _nodes(conditions: Conditions) -> tuple[list[Nodes], list[Bools]]:
    """For each batch, its nodes, and those that the user's own conditions fix one by one."""
    layout = conditions.layout
    all_nodes = [batch.template.nodes(conditions.element) for batch in layout.batches]
    return all_nodes, [
        conditions.marks(batch, nodes.sites) >= 0
        if layout.agglomerated
        else np.broadcast_to(False, (len(batch), nodes.size))
        for batch, nodes in zip(layout.batches, all_nodes, strict=True)
    ]


def polytopes(conditions: Conditions) -> list[Polytope]:
    """Collective."""
    return find_polytopes(conditions.layout, *_nodes(conditions))


def polynomial_skeleton(conditions: Conditions, trace: Trace, flux: Flux | None) -> Skeleton:
    """The skeleton for the given spaces, with stable defaults for what they leave open."""
    layout = conditions.layout
    degree = trace.degree or conditions.element.degree
    segments = trace.segments or _default_segments(conditions, flux)
    shapes = polytopes(conditions) if layout.agglomerated else []
    errors = []
    for candidate in _flux_candidates(flux, degree, segments, layout.matching):
        description = f"{Trace(degree, segments)} with {candidate}"
        try:
            if layout.agglomerated:
                return _on_polytopes(conditions, shapes, trace, segments, candidate, description)
            return _on_cells(conditions, degree, segments, candidate, description)
        except UnstableSpaces as error:
            errors.append(str(error))
    raise InputError(errors[0])


def _default_segments(conditions: Conditions, flux: Flux | None) -> int:
    layout = conditions.layout
    most = 4 if layout.dim == 2 or not layout.agglomerated else 2
    if flux is not None and not isinstance(flux, ExactFlux):
        most = min(most, max(1, (flux.segments or 2) // 2))
    if layout.agglomerated:
        return most
    n = layout.divisions or 1
    return max(s for s in range(1, max(1, min(most, n // 2)) + 1) if n % s == 0)


def _flux_candidates(
    flux: Flux | None, degree: int, segments: int, matching: bool
) -> Iterator[Flux]:
    exact = ExactFlux()
    if isinstance(flux, ExactFlux) or (flux is None and matching):
        yield exact
        return
    if flux is None and segments == 1:
        yield exact
    flux = flux or Flux()
    counts = (
        [flux.segments] if flux.segments else [2 * segments, segments + 1, 3 * segments, segments]
    )
    for flux_degree in [degree - 1, degree] if flux.degree is None else [flux.degree]:
        yield from (Flux(flux_degree, count) for count in counts)


def _on_cells(
    conditions: Conditions, degree: int, segments: int, flux: Flux, description: str
) -> Skeleton:
    layout, fine_degree = conditions.layout, conditions.element.degree
    groups = []
    with shared_errors(layout.comm):
        for batch in layout.batches:
            nodes = batch.template.nodes(conditions.element)
            if max(degree * segments, flux.segments or 0) ** (layout.dim - 1) > nodes.size:
                raise (trace_too_rich if segments >= (flux.segments or 0) else flux_too_rich)(
                    description
                )
            trace = cell_faces.FaceLattices(layout.cell_type, degree, segments, False)
            if flux.degree is None or flux.segments is None:
                groups.append(
                    cell_faces.exactly_tied(batch, nodes, trace, layout.matching, description)
                )
                continue
            fluxes = cell_faces.FaceLattices(layout.cell_type, flux.degree, flux.segments, True)
            for part in cell_faces.like_shapes(batch):
                groups.append(cell_faces.weakly_tied(part, nodes, trace, fluxes, description))
    interpolated = any_rank(layout.comm, any(group.trace is None for group in groups))
    flux_degree = fine_degree if flux.degree is None else flux.degree
    return Skeleton(conditions, groups, fine_degree if interpolated else degree, flux_degree)


def _on_polytopes(
    conditions: Conditions,
    shapes: list[Polytope],
    trace: Trace,
    segments: int,
    flux: Flux,
    description: str,
) -> Skeleton:
    """Small and jagged faces get richer spaces. Spaces that suit no element are refused."""
    comm, fine_degree = conditions.layout.comm, conditions.element.degree
    degree = trace.degree or fine_degree
    jagged = any_rank(comm, any(shape.jagged for shape in shapes))
    resolved = any(polytope_faces.resolved_faces(shape, segments).any() for shape in shapes)
    if trace.segments and not jagged and not any_rank(comm, resolved):
        raise trace_too_rich(description)
    groups, errors = [], []
    for shape in shapes:
        groups.append(polytope_faces.exactly_tied(shape, degree, segments))
        if flux.degree is not None and flux.segments is not None:
            try:
                groups[-1] = polytope_faces.weakly_tied(
                    shape, groups[-1], flux.degree, flux.segments, description
                )
            except UnstableSpaces as error:
                errors.append(str(error))
    if not jagged and not any_rank(comm, len(errors) < len(shapes)):
        with shared_errors(comm):
            if errors:
                raise UnstableSpaces(errors[0])
    return Skeleton(conditions, groups, fine_degree, max(fine_degree, flux.degree or 0))
