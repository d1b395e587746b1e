"""Input that is wrong whichever solver runs."""

from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc

from mh2m_dolfinx.drop_in.ksp import null_space_of
from mh2m_dolfinx.engine.balance import IMBALANCE, unbalanced
from mh2m_dolfinx.errors import InputError, warn
from mh2m_dolfinx.forms.checks import is_zero
from mh2m_dolfinx.global_system.ksp import reason_name
from mh2m_dolfinx.skeleton.conditions.given import FineBC, check_dolfinx_condition, check_function
from mh2m_dolfinx.skeleton.conditions.periodic import PeriodicBC
from mh2m_dolfinx.submeshes.agglomerated.of_space import fine_space
from mh2m_dolfinx.support.parallel.collective import any_rank, require, shared_errors


def check_members(a: ufl.Form, L: Any, u: Any, bcs: list[Any]) -> None:
    """Raise unless the members of a problem fit each other. Collective.

    Args:
        a: The bilinear form.
        L: The linear form.
        u: The function for the solution.
        bcs: The Dirichlet conditions.
    """
    V = fine_space(a)
    comm = V.mesh.comm
    has_no_load = is_zero(L)
    require(
        comm,
        has_no_load == comm.bcast(has_no_load),
        "L is zero on some ranks only. Put the number that differs in a fem.Constant.",
    )
    with shared_errors(comm):
        if not has_no_load and len(L.arguments()) != 1:
            raise InputError(f"L must be linear, but it has {len(L.arguments())} arguments.")
        check_function(u, V, "u")
        for bc in bcs:
            if not isinstance(bc, FineBC | PeriodicBC):
                check_dolfinx_condition(bc, V)


def check_solve(solver: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, has_conditions: bool) -> None:
    """Raise if DOLFINx has solved A x = b for wrong input, and warn if it has failed. Collective.

    Args:
        solver: Its solver.
        b: The right-hand side.
        x: The result.
        has_conditions: Whether this rank has Dirichlet conditions.
    """
    # Through the base class, so that this does not count as the script's reading of A.
    A = PETSc.KSP.getOperators(solver)[0]
    size = b.norm(PETSc.NormType.NORM_1)
    if not np.isfinite(size):
        raise InputError("The right-hand side is not finite. Check L, a and the values in bcs.")
    is_finite = np.isfinite(x.norm(PETSc.NormType.NORM_1))
    reason = solver.getConvergedReason()
    if (reason < 0 or not is_finite) and not np.isfinite(_column_sums(A, x).norm()):
        raise InputError("The matrix is not finite. Check the coefficients of a.")

    if null_space_of(A) is None and not any_rank(b.comm.tompi4py(), has_conditions):
        total = b.sum()
        if abs(total) > IMBALANCE * size and not _has_heavy_row(A) and _is_closed(A, x):
            raise unbalanced(total)
    if reason < 0 or not is_finite:
        cause = reason_name(reason) if reason < 0 else "a NaN"
        warn(
            f"DOLFINx's solver has failed with {cause}, so u is not the solution. "
            "Choose another solver in petsc_options."
        )


def _column_sums(A: PETSc.Mat, x: PETSc.Vec) -> PETSc.Vec:
    """Aᵀ1. The vector x lends its layout."""
    ones, sums = x.duplicate(), x.duplicate()
    ones.set(1.0)
    A.multTranspose(ones, sums)
    ones.destroy()
    return sums


def _is_closed(A: PETSc.Mat, x: PETSc.Vec) -> bool:
    """Whether 1ᵀA = 0 to round-off. Then A x = b has a solution only if 1ᵀb = 0."""
    sums = _column_sums(A, x)
    diagonal = A.getDiagonal(x.duplicate())
    roundoff = 100 * np.finfo(PETSc.RealType).eps
    is_open = (np.abs(sums.array_r) > roundoff * np.abs(diagonal.array_r)).any()
    sums.destroy()
    diagonal.destroy()
    return not any_rank(A.comm.tompi4py(), is_open)


def _has_heavy_row(A: PETSc.Mat) -> bool:
    """A look at each rank's first row tells a mass matrix, whose solve is too short for more."""
    first, end = A.getOwnershipRange()
    row = A.getRow(first)[1] if end > first and A.getType() in ("seqaij", "mpiaij") else np.zeros(0)
    return any_rank(A.comm.tompi4py(), abs(row.sum()) > 0.5 * np.abs(row).sum())
