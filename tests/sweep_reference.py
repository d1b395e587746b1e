"""The true solution of a case of sweep.py: that of the matrices that plain DOLFINx assembles.

It is found by Gaussian elimination in extended precision, because MUMPS itself is too far off in
the hardest cases. MUMPS's error tells whether a refusal is fair.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from mh2m_dolfinx.elements.kinds import element_of
from mh2m_dolfinx.meshes.reference_cells import vertex_weights

COMM = MPI.COMM_WORLD


def gathered(form):
    A = petsc.assemble_matrix(fem.form(form))
    A.assemble()
    starts, columns, values = A.getValuesCSR()
    rows = sparse.csr_array((values, columns, starts), (len(starts) - 1, A.getSize()[1]))
    A.destroy()
    return sparse.vstack(COMM.allgather(rows), format="csr")


def dof_coordinates(V):
    weights = vertex_weights(V.mesh.basix_cell(), element_of(V).node_points)
    x = np.empty((V.dofmap.list.max(initial=-1) + 1, 3))
    x[V.dofmap.list] = weights @ V.mesh.geometry.x[V.mesh.geometry.dofmaps[0]]
    return x


class Reference:
    """The whole fine problem, on every rank."""

    def __init__(self, case, fine):
        self._case, self._size, V = case, fine.size, fine.V
        owned = V.dofmap.index_map.size_local
        x = np.concatenate(COMM.allgather(dof_coordinates(V)[:owned]))
        self._dof_of = {key: dof for dof, key in enumerate(self._keys(x))}
        self.diffusion, reaction = gathered(fine.diffusion), gathered(fine.reaction)
        self.matrix = self.diffusion.astype(np.longdouble) + reaction.astype(np.longdouble)
        self.row_sums = reaction.astype(np.longdouble).sum(axis=1)
        L = fine.L if case.degree else fine.L + fine.wells_by_cell() * ufl.TestFunction(V) * ufl.dx
        b = fem.assemble_vector(fem.form(L))
        b.scatter_reverse(la.InsertMode.add)
        self.load = np.concatenate(COMM.allgather(b.array[:owned]))
        for point, rate in fine.wells if case.degree else ():
            self.load[self._dof_of[self._keys(point[None])[0]]] += rate
        self.fixed = np.full(len(x), np.nan)
        for value, facets in fine.sides:
            dofs = fem.locate_dofs_topological(V, case.dim - 1, facets)
            self.fixed[np.concatenate(COMM.allgather(V.dofmap.index_map.local_to_global(dofs)))] = (
                value
            )
        if case.is_floating:
            self.fixed[0] = 0
        self.level = np.longdouble(case.offset * case.value * (not case.is_floating))
        if not case.is_floating and not case.fixed_sides:
            self.level = np.longdouble(float(self.load.sum() / self.row_sums.sum()))
        self.departure = self._eliminate()

    def _keys(self, x):
        scaled = x[:, : self._case.dim] / self._size * self._case.n * 1000
        return list(map(tuple, np.rint(scaled).astype(int)))

    def _eliminate(self):
        """Each pivot comes from a row sum and the other entries, so that none cancels."""
        free = np.flatnonzero(np.isnan(self.fixed))
        free = free[reverse_cuthill_mckee(self.diffusion[free][:, free], True)]
        u = np.where(np.isnan(self.fixed), 0, self.fixed - self.level)
        load = (self.load - self.level * self.row_sums - self.matrix @ u)[free]
        sums = (self.row_sums - self.matrix @ np.isfinite(self.fixed).astype(np.longdouble))[free]
        block = self.matrix[free][:, free]
        band = np.abs(np.subtract(*block.nonzero())).max() + 1
        K = block.toarray()
        for i in range(len(free)):
            rest = slice(i + 1, i + band)
            K[i, i] = sums[i] - K[i, rest].sum()
            factors = K[i, rest] / K[i, i]
            K[rest, rest] -= np.outer(factors, K[i, rest])
            sums[rest] -= factors * sums[i]
            load[rest] -= factors * load[i]
        for i in reversed(range(len(free))):
            load[i] = (load[i] - K[i, i + 1 : i + band] @ load[i + 1 : i + band]) / K[i, i]
        u[free] = load
        return u

    def by_mumps(self):
        free = np.isnan(self.fixed)
        u = np.where(free, 0, self.fixed)
        K = self.matrix.astype(float)
        block = K[free][:, free]
        A = PETSc.Mat().createAIJ(
            block.shape, csr=(block.indptr, block.indices, block.data), comm=MPI.COMM_SELF
        )
        x, b = A.createVecs()
        b.array[:] = (self.load - K @ u)[free]
        pc = PETSc.PC().create(MPI.COMM_SELF)
        pc.setOperators(A)
        pc.setType("lu")
        pc.setFactorSolverType("mumps")
        pc.apply(b, x)
        u[free] = x.array
        return u

    def values_of(self, solution):
        u = np.full(len(self.load), np.nan)
        for x, values in COMM.allgather((solution.nodal_coordinates(), solution.nodal_values())):
            u[[self._dof_of[key] for key in self._keys(x)]] = values
        return u

    def norm(self, departure, level=0, diffusion_only=False):
        K = (self.diffusion if diffusion_only else self.matrix).tocoo()
        energy = -(K.data * (departure[K.row] - departure[K.col]) ** 2).sum() / 2
        if not diffusion_only:
            energy += self.row_sums @ (departure + level) ** 2
        return float(np.sqrt(abs(energy)))

    def error(self, values, diffusion_only=False):
        return self.norm((values - self.level) - self.departure, 0, diffusion_only)
