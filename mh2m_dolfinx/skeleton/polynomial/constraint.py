"""Solving the weak continuity Bᵀu = Cρ for u, and testing its stability on geometry alone.

The ranks of B and C stand for Assumptions A and B in section 5.1 of the paper: the submesh must
resolve the flux, and the flux must see the trace.
"""

import numpy as np
import scipy.linalg
from scipy import sparse

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.support.arrays import Floats


class UnstableSpaces(InputError):
    """The trace, the flux and the submesh do not fit together."""


def nullity(matrix: sparse.csr_array) -> int:
    """The dimension of the null space, whatever the scale of the rows and the columns."""
    norms = np.sqrt(matrix.power(2).sum(axis=1))
    matrix = (
        sparse.diags_array(1 / np.where(norms > 1e-10 * norms.max(initial=0), norms, np.inf))
        @ matrix
    )
    gram = (matrix.T @ matrix).toarray()
    return int(np.count_nonzero(np.linalg.eigvalsh(gram) < 1e-12))


def solve_constraint(
    B: sparse.csr_array, C: sparse.csr_array
) -> tuple[sparse.csr_array, sparse.csr_array, int]:
    """All solutions ``u = extension @ ρ + slack @ w`` of Bᵀu = Cρ, and the rank of B.

    With the pivoted QR factorisation Bᵀ Π = Q [R_1 R_2], each independent flux function fixes one
    node. The other nodes are the unknowns w, which keeps both matrices about as sparse as B::

        u[fixed] = R_1⁻¹ (QᵀC ρ - R_2 w),    u[others] = w

    For the pivoted QR factorisation, see Businger and Golub, Numer. Math. 7 (1965).

    Args:
        B: Of shape ``(boundary node, flux dof)``.
        C: Of shape ``(flux dof, trace dof)``.
    """
    num_nodes = B.shape[0]
    num_dofs = C.shape[1]
    # Each equation is scaled to length one, so that the rank does not depend on segment sizes.
    equations = B.T.toarray()
    norms = np.linalg.norm(equations, axis=1, keepdims=True)
    norms[norms <= 1e-10 * norms.max(initial=0)] = np.inf
    Q, R, order = scipy.linalg.qr(equations / norms, mode="economic", pivoting=True)
    rank = int(np.count_nonzero(np.abs(np.diag(R)) > 1e-7))
    from_trace = Q[:, :rank].T @ (C.toarray() / norms)
    from_slack = -R[:rank, rank:]
    solved = np.zeros((num_nodes, num_dofs + num_nodes - rank))
    solved[order[:rank]] = scipy.linalg.solve_triangular(
        R[:rank, :rank], np.hstack([from_trace, from_slack])
    )
    solved[order[rank:], num_dofs:] = np.eye(num_nodes - rank)
    return sparsify(solved[:, :num_dofs]), sparsify(solved[:, num_dofs:]), rank


def sparsify(dense: Floats) -> sparse.csr_array:
    """Drop the round-off of zeros from a matrix with entries of order one."""
    return sparse.csr_array(np.where(np.abs(dense) > 1e-14, dense, 0))


def flux_too_rich(description: str) -> UnstableSpaces:
    """The error for a flux that the submesh does not resolve."""
    return UnstableSpaces(
        f"{description}: the submesh does not resolve the flux, which makes the pair unstable. "
        "Give each flux segment at least two fine cells along an edge: use fewer flux segments, "
        "a finer submesh, or Flux.exact()."
    )


def flux_too_poor(description: str) -> UnstableSpaces:
    """The error for a flux that misses modes of the trace.

    Args:
        description: Names the two spaces. It starts the message.
    """
    return UnstableSpaces(
        f"{description} is unstable: the flux cannot see every mode of the trace. Use twice as "
        "many flux segments as trace segments, a flux of higher degree, or Flux.exact()."
    )


def trace_too_rich(description: str) -> UnstableSpaces:
    """The error for a trace that the submesh does not resolve."""
    return UnstableSpaces(
        f"{description}: the submesh does not resolve the trace. Use fewer trace segments, a "
        "lower trace degree, or a finer submesh."
    )


def tolerates_null_mode(C: sparse.csr_array, is_simplex: bool, description: str) -> bool:
    """Whether the flux misses a trace mode. Raises unless it is the one the paper allows.

    On a simplex, a flux with as many dofs as the trace can miss one mode. That mode is
    non-zero on every face, so one Dirichlet face removes it from the whole mesh.
    """
    missed = nullity(C)
    if missed > (is_simplex and C.shape[0] >= C.shape[1]):
        raise flux_too_poor(description)
    return missed > 0
