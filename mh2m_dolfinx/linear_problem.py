"""DOLFINx's ``LinearProblem``, solved by MH²M where that can, and else by DOLFINx."""

import itertools
import logging
import re
from collections.abc import Iterable, Sequence
from typing import Any, cast

import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from mh2m_dolfinx.drop_in.fine_system import FineSystem
from mh2m_dolfinx.drop_in.obstacles import Screen, check_outline, with_way_forward
from mh2m_dolfinx.drop_in.own_solver import OwnSolver
from mh2m_dolfinx.drop_in.wrong_input import check_members, check_solve
from mh2m_dolfinx.errors import ConvergenceError, InputError, NotSupportedError, fraction
from mh2m_dolfinx.forms.checks import warn_of_integers
from mh2m_dolfinx.forms.compilation.compiler import Compiler
from mh2m_dolfinx.forms.compilation.integer_arithmetic import with_real_literals
from mh2m_dolfinx.global_system.options import SolverOptions
from mh2m_dolfinx.skeleton.conditions.given import FineBC
from mh2m_dolfinx.skeleton.conditions.periodic import PeriodicBC, is_periodic
from mh2m_dolfinx.solution import Solution
from mh2m_dolfinx.submeshes.submeshes import Submeshes
from mh2m_dolfinx.support.attributes import FixedAttributeError, FixedAttributes
from mh2m_dolfinx.support.parallel.collective import any_rank, require, shared_errors

_LOGGER = logging.getLogger("mh2m_dolfinx")
# Options stay in PETSc's database, so problems without a prefix must not share one.
_PREFIXES = (f"linear_problem_{number}_" for number in itertools.count())
# The members that DOLFINx's constructor builds, and that are built here only when they are read.
_LAZY = ("_a", "_L", "_preconditioner", "_A", "_P_mat", "_b")


