"""Periodic problems by plain SciPy: DOLFINx's matrix, with the rows of joined dofs added up."""

import numpy as np
from dolfinx import fem, la
from helpers import COMM
from scipy import sparse
from scipy.sparse.linalg import spsolve
from sweep_reference import dof_coordinates, gathered


def joined(array):
    return np.concatenate(COMM.allgather(array))


class Periodic:
    """The whole problem on every rank. `periods` are rows, and may be fewer than the axes."""

    def __init__(self, a, periods):
        self.V = V = a.arguments()[0].ufl_function_space()
        self.block_size = V.dofmap.bs
        self._owned = V.dofmap.index_map.size_local * self.block_size
        periods = np.array(periods, float)
        self.x = joined(dof_coordinates(V)[: V.dofmap.index_map.size_local, : periods.shape[1]])
        wrapped = self.x - np.floor(self.x @ np.linalg.pinv(periods) + 1e-7) @ periods
        nodes = np.unique(np.rint(wrapped * 1e6 + 0.123), axis=0, return_inverse=True)[1]
        dofs = (self.block_size * nodes[:, None] + np.arange(self.block_size)).ravel()
        self.P = sparse.csr_array((np.ones(len(dofs)), (np.arange(len(dofs)), dofs)))
        self.K = gathered(a)

    def values(self, function):
        return joined(function.x.array[: self._owned])

    def load(self, L):
        b = fem.assemble_vector(fem.form(L))
        b.scatter_reverse(la.InsertMode.add)
        return joined(b.array[: self._owned])

    def solve(self, load, fixed=None):
        """`fixed` has a value or NaN for each dof. By default, the first node is held at zero."""
        if fixed is None:
            fixed = np.where(np.arange(len(load)) < self.block_size, 0.0, np.nan)
        u = np.full(self.P.shape[1], np.nan)
        u[self.P.indices[np.isfinite(fixed)]] = fixed[np.isfinite(fixed)]
        free = np.isnan(u)
        u[free] = 0
        K = (self.P.T @ self.K @ self.P).tocsc()
        u[free] = spsolve(K[free][:, free], (self.P.T @ load - K @ u)[free])
        return self.P @ u

    def distance(self, function, exact):
        """Relative, in the energy norm."""
        miss = self.values(function) - exact
        miss -= np.tile(miss[: self.block_size], len(self.x)) * (abs(self.K.sum()) < 1e-6)
        return (abs(miss @ self.K @ miss) / (exact @ self.K @ exact)) ** 0.5
