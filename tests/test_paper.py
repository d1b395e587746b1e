"""The paper's bridges to FEM and MsFEM, and its five experiments at a small size."""

import csv
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from matplotlib.image import imread

from mh2m_dolfinx import Flux, MultiscaleProblem, Trace, subdivide
from mh2m_dolfinx.baselines import MsFEMProblem

DEMOS = Path(__file__).parents[1] / "demos" / "paper"
DIRECT = {"ksp_type": "preonly", "pc_type": "lu"}

pytestmark = pytest.mark.skipif(MPI.COMM_WORLD.size > 1, reason="these tests are serial")


def bilinear(domain, A):
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return V, ufl.inner(A * ufl.grad(u), ufl.grad(v)) * ufl.dx


def poisson(A, n):
    """A problem on a distorted mesh, so that no two elements are alike."""
    coarse = mesh.create_unit_square(MPI.COMM_WORLD, n, n)
    coarse.geometry.x[:, :2] += np.random.default_rng(0).uniform(-0.2, 0.2, ((n + 1) ** 2, 2)) / n
    V, a = bilinear(coarse, A(coarse))
    x, y = ufl.SpatialCoordinate(coarse)
    L = (-2 * x * (x - 1) - 2 * y * (y - 1)) * ufl.TestFunction(V) * ufl.dx
    facets = mesh.locate_entities_boundary(coarse, 1, lambda x: np.full(x.shape[1], True))
    return V, a, L, fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, facets), V)


@pytest.mark.parametrize("flux", [Flux(0, 1), Flux(0, 2), Flux(1, 2), Flux.exact()], ids=repr)
def test_constant_coefficient_gives_the_coarse_fem_trace(flux):
    V, a, L, bc = poisson(lambda domain: fem.Constant(domain, 2.5), 4)
    plain = LinearProblem(a, L, bcs=[bc], petsc_options=DIRECT, petsc_options_prefix="bridge_")
    expected = plain.solve().x.array
    options = {"bcs": [bc], "submeshes": subdivide(V.mesh, 6), "petsc_options": DIRECT}
    trace = MultiscaleProblem(a, L, trace=Trace(1, 1), flux=flux, **options).solve().trace
    points = trace.function_space.tabulate_dof_coordinates()
    nearest = np.linalg.norm(points[:, None] - V.tabulate_dof_coordinates(), axis=2).argmin(axis=1)
    assert sorted(nearest) == list(range(25))
    assert expected.max() > 0.01
    assert trace.x.array == pytest.approx(expected[nearest], abs=1e-13)


def varying_tensor(domain):
    x, y = ufl.SpatialCoordinate(domain)
    return ufl.as_matrix([[0.1 + 20 * x * x, x * y], [x * y, 0.2 + 5 * y * y]])


def msfem_matrix(V, submeshes):
    """From the harmonic extensions of the coarse hat functions, with plain DOLFINx and NumPy."""
    vertices = V.tabulate_dof_coordinates()[:, :2]
    matrix = np.zeros((len(vertices), len(vertices)))
    for i in range(len(submeshes)):
        fine = submeshes[i]
        W, a = bilinear(fine, varying_tensor(fine))
        K = fem.assemble_matrix(fem.form(a)).to_dense()
        nodes = W.tabulate_dof_coordinates()[:, :2]
        (corners,) = np.nonzero(np.linalg.norm(vertices[:, None] - nodes, axis=2).min(1) < 1e-12)
        hats = np.c_[nodes, np.ones(len(nodes))] @ np.linalg.inv(np.c_[vertices[corners], [1] * 3])
        inner = hats.min(axis=1) > 1e-9
        hats[inner] -= np.linalg.solve(K[np.ix_(inner, inner)], K[inner] @ hats)
        matrix[np.ix_(corners, corners)] += hats.T @ K @ hats
    return matrix


def test_exact_flux_gives_the_msfem_matrix():
    V, a, L, bc = poisson(varying_tensor, 4)
    options = {"bcs": [bc], "submeshes": subdivide(V.mesh, 6)}
    free = np.setdiff1d(np.arange(25), bc.dof_indices()[0])
    expected = msfem_matrix(V, options["submeshes"])[np.ix_(free, free)]

    def matrix(problem):
        """The numbering is the solver's own, so order by the diagonal, which has no ties."""
        return ordered(problem.A.getValues(range(9), range(9)))

    def ordered(values):
        order = np.argsort(np.diag(values))
        return values[np.ix_(order, order)]

    same = pytest.approx(ordered(expected), abs=1e-11)
    assert matrix(MultiscaleProblem(a, L, trace=Trace(1, 1), flux=Flux.exact(), **options)) == same
    assert matrix(MsFEMProblem(a, L, **options)) == same
    poorer = matrix(MultiscaleProblem(a, L, trace=Trace(1, 1), flux=Flux(0, 2), **options))
    assert 1e-4 < 1 - np.trace(poorer) / np.trace(expected) < 0.1