class LinearProblem(FixedAttributes, petsc.LinearProblem):
    """``dolfinx.fem.petsc.LinearProblem``, with MH²M for symmetric, definite problems.

    It chooses the coarse elements itself. Each solve reads the present data, redoes only what has
    changed, and starts from the last one. Whatever MH²M cannot take is handed over to DOLFINx,
    unless ``rtol``, ``submeshes`` or a :class:`PeriodicBC` is given. All methods are collective, as
    is the first reading of ``a``, ``L``, ``A`` or ``b``.

    Args:
        a: The bilinear form, or anything else that DOLFINx takes for it.
        L: The linear form, likewise.
        petsc_options_prefix: The prefix in PETSc's options database.
        bcs: Dirichlet and periodic conditions.
        u: The function that :meth:`solve` fills. By default, a new one.
        P: The form of DOLFINx's preconditioner.
        kind: The type of DOLFINx's matrices.
        petsc_options: For DOLFINx's solver. MH²M uses only those that start with ``coarse_``, as
            :class:`MultiscaleProblem` does.
        form_compiler_options: Options for FFCx.
        jit_options: Options for compiling the forms.
        entity_maps: For forms with data on other meshes.
        rtol: The guaranteed relative energy error, which from the second solve on also holds for
            the change. By default it is 1e-9, or as near as round-off allows, and at most 1e-5.
        submeshes: From :func:`agglomerate`, in place of those that are chosen by rule.

    Attributes:
        fallback_reason: Why DOLFINx did the last solve, or ``None``.
        bcs: The conditions. A script may change them between solves, as it may ``rtol``.

    Raises:
        InputError: The input is wrong, or MH²M cannot take a problem that may not be handed over.

    Example:
        >>> from mpi4py import MPI
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mh2m_dolfinx import LinearProblem
        >>> domain = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
        >>> V = fem.functionspace(domain, ("Lagrange", 1))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = fem.Constant(domain, 1.0) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        >>> L = fem.Constant(domain, 1.0) * v * ufl.dx
        >>> bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
        >>> problem = LinearProblem(a, L, bcs=[bc], petsc_options_prefix="example_")
        >>> print(problem.solve().x.array.max().round(2))  # u = x - x²/2
        0.5
    """

    _fixed_names = (
        "A b x solver P P_mat preconditioner kind petsc_options petsc_options_prefix "
        "form_compiler_options jit_options entity_maps submeshes"
    )
    _how_to_change = "Build a new problem. Only a, L, bcs and rtol can be replaced."

    fallback_reason: str | None = None
    # The names with two underscores cannot clash with those of a script's subclass.
    __solution: Solution | None = None
    __rtol: float | None = None
    __has_logged = False
    # Without a system, DOLFINx's constructor has built all members, because of this obstacle.
    __system: FineSystem | None = None
    __obstacle = "A subclass has left out the constructor."

    def __init__(
        self,
        a: Any,
        L: Any,
        *,
        petsc_options_prefix: str | None = None,
        bcs: Sequence[Any] | None = None,
        u: Any = None,
        P: Any = None,
        kind: Any = None,
        petsc_options: dict[str, Any] | None = None,
        form_compiler_options: dict[str, Any] | None = None,
        jit_options: dict[str, Any] | None = None,
        entity_maps: Sequence[Any] | None = None,
        rtol: float | None = None,
        submeshes: Submeshes | None = None,
    ):
        if rtol is not None:
            self.__rtol = fraction(rtol, "rtol")
        a, L, P = _repaired(a, "a"), _repaired(L, "L"), _repaired(P, "P")
        bcs = _as_list(bcs)
        options = SolverOptions.given(petsc_options, petsc_options_prefix)
        prefix = self._petsc_options_prefix = petsc_options_prefix or next(_PREFIXES)
        self.__form_options: dict[str, Any] = {
            "form_compiler_options": dict(form_compiler_options or {}),
            "jit_options": jit_options,
            "entity_maps": entity_maps,
        }
        try:
            V = check_outline(a, L)
            compiler = Compiler(dict(form_compiler_options or {}), dict(jit_options or {}))
            self.__own = OwnSolver(submeshes, options.only_coarse(), compiler, entity_maps)
            if rtol is not None or submeshes is not None:
                self.__own.pose(a, L, bcs)
        except NotSupportedError as error:
            has_fine_bcs = any(isinstance(bc, FineBC | PeriodicBC) for bc in bcs)
            if rtol is not None or submeshes is not None or has_fine_bcs:
                raise with_way_forward(error, a, bcs) from None
            self.__obstacle = str(error)
        else:
            self.bcs = bcs
            self._u = fem.Function(V) if u is None else u
            check_members(a, L, self._u, bcs)
            forms = {"a": a, "L": L, "preconditioner": P}
            self.__system = FineSystem(forms, prefix, petsc_options, kind, self.__form_options)
            self.__screen = Screen(a)
            self._x = self.__system.x
            self._solver = self.__system.solver
            return
        super().__init__(
            a,
            L,
            petsc_options_prefix=prefix,
            bcs=bcs,
            u=u,
            P=P,
            kind=kind,
            petsc_options=petsc_options,
            **self.__form_options,
        )

    def solve(self) -> Any:
        """Solve, and return :attr:`u` with its ghosts up to date. An error leaves it as it was.

        Raises:
            InputError: The data cannot be used.
            ConvergenceError: A given ``rtol`` was not reached, or round-off spoils the solution.
        """
        try:
            self.__announce(self.__solve_by_mh2m(), None)
            return self.u
        except ConvergenceError as error:
            # Two solvers that agree are right, though round-off has spoilt the bound.
            system, u = self.__system, cast(fem.Function, self.u)
            if system is None or error.solution is None or self.__has_promised():
                raise
            if not system.confirms(error.solution, u):
                raise
            self.__announce(None, str(error))
            return self.u
        except NotSupportedError as error:
            if self.__has_promised():
                a = None if self.__system is None else self.__system.forms["a"]
                raise with_way_forward(error, a, self.bcs) from None
            self.__announce(None, str(error))
        self.__solve_by_dolfinx()
        return self.u

    def __has_promised(self) -> bool:
        has_submeshes = self.__system is not None and self.__own.has_given_submeshes
        return self.__rtol is not None or has_submeshes or is_periodic(self.bcs)

    def __solve_by_mh2m(self) -> Solution:
        if (system := self.__system) is None:
            raise NotSupportedError(self.__obstacle)
        a, L = system.forms["a"], system.forms["L"]
        u = cast(fem.Function, self.u)
        comm = system.comm
        with shared_errors(comm):
            bcs = list(_as_list(self.bcs))
        require(comm, self.__rtol == comm.bcast(self.__rtol), "Give the same rtol on every rank.")
        system.begin_solve(bcs)
        if replaced := self.__replaced_member():
            raise NotSupportedError(f"The script has replaced the problem's {replaced}.")
        check_members(a, L, u, bcs)

        if self.__has_promised():
            solution = self.__own.solve(a, L, bcs, self.__rtol)
        else:
            solution = self.__attempt(system)
        system.skip_solve()
        solution.to_function(u)
        system.take_solution(u, solution)
        return solution

    def __attempt(self, system: FineSystem) -> Solution:
        """Solve by MH²M, unless the script relies on PETSc or an attempt would be in vain."""
        if any_rank(system.comm, system.solver.is_watched()):
            raise NotSupportedError("The script watches the iterations of problem.solver.")
        if system.null_space() is not None:
            raise NotSupportedError("The script has set a null space.")
        self.__screen.check(lambda: system.assembled("A"))
        try:
            solution = self.__own.solve(system.forms["a"], system.forms["L"], system.bcs, None)
        except NotSupportedError as error:
            self.__screen.note_failure(error, system.assembled("A"))
            raise
        self.__screen.note_success()
        return solution

    def __replaced_member(self) -> str | None:
        """The first member that is no longer ours, and on which DOLFINx's solution would depend."""
        assert self.__system is not None
        for name in _LAZY:
            is_overridden = getattr(type(self), name[1:]) is not getattr(LinearProblem, name[1:])
            if name in vars(self) or is_overridden:
                return name[1:]
        if self.solver is not self.__system.solver or self.x is not self.__system.x:
            return "solver"
        if self.solver.has_other_operator(self.__system.built.get("A")):
            return "operator"
        return None

    def __solve_by_dolfinx(self) -> None:
        functions = self.u if isinstance(self.u, Sequence) else [self.u]
        before = [function.x.array.copy() for function in functions]
        if self.__system is None or self.__replaced_member():
            super().solve()
            b = self.b
        else:
            b = self.__system.solve(functions[0])
        try:
            check_solve(self.solver, b, self.x, bool(self.bcs))
        except InputError:
            for function, values in zip(functions, before, strict=True):
                function.x.array[:] = values
            raise

    def __announce(self, solution: Solution | None, obstacle: str | None) -> None:
        self.__solution = solution
        self.fallback_reason = obstacle and re.split(r"(?<=\.) (?=[A-Z])", obstacle)[0]
        if obstacle and not self.__has_logged:
            _LOGGER.info("DOLFINx solves this problem, because: %s", self.fallback_reason)
            self.__has_logged = True

    # A subclass that was written for DOLFINx may use the next two names for things of its own.

    @property
    def solution(self) -> Solution | None:
        """The :class:`Solution` of the last solve, or ``None`` if DOLFINx did it."""
        return vars(self).get("solution", self.__solution)

    @solution.setter
    def solution(self, solution: Solution | None) -> None:
        if type(self) is LinearProblem:
            self.__solution = solution
        else:
            vars(self)["solution"] = solution

    @property
    def rtol(self) -> float | None:
        """The tolerance of the next solve. A subclass can change only one that it has passed."""
        return vars(self).get("rtol", self.__rtol)

    @rtol.setter
    def rtol(self, rtol: float | None) -> None:
        if type(self) is LinearProblem or self.__rtol is not None:
            self.__rtol = None if rtol is None else fraction(rtol, "rtol")
        else:
            vars(self)["rtol"] = rtol

    def __getattr__(self, name: str) -> Any:
        if name not in _LAZY or (system := self.__system) is None:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        if not system.has_solved:
            system.bcs = _as_list(self.bcs)
        return system.member(name[1:])

    def __setattr__(self, name: str, value: Any) -> None:
        """DOLFINx has no setters for the forms, so scripts assign to ``_a`` and ``_L``."""
        form_name = name.removeprefix("_")
        is_ours = type(self) is LinearProblem
        if form_name not in ("a", "L"):
            super().__setattr__(name, value)
        elif isinstance(value, ufl.BaseForm) and self.__system is not None:
            vars(self).pop(f"_{form_name}", None)
            self.__system.replace(form_name, _repaired(value, name))
        elif isinstance(value, ufl.BaseForm) and is_ours:
            vars(self)[f"_{form_name}"] = fem.form(_repaired(value, name), **self.__form_options)
        elif isinstance(value, fem.Form | Sequence) or not is_ours:
            vars(self)[f"_{form_name}"] = value
        else:
            raise FixedAttributeError(f"{name} takes only a form, not {value!r}.")

    def __del__(self) -> None:
        if self.__system is not None:
            self.__system.destroy()
        elif vars(self).keys() >= {"_solver", "_A", "_b", "_x", "_P_mat"}:
            super().__del__()


def _as_list(bcs: Any) -> list[Any]:
    """The script's own list if it is one, as it may add to that later."""
    if not isinstance(bcs, Iterable | None):
        raise InputError("bcs must be a list, also when it holds one condition.")
    return bcs if isinstance(bcs, list) else list(bcs or [])


def _repaired(forms: Any, name: str) -> Any:
    """The same forms, but with real numbers wherever FFCx would go wrong with whole ones."""
    if isinstance(forms, list | tuple):
        return [_repaired(form, name) for form in forms]
    if isinstance(forms, ufl.Form) and warn_of_integers(forms, name):
        return with_real_literals(forms)
    return forms
