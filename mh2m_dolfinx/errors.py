"""The exceptions of the package. Collective calls raise them on every rank."""

import functools
import warnings
from numbers import Integral, Real
from pathlib import Path
from typing import Any

# Cached properties and dispatched functions put frames of functools between our own.
_NOT_THE_USER = (str(Path(__file__).parent), functools.__file__.removesuffix(".py"))
OUT_OF_MEMORY = "Out of memory. Use a smaller grid, --refine or --block, or else --low-memory."


class InputError(ValueError):
    """A form, mesh, space, file or argument that cannot be used. The message says why.

    Example:
        >>> from mpi4py import MPI
        >>> from dolfinx import mesh
        >>> from mh2m_dolfinx import InputError, subdivide
        >>> try:
        ...     subdivide(mesh.create_unit_square(MPI.COMM_WORLD, 2, 2), 0)
        ... except InputError as error:
        ...     print(error)
        n, the number of fine cells along a coarse edge, must be an integer of at least 1, not 0.
    """


class NotSupportedError(InputError):
    """A sound problem that this package cannot solve, though plain DOLFINx may."""


class NotSymmetricError(NotSupportedError):
    """The form a is not symmetric."""


class NotPositiveError(NotSupportedError):
    """The form a is not positive definite."""


class ConvergenceError(RuntimeError):
    """A solver stopped short of its tolerance.

    Args:
        message: What stopped the solver, and what to try.
        solution: The best solution reached, if there is one.

    Attributes:
        solution: The best solution reached by ``solve(rtol=...)``, otherwise ``None``.

    Example:
        >>> from mpi4py import MPI
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mh2m_dolfinx import ConvergenceError, MultiscaleProblem, subdivide
        >>> coarse = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> V = fem.functionspace(coarse, ("Lagrange", 1))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = fem.Constant(coarse, 1.0) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        >>> L = fem.Constant(coarse, 1.0) * v * ufl.dx
        >>> bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
        >>> problem = MultiscaleProblem(
        ...     a, L, bcs=[bc], submeshes=subdivide(coarse, 4), petsc_options={"ksp_max_it": 1}
        ... )
        >>> try:
        ...     problem.solve(rtol=1e-9)
        ... except ConvergenceError as error:
        ...     print(error.solution.iterations, error.solution.error_bound > 1e-9)
        1 True
    """

    def __init__(self, message: str, solution: Any = None):
        super().__init__(message)
        self.solution = solution


def warn(message: str) -> None:
    """Give a ``UserWarning`` that points at the user's line. Collective calls warn on all ranks.

    Args:
        message: The warning's text.
    """
    warnings.warn(message, skip_file_prefixes=_NOT_THE_USER)


def whole_number(value: Any, name: str, least: int) -> int:
    """The value as an ``int``. Raises :class:`InputError` unless it is a large enough integer.

    Args:
        value: What the user gave.
        name: The argument's name, for the message.
        least: The smallest value allowed.
    """
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def fraction(value: Any, name: str) -> float:
    """The value as a ``float``. Raises :class:`InputError` unless 0 < value < 1.

    Args:
        value: What the user gave.
        name: The argument's name, for the message.
    """
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must be a number between 0 and 1, not {value!r}.")
    return float(value)


def format_point(x: Any, dim: int) -> str:
    """A point as text for a message, such as ``(0.5, 1)``.

    Args:
        x: The point's coordinates.
        dim: How many of them to show.
    """
    return "(" + ", ".join(f"{value:.6g}" for value in x[:dim]) + ")"
