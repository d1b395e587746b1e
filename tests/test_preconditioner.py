"""The preconditioner, under PETSc's own solvers."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from helpers import COMM, dirichlet, forms, largest, plain_solve, side, unit_mesh
from petsc4py import PETSc
from problems import interpolated, medium

from mh2m_dolfinx import InputError, Preconditioner, agglomerate, box_labels

pytestmark = pytest.mark.parallel


def rock(contrast, n=96):
    domain = unit_mesh("triangle", n)
    grid = medium(2, 24, contrast)
    return domain, interpolated(domain, ("DG", 0), lambda x: grid[*(24 * x[:2]).astype(int)])


def use(ksp, preconditioner):
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(preconditioner)


@pytest.mark.parametrize("is_fixed", [True, False])
def test_it_is_fixed_linear_symmetric_and_positive(is_fixed):
    domain, k = rock(1e4, 24)
    V, a, _ = forms(domain, 2, k)
    bcs = [dirichlet(V, lambda x: 3 + x[1], side(domain, 0, 0))] * is_fixed
    A = petsc.assemble_matrix(fem.form(a), bcs=bcs)
    A.assemble()
    pc = PETSc.PC().create(domain.comm)
    pc.setOperators(A)
    pc.setType("python")
    pc.setPythonContext(
        Preconditioner(a, bcs=bcs, submeshes=agglomerate(domain, box_labels(domain, 3)))
    )

    def applied(vector):
        pc.apply(vector, result := vector.duplicate())
        return result

    x, y = A.createVecs()
    x.array[:], y.array[:] = np.random.default_rng(domain.comm.rank).normal(
        size=(2, x.getLocalSize())
    )
    first = applied(x)
    assert y.dot(first) == pytest.approx(x.dot(applied(y)), rel=1e-8)
    assert (applied(x + 2 * y) - first - 2 * applied(y)).norm() < 1e-8 * first.norm()
    assert x.dot(first) > 0
    for bc in bcs:
        dofs, owned = bc.dof_indices()
        assert np.array_equal(first.array[dofs[:owned]], x.array[dofs[:owned]])

    k.x.array[:] *= 2
    # MUMPS adds the ranks' parts in the order in which they arrive.
    assert (applied(x) - first).norm() < 1e-14 * first.norm()
    A.scale(2)
    assert applied(x).norm() == pytest.approx(first.norm() / 2, rel=0.01)
    k.x.array[:] = -1
    with pytest.raises(InputError, match=r"not positive.*symmetric, positive part"):
        Preconditioner(a, bcs=bcs)


def newton(contrast, is_ours):
    domain, k = rock(contrast)
    V = fem.functionspace(domain, ("Lagrange", 1))
    w, u, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    F = k * (1 + w**2) * ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx - 20 * v * ufl.dx
    bcs = [dirichlet(V)]
    options = {
        "snes_rtol": 1e-8,
        "snes_atol": 0,
        "snes_stol": 1e-9,
        "snes_error_if_not_converged": True,
    }
    options |= (
        {"ksp_type": "gmres", "ksp_rtol": 1e-8}
        if is_ours
        else {"ksp_type": "preonly", "pc_type": "lu"}
    )
    problem = petsc.NonlinearProblem(
        F, w, bcs=bcs, petsc_options_prefix=f"newton{is_ours}_", petsc_options=options
    )
    if is_ours:
        picard = k * (1 + w**2) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        use(problem.solver.getKSP(), Preconditioner(picard, bcs=bcs))
    problem.solve()
    return (
        w.x.array,
        problem.solver.getLinearSolveIterations() / problem.solver.getIterationNumber(),
    )


def advection(contrast, is_ours):
    """The Péclet number is 10 in the softest cells."""
    domain, k = rock(contrast)
    V, diffusion, L = forms(domain, A=k)
    v, u = diffusion.arguments()
    a = diffusion + ufl.dot(fem.Constant(domain, [8.0, 6.0]), ufl.grad(u)) * v * ufl.dx
    bcs = [dirichlet(V, lambda x: x[1])]
    if not is_ours:
        return plain_solve(a, L, bcs).x.array, 1
    options = {"ksp_type": "gmres", "ksp_rtol": 1e-9, "ksp_error_if_not_converged": True}
    problem = petsc.LinearProblem(
        a, L, bcs=bcs, petsc_options_prefix="wind_", petsc_options=options
    )
    use(problem.solver, Preconditioner(diffusion, bcs=bcs))
    return problem.solve().x.array, problem.solver.getIterationNumber()


@pytest.mark.parametrize("solve", [newton, advection])
def test_the_steps_at_most_double_with_the_contrast(solve):
    steps = []
    for contrast in (1.0, 1e6):
        (found, count), (expected, _) = solve(contrast, True), solve(contrast, False)
        assert largest(found - expected) < 1e-6 * largest(expected)
        steps.append(count)
    assert steps[1] <= 2 * steps[0] < 80


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"ksp_type": "preonly"}, "gmres"),
        ({"ksp_type": "none"}, "gmres"),
        ({"ksp_type": "richardson", "ksp_norm_type": "none", "ksp_max_it": 1}, "without a test"),
    ],
)
def test_options_left_from_a_direct_solver_give_a_warning(options, advice):
    V, a, L = forms(unit_mesh("triangle", 16))
    bcs = [dirichlet(V)]
    problem = petsc.LinearProblem(
        a, L, bcs=bcs, petsc_options_prefix="left_", petsc_options=options
    )
    use(problem.solver, Preconditioner(a, bcs=bcs))
    with pytest.warns(UserWarning, match=advice):
        problem.solve()


@pytest.mark.parametrize("diagonal", [1.0, 1e-20, 1e6])
def test_it_follows_conditions_that_come_and_go(diagonal):
    domain, k = rock(100, 48)
    k.x.array[:] *= 1e-13
    V, a, L = forms(domain, A=k, f=1e-13)
    left, right, top = (dirichlet(V, facets=side(domain, *at)) for at in [(0, 0), (0, 1), (1, 1)])
    ksp = PETSc.KSP().create(domain.comm)
    ksp.setTolerances(rtol=1e-10)
    use(ksp, Preconditioner(a, bcs=[left]))
    for bcs in ([left], [right], [right, top], [top]):
        A = petsc.assemble_matrix(fem.form(a), bcs=bcs, diag=diagonal)
        A.assemble()
        expected = plain_solve(a, L, bcs)
        x, b = A.createVecs()
        A.mult(expected.x.petsc_vec, b)
        ksp.setOperators(A)
        ksp.solve(b, x)
        assert 0 < ksp.getIterationNumber() < 40
        assert (x - expected.x.petsc_vec).norm() < 1e-8 * x.norm()


def test_it_finds_forgotten_conditions_and_follows_a_moving_mesh():
    domain, k = rock(100, 48)
    k.x.array[:] *= 1e-12
    V, a, L = forms(domain, A=k, f=1e-12)
    bcs = [dirichlet(V, lambda x: 1 + x[1], side(domain, 0, 0))]
    options = {"ksp_type": "gmres", "ksp_rtol": 1e-9}
    problem = petsc.LinearProblem(
        a, L, bcs=bcs, petsc_options_prefix="forgotten_", petsc_options=options
    )
    use(problem.solver, Preconditioner(a))
    for _ in range(2):
        assert largest(problem.solve().x.array - plain_solve(a, L, bcs).x.array) < 1e-6
        domain.geometry.x[:, 0] *= 2


def test_a_block_of_a_fieldsplit():
    domain, k = rock(1e4, 48)
    V, diffusion, L = forms(domain, A=k)
    Q = V.clone()
    (v, u), p, q = diffusion.arguments(), ufl.TrialFunction(Q), ufl.TestFunction(Q)
    a = [[diffusion, -p * v * ufl.dx], [-u * q * ufl.dx, p * q * ufl.dx]]
    arguments = {"bcs": [dirichlet(V)], "kind": "nest", "petsc_options_prefix": "split_"}
    options = {"ksp_type": "gmres", "ksp_rtol": 1e-10, "pc_type": "fieldsplit"}
    problem = petsc.LinearProblem(
        a, [L, ufl.ZeroBaseForm((q,))], **arguments, petsc_options=options
    )
    blocks = problem.solver.getPC().getFieldSplitSubKSP()
    use(blocks[0], Preconditioner(diffusion, bcs=arguments["bcs"]))
    blocks[1].getPC().setType("jacobi")
    found, _ = problem.solve()
    assert 0 < problem.solver.getIterationNumber() < 60
    expected = plain_solve(diffusion - u * v * ufl.dx, L, arguments["bcs"])
    assert largest(found.x.array - expected.x.array) < 1e-6 * largest(expected.x.array)


def test_the_operator_decides_which_dofs_are_fixed_and_not_the_preconditioning_matrix():
    V, a, L = forms(unit_mesh("triangle", 48), A=1e-15, f=1e-15)
    bcs = [dirichlet(V, lambda x: x[0])]
    function = plain_solve(a, L, bcs)
    expected = function.x.petsc_vec
    A, unconstrained = (petsc.assemble_matrix(fem.form(a), bcs=given) for given in (bcs, []))
    identity = PETSc.Mat().createConstantDiagonal(A.getSizes(), 1.0, comm=V.mesh.comm)
    for matrix in (A, unconstrained, identity):
        matrix.assemble()
    for P in (unconstrained, identity):
        ksp = PETSc.KSP().create(V.mesh.comm)
        ksp.setOperators(A, P)
        ksp.setTolerances(rtol=1e-10)
        use(ksp, Preconditioner(a, bcs=bcs))
        x, b = A.createVecs()
        A.mult(expected, b)
        ksp.solve(b, x)
        assert ksp.getIterationNumber() < 40
        assert (x - expected).norm() < 1e-8 * x.norm()


def test_it_says_when_the_matrix_is_not_its_forms_and_describes_itself(shared_folder):
    domain = unit_mesh("triangle", 48)
    stripes = interpolated(domain, ("DG", 0), lambda x: 1 + 999 * (np.sin(40 * x[0]) > 0))
    V, a, L = forms(domain, A=stripes)
    bcs = [dirichlet(V)]

    def solve_with(form):
        options = {"ksp_type": "cg", "pc_type": "python"}
        problem = petsc.LinearProblem(
            a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="other_"
        )
        problem.solver.getPC().setPythonContext(Preconditioner(form, bcs=bcs))
        problem.solve()
        return problem

    with pytest.warns(UserWarning, match="not that of the Preconditioner's form"):
        solve_with(forms(domain)[1])
    with warnings.catch_warnings(action="error", category=UserWarning):
        problem = solve_with(a)
    viewer = PETSc.Viewer().createASCII(str(shared_folder / "view.txt"), comm=COMM)
    problem.solver.view(viewer)
    viewer.destroy()
    COMM.barrier()
    assert (
        f"fine dofs: {49**2}, of which fixed: {4 * 48}" in (shared_folder / "view.txt").read_text()
    )
