"""Input that DOLFINx, Basix, FFCx or PETSc allow is honoured or refused, and never ignored."""

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, affine, dirichlet, forms, largest, plain_solve, rough, side, unit_mesh
from petsc4py import PETSc

from mh2m_dolfinx import (
    FineField,
    InputError,
    MultiscaleProblem,
    Trace,
    agglomerate,
    box_labels,
    subdivide,
)
from mh2m_dolfinx.environment import check_environment
from mh2m_dolfinx.parallel.collective import require_indices

pytestmark = pytest.mark.parallel


def tensor_product(cell, degree):
    family, variant = basix.ElementFamily.P, basix.LagrangeVariant.gll_warped
    return basix.ufl.wrap_element(
        basix.create_tp_element(family, basix.CellType[cell], degree, variant)
    )


def boxes(domain):
    return agglomerate(domain, box_labels(domain, 2))


def small_problem(n=4, **options):
    V, a, L = forms(domain := unit_mesh("triangle", n), A=(A := fem.Constant(domain, 1.0)))
    return MultiscaleProblem(a, L, bcs=[dirichlet(V)], submeshes=subdivide(domain, 4), **options), A


@pytest.mark.parametrize(
    ("cell", "degree"), [("quadrilateral", 1), ("quadrilateral", 3), ("hexahedron", 1)]
)
def test_a_space_with_its_own_dof_ordering(cell, degree):
    def posed(domain, element):
        V = fem.functionspace(domain, element)
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        k = fem.Function(V)
        k.interpolate(lambda x: 1 + 9 * x[0] * x[1])
        a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        return a, k * v * ufl.dx, [dirichlet(V, affine, side(domain, 0, 0))]

    element = tensor_product(cell, degree)
    a, L, bcs = posed(fine := unit_mesh(cell, 4), element)
    expected = plain_solve(a, L, bcs)
    solution = MultiscaleProblem(a, L, bcs=bcs, submeshes=boxes(fine)).solve(rtol=1e-9)
    assert largest(solution.to_function().x.array - expected.x.array) < 1e-8

    a, L, bcs = posed(coarse := unit_mesh(cell, 2), element)
    other = MultiscaleProblem(a, L, bcs=bcs, submeshes=subdivide(coarse, 2)).solve(rtol=1e-9)
    x = other.u.function_space.tabulate_dof_coordinates()
    everywhere = np.concatenate(COMM.allgather(np.column_stack([x, other.u.x.array])))
    assert solution.eval(everywhere[:, :3]) == pytest.approx(everywhere[:, 3], abs=1e-8)


def reordered_square(n):
    element = tensor_product("quadrilateral", 1)
    points = np.indices((n + 1, n + 1)).reshape(2, -1).T / n
    origins = np.indices((n, n)).reshape(2, -1).T
    cells = (origins[:, None] + element.basix_element.points.astype(int)) @ [n + 1, 1]
    rows = slice(None if COMM.rank == 0 else 0)
    domain = ufl.Mesh(basix.ufl.blocked_element(element, shape=(2,)))
    return mesh.create_mesh(COMM, cells[rows], domain, points[rows])


@pytest.mark.parametrize("n", [2, 8], ids=["subdivide", "agglomerate"])
def test_a_geometry_with_its_own_dof_ordering(n):
    def side(domain, axis, value):
        """On such a mesh, locate_entities_boundary finds the wrong facets."""
        domain.topology.create_connectivity(1, 2)
        facets = mesh.exterior_facet_indices(domain.topology)
        return facets[np.isclose(mesh.compute_midpoints(domain, 1, facets)[:, axis], value)]

    def solve(domain):
        x = ufl.SpatialCoordinate(domain)
        V, a, L = forms(domain, A=1 + 9 * x[0], f=x[1])
        L += a.arguments()[0] * x[0] * ufl.ds
        submeshes = subdivide(domain, 4) if n == 2 else boxes(domain)
        bcs = [dirichlet(V, affine, side(domain, 0, 0))]
        solution = MultiscaleProblem(a, L, bcs=bcs, submeshes=submeshes).solve(rtol=1e-9)
        return [*solution.eval([[0.3, 0.6], [0.9, 0.2]]), solution.flow(side(domain, 1, 1))]

    assert solve(reordered_square(n)) == pytest.approx(solve(unit_mesh("quadrilateral", n)))


