"""A unit pressure drop across a grid, with no flow through its other sides."""

from functools import partial
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

from mh2m_dolfinx.darcy.grid import Grid
from mh2m_dolfinx.errors import ConvergenceError
from mh2m_dolfinx.problem import MultiscaleProblem
from mh2m_dolfinx.skeleton.conditions import FineBC
from mh2m_dolfinx.solution import Solution
from mh2m_dolfinx.solvers.linear_solver import direct_options
from mh2m_dolfinx.submeshes.agglomerate import agglomerate
from mh2m_dolfinx.submeshes.facet_means import conservative_element
from mh2m_dolfinx.submeshes.meshes import build_mesh
from mh2m_dolfinx.submeshes.reference_cells import facets_of
from mh2m_dolfinx.submeshes.submeshes import Submeshes
from mh2m_dolfinx.support.arrays import Floats, Ints
from mh2m_dolfinx.support.collective import require
from mh2m_dolfinx.support.shared_index import SharedIndex
from mh2m_dolfinx.support.timing import step


def has_direct_reference(dim: int, num_dofs: int) -> bool:
    """Whether plain DOLFINx can afford a direct solver."""
    return dim == 2 or num_dofs < 50_000


class Flow:
    """The problem on bilinear or trilinear cells, as a DOLFINx script would pose it. Collective.

    Args:
        grid: This rank's part of the cells.
    """

    def __init__(self, comm: MPI.Intracomm, grid: Grid):
        self.comm = comm
        self.grid = grid
        dim = len(grid.edges)
        self._per_cell = grid.refine**dim
        with step("fine mesh"):
            self.mesh, levels = _fine_mesh(comm, grid)
            self.V = fem.functionspace(self.mesh, ("Lagrange", 1))
            k = fem.Function(fem.functionspace(self.mesh, ("DG", 0, (dim,))))
            values = np.repeat(grid.permeability, self._per_cell, axis=0)
            k.x.array.reshape(-1, dim)[k.function_space.dofmap.list[:, 0]] = values
            dofs = np.empty(len(levels), np.int32)
            dofs[self.mesh.geometry.dofmaps[0]] = self.V.dofmap.list
            ends = (0, grid.shape[grid.along] * grid.refine)
            inlet, outlet = (np.sort(dofs[levels == level]) for level in ends)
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

    def submeshes(self) -> Submeshes:
        """Each block is a coarse element."""
        grid = self.grid
        dim = len(grid.edges)
        parts = np.indices((grid.refine,) * dim).reshape(dim, -1) * grid.splits // grid.refine
        within = np.ravel_multi_index(tuple(parts), (grid.splits,) * dim)
        return agglomerate(self.mesh, (grid.blocks[:, None] * grid.splits**dim + within).ravel())

    def problem(
        self, L: ufl.Form | None = None, submeshes: Submeshes | None = None, **options: Any
    ) -> MultiscaleProblem:
        """The multiscale problem."""
        submeshes = self.submeshes() if submeshes is None else submeshes
        L = ufl.Form([]) if L is None else L
        return MultiscaleProblem(self.a, L, bcs=self.bcs, submeshes=submeshes, **options)

    def conservative_problem(self, submeshes: Submeshes) -> MultiscaleProblem:
        """The same with the mixed method."""
        grid = self.grid
        V = fem.functionspace(self.mesh, conservative_element(self.mesh))
        dim = len(grid.edges)
        dofs = V.dofmap.list.reshape(len(grid.cells), *(grid.refine,) * dim, V.dofmap.list.shape[1])
        bcs = []
        for side, level in enumerate((0, grid.shape[grid.along] - 1)):
            layer = dofs[grid.cells[:, grid.along] == level].take(-side, axis=1 + grid.along)
            on_end = layer[..., self.facets_across(grid.along)[side]].ravel()
            bcs.append(FineBC(partial(_constant, 1.0 - side), on_end))
        return MultiscaleProblem(self._diffusion(V), ufl.Form([]), bcs=bcs, submeshes=submeshes)

    def facets_across(self, axis: int) -> tuple[int, int]:
        """The numbers of a cell's low and high facet on an axis."""
        centres = facets_of(self.mesh.basix_cell()).corners.mean(axis=1)[:, axis]
        return int(centres.argmin()), int(centres.argmax())

    def reference(self, options: dict[str, Any] | None = None) -> fem.Function:
        """The solution of plain DOLFINx: direct if that is affordable, else CG with GAMG."""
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
        """Flow rate × length / cross-section. At a unit pressure drop, the rate is the energy."""
        if not isinstance(pressure, Solution):
            rate = self.comm.allreduce(
                fem.assemble_scalar(fem.form(self.a(pressure, pressure))).real
            )
        else:
            rate = pressure._fields.norm() ** 2
        lengths = [edges[-1] for edges in self.grid.edges]
        return float(rate * lengths[self.grid.along] ** 2 / np.prod(lengths))


def _constant(value: float, x: Floats) -> float:
    return value


def _fine_mesh(comm: MPI.Intracomm, grid: Grid) -> tuple[mesh.Mesh, Ints]:
    """The refined cells, and the grid level of each vertex along the flow."""
    dim = len(grid.edges)
    refine = grid.refine
    cell_type = basix.CellType.quadrilateral if dim == 2 else basix.CellType.hexahedron
    shape = tuple(n * refine + 1 for n in grid.shape)
    message = "One rank would hold more than 2^31 vertices of cells. Use more ranks."
    require(comm, len(grid.cells) * (2 * refine) ** dim < 2**31, message)

    def numbers(points: Ints) -> Ints:
        return np.ravel_multi_index(tuple(points.T), shape)

    # The vertices of each data cell are numbered once, and its fine cells pick from them.
    offsets = np.indices((refine + 1,) * dim).reshape(dim, -1).T
    keys = numbers(grid.cells * refine)[:, None] + numbers(offsets)
    vertices = SharedIndex(comm, [keys.astype(np.uint64)])
    origins = np.indices((refine,) * dim).reshape(dim, -1).T
    corners = origins[:, None] + np.asarray(basix.geometry(cell_type)).astype(int)
    picks = np.ravel_multi_index(tuple(np.moveaxis(corners, -1, 0)), (refine + 1,) * dim)
    cells = np.take(vertices.local[0], picks, axis=1).reshape(-1, 2**dim)
    levels = np.unravel_index(vertices.keys.astype(np.int64), shape)
    x = np.column_stack(
        [_refined(edges, refine)[at] for edges, at in zip(grid.edges, levels, strict=True)]
    )
    return build_mesh(comm, cell_type, cells, x, vertices), levels[grid.along]


def _refined(edges: Floats, refine: int) -> Floats:
    return np.interp(
        np.arange((len(edges) - 1) * refine + 1) / refine, np.arange(len(edges)), edges
    )
