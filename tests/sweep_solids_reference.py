"""The true solution of a case of sweep_solids.py, by NumPy in extended precision.

DOLFINx's own matrix will not do: its round-off gives the rigid motions of stiff cells energy. So
the strains are taken here, from Basix's tables. Only the load and the mass and spring terms are
those of DOLFINx.
"""

import basix
import numpy as np
from dolfinx import fem, la
from helpers import COMM
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spsolve
from sweep_reference import gathered

LONG = np.longdouble


def joined(array):
    return np.concatenate(COMM.allgather(array))


class Reference:
    """The whole fine problem, on every rank."""

    def __init__(self, case, fine):
        self._case, self._size, V = case, fine.size, fine.V
        dim, index_map = case.dim, V.dofmap.index_map
        self._keys_per_axis = case.n * case.degree
        steps = self._steps(joined(V.tabulate_dof_coordinates()[: index_map.size_local]))
        self._node_of = {tuple(step): node for node, step in enumerate(steps)}
        x = steps * fine.size.astype(LONG) / self._keys_per_axis
        own_cells = V.dofmap.list[: fine.mesh.topology.index_map(dim).size_local]
        cells = joined(index_map.local_to_global(own_cells.ravel()).reshape(own_cells.shape))
        self._dofs = (dim * cells[..., None] + np.arange(dim)).reshape(len(cells), -1)
        self._strains = self._weighted_strains(fine, x[cells])
        self._reaction = gathered(fine.reaction).astype(LONG)
        b = fem.assemble_vector(fem.form(fine.L))
        b.scatter_reverse(la.InsertMode.add)
        self._load = joined(b.array[: dim * index_map.size_local]).astype(LONG)

        fixed = np.full(x.shape, np.nan)
        for axis, end, component, value in fine.sides:
            components = slice(None) if component is None else component
            fixed[steps[:, axis] == end * self._keys_per_axis, components] = value
        self._fixed = fixed.ravel()
        self._fixed[self._pins(x.astype(float))] = 0
        self._matrix = self._assembled()
        self.u = self._solve()

    def _steps(self, x):
        return np.rint(x[:, : self._case.dim] / self._size * self._keys_per_axis).astype(int)

    def _weighted_strains(self, fine, x):
        """B of shape (cell, row, dof), such that a cell's energy is |B u|²."""
        case, dim = self._case, self._case.dim
        element = fine.V.ufl_element().basix_element
        points, weights = basix.make_quadrature(element.cell_type, fine.quadrature)
        values, *slopes = element.tabulate(1, points)[..., 0].astype(LONG)
        slopes = np.array(slopes) - np.mean(slopes, axis=2, keepdims=True)
        J = np.einsum("cni,jqn->cqij", x - x[:, :1], slopes)
        inverse = np.linalg.inv(J.astype(float)).astype(LONG)
        inverse += inverse @ (np.eye(dim) - J @ inverse)
        gradients = np.einsum("cqji,jqn->cqni", inverse, slopes)
        strain = np.zeros((*J.shape[:2], 3, 3, *x.shape[1:]), LONG)
        for i in range(dim):
            strain[:, :, i, :dim, :, i] += gradients.swapaxes(2, 3) / 2
            strain[:, :, :dim, i, :, i] += gradients.swapaxes(2, 3) / 2
        weights = weights * np.abs(np.linalg.det(J.astype(float)))
        if case.is_axisymmetric:
            radius = x[..., 0] @ values.T + self._size[0]
            strain[:, :, 2, 2, :, 0] = values / radius[..., None]
            weights = weights * radius / self._size[0]
        boxes = (x.mean(axis=1) / self._size * case.n).astype(int)
        weights = weights * fine.moduli[tuple(boxes.T)][:, None]

        # λ tr² + 2 μ ε:ε is a sum of squares in the trace and the deviator.
        lame, shear = fine.lame
        trace = np.einsum("cqiind->cqnd", strain)
        deviator = strain - np.eye(3)[..., None, None] * trace[:, :, None, None] / 3
        rows = [np.sqrt(lame + 2 * shear / 3) * trace]
        pairs = zip(*np.triu_indices(3), strict=True)
        rows += [np.sqrt(2 * shear * (1 + (i != j))) * deviator[:, :, i, j] for i, j in pairs]
        B = np.stack(rows, axis=2) * np.sqrt(weights)[..., None, None, None]
        return B.reshape(len(x), -1, self._dofs.shape[1])

    def _pins(self, x):
        """Dofs that stop the rigid motions which nothing else does."""
        case, dim = self._case, self._case.dim
        x = x / case.length
        motions = [np.tile(np.eye(dim)[i], len(x)) for i in range(case.is_axisymmetric, dim)]
        for i, j in zip(*np.triu_indices(dim * (not case.is_axisymmetric), 1), strict=True):
            motions.append(
                (np.outer(x[:, i], np.eye(dim)[j]) - np.outer(x[:, j], np.eye(dim)[i])).ravel()
            )
        Z = np.transpose(motions)
        is_held = np.isfinite(self._fixed) | (self._reaction.diagonal() > 0)
        floating = Z @ linalg.null_space(Z[is_held].T @ Z[is_held], 1e-12)
        return linalg.qr(floating.T, pivoting=True)[2][: floating.shape[1]]

    def _assembled(self):
        K = self._strains.swapaxes(1, 2) @ self._strains
        rows, columns = np.broadcast_arrays(self._dofs[:, :, None], self._dofs[:, None])
        return sparse.csr_array((K.ravel(), (rows.ravel(), columns.ravel()))) + self._reaction

    def _stressed(self, u):
        return np.einsum("crd,cd->cr", self._strains, u[self._dofs])

    def _solve(self):
        """Banded elimination, refined with the forces of the cells' strains."""
        free = np.flatnonzero(np.isnan(self._fixed))
        free = free[reverse_cuthill_mckee(self._matrix[free][:, free].astype(float), True)]
        block = self._matrix[free][:, free]
        ends = 1 + np.maximum.accumulate(np.maximum.reduceat(block.indices, block.indptr[:-1]))
        K = block.toarray()
        for i, end in enumerate(ends):
            K[i + 1 : end, i + 1 : end] -= np.outer(K[i, i + 1 : end] / K[i, i], K[i, i + 1 : end])
        u = np.nan_to_num(self._fixed).astype(LONG)
        for _ in range(5):
            residual = self._load - self._reaction @ u
            np.subtract.at(
                residual, self._dofs, np.einsum("crd,cr->cd", self._strains, self._stressed(u))
            )
            y = residual[free]
            for i, end in enumerate(ends):
                y[i + 1 : end] -= K[i, i + 1 : end] * (y[i] / K[i, i])
            for i, end in reversed(list(enumerate(ends))):
                y[i] = (y[i] - K[i, i + 1 : end] @ y[i + 1 : end]) / K[i, i]
            u[free] += y
        return u

    def _norm(self, u):
        return float(np.sqrt((self._stressed(u) ** 2).sum() + abs(u @ (self._reaction @ u))))

    def error(self, solution):
        """The relative error in the energy norm."""
        u = np.full((len(self._node_of), self._case.dim), np.nan)
        nodes = [
            self._node_of[tuple(step)] for step in self._steps(joined(solution.nodal_coordinates()))
        ]
        u[nodes] = joined(solution.nodal_values())
        return self._norm(u.ravel() - self.u) / self._norm(self.u)

    def error_of_direct_solve(self):
        """That of a sparse LU factorisation in double precision."""
        free = np.isnan(self._fixed)
        u = np.nan_to_num(self._fixed)
        K = self._matrix.astype(float)
        u[free] = spsolve(K[free][:, free].tocsc(), (self._load.astype(float) - K @ u)[free])
        return np.nan_to_num(self._norm(u - self.u) / self._norm(self.u), nan=np.inf)
