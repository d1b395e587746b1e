"""Flow through a grid of rock, posed for MH²M and for plain DOLFINx."""

from mpi4py import MPI  # noqa: F401  The PyPI build of DOLFINx needs this first.

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from peers import SETTINGS, solver
from petsc4py import PETSc
from problems import COMM, spe10

from mh2m_dolfinx import (
    FineBC,
    FineField,
    MultiscaleProblem,
    Trace,
    agglomerate,
    box_labels,
    subdivide,
)


class Rock:
    """A grid of data cells. The pressure is `drop` at y = 0, and zero at the far end.

    Args:
        values: The diagonal of the tensor, of shape (*cells, dim).
        edge: The data cells along an edge of a coarse element.
    """

    def __init__(self, values, spacing, refine, edge):
        self.values = values
        self.shape = np.array(values.shape[:-1])
        self.dim = len(self.shape)
        self.spacing = np.array(spacing)
        self.refine = refine
        self.edge = edge

    def mesh(self, counts):
        corners = [np.zeros(self.dim), self.shape * self.spacing]
        if self.dim == 2:
            return mesh.create_rectangle(COMM, corners, counts, mesh.CellType.quadrilateral)
        return mesh.create_box(COMM, corners, counts, mesh.CellType.hexahedron)

    def ends(self, domain):
        return [
            mesh.locate_entities_boundary(domain, self.dim - 1, lambda x, y=y: np.isclose(x[1], y))
            for y in (0, self.shape[1] * self.spacing[1])
        ]

    def node_numbers(self, x):
        steps = np.rint(x[:, : self.dim] / self.spacing * self.refine).astype(int)
        return np.ravel_multi_index(steps.T, self.shape * self.refine + 1)

    def random_points(self, random, count):
        return random.random((count, self.dim)) * self.shape * self.spacing


def spe10_rock(cut, refine, edge):
    values = spe10().permeability[:, *cut]
    dim = values.ndim - 1
    return Rock(np.moveaxis(values[:dim], 0, -1).copy(), (20.0, 10.0, 2.0)[:dim], refine, edge)


def diffusion(V, k):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return ufl.inner(ufl.elem_mult(k, ufl.grad(u)), ufl.grad(v)) * ufl.dx(degree=2), v


