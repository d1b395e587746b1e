"""The user's choice of trace and flux spaces."""

from dataclasses import dataclass

from mh2m_dolfinx.errors import InputError, fraction, whole_number

DEFAULT_THRESHOLD = 0.01


@dataclass(frozen=True)
class Trace:
    """The space Γ of the solution on the skeleton: continuous piecewise polynomials.

    Its size is the size of the global system.

    Args:
        degree: By default, the degree of the forms' space.
        segments: The pieces along a coarse edge. By default up to 4, as the submeshes allow.
    """

    degree: int | None = None
    segments: int | None = None

    def __post_init__(self) -> None:
        _check(self, least_degree=1)

    @staticmethod
    def adapted(*, threshold: float | None = None, modes: int | None = None) -> "Trace":
        """A space built from the coefficient, for channels and high contrast.

        Each coarse edge and face gets the shapes that A-harmonic functions on the elements
        around it can take there. The flux is :meth:`Flux.exact`. Give one argument at most.

        Args:
            threshold: Keep the shapes that can hold more than this share of the energy norm
                on those elements. The default is 0.01; smaller is more accurate.
            modes: Keep this many shapes on each edge and face instead.
        """
        if threshold is not None and modes is not None:
            raise InputError("Give Trace.adapted a threshold or a number of modes, not both.")
        if modes is not None:
            return AdaptedTrace(modes=whole_number(modes, "modes", 0))
        return AdaptedTrace(
            threshold=fraction(DEFAULT_THRESHOLD if threshold is None else threshold, "threshold")
        )


@dataclass(frozen=True)
class AdaptedTrace(Trace):
    """What :meth:`Trace.adapted` returns."""

    threshold: float = 0.0
    modes: int | None = None


@dataclass(frozen=True)
class Flux:
    """The space Λ of each element's normal flux: discontinuous piecewise polynomials.

    It is eliminated element by element, so a richer one adds no global unknowns.

    Args:
        degree: By default, one less than the trace's.
        segments: The pieces along a coarse edge. By default, twice the trace's, or the nearest
            number that is stable.
    """

    degree: int | None = None
    segments: int | None = None

    def __post_init__(self) -> None:
        _check(self, least_degree=0)

    @staticmethod
    def exact() -> "Flux":
        """A flux as rich as the submesh's boundary, so that u equals the trace at its nodes."""
        return ExactFlux()


@dataclass(frozen=True)
class ExactFlux(Flux):
    """What :meth:`Flux.exact` returns."""

    def __repr__(self) -> str:
        return "Flux.exact()"


def _check(space: Trace | Flux, least_degree: int) -> None:
    for name, least in (("degree", least_degree), ("segments", 1)):
        if (value := getattr(space, name)) is not None:
            number = whole_number(value, f"The {name} of a {type(space).__name__}", least)
            object.__setattr__(space, name, number)
