"""The ``KSP`` that a script reads as ``problem.solver``."""

import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from petsc4py import PETSc

from mh2m_dolfinx.solution import Solution

_ASKS_FOR_OUTPUT = ("ksp_monitor", "ksp_view", "ksp_converged_reason")


class ProblemKSP(PETSc.KSP):
    """The KSP that DOLFINx would make, which also reports the solves of MH²M.

    It must exist at once, since scripts set it up, and read it on one rank alone. So it has an
    empty operator until it needs the fine matrix.
    """

    def prepare(
        self, x: PETSc.Vec, prefix: str, options: dict[str, Any], attach: Callable[[], Any]
    ) -> None:
        """Create the solver. Collective.

        Args:
            x: A vector of the right layout.
            prefix: The prefix in PETSc's options database.
            options: The user's ``petsc_options``.
            attach: A bound method that assembles the operators, and calls :meth:`take`.
        """
        self.create(x.comm)
        self._empty = PETSc.Mat().create(x.comm)
        self._empty.setSizes((x.sizes, x.sizes))
        self._empty.setType(PETSc.Mat.Type.AIJ)
        self.setOperators(self._empty)
        self.setOptionsPrefix(prefix)
        self._attach = weakref.WeakMethod(attach)
        self._report: str | None = "It has not solved yet."
        self._waiting_options = options
        self._is_verbose = any(key.lstrip("-").startswith(_ASKS_FOR_OUTPUT) for key in options)
        self._is_verbose |= any(map(PETSc.Options(prefix).hasName, _ASKS_FOR_OUTPUT))
        # MH²M does not need them, so an option that PETSc refuses is an error only in solve().
        with suppress(PETSc.Error):
            self._apply_options()

    def _apply_options(self) -> None:
        if not self._waiting_options:
            return
        database = PETSc.Options(self.getOptionsPrefix())
        try:
            for key, value in self._waiting_options.items():
                database[key] = value
            self.setFromOptions()
        finally:
            for key in self._waiting_options:
                del database[key]
        self._waiting_options = {}

    def take(self, A: PETSc.Mat, P: PETSc.Mat | None) -> None:
        """Put the fine matrices in the place of the empty one, unless the script has set its own.

        Args:
            A: The operator.
            P: The matrix for the preconditioner, if there is one.
        """
        if super().getOperators()[0] == self._empty:
            self.setOperators(A, P)

    def _need_operators(self) -> None:
        if super().getOperators()[0] == self._empty and (attach := self._attach()) is not None:
            attach()

    def getOperators(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The fine matrices, which are assembled if need be."""
        self._need_operators()
        return super().getOperators()

    def setUp(self) -> None:
        """As in PETSc."""
        self._need_operators()
        super().setUp()

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """As in PETSc, with the user's options and without MH²M.

        Args:
            b: The right-hand side.
            x: Where the solution goes.
        """
        self._need_operators()
        self._apply_options()
        self._report = None
        super().solve(b, x)

    def has_other_operator(self, A: PETSc.Mat | None) -> bool:
        """Whether the script has set an operator of its own.

        Args:
            A: The problem's matrix, if it exists.
        """
        operator = super().getOperators()[0]
        return operator != self._empty and operator != A

    def is_watched(self) -> bool:
        """Whether the script has asked to see or to judge each iteration."""
        has_history = self.getAttr("__history__") is not None
        return bool(self.getMonitor() or self.getConvergenceTest() or has_history)

    def report(self, solution: Solution) -> None:
        """Show a solve of MH²M, with its error bound as the residual norm. Collective.

        Args:
            solution: Its result.
        """
        bound = solution.error_bound or 0.0
        self.setIterationNumber(solution.iterations)
        self.setResidualNorm(bound)
        self.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_RTOL)
        self._report = (
            f"{solution.iterations} iterations, {solution.num_global_dofs} coarse dofs, "
            f"relative energy error at most {bound:.3g}"
        )
        for monitor, args, kwargs in self.getMonitor() or []:
            monitor(self, solution.iterations, bound, *args, **kwargs)
        if self._is_verbose:
            self.view()

    def view(self, viewer: PETSc.Viewer | None = None) -> None:
        """Describe the solver that ran last. Collective.

        Args:
            viewer: Where to print. By default, the standard output.
        """
        if self._report is None:
            super().view(viewer)
            return
        (viewer or PETSc.Viewer.STDOUT(self.comm)).printfASCII(
            f"KSP Object: ({self.getOptionsPrefix()}) of mh2m_dolfinx.LinearProblem\n"
            "  type: MH2M, which is deflated CG on the skeleton of the coarse elements\n"
            f"  {self._report}\n"
            "  The settings of this KSP apply only to what is handed over to DOLFINx.\n"
        )