class OnFineMesh:
    """The forms of a plain DOLFINx script, which `agglomerate` takes as they are."""

    name = "`agglomerate`, `Function`"
    rtol = None

    def __init__(self, rock):
        self.rock = rock
        self.mesh = rock.mesh(rock.shape * rock.refine)
        self.V = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.k = fem.Function(fem.functionspace(self.mesh, ("DG", 0, (rock.dim,))))
        self.cells = fem.functionspace(self.mesh, ("DG", 0))
        midpoints = self.cells.tabulate_dof_coordinates()[:, : rock.dim]
        self.data_cells = np.ravel_multi_index(
            (midpoints // rock.spacing).astype(int).T, rock.shape
        )
        self.k.x.array[:] = rock.values.reshape(-1, rock.dim)[self.data_cells].ravel()
        self.a, self.v = diffusion(self.V, self.k)
        self.drop = fem.Constant(self.mesh, 0.0)
        inlet, self.outlet = rock.ends(self.mesh)
        self.bcs = [
            fem.dirichletbc(value, fem.locate_dofs_topological(self.V, rock.dim - 1, end), self.V)
            for value, end in ((self.drop, inlet), (0.0, self.outlet))
        ]

    def submeshes(self):
        return agglomerate(self.mesh, box_labels(self.mesh, self.rock.shape // self.rock.edge))

    def changer(self, cell):
        """A function that multiplies one data cell by a factor."""
        rows = np.flatnonzero(self.data_cells == np.ravel_multi_index(cell, self.rock.shape))
        return lambda factor: np.multiply.at(
            self.k.x.array.reshape(-1, self.rock.dim), rows, factor
        )

    def source(self, values):
        f = fem.Function(self.cells)
        f.x.array[:] = values.ravel()[self.data_cells]
        return f * self.v * ufl.dx(degree=2)


class ToTolerance(OnFineMesh):
    """The same with no adapted trace."""

    name = "The same with `rtol=0.01`"
    rtol = 0.01


class OnCoarseMesh:
    """The same problem with no fine mesh."""

    name = "`subdivide`, `FineField`"
    rtol = None

    def __init__(self, rock):
        self.rock = rock
        self.mesh = rock.mesh(rock.shape // rock.edge)
        self._submeshes = subdivide(self.mesh, rock.edge * rock.refine)
        self.values = rock.values.copy()
        self.k = FineField(self._submeshes, self.values)
        self.a, self.v = diffusion(fem.functionspace(self.mesh, ("Lagrange", 1)), self.k)
        self.drop = fem.Constant(self.mesh, 0.0)
        inlet, self.outlet = rock.ends(self.mesh)
        self.bcs = [FineBC(self.drop, facets=inlet), FineBC(0.0, facets=self.outlet)]

    def submeshes(self):
        return self._submeshes

    def changer(self, cell):
        def change(factor):
            self.values[tuple(cell)] *= factor
            self.k.assign(self.values)

        return change

    def source(self, values):
        return FineField(self._submeshes, values) * self.v * ufl.dx(degree=2)


def build(posed):
    """In 3D the default threshold leaves an error just above 1 %."""
    trace = Trace.adapted() if posed.rock.dim == 2 else Trace.adapted(threshold=0.005)
    options = {"bcs": posed.bcs, "submeshes": posed.submeshes(), "trace": trace}
    problem = MultiscaleProblem(posed.a, ufl.Form([]), **options)
    posed.size = problem.solve(rtol=posed.rtol).num_global_dofs
    return problem


class Plain:
    """DOLFINx's matrix with MUMPS, which is the peer and gives the fine solution."""

    def __init__(self, rock):
        self.rock = rock
        self.posed = OnFineMesh(rock)
        self.form = fem.form(self.posed.a)
        self.A = petsc.create_matrix(self.form)
        self.assemble()
        self.b, self.x = self.A.createVecs()
        numbers = rock.node_numbers(self.posed.V.tabulate_dof_coordinates())
        self.dofs = np.argsort(numbers)
        self.mumps = None

    def assemble(self):
        self.A.zeroEntries()
        petsc.assemble_matrix(self.A, self.form, bcs=self.posed.bcs)
        self.A.assemble()
        self.A.setOption(PETSc.Mat.Option.SPD, True)

    def factor(self):
        if self.mumps is not None:
            self.mumps.destroy()
        # In 2D, AMD's factor is as good as that of METIS, and takes less than half as long.
        options = {"ksp_type": "preonly", "mat_mumps_icntl_7": 0 if self.rock.dim == 2 else 5}
        self.mumps = solver(self.A, SETTINGS["MUMPS"] | options, has_guess=False)

    def load_wells(self, wells):
        self.b.zeroEntries()
        rock = self.rock
        for point, rate in wells:
            cell, share = np.divmod(point / rock.spacing * rock.refine, 1)
            for corner in np.ndindex((2,) * rock.dim):
                node = np.ravel_multi_index(
                    (cell + corner).astype(int), rock.shape * rock.refine + 1
                )
                self.b.array[self.dofs[node]] += rate * np.where(corner, share, 1 - share).prod()
        petsc.set_bc(self.b, self.posed.bcs)

    def load_drop(self):
        self.b.zeroEntries()
        petsc.apply_lifting(self.b, [self.form], [self.posed.bcs])
        petsc.set_bc(self.b, self.posed.bcs)

    def load_source(self, form):
        self.b.zeroEntries()
        petsc.assemble_vector(self.b, form)
        petsc.set_bc(self.b, self.posed.bcs)

    def energy(self, values):
        """Of a function that is zero on the Dirichlet dofs."""
        vector = PETSc.Vec().createWithArray(values)
        return vector.dot(self.A * vector)

    def error(self, solution, exact, energy=None):
        values = np.empty(len(exact))
        nodes = self.rock.node_numbers(solution.nodal_coordinates())
        values[self.dofs[nodes]] = solution.nodal_values()
        return (self.energy(values - exact) / (energy or self.energy(exact))) ** 0.5
