"""Scripts for plain DOLFINx. Each takes the class to use, and returns its problem after solving."""

import itertools

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, graph, mesh
from dolfinx.fem import petsc
from helpers import COMM, boundary_facets, dirichlet, forms, side, unit_mesh
from petsc4py import PETSc
from problems import interpolated
from ufl import dx, grad, inner

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
CG = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13}
# By name: the script, and a part of the reason for the hand-over, or None if MH²M must solve.
SCRIPTS = {}
_NUMBERS = itertools.count()


def script(reason=None):
    def register(function):
        SCRIPTS[function.__name__] = function, reason
        return function

    return register


def posed(Problem, a, L, bcs=None, options=LU, **more):
    """Options stay in PETSc's database, so each problem gets a prefix of its own."""
    prefix = f"script_{next(_NUMBERS)}_"
    return Problem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix=prefix, **more)


def solved(*arguments, **more):
    problem = posed(*arguments, **more)
    problem.solve()
    return problem


def poisson(domain=None, **data):
    V, a, L = forms(domain or unit_mesh("triangle", 12), **data)
    v, u = a.arguments()
    return V.mesh, u, v, a, L, [dirichlet(V, lambda x: 1 + x[0] * x[1])]


def arguments(domain, description):
    V = fem.functionspace(domain, description)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def tags(domain, dim, where):
    found = mesh.locate_entities(domain, dim, where)
    return mesh.meshtags(domain, dim, found, np.ones(len(found), np.int32))


@script()
def diffusion(Problem):
    _, _, _, a, L, bcs = poisson()
    return solved(Problem, a, L, bcs)


@script()
def conditions_in_a_tuple_and_a_form_for_the_preconditioner(Problem):
    _, _, _, a, L, bcs = poisson()
    return solved(Problem, a, L, tuple(bcs), CG, P=a, kind="aij")


@script()
def both_sides_negated(Problem):
    _, _, _, a, L, bcs = poisson()
    return solved(Problem, -a, -L, bcs)


@script()
def a_negative_constant(Problem):
    _, _, _, a, L, bcs = poisson(A=-2.0)
    return solved(Problem, a, L, bcs)


@script()
def a_minus_sign_that_the_coefficient_undoes(Problem):
    domain = unit_mesh("triangle", 12)
    _, _, _, a, L, bcs = poisson(domain, A=interpolated(domain, ("DG", 0), lambda x: -1 - x[0]))
    return solved(Problem, -a, L, bcs)


@script()
def time_steps_that_overwrite_their_source(Problem):
    _, u, v, a, _, bcs = poisson()
    last = fem.Function(u.ufl_function_space())
    problem = posed(Problem, a + 50 * u * v * dx, 50 * last * v * dx, bcs, u=last)
    for _ in range(3):
        problem.solve()
        bcs[0].g.x.array[:] += 1
    return problem


@script()
def a_source_on_an_inner_surface(Problem):
    domain, _, v, a, L, bcs = poisson()
    dS = ufl.dS(domain=domain, subdomain_data=tags(domain, 1, lambda x: np.isclose(x[0], 0.5)))
    strength = fem.Constant(domain, 1.0)
    problem = solved(Problem, a, L + strength * ufl.avg(v + v.dx(1)) * dS(1), bcs)
    strength.value = 7.0
    problem.solve()
    return problem


@script()
def a_source_at_a_vertex(Problem):
    domain, _, v, a, _, bcs = poisson()
    middle = tags(domain, 0, lambda x: np.isclose(x[0], 0.5) & np.isclose(x[1], 0.5))
    return solved(Problem, a, v * ufl.dP(domain=domain, subdomain_data=middle)(1), bcs)


@script()
def a_raviart_thomas_coefficient(Problem):
    domain, _, v, a, _, bcs = poisson()
    q = interpolated(domain, ("RT", 1), lambda x: np.stack([x[0] ** 2, np.sin(x[0] * x[1])]))
    return solved(Problem, a, inner(q, grad(v)) * dx, bcs)


@script()
def a_source_from_a_submesh(Problem):
    domain, _, v, a, _, bcs = poisson()
    left = tags(domain, 2, lambda x: x[0] < 0.501)
    part, cells, _, _ = mesh.create_submesh(domain, 2, left.indices)
    f = interpolated(part, ("DG", 0), lambda x: 9 * x[1])
    L = f * v * dx(domain=domain, subdomain_data=left)(1)
    return solved(Problem, a, L, bcs, entity_maps=[cells])


