"""MH²M as a PETSc preconditioner on the user's own vectors."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from mh2m_dolfinx.engine.engine import Engine
from mh2m_dolfinx.engine.tolerance import ToleranceSolver
from mh2m_dolfinx.errors import InputError, NotPositiveError, NotSymmetricError, warn
from mh2m_dolfinx.forms.compilation.compiler import Compiler
from mh2m_dolfinx.forms.weak_form import WeakForm
from mh2m_dolfinx.global_system.ksp import applies_once
from mh2m_dolfinx.global_system.options import SolverOptions
from mh2m_dolfinx.skeleton.conditions.given import Condition
from mh2m_dolfinx.skeleton.conditions.periodic import is_periodic
from mh2m_dolfinx.submeshes.agglomerated.node_dofs import NodeDofs
from mh2m_dolfinx.submeshes.agglomerated.of_space import submeshes_for
from mh2m_dolfinx.submeshes.submeshes import Submeshes
from mh2m_dolfinx.support.arrays import Bools, Floats
from mh2m_dolfinx.support.attributes import FixedAttributes
from mh2m_dolfinx.support.parallel.collective import any_rank, require
from mh2m_dolfinx.support.system.timing import step

# With the form's own matrix, the energies nearly agree, and a solve takes up to about 25 steps.
_GROSS_MISMATCH = 10.0
_MISMATCH = 3.0
_MANY_STEPS = 30
_NOT_ITS_MATRIX = (
    "The matrix is not that of the Preconditioner's form: {}. Put all its symmetric, positive "
    "terms in the form. Strong advection, or constraints as of dolfinx_mpc, need another PC."
)


class Preconditioner(FixedAttributes):
    """A fixed, linear, symmetric and positive approximation to the inverse of a's matrix.

    It solves inside each coarse element, and applies the two-level method of ``rtol`` once on the
    skeleton. It is the identity on the Dirichlet dofs. Whenever PETSc sets it up, it takes the
    present data of ``a``, and redoes what they have changed. It warns if the matrix is far from
    that of ``a``. All methods are collective.

    Args:
        a: A symmetric, positive form on the fine mesh, such as the diffusion part of a Jacobian.
        bcs: The Dirichlet conditions of the system. Their values do not matter. If the matrix has
            others, now or later, those count instead, at the cost of another set-up.
        submeshes: From :func:`agglomerate`, in place of those that are chosen by rule.

    Raises:
        InputError: The form or a condition cannot be used.

    Example:
        >>> from mpi4py import MPI
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from dolfinx.fem.petsc import LinearProblem
        >>> from mh2m_dolfinx import Preconditioner
        >>> domain = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
        >>> V = fem.functionspace(domain, ("Lagrange", 1))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = fem.Constant(domain, 1.0) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        >>> L = fem.Constant(domain, 1.0) * v * ufl.dx
        >>> bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
        >>> problem = LinearProblem(
        ...     a + u.dx(0) * v * ufl.dx,
        ...     L,
        ...     bcs=[bc],
        ...     petsc_options_prefix="example_",
        ...     petsc_options={"ksp_type": "gmres", "ksp_rtol": 1e-8, "pc_type": "python"},
        ... )
        >>> problem.solver.getPC().setPythonContext(Preconditioner(a, bcs=[bc]))
        >>> print(problem.solve().x.array.max().round(2))  # 1/e at x = 1
        0.37
    """

    _fixed_names = "a _a bcs submeshes"
    _how_to_change = "Build a new Preconditioner. It follows changes of the matrix's conditions."

    def __init__(
        self,
        a: ufl.Form,
        *,
        bcs: Sequence[Condition] | None = None,
        submeshes: Submeshes | None = None,
    ):
        if is_periodic(bcs):
            raise InputError(
                "Preconditioner takes no PeriodicBC, as DOLFINx has none. Use LinearProblem."
            )
        self._form = a
        self._bcs = bcs
        self._given_submeshes = submeshes
        self._usual_steps = _MANY_STEPS
        self._pose(submeshes_for(a, submeshes))
        # PETSc would wrap a refusal in an error of its own.
        self._renew()

    def _pose(self, submeshes: Submeshes) -> None:
        self._solver: ToleranceSolver | None = None
        self._has_compared = False
        weak_form = WeakForm(self._form, ufl.Form([]), self._bcs, submeshes, (), Compiler())
        self._engine = Engine(weak_form, SolverOptions())
        self._nodes = NodeDofs(weak_form.partition, weak_form.V)
        # A fixed dof passes no load to its nodes.
        self._shares = self._nodes.shares()
        fixed = weak_form.conditions.dofs
        self._fixed = fixed[fixed < len(self._shares)]
        self._shares[self._fixed] = 0
        self._diagonal = np.ones(len(self._fixed))

    def _renew(self) -> None:
        self._solver = None
        try:
            solver = self._engine.solver(self._engine.tolerance_route)
        except (NotSymmetricError, NotPositiveError) as error:
            advice = (
                "Give Preconditioner only the symmetric, positive part of the operator: for a "
                "hyperelastic solid, its small-strain form."
            )
            raise type(error)(f"{error} {advice}") from None
        assert isinstance(solver, ToleranceSolver)
        self._solver = solver

    def setUp(self, pc: PETSc.PC) -> None:
        """Follow the changes of the form's data and of the mesh.

        Args:
            pc: The PETSc preconditioner that calls this.
        """
        operator, matrix = pc.getOperators()
        rows = matrix.getLocalSize()[0]
        partition = self._engine.weak_form.partition
        require(
            partition.comm,
            rows == len(self._shares),
            f"The matrix has {rows} rows on this rank, but the Preconditioner's form has "
            f"{len(self._shares)} dofs. In a fieldsplit, write the form on that field's space.",
        )
        if self._given_submeshes is None and partition.has_moved():
            self._pose(submeshes_for(self._form, None))
        if operator.assembled:
            self._follow_conditions(operator, matrix)
        self._renew()
        if not self._has_compared:
            self._has_compared = True
            if (factor := self._mismatch(operator, 1)) > _GROSS_MISMATCH:
                warn(_NOT_ITS_MATRIX.format(f"their energies differ by a factor of {factor:,.0f}"))

    def _mismatch(self, matrix: PETSc.Mat, num_loads: int) -> float:
        """The largest factor found between the energies of a matrix A and of the form's own, K.

        As M is close to K, z = M⁻¹r has  zᵀK z ≈ zᵀr,  which is compared with zᵀA z. The first load
        r is random. Each next one is A z, which brings out where A is the stiffer.
        """
        # No form has a Schur complement for its matrix.
        if not matrix.assembled or matrix.getType() == PETSc.Mat.Type.SCHURCOMPLEMENT:
            return 1.0
        comm = matrix.comm.tompi4py()
        z, product = matrix.createVecs()
        is_free = self._shares > 0
        load = is_free * np.random.default_rng(comm.rank).standard_normal(len(is_free))
        # A pure Neumann problem needs a balanced load.
        Z = is_free * self._motions()
        gram, work = comm.allreduce(Z @ Z.T), comm.allreduce(Z @ load)
        load -= np.linalg.lstsq(gram, work)[0] @ Z
        factor = 1.0
        for _ in range(num_loads):
            z.array[:] = self._applied(load)
            matrix.mult(z, product)
            energies = comm.allreduce(z.array_r @ load), abs(z.dot(product))
            if min(energies) > 0:
                factor = max(factor, max(energies) / min(energies))
            load = is_free * product.array_r
        z.destroy()
        product.destroy()
        return factor

    def _motions(self) -> Floats:
        """The motions without energy, of shape ``(k, owned dof)``."""
        assert self._solver is not None
        motions = self._solver.schur.local.a.motions
        if not motions.has_rotations:
            return motions.at(np.zeros((len(self._shares) // len(motions), 3)))
        by_batch = [motions.on(batch) for batch in self._engine.weak_form.partition.batches]
        return np.array(
            [self._nodes.to_dofs([Z[:, m] for Z in by_batch]) for m in range(len(motions))]
        )

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        """Describe the method and its sizes, as for ``ksp_view``.

        Args:
            pc: The PETSc preconditioner that calls this.
            viewer: Where to print. By default, the standard output.
        """
        partition = self._engine.weak_form.partition
        sizes = np.array([partition.size, len(self._shares), len(self._fixed)])
        elements, dofs, fixed = partition.comm.allreduce(sizes)
        coarse = "none" if self._solver is None else self._solver.coarse.system.size
        viewer = viewer or PETSc.Viewer.STDOUT(pc.comm)
        viewer.printfASCII("  MH2M: exact local solves, and two levels on the skeleton\n")
        viewer.printfASCII(f"  coarse elements: {elements}, coarse dofs: {coarse}\n")
        viewer.printfASCII(f"  fine dofs: {dofs}, of which fixed: {fixed}\n")

    def _follow_conditions(self, operator: PETSc.Mat, matrix: PETSc.Mat) -> None:
        """Fix exactly the dofs that the operator fixes. The preconditioning matrix is a hint.

        Their rows have another scale than a's. A dof that is taken for the wrong kind would let
        the Krylov method stop far too soon.
        """
        was_fixed = self._shares == 0
        is_likely = was_fixed
        if matrix != operator and matrix.assembled:
            is_likely = was_fixed | (_lone_diagonal(matrix, was_fixed) != 0)
        diagonal = _lone_diagonal(operator, is_likely)
        is_fixed = diagonal != 0
        V = self._engine.weak_form.V
        if any_rank(V.mesh.comm, (is_fixed != was_fixed).any()):
            self._bcs = _conditions(V, is_fixed)
            self._pose(self._engine.weak_form.submeshes)
        self._diagonal = np.abs(diagonal[self._fixed])

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Warn if no Krylov method is at work, as PETSc would call one step converged."""
        is_block = "fieldsplit_" in (ksp.getOptionsPrefix() or "")
        if applies_once(ksp) and not is_block:
            warn(
                f"Preconditioner is no exact solver, so with ksp_type {ksp.getType()} the result "
                'is only a rough guess. Set "ksp_type": "gmres" and a "ksp_rtol" in petsc_options.'
            )

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Warn if the matrix has made a solve slow, or if an outermost one has ended untested."""
        if (steps := ksp.getIterationNumber()) > self._usual_steps:
            # Look again only when things get much worse.
            self._usual_steps = 2 * steps
            if self._mismatch(pc.getOperators()[0], 3) > _MISMATCH:
                warn(_NOT_ITS_MATRIX.format(f"a solve has taken {steps} iterations"))
        is_inner = any(part in (ksp.getOptionsPrefix() or "") for part in ("fieldsplit_", "mg_"))
        is_untested = ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_ITS
        if is_untested and not applies_once(ksp) and not is_inner:
            warn(
                "The Krylov method has stopped without a test of convergence, so the result may be "
                "only a rough guess. Leave out ksp_norm_type and ksp_convergence_test."
            )

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = M⁻¹x.

        Args:
            pc: The PETSc preconditioner that calls this.
            x: A residual.
            y: Where the result goes.
        """
        with step("preconditioner"):
            y.array[:] = self._applied(x.array_r)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The same, by symmetry."""
        self.apply(pc, x, y)

    def _applied(self, load: Floats) -> Floats:
        if (solver := self._solver) is None:
            raise InputError("The last set-up of this Preconditioner has failed. Mend its data.")
        # A Krylov method must see a residual that is not finite, and stop by itself.
        if not np.isfinite(solver.schur.total(np.abs(load))):
            return np.full(len(load), np.nan)
        given = self._engine.weak_form.given_load(self._nodes.to_nodes(self._shares * load))
        result = self._nodes.to_dofs(solver.precondition(given))
        result[self._fixed] = load[self._fixed] / self._diagonal
        return result


def _lone_diagonal(matrix: PETSc.Mat, is_likely: Bools) -> Floats:
    """By owned dof, the diagonal entry if its row has no other, and else zero. Collective.

    Two products tell, for a matrix of any type.

    Args:
        is_likely: The rows that are expected to be so. They may have the noise of a Jacobian by
            finite differences.
    """
    x, product = matrix.createVecs()
    ratios = []
    for values in np.random.default_rng(matrix.comm.rank).uniform(1, 2, (2, x.getLocalSize())):
        x.array[:] = values
        matrix.mult(x, product)
        ratios.append(product.array_r / values)
    x.destroy()
    product.destroy()
    first, second = ratios
    is_lone = np.abs(first - second) <= np.where(is_likely, 1e-5, 1e-14) * np.abs(first)
    return np.where(is_lone, first, 0.0)


def _conditions(V: fem.FunctionSpace, is_fixed: Bools) -> list[Condition]:
    """Dirichlet conditions on some owned dofs and on their ghosts, by component. Collective."""
    marks = fem.Function(V).x
    marks.array[: len(is_fixed)] = is_fixed
    marks.scatter_forward()
    dofs = np.flatnonzero(marks.array).astype(np.int32)
    block_size = V.dofmap.bs
    parts = [
        (dofs[dofs % block_size == i], V.sub(i) if block_size > 1 else V) for i in range(block_size)
    ]
    return [fem.dirichletbc(0.0, *part) for part in parts if any_rank(V.mesh.comm, len(part[0]))]
