"""The shapes that A-harmonic functions on a patch take on its glob."""

import threading
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.skeleton.spaces import AdaptedTrace
from mh2m_dolfinx.solvers.patches import Patch
from mh2m_dolfinx.support.arrays import Floats, Ints
from mh2m_dolfinx.support.blas import blas_struct
from mh2m_dolfinx.support.memory import require_memory
from mh2m_dolfinx.support.native import Struct, library

SMALLER = "Use smaller coarse elements, or solve(rtol=...) in place of Trace.adapted()."
# Shares by which a diagonal is raised, if round-off has cost the matrix its definiteness.
_SHIFTS = (0.0, 1e-14, 1e-12, 1e-9, 1e-6, 1e-3, 1.0)


@dataclass(frozen=True)
class GlobBasis:
    """On a glob:  u = modes @ unknowns + steps @ u[rim] + data @ response.

    The data are the loads on the patch's own, rim and inner dofs, then the values on its fixed
    ones. Each unknown is the value at one dof, less the response.
    """

    modes: Floats
    steps: Floats
    response: Floats


class ShapeFinder:
    """Solves on patches. Several threads may share it.

    Args:
        blocks: The ``Blocks`` of ``native.h``, for all elements of the patches.
        background: The load of the trace 1 on all their dofs, if a has a reaction term.
    """

    def __init__(self, blocks: Struct, trace: AdaptedTrace, background: Floats | None):
        self._blocks = blocks
        self._trace = trace
        self._background = background
        self._rooms = threading.local()

    def basis(self, patch: Patch) -> GlobBasis:
        """The shapes that a patch gives its glob g, whose rim r includes the fixed dofs here.

        Let N be the patch's Neumann matrix, and o its dofs off the rim. The values on the rim
        extend to g with the least energy by E = -(N_oo⁻¹ N_or)_g. What is left of a function u is
        Z u = u_g - E u_r. Over all u with unit energy, Z u fills an ellipsoid with the matrix
        Z N⁻¹ Zᵀ = (N_oo⁻¹)_gg. Functions that vanish outside the inside dofs i fill one with the
        matrix Z_i N_ii⁻¹ Z_iᵀ, and are the response to the load. The harmonic functions are
        orthogonal to those, so theirs is the difference::

            H = (N_oo⁻¹)_gg - Z_i N_ii⁻¹ Z_iᵀ

        The modes solve H S_g v = σ² v, where σ is the largest share of the patch's energy norm
        that v can hold.
        """
        n = len(patch.own)
        kept = n + len(patch.rim)
        inside = np.concatenate([patch.own, patch.rim, patch.inner])
        has_rim = len(patch.rim) + len(patch.fixed) > 0

        free = np.concatenate([inside, patch.outer])
        loose, extension = self._condense(
            patch.elements, free, kept, patch.fixed, len(patch.fixed) > 0
        )
        green = _solve(loose[:n, :n] if has_rim else _shifted(loose), np.eye(n))
        from_rim = -green @ loose[:n, n:]
        from_fixed = -green @ extension[len(free) :, :n].T

        Zt = np.vstack([np.eye(n), -from_rim.T])
        clamped, extension = self._condense(patch.elements, inside, kept, inside[:0], True)
        is_held = len(patch.outer) + len(patch.fixed) > 0
        on_closure = _solve(clamped if is_held else _shifted(clamped), Zt)
        response = extension @ on_closure
        H = green - Zt.T @ on_closure

        stiffness, _ = self._condense(patch.sharers, patch.own, n, inside[:0], False)
        weights, modes, coordinates = _eigenmodes(H, stiffness)
        count = self._trace.modes
        if count is None:
            count = int(np.count_nonzero(weights > self._trace.threshold))
        # A glob without a rim needs a mode for the constant.
        count = max(count, not has_rim)
        chosen = modes[:, :count]
        if self._background is not None and count < n:
            # Up to two more modes keep constants exact, and flows balanced.
            constant = 1 - from_rim.sum(axis=1) - from_fixed.sum(axis=1)
            missed = coordinates[count:] @ np.column_stack(
                [constant, self._background[inside] @ response]
            )
            directions, sizes, _ = np.linalg.svd(missed, full_matrices=False)
            needed = sizes > 1e-10 * np.linalg.norm(coordinates.sum(axis=1))
            chosen = np.hstack([chosen, modes[:, count:] @ directions[:, needed]])

        nodal, pivots = _nodal(chosen, stiffness.diagonal())
        steps = from_rim - nodal @ from_rim[pivots]
        if len(patch.fixed):
            response = np.vstack([response, (from_fixed - nodal @ from_fixed[pivots]).T])
        return GlobBasis(nodal, steps, np.ascontiguousarray(response))

    def _condense(
        self, elements: Ints, unknowns: Ints, kept: int, observed: Ints, is_extended: bool
    ) -> tuple[Floats, Floats]:
        """The two results of ``condense_patch`` in ``fronts.c``. The second may be empty."""
        fields = {
            "blocks": self._blocks,
            "num_elements": len(elements),
            "elements": elements,
            "num_kept": kept,
            "size": len(unknowns),
            "num_observed": len(observed),
            "dofs": np.concatenate([unknowns, observed]),
        }
        complement = np.empty((kept, kept))
        extension = np.empty((is_extended * (len(unknowns) + len(observed)), kept))
        arguments = {
            "patch": Struct("Patch", fields),
            "blas": blas_struct(),
            "complement": complement,
        }
        arguments["extension"] = extension if is_extended else None
        for shift in _SHIFTS:
            work = getattr(self._rooms, "work", np.empty(0))
            while (
                result := library().condense_patch(
                    shift=shift, capacity=len(work), work=work, **arguments
                )
            ) > 0:
                require_memory(8 * result, "The patch of one coarse face", SMALLER)
                work = self._rooms.work = np.empty(result + result // 4)
            if result != library().NOT_POSITIVE:
                return complement, extension
        raise _not_positive()


def _not_positive() -> InputError:
    return InputError(
        "a is not positive around a coarse face, so no trace can be adapted to it. Raise the "
        "penalty of Nitsche terms, or use Dirichlet conditions."
    )


def _eigenmodes(H: Floats, stiffness: Floats) -> tuple[Floats, Floats, Floats]:
    """σ in falling order, the modes V with VᵀS_g V = I, and V⁻¹."""
    for shift in _SHIFTS[2:]:
        shifted = _shifted(stiffness, shift)
        squares, modes, failed = lapack.dsygvd((H + H.T) / 2, shifted, itype=2)
        if not failed:
            order = np.argsort(-np.abs(squares))
            modes = modes[:, order]
            return np.sqrt(np.abs(squares[order])), modes, modes.T @ shifted
    raise _not_positive()


def _nodal(modes: Floats, diagonal: Floats) -> tuple[Floats, Ints]:
    """The basis V V[p]⁻¹ of the modes V ``(dof, mode)``, and its dofs p.

    A pivoted QR picks the dofs that hold the most energy, by the diagonal of S.
    """
    if not modes.size:
        return modes, np.empty(0, np.int64)
    weighted = np.sqrt(diagonal)[:, None] * modes
    # Ties between symmetric dofs need no rule, as every choice gives the same space.
    pivots = lapack.dgeqp3(weighted.T)[1][: modes.shape[1]] - 1
    nodal = lapack.dgesv(weighted[pivots].T, modes.T)[2].T * np.sqrt(diagonal[pivots])
    return nodal, pivots


def _solve(matrix: Floats, loads: Floats) -> Floats:
    """Cholesky, unless round-off at high contrast has cost the matrix its definiteness."""
    _, solution, failed = lapack.dposv(matrix.T, loads)
    return np.linalg.solve(matrix, loads) if failed else solution


def _shifted(matrix: Floats, share: float = 1e-12) -> Floats:
    """A copy with the diagonal raised, by default by just more than its round-off."""
    raised = matrix.copy()
    raised.flat[:: len(matrix) + 1] *= 1 + share
    return raised