def with_wind(Problem, speeds):
    domain, u, v, a, L, bcs = poisson()
    speed = fem.Constant(domain, 0.0)
    problem = posed(Problem, a + speed * u.dx(0) * v * dx, L, bcs)
    for speed.value in speeds:
        problem.solve()
    return problem


@script("not symmetric")
def advection(Problem):
    return with_wind(Problem, [5.0])


@script("not symmetric")
def a_wind_that_rises_in_mid_loop(Problem):
    return with_wind(Problem, [0.0, 0.0, 5.0, 6.0])


@script()
def a_wind_that_drops_in_mid_loop(Problem):
    return with_wind(Problem, [0.0, 5.0, 6.0, 0.0])


@script("not positive")
def a_coefficient_that_turns_negative_in_one_corner(Problem):
    domain = unit_mesh("triangle", 12)
    k = interpolated(domain, ("DG", 0), lambda x: 1 + x[0])
    _, _, _, a, L, bcs = poisson(domain, A=k)
    problem = solved(Problem, a, L, bcs)
    k.interpolate(lambda x: np.where(x[0] + x[1] < 0.2, -0.1, 1.0))
    problem.solve()
    return problem


@script("negative reaction")
def helmholtz(Problem):
    _, u, v, a, L, bcs = poisson()
    return solved(Problem, a - 90 * u * v * dx, L, bcs)


@script("not symmetric")
def a_tensor_that_is_not_symmetric(Problem):
    _, _, _, a, L, bcs = poisson(A=np.array([[2.0, 1.0], [0.0, 1.0]]))
    return solved(Problem, a, L, bcs)


@script()
def elasticity(Problem):
    domain = unit_mesh("triangle", 6)
    V, u, v = arguments(domain, ("Lagrange", 1, (2,)))
    clamp = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, side(domain, 0, 0)), V)
    return solved(Problem, inner(ufl.sym(grad(u)), grad(v)) * dx, v[1] * dx, [clamp])


@script("mixed")
def mixed_poisson(Problem):
    parts = [element("RT", "triangle", 1), element("DG", "triangle", 0)]
    _, u, v = arguments(unit_mesh("triangle", 6), mixed_element(parts))
    (s, p), (t, q) = ufl.split(u), ufl.split(v)
    return solved(Problem, (inner(s, t) + p * ufl.div(t) + ufl.div(s) * q) * dx, q * dx)


def in_blocks(Problem, options, kind):
    _, _, _, a, L, bcs = poisson()
    _, _, _, b, M, more = poisson(a.arguments()[0].ufl_function_space().mesh, A=3.0)
    return solved(Problem, [[a, None], [None, b]], [L, M], bcs + more, options, kind=kind)


@script("list of forms")
def blocks(Problem):
    return in_blocks(Problem, LU, "mpi")


@script("list of forms")
def nested_blocks(Problem):
    return in_blocks(
        Problem, CG | {"pc_type": "fieldsplit", "pc_fieldsplit_type": "additive"}, "nest"
    )


@script("discontinuous")
def a_projection_into_dg(Problem):
    _, u, v = arguments(unit_mesh("triangle", 6), ("DG", 0))
    return solved(Problem, u * v * dx, v * dx)


@script("N1E element")
def a_projection_into_hcurl(Problem):
    _, u, v = arguments(unit_mesh("triangle", 6), ("N1curl", 1))
    return solved(Problem, inner(u, v) * dx, v[0] * dx)


@script("dS")
def an_interior_penalty(Problem):
    _, u, v, a, L, bcs = poisson()
    return solved(Problem, a + inner(ufl.jump(grad(u)), ufl.jump(grad(v))) * ufl.dS, L, bcs)


@script("interval")
def one_dimension(Problem):
    _, _, _, a, L, bcs = poisson(mesh.create_unit_interval(COMM, 20))
    return solved(Problem, a, L, bcs)


@script("2D cells in 3D")
def a_surface(Problem):
    cube = unit_mesh("tetrahedron", 3)
    _, u, v = arguments(mesh.create_submesh(cube, 2, boundary_facets(cube))[0], ("Lagrange", 1))
    return solved(Problem, u * v * dx, v * dx)


@script("curved")
def curved_cells_and_empty_ranks(Problem):
    corners = [[0, 0], [1, 0], [0, 1], [1, 1]]
    x = np.array([*corners, [0.5, 0.5], [0, 0.5], [0.5, -0.1], [0.5, 1], [1.1, 0.5]])
    cells = np.array([[0, 1, 2, 4, 5, 6], [3, 1, 2, 4, 7, 8]])
    geometry = ufl.Mesh(element("Lagrange", "triangle", 2, shape=(2,)))
    if COMM.rank:
        x, cells = x[:0], cells[:0]
    scotch = mesh.create_cell_partitioner(graph.partitioner_scotch(), mesh.GhostMode.none, 2)
    _, u, v = arguments(mesh.create_mesh(COMM, cells, geometry, x, scotch), ("Lagrange", 1))
    return solved(Problem, u * v * dx, v * dx, options=CG)


