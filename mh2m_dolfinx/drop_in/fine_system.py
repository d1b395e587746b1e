"""DOLFINx's side of a ``LinearProblem``: forms, matrices and vectors, made on first use."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from mh2m_dolfinx.drop_in.ksp import ProblemKSP, null_space_of
from mh2m_dolfinx.drop_in.prefilled import as_prefilled
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.forms.data.fine_field import FineField
from mh2m_dolfinx.skeleton.conditions.given import Condition, as_dirichletbc
from mh2m_dolfinx.solution import Solution
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.parallel.collective import any_rank, lasting
from mh2m_dolfinx.support.parallel.meeting import meeting_of

# The form from which each matrix or vector is assembled.
_FORM_OF = {"A": "a", "P_mat": "preconditioner", "b": "L"}


class FineSystem:
    """The members of DOLFINx's class for one space. All methods are collective.

    Once a script has read a matrix or a vector, each solve assembles it anew. One that is first
    read later is assembled with the data of the last solve, which the script may have overwritten.

    Args:
        forms: The UFL forms ``a``, ``L`` and ``preconditioner``. The last may be ``None``.
        prefix: The prefix in PETSc's options database.
        petsc_options: The options of the KSP.
        kind: The type of the matrices.
        form_options: The keyword arguments of ``fem.form``.

    Attributes:
        forms: As given.
        bcs: The Dirichlet conditions of the last solve, or of the first if there was none.
        built: The matrices and vectors that exist, by name.
        comm: The ranks of the mesh.
        x: The solution vector.
        has_solved: Whether a solve has begun.
        solver: The KSP.
    """

    def __init__(
        self,
        forms: dict[str, Any],
        prefix: str,
        petsc_options: dict[str, Any] | None,
        kind: Any,
        form_options: dict[str, Any],
    ):
        self.forms = forms
        self.bcs: list[Condition] = []
        self.built: dict[str, Any] = {}
        self._V = forms["a"].arguments()[1].ufl_function_space()
        self._prefix = prefix
        self._kind = kind
        self._form_options = form_options
        self._compiled: dict[str, Any] = {}
        self._read: set[str] = set()
        self._current: set[str] = set()
        self._saved: list[tuple[Floats, Floats]] = []
        self.has_solved = False

        # The garbage collector frees these two, which needs a communicator that outlives the mesh.
        self.comm = comm = lasting(self._V.mesh.comm)
        PETSc.garbage_cleanup(comm)
        self._meeting = meeting_of(comm)
        dofs = self._V.dofmap.index_map
        ghosts = dofs.ghosts.astype(PETSc.IntType)
        block_size = self._V.dofmap.index_map_bs
        sizes = (dofs.size_local * block_size, dofs.size_global * block_size)
        self.x = PETSc.Vec().createGhost(ghosts, sizes, block_size, comm)
        self.x.setOptionsPrefix(f"{prefix}x_")
        self.solver = ProblemKSP()
        self.solver.prepare(self.x, prefix, petsc_options, self.member)

    def replace(self, name: str, form: Any) -> None:
        """Take another form.

        Args:
            name: ``"a"`` or ``"L"``.
            form: The UFL form.
        """
        self.forms[name] = form
        self._compiled.pop(name, None)
        if name == "a" and "A" in self.built:
            # The new form may couple more dofs.
            self.built["A"].setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)

    def member(self, name: str) -> Any:
        """A compiled form, or an assembled matrix or vector, for the script.

        Args:
            name: Its name in DOLFINx's class.
        """
        if name in self.forms:
            return self._form(name)
        if self.forms[_FORM_OF[name]] is None:
            return None
        if name not in self._read:
            self._meeting.wait(
                f"The problem's {name} is assembled when it is first read. "
                "So read it once on all ranks, outside any test of the rank."
            )
            self.assembled(name)
            self._read.add(name)
        return self.built[name]

    def _form(self, name: str) -> Any:
        if name not in self._compiled:
            form = self.forms[name]
            coefficients = form.coefficients() if isinstance(form, ufl.Form) else ()
            if any(isinstance(coefficient, FineField) for coefficient in coefficients):
                raise InputError(f"DOLFINx cannot assemble {name}, as it has a FineField.")
            if name == "L" and not form.arguments():
                form = ufl.ZeroBaseForm((ufl.TestFunction(self._V),))
            self._compiled[name] = fem.form(form, **self._form_options)
        return self._compiled[name]

    def begin_solve(self, bcs: list[Condition]) -> None:
        """Outdate what is assembled.

        Args:
            bcs: Today's conditions.
        """
        self.bcs = bcs
        self.has_solved = True
        self._current.clear()
        self._saved = []

    def skip_solve(self) -> None:
        """End a solve that MH²M has done, before it overwrites u, on which L may depend."""
        for name in sorted(self._read):
            self.assembled(name)
        if not self._current >= {"A", "b"}:
            self._saved = [(array, array.copy()) for array in self._data()]

    def take_solution(self, u: fem.Function, solution: Solution) -> None:
        """Show a solution of MH²M in :attr:`x` and :attr:`solver`.

        Args:
            u: Its values. As PETSc would, this takes the script's null space out of them.
            solution: The solution.
        """
        petsc.assign(u, self.x)
        if (null_space := self.null_space()) is not None:
            null_space.remove(self.x)
            self.x.ghostUpdate()
            petsc.assign(self.x, u)
        self.solver.report(solution)

    def null_space(self) -> PETSc.NullSpace | None:
        """The one that the script has set on A, if any."""
        return null_space_of(self.built["A"]) if "A" in self.built else None

    def solve(self, u: fem.Function) -> PETSc.Vec:
        """Solve as DOLFINx does, and return the right-hand side.

        Args:
            u: The function to fill.
        """
        self.assembled("A")
        self.solver.solve_for_problem(self.assembled("b"), self.x)
        self.x.ghostUpdate()
        petsc.assign(self.x, u)
        return self.built["b"]

    def confirms(self, solution: Solution, u: fem.Function) -> bool:
        """Whether DOLFINx finds the same values as a solution that has no error bound.

        Args:
            solution: The best that MH²M has reached.
            u: Gets DOLFINx's values if so.
        """
        theirs = fem.Function(self._V)
        theirs.x.array[:] = np.nan
        with suppress(PETSc.Error):
            self.solve(theirs)
        ours = solution.to_function().x.array
        largest = self.comm.allreduce(np.abs(ours).max(initial=0), MPI.MAX)
        agree = not any_rank(self.comm, not (abs(theirs.x.array - ours) <= 1e-5 * largest).all())
        if agree:
            u.x.array[:] = theirs.x.array
        petsc.assign(u, self.x)
        return agree

    def assembled(self, name: str) -> Any:
        """A matrix or a vector, with the data of the last solve.

        Args:
            name: ``"A"``, ``"P_mat"`` or ``"b"``. The two matrices are assembled together.
        """
        if name not in self._current:
            with self._saved_data():
                bcs = [as_dirichletbc(bc, self._V) for bc in self.bcs]
                if name == "b":
                    self._assemble_vector(bcs)
                else:
                    self._assemble_matrices(bcs)
        return self.built[name]

    def _assemble_matrices(self, bcs: list[fem.DirichletBC]) -> None:
        for name in ("A", "P_mat"):
            if (form := self._form(_FORM_OF[name])) is None:
                continue
            A = self.built[name] if name in self.built else petsc.create_matrix(form, self._kind)
            A.zeroEntries()
            petsc.assemble_matrix(A, form, bcs)  # type: ignore[arg-type]
            A.assemble()
            self._keep(name, A)
        self.solver.take(self.built["A"], self.built.get("P_mat"))

    def _assemble_vector(self, bcs: list[fem.DirichletBC]) -> None:
        b = self.built["b"] if "b" in self.built else petsc.create_vector(self._V)
        with b.localForm() as local:
            local.set(0.0)
        petsc.assemble_vector(b, self._form("L"))
        petsc.apply_lifting(b, [self._form("a")], bcs=[bcs])
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(b, bcs)
        self._keep("b", b)

    def _keep(self, name: str, tensor: Any) -> None:
        if name not in self.built:
            self.built[name] = tensor if self.has_solved else as_prefilled(tensor)
            self.built[name].setOptionsPrefix(f"{self._prefix}{name}_")
        self._current.add(name)

    def _data(self) -> list[Floats]:
        """The coordinates, and the values of all functions and constants that assembly reads."""
        forms = [form for form in self.forms.values() if isinstance(form, ufl.Form)]
        items = {item for form in forms for item in (*form.coefficients(), *form.constants())}
        values = [bc.g for bc in self.bcs if isinstance(bc, fem.DirichletBC)]
        values += [item for item in items if not isinstance(item, FineField)]
        arrays = [item.x.array if hasattr(item, "x") else item.value for item in values]
        return [self._V.mesh.geometry.x, *arrays]

    @contextmanager
    def _saved_data(self) -> Iterator[None]:
        today = [array.copy() for array, _ in self._saved]
        try:
            for array, values in self._saved:
                array[...] = values
            yield
        finally:
            for (array, _), values in zip(self._saved, today, strict=True):
                array[...] = values

    def destroy(self) -> None:
        """Free the matrices and the solver's factors, as DOLFINx does when its problem goes."""
        if self.built:
            for item in (self.solver, *self.built.values()):
                item.destroy()
