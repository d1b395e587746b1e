"""The exceptions of the package. Collective calls raise them on every rank."""

import functools
import warnings
from numbers import Integral, Real
from pathlib import Path
from typing import Any

# Cached properties and dispatched functions put frames of functools between our own.
_NOT_THE_USER = (str(Path(__file__).parent), functools.__file__.removesuffix(".py"))


class InputError(ValueError):
    """A form, mesh, space, file or argument that cannot be used. The message says why."""


class NotSupportedError(InputError):
    """A sound problem that this package cannot solve, though plain DOLFINx may."""


class NotSymmetricError(NotSupportedError):
    """The form a is not symmetric."""


class NotPositiveError(NotSupportedError):
    """The form a is not positive definite."""


class ConvergenceError(RuntimeError):
    """A solver stopped short of its tolerance.

    Attributes:
        solution: The best solution reached by ``solve(rtol=...)``, otherwise ``None``.
    """

    def __init__(self, message: str, solution: Any = None):
        super().__init__(message)
        self.solution = solution


def warn(message: str) -> None:
    """Give a ``UserWarning`` that points at the user's line. Collective calls warn on all ranks."""
    warnings.warn(message, skip_file_prefixes=_NOT_THE_USER)


def whole_number(value: Any, name: str, least: int) -> int:
    """The value as an ``int``, if it is an integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be an integer of at least {least}, not {value!r}.")
    return int(value)


def fraction(value: Any, name: str) -> float:
    """The value as a ``float``, if it lies strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{name} must be a number between 0 and 1, not {value!r}.")
    return float(value)


def format_point(x: Any, dim: int) -> str:
    """The first ``dim`` coordinates of a point, for a message."""
    return "(" + ", ".join(f"{value:.6g}" for value in x[:dim]) + ")"