def test_coefficients_from_parts_of_spaces_and_symmetric_tensors():
    fine = unit_mesh("triangle", 4)
    P1, P0 = (basix.ufl.element(name, "triangle", k) for name, k in (("P", 1), ("DG", 0)))
    mixed = fem.Function(fem.functionspace(fine, basix.ufl.mixed_element([P0, P1])))
    vector = fem.Function(fem.functionspace(fine, ("P", 1, (2,))))
    symmetric = basix.ufl.element("DG", "triangle", 0, shape=(2, 2), symmetry=True)
    tensor = fem.Function(fem.functionspace(fine, symmetric))
    for function in (mixed, vector):
        function.x.array[:] = 1 + np.random.default_rng(0).random(len(function.x.array))
        function.x.scatter_forward()
    tensor.x.array.reshape(-1, 3)[:] = [3, 1, 2]
    A = tensor * mixed.sub(1) * ufl.split(mixed)[0] * vector.sub(1)
    V, a, L = forms(fine, A=A)
    solution = MultiscaleProblem(a, L, bcs=[dirichlet(V)], submeshes=boxes(fine)).solve(rtol=1e-9)
    expected = plain_solve(a, L, [dirichlet(V)])
    assert largest(solution.to_function().x.array - expected.x.array) < 1e-10


def test_splitting_a_keeps_the_quadrature_of_dolfinx():
    fine = unit_mesh("triangle", 4)
    _, a, L = forms(fine, A=ufl.exp(9 * ufl.SpatialCoordinate(fine)[0]))
    v, u = a.arguments()
    a += rough(fine) * u * v * ufl.dx
    solution = MultiscaleProblem(a, L, submeshes=boxes(fine)).solve(rtol=1e-9)
    assert largest(solution.to_function().x.array - plain_solve(a, L, []).x.array) < 1e-10


def test_measures_and_options_that_would_be_misread():
    fine = unit_mesh("triangle", 4)
    V, a, L = forms(fine)
    v = a.arguments()[0]
    other = mesh.meshtags(unit_mesh("triangle", 4), 2, np.zeros(0, np.int32), np.zeros(0, np.int32))
    cells = np.arange(fine.topology.index_map(2).size_local)
    one_sided = [(1, np.column_stack([cells, 0 * cells]).ravel())]
    cases = [
        ("tags of the forms' mesh", v * ufl.dx(1, subdomain_data=other), {}),
        ("facets inside the mesh", v * ufl.ds(1, subdomain_data=one_sided), {}),
        ("option part", L, {"form_compiler_options": {"part": "diagonal"}}),
    ]
    for cause, source, options in cases:
        with pytest.raises(InputError, match=cause):
            MultiscaleProblem(a, source, bcs=[dirichlet(V)], submeshes=boxes(fine), **options)


@pytest.mark.parametrize("name", ["bcs", "L", "a", "point_sources", "rtol", "petsc_options"])
def test_assigning_an_argument_is_refused(name):
    problem, _ = small_problem()
    with pytest.raises(InputError, match=f"problem.{name} would have no effect"):
        setattr(problem, name, [])
    problem.label = "any other attribute is the user's own"


def test_to_function_fills_a_function():
    V, a, L = forms(fine := unit_mesh("triangle", 4), f=0.0)
    solution = MultiscaleProblem(a, L, bcs=[dirichlet(V, affine)], submeshes=boxes(fine)).solve()
    for element in (("Lagrange", 2), ("DG", 0)):
        target = fem.Function(W := fem.functionspace(fine, element), name="mine")
        assert solution.to_function(target) is target
        assert target.name == "mine"
        assert largest(target.x.array - affine(W.tabulate_dof_coordinates().T)) < 1e-10
    vector = fem.functionspace(fine, ("Lagrange", 1, (2,)))
    for target in ("V", vector, vector.sub(0), fem.Function(V, dtype=np.complex128)):
        with pytest.raises(InputError, match="to_function"):
            solution.to_function(target)


