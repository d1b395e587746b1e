"""The fine skeleton's system, restricted to a few modes: MH²M with that trace space."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mh2m_dolfinx.solvers.linear_solver import LinearSolver
from mh2m_dolfinx.solvers.schur import SchurComplement
from mh2m_dolfinx.solvers.trace_system import TraceSystem
from mh2m_dolfinx.support.arrays import Floats, Ints, Keys, positions_by_label
from mh2m_dolfinx.support.shared_index import SharedIndex

_ELEMENTS_PER_BLOCK = 256


@dataclass(frozen=True)
class Modes:
    """Functions on the skeleton.

    Attributes:
        values: A row for each local dof, and a column for each mode that is non-zero there.
        keys: The name of each column, the same on all ranks.
        constant: The combination of the modes that is closest to the constant.
    """

    values: sparse.csr_array
    keys: Keys
    constant: Floats


class Subspace:
    """The Galerkin system PᵀSP of the modes P. All methods are collective.

    Args:
        springs: As in :class:`Constants`.
    """

    def __init__(
        self,
        schur: SchurComplement,
        modes: Modes,
        springs: list[Floats] | None,
        solver: LinearSolver,
    ):
        fine = schur.index
        # Elements with about as many modes are padded to one size, with a dof that is not free.
        padding = len(modes.keys)
        keys = np.append(modes.keys, np.uint64(0))
        columns = []
        projected = []
        self._images: list[tuple[Ints, Floats]] = []
        for coupling, (S, dofs) in enumerate(zip(schur.local.matrices, fine.local, strict=True)):
            starts = np.arange(0, dofs.size + 1, dofs.shape[1])
            holds = sparse.csr_array(
                (np.ones(dofs.size), dofs.ravel(), starts), (len(S), fine.size)
            )
            touching = holds @ abs(modes.values)
            touching.sort_indices()
            for alike in positions_by_label((np.diff(touching.indptr) + 3) // 4):
                for rows in np.array_split(alike, 1 + len(alike) // _ELEMENTS_PER_BLOCK):
                    numbers, Pt = _dense_modes(modes.values, dofs[rows], touching[rows], padding)
                    image = Pt @ S[rows]
                    self._images.append((dofs[rows], image))
                    if springs is not None:
                        image = image + Pt * springs[coupling][rows, None]
                    columns.append(numbers)
                    projected.append(image @ Pt.swapaxes(1, 2))

        self._index = index = SharedIndex(schur.comm, [keys[c] for c in columns])
        to_local = sparse.csr_array((padding + 1, index.size))
        if columns:
            numbers, first = np.unique(np.concatenate([c.ravel() for c in columns]), True)
            local = np.concatenate([at.ravel() for at in index.local])[first]
            to_local = sparse.csr_array((np.ones(len(local)), (numbers, local)), to_local.shape)
        self._basis = modes.values @ to_local[:padding]
        self._restriction = self._basis[: fine.num_owned].T.tocsr()
        constant = modes.constant @ to_local[:padding]
        self.system = TraceSystem(index, index.keys != 0, solver, constant)
        self.system.assemble(projected)

    def solve(self, load: Floats, less: Floats | None = None) -> Floats:
        """P (PᵀSP)⁻¹ Pᵀ (load - S less), for a load on the owned dofs and a trace ``less``."""
        restricted = self._index.collect(self._restriction @ load)
        if less is not None:
            images = [image @ less[dofs][..., None] for dofs, image in self._images]
            restricted -= self._index.sum(images)
        return self._basis @ self.system.solve(restricted)


def _dense_modes(
    values: sparse.csr_array, dofs: Ints, touching: sparse.csr_array, padding: int
) -> tuple[Ints, Floats]:
    """The modes of each element, and their values shaped ``(element, mode, dof)``."""
    counts = np.diff(touching.indptr)
    numbers = np.full((len(dofs), max(1, counts.max())), padding)
    numbers[np.arange(numbers.shape[1]) < counts[:, None]] = touching.indices
    entries = values[dofs.ravel()].tocoo()
    element, dof = np.divmod(entries.row.astype(np.int64), dofs.shape[1])
    ordered = (np.arange(len(dofs))[:, None] * (padding + 1) + numbers).ravel()
    dense = np.zeros((numbers.size, dofs.shape[1]))
    dense[np.searchsorted(ordered, element * (padding + 1) + entries.col), dof] = entries.data
    return numbers, dense.reshape(*numbers.shape, -1)
