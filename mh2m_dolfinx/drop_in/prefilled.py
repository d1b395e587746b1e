"""A matrix and a vector that are assembled before the first solve.

DOLFINx's are still zero then, so a script may assemble into them without zeroing them first. That
must not double their values.
"""

from typing import Any

import numpy as np
from dolfinx.fem import petsc
from petsc4py import PETSc


class _PrefilledMat(PETSc.Mat):
    """``assemble_matrix`` zeroes it first, if PETSc has seen no change since it was filled."""

    filled_state: int | None = None


class _PrefilledVec(PETSc.Vec):
    """The same for ``assemble_vector``, by its values. PETSc takes reading them for a change."""

    filled_values: Any = None

    def copy(self, result: PETSc.Vec | None = None) -> PETSc.Vec:
        """Scripts copy the new b to get another vector of zeros."""
        copy = super().copy(result)
        if result is None:
            copy.filled_values = self.filled_values
        return copy


def as_prefilled(tensor: PETSc.Mat | PETSc.Vec) -> PETSc.Mat | PETSc.Vec:
    """A copy that DOLFINx's assemblers take for zero until the script changes it. Collective.

    Args:
        tensor: An assembled matrix or vector. It is destroyed.
    """
    if isinstance(tensor, PETSc.Mat):
        copy = tensor.copy(_PrefilledMat())
        copy.filled_state = copy.stateGet()
    else:
        copy = tensor.copy(_PrefilledVec())
        copy.filled_values = copy.array_r.copy()
    tensor.destroy()
    return copy


@petsc.assemble_matrix.register
def _assemble_matrix(A: _PrefilledMat, *args: Any, **kwargs: Any) -> PETSc.Mat:
    if A.stateGet() == A.filled_state:
        A.zeroEntries()
    return petsc.assemble_matrix.dispatch(PETSc.Mat)(A, *args, **kwargs)


@petsc.assemble_vector.register
def _assemble_vector(b: _PrefilledVec, *args: Any, **kwargs: Any) -> PETSc.Vec:
    if np.array_equal(b.array_r, b.filled_values):
        with b.localForm() as local:
            local.set(0.0)
    b.filled_values = None
    return petsc.assemble_vector.dispatch(PETSc.Vec)(b, *args, **kwargs)
