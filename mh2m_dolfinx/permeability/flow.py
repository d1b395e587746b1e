"""A unit pressure drop across a grid, with no flow through its other sides."""

from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

from mh2m_dolfinx.errors import ConvergenceError
from mh2m_dolfinx.global_system.options import direct_options
from mh2m_dolfinx.meshes.reference_cells import facets_of
from mh2m_dolfinx.permeability.fine_mesh import conservative_space, fine_mesh
from mh2m_dolfinx.permeability.grid import CONSERVATIVE_EDGE, Grid
from mh2m_dolfinx.problem import MultiscaleProblem
from mh2m_dolfinx.skeleton.conditions.given import FineBC
from mh2m_dolfinx.solution import Solution, outflows_of, state_of
from mh2m_dolfinx.submeshes.agglomerated.agglomerate import agglomerate
from mh2m_dolfinx.support.arrays import Floats, Ints
from mh2m_dolfinx.support.system.timing import step


def has_direct_reference(dim: int, num_dofs: int) -> bool:
    """Whether plain DOLFINx can afford a direct solver.

    Args:
        dim: The dimension of the problem.
        num_dofs: The number of its fine unknowns.
    """
    return dim == 2 or num_dofs < 50_000


class Flow:
    """The problem on bilinear or trilinear cells, as a DOLFINx script would pose it. Collective.

    Args:
        comm: The ranks.
        grid: This rank's share of the cells.
    """

    def __init__(self, comm: MPI.Intracomm, grid: Grid):
        self.comm = comm
        self.grid = grid
        dim = len(grid.edges)
        self._per_cell = grid.refine**dim
        with step("fine mesh"):
            self.mesh, planes = fine_mesh(comm, grid)
            self.V = fem.functionspace(self.mesh, ("Lagrange", 1))
            k = fem.Function(fem.functionspace(self.mesh, ("DG", 0, (dim,))))
            values = grid.by_fine_cell(grid.permeability)
            k.x.array.reshape(-1, dim)[k.function_space.dofmap.list[:, 0]] = values
            dofs = np.empty(len(planes), np.int32)
            dofs[self.mesh.geometry.dofmaps[0]] = self.V.dofmap.list
            ends = (0, grid.shape[grid.along] * grid.refine)
            inlet, outlet = (np.sort(dofs[planes == index]) for index in ends)
        self.bcs = [fem.dirichletbc(1.0, inlet, self.V), fem.dirichletbc(0.0, outlet, self.V)]
        fixed = comm.allreduce(sum(bc.dof_indices()[1] for bc in self.bcs))
        self.num_dofs: int = self.V.dofmap.index_map.size_global - fixed
        self.k = k
        self.a = self._diffusion(self.V)
        self.L = fem.Constant(self.mesh, 0.0) * self.a.arguments()[0] * ufl.dx(degree=0)

    def _diffusion(self, V: fem.FunctionSpace) -> ufl.Form:
        flux = ufl.elem_mult(self.k, ufl.grad(ufl.TrialFunction(V)))
        # Two Gauss points along each axis are exact on these cells.
        return ufl.inner(flux, ufl.grad(ufl.TestFunction(V))) * ufl.dx(degree=2)

    def problem(self, L: ufl.Form | None = None, **options: Any) -> MultiscaleProblem:
        """The multiscale problem, with the grid's blocks as coarse elements.

        Args:
            L: The linear form. By default there is no source.
            **options: Further arguments of :class:`MultiscaleProblem`, such as ``trace``.
        """
        grid = self.grid
        labels = self._boxes(grid.edge) if grid.edge else grid.by_fine_cell(grid.blocks)
        L = ufl.Form([]) if L is None else L
        submeshes = agglomerate(self.mesh, labels)
        return MultiscaleProblem(self.a, L, bcs=self.bcs, submeshes=submeshes, **options)

    def _boxes(self, edge: int) -> Ints:
        """Labels for boxes with this many fine cells along an edge."""
        grid = self.grid
        dim = len(grid.edges)
        offsets = np.indices((grid.refine,) * dim).reshape(dim, -1)
        labels = np.zeros((len(grid.cells), self._per_cell), np.int64)
        # The longest axis runs slowest, as it does for the blocks.
        for axis in np.argsort(grid.shape)[::-1]:
            labels *= grid.shape[axis] * grid.refine // edge + 1
            labels += (grid.cells[:, axis, None] * grid.refine + offsets[axis]) // edge
        return labels.ravel()

    def conservative_problem(self) -> MultiscaleProblem:
        """The multiscale problem with the conservative element, which is the mixed method."""
        grid = self.grid
        V = conservative_space(self.mesh, grid)
        bcs = [
            FineBC(partial(_constant, 1.0 - side), self.on_end(V.dofmap.list, side))
            for side in (0, 1)
        ]
        submeshes = agglomerate(self.mesh, self._boxes(CONSERVATIVE_EDGE[len(grid.edges)]))
        return MultiscaleProblem(self._diffusion(V), ufl.Form([]), bcs=bcs, submeshes=submeshes)

    def on_end[T: np.generic](self, values: npt.NDArray[T], side: int) -> npt.NDArray[T]:
        """Of values by fine cell and facet, those on the inlet (0) or on the outlet (1)."""
        grid = self.grid
        values = values.reshape(len(grid.cells), *(grid.refine,) * len(grid.edges), values.shape[1])
        index = side * (grid.shape[grid.along] - 1)
        layer = values[grid.cells[:, grid.along] == index].take(-side, axis=1 + grid.along)
        return layer[..., self.facets_across(grid.along)[side]].ravel()

    def outflows(self, conservative: Solution) -> Floats:
        """The mixed method's balanced flow rates out of each fine cell: ``(cell, facet)``.

        Args:
            conservative: The solution of :meth:`conservative_problem`.
        """
        width = 2 * len(self.grid.edges)
        partition = state_of(conservative).skeleton.partition
        return partition.to_fine_cells(outflows_of(conservative), width)

    def facets_across(self, axis: int) -> tuple[int, int]:
        """The numbers of a cell's low and high facet on an axis."""
        centres = facets_of(self.mesh.basix_cell()).corners.mean(axis=1)[:, axis]
        return int(centres.argmin()), int(centres.argmax())

    def reference(self, options: dict[str, Any] | None = None) -> fem.Function:
        """The solution of plain DOLFINx: direct if that is affordable, else CG with GAMG.

        Args:
            options: PETSc options to use in place of that choice.
        """
        if options is None and has_direct_reference(len(self.grid.edges), self.num_dofs):
            options = direct_options(self.comm)
        elif options is None:
            options = {
                "ksp_type": "cg",
                "ksp_rtol": 1e-8,
                "pc_type": "gamg",
                "pc_gamg_threshold": 0.02,
            }
            options |= {"ksp_atol": 0.0, "mg_coarse_sub_pc_factor_zeropivot": 0.0}
        problem = LinearProblem(
            self.a,
            self.L,
            bcs=self.bcs,
            petsc_options_prefix="reference_of_mh2m_",
            petsc_options=options,
        )
        u = problem.solve()
        if problem.solver.getConvergedReason() < 0:
            raise ConvergenceError("Plain DOLFINx did not converge. Run without --compare.")
        assert isinstance(u, fem.Function)
        return u

    def effective_permeability(self, pressure: Solution | fem.Function) -> float:
        """The effective permeability from a pressure's energy, which equals its flow rate.

        Args:
            pressure: A multiscale solution, or the result of :meth:`reference`.
        """
        if not isinstance(pressure, Solution):
            rate = self.comm.allreduce(
                fem.assemble_scalar(fem.form(self.a(pressure, pressure))).real
            )
        else:
            rate = state_of(pressure).norm() ** 2
        return self.permeability_for(rate)

    def permeability_for(self, rate: float) -> float:
        """Flow rate × length / cross-section."""
        lengths = [edges[-1] for edges in self.grid.edges]
        return float(rate * (lengths.pop(self.grid.along) / np.prod(lengths)))


def _constant(value: float, x: Floats) -> float:
    return value
