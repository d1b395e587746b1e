"""The trace dofs of all elements: choosing the spaces, building them and numbering them."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from mh2m_dolfinx.arrays import Bools, Floats, equal_rows
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.parallel.collective import any_rank, shared_errors
from mh2m_dolfinx.parallel.shared_index import SharedIndex
from mh2m_dolfinx.skeleton import cell_faces, polytope_faces
from mh2m_dolfinx.skeleton.coupling import (
    UnstableSpaces,
    flux_too_rich,
    trace_too_rich,
)
from mh2m_dolfinx.skeleton.dirichlet import BoundaryValues, Conditions
from mh2m_dolfinx.skeleton.group import Group, port_group
from mh2m_dolfinx.skeleton.parts import Parts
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
        self.layout = conditions.layout
        self.element = conditions.element
        self.groups = groups
        self.trace_degree, self.flux_degree = trace, flux
        self.index = SharedIndex(self.layout.comm, [g.batch.keys(g.sites) for g in groups])
        self._boundary = BoundaryValues(conditions, groups, self.index)
        self.free = ~self._boundary.fixed

    def boundary_values(self, snapshot: Floats) -> Floats:
        """The Dirichlet values on the local dofs, and zero on the free ones."""
        return self._boundary.values(snapshot)

    @cached_property
    def parts(self) -> Parts:
        """The connected parts of the domain. Collective."""
        return Parts(self.index)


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


def richer_skeleton(conditions: Conditions) -> Skeleton:
    """A skeleton with at least twice the default number of trace segments."""
    segments = 2 * _default_segments(conditions, None)
    if segments < 4:
        with suppress(InputError):
            return polynomial_skeleton(conditions, Trace(segments=4), None)
    return polynomial_skeleton(conditions, Trace(segments=segments), None)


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
