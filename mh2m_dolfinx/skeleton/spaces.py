"""The user's choice of trace and flux spaces."""

from dataclasses import dataclass

from mh2m_dolfinx.errors import InputError, fraction, whole_number

DEFAULT_THRESHOLD = 0.01


@dataclass(frozen=True)
class Trace:
    """The space Γ of the solution on the skeleton: continuous piecewise polynomials.

    Its size is the size of the global system. See section 6.2 of the paper.

    Args:
        degree: The polynomial degree. By default, that of the forms' space.
        segments: The pieces along a coarse edge. By default up to 4, as the submeshes allow.

    Example:
        >>> from mpi4py import MPI
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mh2m_dolfinx import MultiscaleProblem, Trace, subdivide
        >>> coarse = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> V = fem.functionspace(coarse, ("Lagrange", 1))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        >>> L = fem.Constant(coarse, 1.0) * v * ufl.dx
        >>> walls = mesh.locate_entities_boundary(coarse, 1, lambda x: x[0] > -1)
        >>> bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, walls), V)]
        >>> submeshes = subdivide(coarse, 8)
        >>> trace = Trace(degree=1, segments=2)
        >>> problem = MultiscaleProblem(a, L, bcs=bcs, submeshes=submeshes, trace=trace)
        >>> problem.solve().num_global_dofs  # The inner vertex, and one on each inner edge.
        9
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

    It is eliminated element by element, so a richer one adds no global unknowns. See section 6.2 of
    the paper, and section 6.1 for the conditions (M1) and (M2) on its segments.

    Args:
        degree: The polynomial degree. By default, one less than the trace's.
        segments: The pieces along a coarse edge. By default, twice the trace's, or the nearest
            number that is stable.

    Example:
        >>> from mpi4py import MPI
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mh2m_dolfinx import FineBC, Flux, MultiscaleProblem, Trace, subdivide
        >>> coarse = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> V = fem.functionspace(coarse, ("Lagrange", 1))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        >>> L = fem.Constant(coarse, 1.0) * v * ufl.dx
        >>> walls = mesh.locate_entities_boundary(coarse, 1, lambda x: x[0] > -1)
        >>> shared = dict(bcs=[FineBC(0.0, facets=walls)], submeshes=subdivide(coarse, 8))
        >>> for flux in (Flux(degree=0, segments=4), Flux.exact()):
        ...     problem = MultiscaleProblem(a, L, trace=Trace(1, 2), flux=flux, **shared)
        ...     print(problem.solve().num_global_dofs)
        9
        9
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
