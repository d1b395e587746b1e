"""The interface of the global solve."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from mh2m_dolfinx.condensation.condensed import Condensed
from mh2m_dolfinx.condensation.local_solver import LocalSolver
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.global_system.grounding import Constants
from mh2m_dolfinx.global_system.state import Fields
from mh2m_dolfinx.global_system.trace_system import TraceSystem
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.support.arrays import Bools, Floats


@dataclass(frozen=True)
class Outcome:
    """The result of a global solve.

    Attributes:
        error_bound: On the relative energy error, if a tolerance was given.
        failure: Why the result must not be used, if so.
    """

    fields: Fields
    iterations: int
    error_bound: float | None = None
    failure: str | None = None


@dataclass(frozen=True)
class Tolerance:
    """The arguments of ``solve(rtol=..., start=...)``.

    Attributes:
        acceptable: For an rtol that the user has not chosen, the error at which the solve fails.
            It also bounds each nodal error, over the largest value. The start is only a guess.
    """

    rtol: float
    start: Fields | None = None
    acceptable: float | None = None


@dataclass(frozen=True)
class Earlier:
    """A route's solver for another operator, and by element whether that one differs."""

    solver: Any
    is_changed: Bools


class GlobalSolver(Protocol):
    """A route, set up for one operator. Its methods are collective."""

    schur: SchurComplement
    constants: Constants
    system: TraceSystem

    def solve(
        self, loads: Sequence[Condensed], dirichlet: Floats, tolerance: Tolerance | None
    ) -> Iterable[Outcome]:
        """Find the trace for each load, with a snapshot of the Dirichlet conditions."""


class Route(Protocol):
    """A way to find the trace. It holds what does not depend on a. Its members are collective."""

    @property
    def skeleton(self) -> Skeleton:
        """The trace dofs that the local problems are condensed onto."""

    @property
    def local_solver(self) -> type[LocalSolver]:
        """How the elements' matrices S are held."""

    @property
    def size(self) -> int | None:
        """The number of global unknowns, or ``None`` if it depends on a."""

    def set_up(self, schur: SchurComplement, earlier: Earlier | None) -> GlobalSolver:
        """Assemble the global system. Earlier solvers of this route become invalid."""
