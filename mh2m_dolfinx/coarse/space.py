"""The interface of a coarse space: the traces in which the global system is solved."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from mh2m_dolfinx.condensation.explicit import ExplicitSolver
from mh2m_dolfinx.condensation.local_solver import LocalSolver
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.global_system.grounding import Grounding
from mh2m_dolfinx.global_system.options import SolverOptions
from mh2m_dolfinx.global_system.trace_system import TraceSystem
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.support.arrays import Bools, Floats

type Lift = Callable[[list[Floats]], list[Floats]]
"""A linear map from data to traces, for several data at once. Zeros cost it nothing."""


class CoarseProblem(ABC):
    """A coarse space's global system for one form a. With the basis P, its matrix is PᵀSP.

    Attributes:
        system: That matrix, with the diagonal shifts of :class:`Grounding`.
        lift_boundary: From Dirichlet values on the local dofs to traces that have them. By default
            those are zero on the free dofs.
        lift_loads: From loads on the owned dofs to a part of their traces, if the space has one.
    """

    system: TraceSystem
    lift_boundary: Lift = list
    lift_loads: Lift | None = None

    @abstractmethod
    def solve(self, load: Floats) -> Floats:
        """P (PᵀSP)⁻¹ Pᵀ load, on the local dofs. It is zero on the fixed ones. Collective.

        Args:
            load: On the owned dofs. If the matrix is factored, it can have several columns.
        """


@dataclass(frozen=True)
class Earlier[P: CoarseProblem]:
    """A space's problem for other data of a, and by element whether those data differ."""

    problem: P
    is_changed: Bools


class CoarseSpace[P: CoarseProblem](ABC):
    """What a coarse space keeps while the data of a change. All methods are collective.

    Args:
        skeleton: The trace dofs that the local problems are condensed onto.
        options: The user's options for the global solver.
    """

    def __init__(self, skeleton: Skeleton, options: SolverOptions):
        self.skeleton = skeleton
        self.options = options

    @property
    def local_solver(self) -> type[LocalSolver]:
        """How the elements' matrices S are held. By default they are dense."""
        return ExplicitSolver

    @property
    def size(self) -> int | None:
        """The number of global unknowns, or ``None`` if it depends on a."""
        return None

    @abstractmethod
    def coarse_problem(
        self,
        schur: SchurComplement,
        grounding: Grounding,
        earlier: Earlier[P] | None,
        rtol: float | None,
    ) -> P:
        """Build the basis for today's a, and assemble its matrix.

        Args:
            schur: The global operator S.
            grounding: Gives the diagonal shifts that make the matrix definite.
            earlier: The last problem, whose work may be reused. It is not solved with again.
            rtol: The tolerance of the first solve, if it has one.
        """
