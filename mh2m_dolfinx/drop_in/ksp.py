"""The ``KSP`` that a script reads as ``problem.solver``."""

import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from petsc4py import PETSc

from mh2m_dolfinx.solution import Solution

_ASKS_FOR_OUTPUT = ("ksp_monitor", "ksp_view", "ksp_converged_reason")
# The methods of a KSP and of its PC that need the fine matrix, and those that look back at a solve.
_USE_OPERATORS = frozenset(
    "getOperators setUp solve solveTranspose matSolve matSolveTranspose "
    "apply applyTranspose matApply".split()
)
_USE_LAST_SOLVE = frozenset(
    "getRhs getSolution buildSolution buildResidual computeEigenvalues "
    "computeExtremeSingularValues getFactorMatrix getASMSubKSP getBJacobiSubKSP "
    "getMGLevels getMGCoarseSolve getMGSmoother".split()
)


def null_space_of(A: PETSc.Mat) -> PETSc.NullSpace | None:
    """The null space that a script has set on a matrix or on its transpose, if any.

    Args:
        A: The matrix.
    """
    spaces = (A.getNullSpace(), A.getTransposeNullSpace())
    return next((space for space in spaces if space.handle), None)


class _ProblemPC(PETSc.PC):
    """The PC of a :class:`ProblemKSP`."""

    ksp: "weakref.ref[ProblemKSP] | None" = None

    def __getattribute__(self, name: str) -> Any:
        if name in _USE_OPERATORS or name in _USE_LAST_SOLVE:
            if self.ksp is not None and (ksp := self.ksp()) is not None:
                ksp.catch_up(name)
        return super().__getattribute__(name)


class ProblemKSP(PETSc.KSP):
    """The KSP that DOLFINx would make, which also reports the solves of MH²M.

    It must exist at once, since scripts set it up, and read it on one rank alone. So it has an
    empty operator, and does DOLFINx's work only when a script calls a method that needs it.
    """

    def prepare(
        self,
        x: PETSc.Vec,
        prefix: str,
        options: dict[str, Any] | None,
        member: Callable[[str], Any],
    ) -> None:
        """Create the solver. Collective.

        Args:
            x: A vector of the right layout.
            prefix: The prefix in PETSc's options database.
            options: The user's ``petsc_options``.
            member: A bound method that gives ``"A"`` or ``"b"``. For A, it calls :meth:`take`.
        """
        self.create(x.comm)
        self._pc = _ProblemPC().create(x.comm)
        self._pc.ksp = weakref.ref(self)
        self.setPC(self._pc)
        self._empty = PETSc.Mat().create(x.comm)
        self._empty.setSizes((x.sizes, x.sizes))
        self._empty.setType(PETSc.Mat.Type.AIJ)
        self.setOperators(self._empty)
        self.setOptionsPrefix(prefix)
        self._member = weakref.WeakMethod(member)
        self._report: str | None = "It has not solved yet."
        self._is_behind = False

        # DOLFINx leaves the options in the database too, where PETSc reads many only at set-up.
        database = PETSc.Options(prefix)
        for key, value in (options or {}).items():
            database[key] = value
        self._is_verbose = options is not None and any(
            key.startswith(tuple(prefix + name for name in _ASKS_FOR_OUTPUT))
            for key in PETSc.Options().getAll()
        )
        self._awaits_options = options is not None
        self._option_names = list(options or {})
        # MH²M does not need them, so an option that PETSc refuses is an error only in solve().
        with suppress(PETSc.Error):
            self._apply_options()

    def _apply_options(self) -> None:
        if self._awaits_options:
            self.setFromOptions()
        self._awaits_options = False

    def take(self, A: PETSc.Mat, P: PETSc.Mat | None) -> None:
        """Put the fine matrices in the place of the empty one, unless the script has set its own.

        Args:
            A: The operator.
            P: The matrix for the preconditioner, if there is one.
        """
        if self.handle and PETSc.KSP.getOperators(self)[0] == self._empty:
            self.setOperators(A, P)

    def __getattribute__(self, name: str) -> Any:
        if name in _USE_OPERATORS or name in _USE_LAST_SOLVE:
            self.catch_up(name)
        return super().__getattribute__(name)

    def catch_up(self, name: str) -> None:
        """Do the work of DOLFINx that a method relies on, if MH²M has spared it. Collective.

        Args:
            name: The method's name.
        """
        if not self.handle or (member := self._member()) is None:
            return
        if name in _USE_OPERATORS:
            member("A")
            self._apply_options()
        elif self._is_behind:
            self._solution = member("b").duplicate()
            self.solve(member("b"), self._solution)

    def getPC(self) -> PETSc.PC:
        """As in PETSc."""
        pc = super().getPC()
        return self._pc if pc == self._pc else pc

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """As in PETSc, with the user's options and without MH²M.

        Args:
            b: The right-hand side.
            x: Where the solution goes.
        """
        self._report = None
        self._is_behind = False
        super().solve(b, x)

    def solve_for_problem(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """The same for ``problem.solve()``, which has assembled the matrix, but not for the script.

        Args:
            b: The right-hand side.
            x: Where the solution goes.
        """
        self._apply_options()
        ProblemKSP.solve(self, b, x)

    def destroy(self) -> "ProblemKSP":
        """As in PETSc. The factors go too."""
        if "_pc" in vars(self):
            self._pc.destroy()
        return super().destroy()

    def has_other_operator(self, A: PETSc.Mat | None) -> bool:
        """Whether the script has set an operator of its own.

        Args:
            A: The problem's matrix, if it exists.
        """
        operator = PETSc.KSP.getOperators(self)[0]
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
        self._is_behind = True
        self.setIterationNumber(solution.iterations)
        self.setResidualNorm(bound)
        self.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_RTOL)
        self._report = (
            f"{solution.iterations} iterations, {solution.num_global_dofs} coarse dofs, "
            f"relative energy error at most {bound:.3g}"
        )
        # Unless they are read, PETSc warns at exit that they may be misspelt.
        for name in self._option_names:
            PETSc.Options(self.getOptionsPrefix()).hasName(name)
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
