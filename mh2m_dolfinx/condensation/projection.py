"""The matrices PᵀS_τP of some modes P on each substructure, and their forces S_τP."""

from typing import Self

import numpy as np
from scipy import sparse

from mh2m_dolfinx.support.arrays import Bools, side_by_side
from mh2m_dolfinx.support.native.bindings import Struct, pattern_struct, sparse_struct

# The C loops read a whole register beyond the last force.
_SPARE = 8


class Projection:
    """Room for those arrays, which :meth:`LocalSolver.project` fills.

    Args:
        modes: P, with a row for each local dof and sorted columns.
        dofs: A row for each substructure, with its local dofs.
        most_forces: The forces are kept if they have no more entries than this.

    Attributes:
        touching: A row for each substructure, with the sorted modes that it has.
        counts: The number of those modes.
        first_entry: Where each matrix starts in ``entries``. Those of one size lie together.
        entries: The dense matrices.
        has_forces: Whether the forces are kept. They only precondition, so they are floats.
        struct: The ``Projection`` of ``native.h``.
    """

    def __init__(self, modes: sparse.csr_array, dofs: sparse.csr_array, most_forces: int = 0):
        self.modes = modes
        is_entry = (np.ones(modes.nnz, bool), modes.indices, modes.indptr)
        self.touching = dofs @ sparse.csr_array(is_entry, modes.shape)
        self.touching.sort_indices()
        self.counts = counts = np.diff(self.touching.indptr).astype(np.int64)
        order = np.argsort(counts, kind="stable")
        self.first_entry = np.empty_like(counts)
        self.first_entry[order] = np.cumsum(counts[order] ** 2) - counts[order] ** 2
        self.entries = np.empty((counts**2).sum())

        self._first_force = np.append(0, np.cumsum(counts * np.diff(dofs.indptr)))
        self.has_forces = 0 < most_forces >= self._first_force[-1]
        size = self.has_forces * self._first_force[-1]
        self._forces = side_by_side([size // 2 + _SPARE])[0].view(np.float32)
        self._forces[size:] = 0
        self._scales = np.zeros(len(counts))
        fields = {
            "modes": sparse_struct(modes),
            "dofs": pattern_struct(dofs.indptr, dofs.indices),
            "touching": pattern_struct(self.touching.indptr, self.touching.indices),
            "first_entry": self.first_entry,
            "first_force": self._first_force,
            "entries": self.entries,
            "forces": self._forces if self.has_forces else None,
            "scales": self._scales,
        }
        self.struct = Struct("Projection", fields)

    def copy_from(self, other: Self, is_same: Bools) -> None:
        """Take over the arrays of some substructures.

        Args:
            other: An earlier projection, which has forces if this one has.
            is_same: The substructures on which neither S nor P differs.
        """
        for s in np.flatnonzero(is_same):
            source = other.entries[other.first_entry[s] :][: self.counts[s] ** 2]
            self.entries[self.first_entry[s] :][: len(source)] = source
            if self.has_forces:
                forces = other._forces[other._first_force[s] : other._first_force[s + 1]]
                self._forces[self._first_force[s] : self._first_force[s + 1]] = forces
        self._scales[is_same] = other._scales[is_same]
