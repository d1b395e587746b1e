"""Polynomial traces and fluxes on the faces of the coarse elements, with stable defaults."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Protocol

from dolfinx import fem

from mh2m_dolfinx.errors import InputError, NotSupportedError
from mh2m_dolfinx.skeleton.conditions.given import Condition, SideBC
from mh2m_dolfinx.skeleton.conditions.marks import Conditions, FacetConditions, NodalConditions
from mh2m_dolfinx.skeleton.conditions.sides import SideConditions
from mh2m_dolfinx.skeleton.polynomial.cell_faces import CellFaces
from mh2m_dolfinx.skeleton.polynomial.constraint import UnstableSpaces
from mh2m_dolfinx.skeleton.polynomial.polytope_faces import PolytopeFaces
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.skeleton.spaces import ExactFlux, Flux, Trace
from mh2m_dolfinx.submeshes.partition import Partition
from mh2m_dolfinx.submeshes.refined.coarse_cells import CellPartition
from mh2m_dolfinx.submeshes.voxels.partition import VoxelPartition


class Faces(Protocol):
    """The faces of the coarse elements: facets of coarse cells, or flat sets of fine facets."""

    conditions: Conditions

    def default_segments(self, most: int) -> int:
        """The number of trace segments that the submeshes suit best, up to ``most``."""

    def skeleton(self, trace: Trace, flux: Flux, is_chosen: bool) -> Skeleton:
        """The skeleton for a trace and a flux space. Collective.

        Args:
            trace: The trace space, with its degree and segments set.
            flux: The flux space: exact, or with its degree and segments set.
            is_chosen: Whether the user chose the number of trace segments.

        Raises:
            UnstableSpaces: On every rank.
        """


def faces_of(partition: Partition, V: fem.FunctionSpace, bcs: Sequence[Condition]) -> Faces:
    """The faces of a partition, with the Dirichlet conditions on them. Collective.

    Args:
        partition: The coarse elements. Their class selects the kind of faces.
        V: The space of the trial function.
        bcs: The user's Dirichlet conditions.
    """
    conditions: Conditions
    if isinstance(partition, VoxelPartition) or any(isinstance(bc, SideBC) for bc in bcs):
        conditions = SideConditions(partition, V, bcs)
    elif isinstance(partition, CellPartition):
        conditions = FacetConditions(partition, V, bcs)
    else:
        conditions = NodalConditions(partition, V, bcs)
    if isinstance(partition, CellPartition):
        return CellFaces(partition, conditions)
    return PolytopeFaces(conditions)


def require_lagrange(conditions: Conditions, what: str) -> None:
    """Refuse the conservative element, as polynomials on coarse faces need a Lagrange one.

    Args:
        conditions: The problem's conditions, which know its element.
        what: The feature that was asked for. It starts the message.
    """
    if not conditions.element.is_continuous:
        raise NotSupportedError(
            f"{what} cannot be used with conservative_element. Use MultiscaleProblem with "
            "solve(rtol=...) or trace=Trace.adapted()."
        )


def polynomial_skeleton(faces: Faces, trace: Trace, flux: Flux | None) -> Skeleton:
    """The skeleton for the given spaces, with stable defaults for what they leave open.

    Args:
        faces: The result of :func:`faces_of`.
        trace: The user's trace space.
        flux: The user's flux space, or ``None`` for the first stable candidate.
    """
    conditions = faces.conditions
    require_lagrange(conditions, "A polynomial trace or flux")
    degree = trace.degree or conditions.element.degree
    segments = trace.segments or _default_segments(faces, flux)
    errors = []
    for candidate in _flux_candidates(flux, degree, segments, conditions.partition.is_conforming):
        try:
            return faces.skeleton(Trace(degree, segments), candidate, trace.segments is not None)
        except UnstableSpaces as error:
            errors.append(str(error))
    raise InputError(errors[0])


def richer_skeleton(faces: Faces) -> Skeleton:
    """A skeleton with at least twice the default number of trace segments.

    Args:
        faces: The result of :func:`faces_of`.
    """
    segments = 2 * _default_segments(faces, None)
    if segments < 4:
        with suppress(InputError):
            return polynomial_skeleton(faces, Trace(segments=4), None)
    return polynomial_skeleton(faces, Trace(segments=segments), None)


def _default_segments(faces: Faces, flux: Flux | None) -> int:
    if flux is None or isinstance(flux, ExactFlux):
        return faces.default_segments(4)
    return faces.default_segments(min(4, max(1, (flux.segments or 2) // 2)))


def _flux_candidates(
    flux: Flux | None, degree: int, segments: int, is_conforming: bool
) -> Iterator[Flux]:
    """The fluxes to try for a trace of this degree and these segments, the best first."""
    if isinstance(flux, ExactFlux) or (flux is None and is_conforming):
        yield ExactFlux()
        return
    if flux is None and segments == 1:
        yield ExactFlux()
    flux = flux or Flux()
    degrees = [degree - 1, degree] if flux.degree is None else [flux.degree]
    counts = (
        [flux.segments] if flux.segments else [2 * segments, segments + 1, 3 * segments, segments]
    )
    for flux_degree in degrees:
        for count in counts:
            yield Flux(flux_degree, count)