def test_entries_in_the_options_database_survive():
    database = PETSc.Options("kept_")
    database["ksp_rtol"], database["ksp_max_it"] = 1e-3, 77
    problem, _ = small_problem(petsc_options={"ksp_rtol": 1e-9}, petsc_options_prefix="kept_")
    assert (problem.solver.rtol, problem.solver.max_it) == (1e-9, 77)
    assert database.getAll() == {"ksp_rtol": "0.001", "ksp_max_it": "77"}
    del database["ksp_rtol"], database["ksp_max_it"]


def test_a_misspelt_option_is_pointed_out():
    problem, _ = small_problem(trace=Trace(), petsc_options={"ksp_rtoll": 1e-9, "ksp_type": "cg"})
    with pytest.warns(UserWarning, match=r"did not use the petsc_options \['ksp_rtoll'\]"):
        problem.solve()


@pytest.mark.parametrize("trace", [Trace(), Trace.adapted()], ids=["polynomial", "adapted"])
def test_settings_on_the_solver_outlive_a_change_of_a(trace):
    problem, A = small_problem(trace=trace)
    first, solver, steps = problem.solve().eval([[0.5, 0.5]]), problem.solver, []
    solver.setTolerances(rtol=1e-9)
    solver.getPC().setType("jacobi")
    solver.setMonitor(lambda _, step, norm: steps.append(step))
    A.value = 2.0
    solution = problem.solve()
    assert solution.eval([[0.5, 0.5]]) == pytest.approx(first / 2)
    assert (problem.solver.rtol, problem.solver.getPC().getType()) == (1e-9, "jacobi")
    assert steps[-1] == solution.iterations


def test_another_dolfinx_or_scalar_type_is_refused():
    check_environment("0.11.1", np.float64)
    for cause, found in [
        ("needs DOLFINx 0.11", ("0.12.0.dev0", np.float64)),
        ("real double", ("0.11.0", np.complex128)),
        ("real double", ("0.11.0", np.float32)),
    ]:
        with pytest.raises(ImportError, match=cause):
            check_environment(*found)


def test_too_many_indices_on_one_rank_are_refused_on_all():
    count = 2**31 * (COMM.rank == COMM.size - 1)
    require_indices(COMM, count, "Rows", np.int64)
    with pytest.raises(InputError, match="Rows are too many for indices of 32 bits"):
        require_indices(COMM, count, "Rows")


def test_a_failed_c_compile_is_raised_on_every_rank(monkeypatch, tmp_path):
    from mh2m_dolfinx import native

    fine = unit_mesh("triangle", 4)
    if MPI.COMM_WORLD.rank == COMM.size - 1:
        monkeypatch.setattr(native, "_library", native._library.__wrapped__)
        monkeypatch.setenv("CC", "false")
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with pytest.raises(RuntimeError, match="set CC"):
        boxes(fine)


def test_solutions_share_their_meshes_and_keep_their_values():
    coarse = unit_mesh("triangle", 2)
    submeshes = subdivide(coarse, 4)
    V, a, L = forms(coarse, f=(f := FineField(submeshes, 1.0)))
    problem = MultiscaleProblem(a, L, bcs=[dirichlet(V)], submeshes=submeshes, trace=Trace())
    first = problem.solve()
    f.assign(3.0)
    second = problem.solve()
    for name in ("u", "velocity", "trace", "flux"):
        old, new = getattr(first, name), getattr(second, name)
        assert new.function_space is old.function_space
        assert largest(new.x.array - 3 * old.x.array) < 1e-8 < largest(old.x.array)
