"""Copies of a form's coefficients, and where two copies differ."""

from typing import Any, Self

import numpy as np
from dolfinx import fem

from mh2m_dolfinx.errors import InputError, NotSupportedError
from mh2m_dolfinx.forms.data.fine_field import FineField, arrays_of, partition_of_field
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.partition import Partition, Restriction
from mh2m_dolfinx.support.arrays import Bools, Floats
from mh2m_dolfinx.support.native.fingerprint import fingerprint
from mh2m_dolfinx.support.native.gather import gather


class FieldCopy:
    """The values of a ``FineField``. It never changes its arrays, so they are shared."""

    def __init__(self, field: FineField):
        self._field = field
        self._arrays = arrays_of(field)

    def renewed(self) -> "FieldCopy":
        """A copy of today's values."""
        return FieldCopy(self._field)

    def is_stale(self) -> bool:
        """Whether this rank's values may have changed."""
        return arrays_of(self._field) is not self._arrays

    def pack(self, batch: Batch) -> Floats:
        """The dofs on some elements, of shape ``(element, cell, dof)``."""
        return self._arrays[batch.number][batch.rows]

    def differences(self, other: Self) -> list[Bools]:
        """By batch, the elements on which another copy has other values.

        Args:
            other: A copy of the same coefficient.
        """
        pairs = zip(self._arrays, other._arrays, strict=True)
        return [(mine != theirs).any(axis=(1, 2)) for mine, theirs in pairs]


class FunctionCopy:
    """The same for a ``fem.Function``. Making one is collective."""

    def __init__(self, function: fem.Function, partition: Partition, restriction: Restriction):
        self._function = function
        self._partition = partition
        self._restriction = restriction
        self._dofs = partition.parent_dofs(function)
        self._values = partition.dof_values(function)
        self._fingerprint: bytes | None = None

    def renewed(self) -> "FunctionCopy":
        return FunctionCopy(self._function, self._partition, self._restriction)

    def is_stale(self) -> bool:
        today = self._function.x.array
        if self._fingerprint is None:
            self._fingerprint = fingerprint(self._values.ravel()[: len(today)])
        return fingerprint(today) != self._fingerprint

    def pack(self, batch: Batch) -> Floats:
        by_parent = gather(self._values, self._dofs[batch.number][batch.rows])
        return self._restriction(batch, by_parent).reshape(len(batch), batch.submesh.num_cells, -1)

    def differences(self, other: Self) -> list[Bools]:
        entries = np.flatnonzero(self._values != other._values)
        differs = np.zeros(len(self._values), bool)
        differs[entries // self._values.shape[1]] = True
        return [gather(differs, dofs).any(axis=(1, 2)) for dofs in self._dofs]


def restriction_of(coefficient: Any, partition: Partition) -> Restriction | None:
    """How a coefficient gets to the fine cells. A ``FineField`` is there already.

    Raises:
        InputError: The submeshes cannot take it.
    """
    if isinstance(coefficient, FineField):
        if partition_of_field(coefficient) is not partition:
            raise InputError("A FineField belongs to other submeshes. Pass its own as submeshes=.")
        return None
    if not isinstance(coefficient, fem.Function):
        raise InputError("A coefficient has no values. Use a fem.Function or a FineField.")
    element = coefficient.ufl_element()
    restriction = None
    if not coefficient.function_space.element.needs_dof_transformations:
        restriction = partition.restriction(element)
    if restriction is None:
        raise NotSupportedError(
            f"The coefficient '{coefficient.name}' uses {element}, which the submeshes cannot "
            "take. Interpolate it into a Lagrange or a DG space."
        )
    return restriction
