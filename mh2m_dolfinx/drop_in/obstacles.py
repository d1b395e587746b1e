"""Finding out cheaply that MH²M cannot take a problem, so that handing it over costs little.

Each check raises ``NotSupportedError`` on all ranks. What passes here can still fail in a solve.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.corealg.traversal import unique_pre_traversal

from mh2m_dolfinx.errors import NotPositiveError, NotSupportedError, NotSymmetricError
from mh2m_dolfinx.forms.checks import check_integrals, common_space, meshes_of
from mh2m_dolfinx.forms.splitting import signed_orders_in
from mh2m_dolfinx.forms.terms import advection_terms, reaction_terms
from mh2m_dolfinx.meshes.dolfinx_meshes import check_mesh
from mh2m_dolfinx.skeleton.conditions.periodic import is_periodic
from mh2m_dolfinx.submeshes.agglomerated.of_space import fine_space
from mh2m_dolfinx.support.parallel.collective import any_rank

_PLAIN = "dolfinx.fem.petsc.LinearProblem"
# Shares of a row's diagonal entry. They are far above what the checks of each fine cell let pass.
_SKEW = 1e-5
_NEGATIVE = 1e-7
_MOST_FAILURES = 3


def check_outline(a: Any, L: Any) -> fem.FunctionSpace:
    """Check what the spaces and the measures decide, and return the space. Nothing is compiled.

    Args:
        a: What the user passed as the bilinear form.
        L: What the user passed as the linear form.
    """
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise NotSupportedError(f"PETSc is built for {np.dtype(PETSc.ScalarType)}, not float64.")
    V = fine_space(a)
    check_mesh(V.mesh)
    common_space(a)
    check_integrals(a, "a")
    if len(meshes_of(a)) > 1:
        raise NotSupportedError("a joins several meshes. All its data must lie on one.")
    if not isinstance(L, ufl.Form | ufl.ZeroBaseForm):
        raise NotSupportedError("L is compiled, or is no UFL form. Leave out fem.form.")
    return V


class Screen:
    """Spares MH²M the attempts that the assembled matrix shows to be vain. All is collective.

    It looks at that matrix only if a has a doubtful term, or if the last solve was handed over.

    Args:
        a: A form that :func:`check_outline` has passed.
    """

    def __init__(self, a: ufl.Form):
        cell_terms = signed_orders_in(ufl.Form(a.integrals_by_type("cell")))
        orders = {orders for orders, _ in cell_terms}
        V = a.arguments()[0].ufl_function_space()
        # An axisymmetric solid has both kinds of first-order term, and is symmetric.
        num_kinds = len(orders & {(0, 1), (1, 0)})
        has_advection = num_kinds == 1 or (num_kinds == 2 and not V.value_shape)
        has_opposed_reaction = any({((1, 1), s), ((0, 0), -s)} <= cell_terms for s in (1, -1))
        self._is_wary = any_rank(V.mesh.comm, has_advection or has_opposed_reaction or _has_skew(a))
        self._num_failures = 0
        self._last_failure = ""
        self._last_norm: float | None = None

    def check(self, matrix: Callable[[], PETSc.Mat]) -> None:
        """Raise if an attempt would fail, or if too many have.

        Args:
            matrix: Gives today's assembled matrix.
        """
        if self._num_failures >= _MOST_FAILURES:
            raise NotSupportedError(self._last_failure)
        if not self._is_wary:
            return
        if self._num_failures and matrix().norm() == self._last_norm:
            raise NotSupportedError(self._last_failure)
        _check_matrix(matrix())

    def note_failure(self, error: NotSupportedError, A: PETSc.Mat) -> None:
        """Remember an attempt that has failed.

        Args:
            error: Why it has.
            A: The assembled matrix, whose norm tells later whether the data have changed.
        """
        self._is_wary = True
        self._num_failures += 1
        self._last_failure = str(error)
        self._last_norm = A.norm()

    def note_success(self) -> None:
        """Stop looking at the matrix."""
        self._is_wary = False
        self._num_failures = 0


def _has_skew(a: ufl.Form) -> bool:
    """Whether a has a tensor that is not symmetric, and no transpose, as R D Rᵀ has."""
    nodes = [node for i in a.integrals() for node in unique_pre_traversal(i.integrand())]
    if any(isinstance(node, ufl.classes.Transposed) for node in nodes):
        return False
    kinds = (ufl.classes.ListTensor, fem.Constant, fem.Function)
    tensors = (n for n in nodes if isinstance(n, kinds) and n.ufl_shape in ((2, 2), (3, 3)))
    return not all(ufl.algorithms.extract_arguments(t) or _is_symmetric(t) for t in tensors)


def _is_symmetric(tensor: Any) -> bool:
    dim = tensor.ufl_shape[0]
    if isinstance(tensor, ufl.classes.ListTensor):
        return all(bool(tensor[i, j] == tensor[j, i]) for i in range(dim) for j in range(i))
    if isinstance(tensor, fem.Function) and tensor.function_space.dofmap.bs != dim**2:
        return True
    values = tensor.value if isinstance(tensor, fem.Constant) else tensor.x.array
    # A sample of the cells will do, as a miss costs only time.
    sample = values.reshape(-1, dim, dim)[:: 1 + values.size // 10_000]
    return np.allclose(sample, sample.transpose(0, 2, 1), _SKEW, 0)


def _check_matrix(A: PETSc.Mat) -> None:
    """Refuse an A that is plainly not symmetric, or not definite. A negative definite one passes.

    With a random x, a row i fails if  |A x - Aᵀx|_i  is not small beside A_ii. Diffusion has the
    row sums A 1 = 0, so these show the sign of the reaction, except beside Dirichlet dofs.
    """
    comm = A.comm.tompi4py()
    x, y = A.createVecs()
    diagonal = A.getDiagonal(y).array.copy()
    x.set(1.0)
    A.mult(x, y)
    sums = y.array.copy()
    x.array[:] = np.random.default_rng(comm.rank).random(len(sums))
    A.mult(x, y)
    y.scale(-1.0)
    A.multTransposeAdd(x, y, y)
    is_skew = np.abs(y.array_r) > _SKEW * np.abs(diagonal)
    x.destroy()
    y.destroy()

    is_free = (diagonal != 1) | (sums != 1)
    is_opposed = sums * np.sign(diagonal) < -_NEGATIVE * np.abs(diagonal)
    rows = (is_skew, is_free, is_free & (diagonal > 0), diagonal < 0, is_opposed)
    skew, free, positive, negative, opposed = comm.allreduce(np.count_nonzero(rows, axis=1))
    if skew:
        raise NotSymmetricError("a is not symmetric.")
    if positive and negative:
        raise NotPositiveError("a is indefinite: its matrix has diagonal entries of both signs.")
    if opposed > free / 2:
        raise NotPositiveError("a has a negative reaction term, for which no error bound holds.")


def with_way_forward(error: NotSupportedError, a: Any, bcs: Any) -> NotSupportedError:
    """The refusal of a problem that may not be handed over, with its cause and a way forward.

    Args:
        error: What stands in the way.
        a: What the user passed as the bilinear form.
        bcs: What the user passed as the conditions.
    """
    if is_periodic(bcs):
        return NotSupportedError(f"{error} DOLFINx cannot take over, as it has no PeriodicBC.")
    advice = f"Without rtol, submeshes and FineBC, {_PLAIN} would solve this problem."
    if isinstance(error, NotSymmetricError) and (terms := advection_terms(a)):
        advice = (
            f"The term {terms[0]} differentiates only one of u and v. {advice} Its GMRES can use "
            "mh2m_dolfinx.Preconditioner for the other terms."
        )
    elif isinstance(error, NotPositiveError) and (terms := reaction_terms(a)):
        advice = f"Check the sign of the term {terms[0]}. {advice}"
    return NotSupportedError(f"{error} {advice}")