def script(number):
    (path,) = DEMOS.glob(f"experiment_{number}_*.py")
    return path


def results(folder, number):
    """A function that gives one column of the CSV file, from the rows that have given values."""
    path = folder / script(number).stem
    assert imread(path.with_suffix(".png")).std() > 0.05
    with path.with_suffix(".csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))

    def column(name, **where):
        chosen = [row for row in rows if all(row[key] == str(where[key]) for key in where)]
        values = np.array([float(row[name]) for row in chosen if row[name]])
        assert len(values)
        return values

    return column


@pytest.fixture
def experiment(tmp_path, monkeypatch, capsys):
    def run(number):
        monkeypatch.syspath_prepend(DEMOS)
        monkeypatch.setattr(sys, "argv", ["experiment", "--small", "-o", str(tmp_path)])
        runpy.run_path(str(script(number)), run_name="__main__")
        assert "_rate" in capsys.readouterr().out
        return results(tmp_path, number)

    return run


def test_convergence_in_the_coarse_mesh(experiment):
    column = experiment(1)
    for k in range(3):
        for degree in (k, k + 1):
            assert column("H1_rate", k=k, flux_degree=degree) == pytest.approx([k + 1], abs=0.1)
        errors = [column("H1_error", k=k, flux_degree=degree) for degree in (k, k + 1)]
        assert errors[1] == pytest.approx(errors[0], rel=0.15)


def test_trace_refinement_gains_half_an_order_under_mpirun(tmp_path):
    mpirun = shutil.which("mpirun", path=Path(sys.executable).parent) or shutil.which("mpirun")
    if mpirun is None:
        pytest.skip("mpirun is not installed")
    command = [mpirun, "-n", "2", sys.executable, script(2), "--small", "-o", tmp_path]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("H1_rate") == 1
    column = results(tmp_path, 2)
    assert column("H1_rate") == pytest.approx([1.55, 1.55], abs=0.15)
    assert column("L2_rate") == pytest.approx([2.75, 2.75], abs=0.25)


def test_error_against_unknowns(experiment):
    column = experiment(3)
    # The rows n = 4 and 8 of the reference table, over the norm of the exact solution.
    fem_errors = np.array([5.8777201242e-02, 3.0161178118e-02]) * np.sqrt(45)
    for method in ("FEM", "MsFEM"):
        assert column("H1_error", method=method) == pytest.approx(fem_errors, rel=1e-8)
    assert list(column("unknowns", method="MHM-2")) == [144, 544]
    assert list(column("unknowns", method="MH²M-2")) == [49, 225]
    errors = column("H1_error", method="MH²M-2")
    assert errors == pytest.approx(column("H1_error", method="MHM-2"), rel=0.15)
    assert column("H1_rate", refined="faces").min() > 1.5


def test_oscillatory_coefficient(experiment):
    column = experiment(4)
    # From plain DOLFINx, with P1 on 128 x 128 squares.
    assert column("energy", method="FEM P1") == pytest.approx([5.97391327e-3], rel=1e-7)
    assert column("largest", method="FEM P1") == pytest.approx([1.681840e-2], rel=1e-6)
    assert 0 < column("profile_error", method="MH²M-2")[0] < 0.02
    for method in ("MHM-1", "MH²M-1", "MH²M-1*", "MHM-4", "MH²M-4"):
        assert 40 < column("unknowns", case="fine h", method=method)[0] <= 60
        assert 0.01 < column("profile_error", case="fine h", method=method)[0] < 0.1


def test_resonance(experiment):
    column = experiment(5)
    assert list(column("unknowns", method="MH²M-1*")) == list(column("unknowns", method="MsFEM"))
    rich, poor = (column("energy_error", method=name) for name in ("MH²M-1*", "MH²M-1"))
    assert (rich < 0.95 * poor).all()
    assert rich == pytest.approx(column("energy_error", method="MsFEM"), rel=0.05)
    # At H = √2/14 a square holds one period, and nothing is gained over H = √2/7.
    for method in ("MHM-1", "MsFEM", "MH²M-1", "MH²M-1*"):
        assert column("energy_rate", method=method)[0] < 0.1
    assert column("energy_rate", method="MHM-1")[0] < -0.2
