"""The exceptions of the package. Collective calls raise them on every rank."""

from typing import Any


class InputError(ValueError):
    """A form, mesh, space, file or argument that cannot be used. The message says why."""


class ConvergenceError(RuntimeError):
    """A solver stopped short of its tolerance.

    Attributes:
        solution: The best solution reached by ``solve(rtol=...)``, otherwise ``None``.
    """

    solution: Any = None
