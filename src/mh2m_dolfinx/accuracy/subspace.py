"""The fine skeleton's system, restricted to a few modes: MH²M with that trace space."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mh2m_dolfinx.arrays import Floats, Ints, Keys, positions_by_label
from mh2m_dolfinx.parallel.shared_index import SharedIndex
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.trace_system import SolverOptions, TraceSystem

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
    """The Galerkin system PᵀSP of the modes P. All methods are collective."""

    def __init__(
        self,
        skeleton: Skeleton,
        matrices: list[Floats],
        modes: Modes,
        options: tuple[dict[str, Any], SolverOptions],
        floating: bool,
    ):
        # Elements with about as many modes are padded to one size, with a dof that is not free.
        padding = len(modes.keys)
        keys = np.append(modes.keys, np.uint64(0))
        columns, projected = [], []
        self._images: list[tuple[Ints, Floats]] = []
        for S, dofs in zip(matrices, skeleton.index.local, strict=True):
            starts = np.arange(0, dofs.size + 1, dofs.shape[1])
            shape = (len(dofs), skeleton.index.size)
            holds = sparse.csr_array((np.ones(dofs.size), dofs.ravel(), starts), shape)
            touching = holds @ abs(modes.values)
            touching.sort_indices()
            for alike in positions_by_label((np.diff(touching.indptr) + 3) // 4):
                for rows in np.array_split(alike, 1 + len(alike) // _ELEMENTS_PER_BLOCK):
                    numbers, P = _dense_modes(modes.values, dofs[rows], touching[rows], padding)
                    image = P @ S[rows]
                    columns.append(numbers)
                    projected.append(image @ P.swapaxes(1, 2))
                    self._images.append((dofs[rows], image))

        self._index = index = SharedIndex(skeleton.layout.comm, [keys[c] for c in columns])
        self._to_local = sparse.csr_array((padding + 1, index.size))
        if columns:
            numbers, first = np.unique(np.concatenate([c.ravel() for c in columns]), True)
            local = np.concatenate([at.ravel() for at in index.local])[first]
            self._to_local = sparse.csr_array(
                (np.ones(len(local)), (numbers, local)), self._to_local.shape
            )
        self._basis = modes.values @ self._to_local[:padding]
        self._restriction = self._basis[: skeleton.index.num_owned].T.tocsr()
        constant = modes.constant @ self._to_local[:padding]
        self.system = TraceSystem(index, index.keys != 0, *options, constant)
        self.system.assemble(projected, floating)

    def correction(self, residual: Floats, trace: Floats | None = None) -> Floats:
        """The best combination of the modes for an owned residual, less that of a local trace."""
        load = self._index.collect(self._restriction @ residual)
        if trace is not None:
            load -= self._index.sum(
                [image @ trace[dofs][..., None] for dofs, image in self._images]
            )
        return self._basis @ self.system.solve(load)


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
