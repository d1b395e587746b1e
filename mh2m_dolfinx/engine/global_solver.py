"""The interface of the global solve: what it is asked, and what it answers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from mh2m_dolfinx.coarse.space import CoarseProblem
from mh2m_dolfinx.condensation.condensed import Condensed
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.global_system.grounding import Grounding
from mh2m_dolfinx.global_system.state import SolveState
from mh2m_dolfinx.support.arrays import Floats


@dataclass(frozen=True)
class Tolerance:
    """When the iteration on the fine skeleton may stop.

    Attributes:
        rtol: The relative energy error to reach.
        start: An earlier solution to iterate from.
        holds_for_change: Whether ``rtol`` must also hold relative to the change from ``start``.
        required: If ``rtol`` is out of reach, the solve fails only above this larger error.
        nodal: Also iterate until each value is right to this share of the largest one, or warn.
    """

    rtol: float
    start: SolveState | None = None
    holds_for_change: bool = True
    required: float | None = None
    nodal: float | None = None


@dataclass(frozen=True)
class Outcome:
    """The result of a global solve.

    Attributes:
        state: The solution.
        num_global_dofs: The size of the coarse problem.
        iterations: Those of the Krylov method.
        error_bound: On the relative energy error, if a tolerance was given.
        failure: Why the result must not be used, if so.
        is_beyond_precision: Whether the cause is round-off that any solver would have.
        error: The bound on the absolute energy error, if a tolerance was given.
    """

    state: SolveState
    num_global_dofs: int
    iterations: int
    error_bound: float | None = None
    failure: str | None = None
    is_beyond_precision: bool = False
    error: float = math.inf


class GlobalSolver[P: CoarseProblem](ABC):
    """Finds the trace for one form a. All methods are collective.

    Args:
        schur: The global operator S.
        grounding: What ties down its null space.
        coarse: Its restriction to a coarse space.
    """

    def __init__(self, schur: SchurComplement, grounding: Grounding, coarse: P):
        self.schur = schur
        self.grounding = grounding
        self.coarse = coarse

    @abstractmethod
    def solve(
        self, loads: Sequence[Condensed], dirichlet: Floats, tolerance: Tolerance | None
    ) -> Iterable[Outcome]:
        """Solve (Σ S) ρ = Σ g.

        Args:
            loads: Each g.
            dirichlet: A snapshot of the Dirichlet conditions.
            tolerance: For a solver that iterates on the fine skeleton.
        """
