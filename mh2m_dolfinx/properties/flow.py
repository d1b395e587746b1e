"""A unit pressure drop across a grid, with no flow through its other sides."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from mh2m_dolfinx.elements.kinds import lagrange_element
from mh2m_dolfinx.errors import ConvergenceError
from mh2m_dolfinx.global_system.options import direct_options
from mh2m_dolfinx.meshes.reference_cells import facets_of
from mh2m_dolfinx.problem import MultiscaleProblem
from mh2m_dolfinx.properties.cells import Cells
from mh2m_dolfinx.properties.grid import Grid
from mh2m_dolfinx.properties.sample import Sample, diffusion
from mh2m_dolfinx.skeleton.conditions.given import SideBC
from mh2m_dolfinx.solution import Solution, outflows_of, state_of
from mh2m_dolfinx.support.arrays import Floats, Ints, flatten
from mh2m_dolfinx.support.parallel.shared_index import SharedIndex


def has_direct_reference(dim: int, num_dofs: int) -> bool:
    """Whether plain DOLFINx can afford a direct solver.

    Args:
        dim: The dimension of the problem.
        num_dofs: The number of its fine unknowns.
    """
    return dim == 2 or num_dofs < 50_000


class Flow:
    """The problem, with the pressure 1 on the inlet and 0 on the outlet. Collective.

    Arrays by cell follow :meth:`Sample.cells`, which is also the order of the fine mesh.

    Args:
        comm: The ranks.
        grid: The whole grid.
    """

    def __init__(self, comm: MPI.Intracomm, grid: Grid):
        self.comm = comm
        self.grid = grid
        box = None if grid.block is None else [grid.refine * size for size in grid.block]
        self.sample = Sample(comm, grid.material, grid.lattice, box, joins_holed=not box)
        self.partition = self.sample.partition

    def problem(self, is_conservative: bool = False, **options: Any) -> MultiscaleProblem:
        """The multiscale problem on bilinear or trilinear cells, or that of the mixed method.

        Args:
            is_conservative: Whether it is the latter.
            **options: Further arguments of :class:`MultiscaleProblem`, such as ``trace``.
        """
        a = self.sample.form(is_conservative)
        bcs = [SideBC(self.grid.along, (1.0, 0.0))]
        return MultiscaleProblem(
            a, ufl.Form([]), bcs=bcs, submeshes=self.sample.submeshes, **options
        )

    def by_cell(self, function: Callable[[Cells], Any], *shape: int, dtype: Any = float) -> Any:
        """An array ``(cell, *shape)``, from a function that gives it for a few cells at a time."""
        return flatten(list(map(function, self.sample.cells())), dtype).reshape(-1, *shape)

    def by_data_cell(self, function: Callable[[Cells], Floats]) -> Floats:
        """The sums of a value of the fine cells, in an array shaped like the grid."""
        sums = np.zeros(math.prod(self.grid.shape))
        for cells in self.sample.cells():
            np.add.at(sums, cells.voxels, function(cells))
        self.comm.Allreduce(MPI.IN_PLACE, sums)
        return sums.reshape(self.grid.shape)

    def anchors(self) -> Ints:
        """The name of each vertex, of shape ``(cell, vertex)``."""
        by_batch = [batch.anchors[:, batch.submesh.cells] for batch in self.partition.batches]
        return flatten(by_batch, np.int64).reshape(-1, 2**self.grid.dim)

    def fixed_values(self, anchors: Ints) -> Floats:
        """The pressure of some vertices if they lie on the inlet or the outlet, and else NaN."""
        lines = self.partition.lines(anchors)[self.grid.along]
        last = len(self.grid.lattice.axes[self.grid.along])
        return np.select([lines == 0, lines == last], [1.0, 0.0], np.nan)

    @cached_property
    def num_dofs(self) -> int:
        """The vertices that are unknowns."""
        vertices = SharedIndex(
            self.comm, [b.anchors.view(np.uint64) for b in self.partition.batches]
        )
        owned = vertices.keys[: vertices.num_owned].view(np.int64)
        return self.comm.allreduce(int(np.isnan(self.fixed_values(owned)).sum()))

    def outflows(self, conservative: Solution) -> Floats:
        """The mixed method's balanced flow rates out of each fine cell: ``(cell, axis, side)``.

        Args:
            conservative: The solution with the conservative element.
        """
        centres = facets_of(self.partition.cell_type).corners.mean(axis=1)
        facets = np.column_stack([centres.argmin(axis=0), centres.argmax(axis=0)])
        return self.partition.to_fine_cells(outflows_of(conservative), facets.size)[:, facets]

    def on_fine_mesh(self) -> tuple[ufl.Form, ufl.Form, list[fem.DirichletBC]]:
        """a, L and bcs, as a DOLFINx script would pose them."""
        domain = self.partition.fine_mesh
        dim = self.grid.dim
        V = fem.functionspace(domain, ("Lagrange", 1))
        k = fem.Function(fem.functionspace(domain, ("DG", 0, (dim,))))
        values = self.by_cell(lambda cells: cells.constants, self.grid.material.table.shape[1])
        k.x.array.reshape(-1, dim)[k.function_space.dofmap.list[:, 0]] = values
        fixed = self.fixed_values(self.anchors())
        bcs = [fem.dirichletbc(p, np.unique(V.dofmap.list[fixed == p]), V) for p in (1.0, 0.0)]
        a = diffusion(V, k)
        return a, fem.Constant(domain, 0.0) * a.arguments()[0] * ufl.dx(degree=0), bcs

    def reference(self) -> Floats:
        """Plain DOLFINx's solution by cell: direct if that is affordable, else by CG with GAMG."""
        options = direct_options(self.comm)
        if not has_direct_reference(self.grid.dim, self.num_dofs):
            options = {"ksp_type": "cg", "ksp_rtol": 1e-8, "ksp_atol": 0.0, "pc_type": "gamg"}
            options |= {"pc_gamg_threshold": 0.02, "mg_coarse_sub_pc_factor_zeropivot": 0.0}
        a, L, bcs = self.on_fine_mesh()
        prefix = "reference_of_mh2m_"
        problem = LinearProblem(a, L, bcs=bcs, petsc_options_prefix=prefix, petsc_options=options)
        u = problem.solve()
        if problem.solver.getConvergedReason() < 0:
            raise ConvergenceError("Plain DOLFINx did not converge. Run without --compare.")
        assert isinstance(u, fem.Function)
        return u.x.array[u.function_space.dofmap.list]

    def dissipation(self, *terms: Solution | Floats) -> float:
        """∫ K |grad u|², for a pressure or for the difference of two. See :meth:`energies`."""
        return self.comm.allreduce(
            float(sum(self.energies(c, *terms).sum() for c in self.sample.cells()))
        )

    def energies(self, cells: Cells, *terms: Solution | Floats) -> Floats:
        """The share of some cells in :meth:`dissipation`. Not collective.

        Args:
            cells: The cells.
            terms: One or two pressures, each a solution or values of shape ``(cell, vertex)``.
        """
        gradients = []
        for term in terms:
            if isinstance(term, Solution):
                u = state_of(term).fluctuation
                gradients.append(cells.gradients(u.element, cells.dofs(u)))
            else:
                linear = lagrange_element(self.partition.cell_type, 1)
                gradients.append(cells.gradients(linear, term[cells.places]))
        return cells.energies(gradients[0] - sum(gradients[1:]))

    def effective_permeability(self, solution: Solution) -> float:
        """That from a solution's energy, which equals its flow rate."""
        return self.permeability_for(state_of(solution).norm() ** 2)

    def permeability_for(self, rate: float) -> float:
        """Flow rate × length / cross-section."""
        lengths = [edges[-1] for edges in self.grid.edges]
        return float(rate * (lengths.pop(self.grid.along) / np.prod(lengths)))