@script("compiled")
def compiled_forms(Problem):
    _, u, _, a, L, bcs = poisson()
    return solved(Problem, fem.form(a), fem.form(L), bcs, u=fem.Function(u.ufl_function_space()))


@script("replaced the problem's L")
def a_compiled_form_that_is_assigned_later(Problem):
    domain, _, _, a, L, bcs = poisson()
    problem = solved(Problem, a, L, bcs)
    problem._L = fem.form(fem.Constant(domain, 9.0) * L.arguments()[0] * dx)
    problem.solve()
    return problem


@script("null space")
def a_closed_box_with_a_null_space(Problem):
    domain = unit_mesh("triangle", 12)
    _, _, _, a, L, _ = poisson(domain, f=interpolated(domain, ("DG", 0), lambda x: x[0] - 0.5))
    problem = posed(Problem, a, L, options=CG)
    problem.A.setNullSpace(PETSc.NullSpace().create(constant=True, comm=COMM))
    problem.solve()
    return problem


@script("watches")
def a_monitor(Problem):
    _, _, _, a, L, bcs = poisson()
    problem = posed(Problem, a, L, bcs, CG)
    steps = []
    problem.solver.setMonitor(lambda ksp, step, norm: steps.append(step))
    problem.solve()
    assert steps == list(range(problem.solver.getIterationNumber() + 1))
    assert len(steps) > 10
    return problem


@script()
def a_second_load_through_the_solver(Problem):
    _, _, _, a, L, bcs = poisson()
    problem = posed(Problem, a, L, bcs, options=None)
    problem.solver.setType("cg")
    problem.solver.setTolerances(rtol=1e-13)
    problem.solve()
    problem.solver.solve(2 * problem.b, problem.x)
    assert problem.solver.getIterationNumber() > 3
    problem.x.ghostUpdate()
    petsc.assign(problem.x, problem.u)
    return problem


@script()
def assembling_by_hand_into_the_new_members(Problem):
    _, _, _, a, L, bcs = poisson()
    problem = posed(Problem, a, L, bcs)
    petsc.assemble_matrix(problem.A, problem.a, bcs=bcs).assemble()
    other = petsc.assemble_vector(problem.b.copy(), problem.L)
    assert petsc.assemble_vector(problem.b, problem.L).equal(other)
    problem.b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    problem.solver.solve(problem.b, problem.u.x.petsc_vec)
    problem.u.x.scatter_forward()
    return problem


@script()
def a_subclass_that_adds_to_solve(Problem):
    class Doubled(Problem):
        def __init__(self, *arguments, **more):
            super().__init__(*arguments, **more)
            self._options = self._system = self._own = "its own"

        def solve(self):
            super().solve().x.array[:] *= 2

    _, _, _, a, L, bcs = poisson()
    return solved(Doubled, a, L, bcs)


@script("replaced the problem's L")
def a_subclass_that_overrides_a_member(Problem):
    domain, _, v, a, L, bcs = poisson()

    class OtherLoad(Problem):
        L = fem.form(fem.Constant(domain, 9.0) * v * dx)

    return solved(OtherLoad, a, L, bcs)


@script("operator")
def an_operator_of_its_own(Problem):
    _, _, _, a, L, bcs = poisson()
    problem = posed(Problem, a, L, bcs)
    other = petsc.assemble_matrix(problem.a, bcs, diag=3.0)
    other.assemble()
    problem.solver.setOperators(other)
    problem.solve()
    return problem


@script("not symmetric")
def options_that_petsc_reads_late_and_a_compiled_preconditioner(Problem):
    domain, u, v, a, L, bcs = poisson()
    a += fem.Constant(domain, 5.0) * u.dx(0) * v * dx
    options = {"ksp_type": "preonly", "pc_type": "bjacobi", "sub_pc_type": "lu"}
    return solved(Problem, a, L, bcs, options, P=fem.form(a))


@script()
def a_mesh_that_moves_after_the_solve(Problem):
    domain, _, _, a, L, bcs = poisson()
    problem = solved(Problem, a, L, bcs)
    domain.geometry.x[:, 0] *= 2
    return problem
