"""Effective tensors, against exact values, identities and SciPy."""

from contextlib import suppress

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import CELLS, COMM, forms, integral, largest, midpoints, unit_mesh
from periodic_reference import Periodic
from problems import boxes
from solids import elastic_forms, grains

from mh2m_dolfinx import InputError, PeriodicBC, agglomerate, graph_labels, homogenize, subdivide

pytestmark = pytest.mark.parallel
BOUNDARIES = ["neumann", "periodic", "dirichlet", "mixed"]
VOIGT = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}


def by_cell(domain, values):
    function = fem.Function(fem.functionspace(domain, ("DG", 0)))
    function.interpolate(values)
    return function


def form(domain, kind, A, degree=1):
    if kind == "solid":
        return elastic_forms(domain, degree, A)[1]
    return forms(domain, degree if kind == "scalar" else 0, A)[1]


def isotropic(lam, mu, dim):
    is_normal = np.arange(len(VOIGT[dim])) < dim
    return lam * np.outer(is_normal, is_normal) + mu * np.diag(1.0 + is_normal)


def is_below(lower, upper):
    return np.linalg.eigvalsh(upper - lower)[0] >= -1e-9 * np.abs(upper).max()


def without(domain, is_hole):
    cells = np.flatnonzero(~is_hole(midpoints(domain))).astype(np.int32)
    return mesh.create_submesh(domain, domain.topology.dim, cells)[0]


@pytest.mark.parallel(every=5)
@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("kind", ["scalar", "conservative", "solid"])
@pytest.mark.parametrize("cell", CELLS)
def test_a_uniform_material_is_its_own_average(cell, kind, boundary):
    domain = mesh.create_unit_square if cell in CELLS[:2] else mesh.create_unit_cube
    domain = domain(COMM, *[4] * (2 if cell in CELLS[:2] else 3), mesh.CellType[cell])
    dim = domain.topology.dim
    domain.geometry.x[:, :dim] = domain.geometry.x[:, :dim] * [2e-3, 1e-3, 3e-3][:dim] + 0.1
    result = homogenize(
        form(domain, kind, by_cell(domain, lambda x: 2.6 + 0 * x[0])), boundary=boundary, rtol=1e-5
    )
    exact = isotropic(1.5, 1.0, dim) if kind == "solid" else 2.6 * np.eye(dim)
    assert result.tensor == pytest.approx(exact, abs=1e-8)
    assert (np.abs(result.tensor - exact) <= result.error_bound + 1e-12).all()


@pytest.mark.parametrize("boundary", ["periodic", "mixed"])
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_a_laminate_has_the_harmonic_and_the_arithmetic_mean(cell, boundary):
    domain = unit_mesh(cell, 8)
    A = by_cell(domain, lambda x: np.where(x[0] < 0.25, 1e6, 1.0))
    means = [1 / (0.25e-6 + 0.75), *[0.25e6 + 0.75] * (domain.topology.dim - 1)]
    for kind in ("scalar", "conservative"):
        result = homogenize(form(domain, kind, A), boundary=boundary, rtol=1e-5)
        assert result.tensor == pytest.approx(np.diag(means), rel=1e-8, abs=1e-6)


@pytest.mark.parametrize("boundary", ["periodic", "mixed"])
def test_a_layered_solid_has_the_averages_of_backus(boundary):
    domain = unit_mesh("hexahedron", 4)
    E, nu = np.array([1.0, 300.0, 20.0, 300.0]), np.array([0.45, 0.1, 0.3, 0.1])
    moduli = [by_cell(domain, lambda x, v=v: v[(4 * x[2]).astype(int)]) for v in (E, nu)]
    lam, mu = E * nu / (1 + nu) / (1 - 2 * nu), E / (2 + 2 * nu)
    M = lam + 2 * mu
    C33 = 1 / np.mean(1 / M)
    C13 = C33 * np.mean(lam / M)
    C11 = np.mean(M - lam**2 / M) + C13**2 / C33
    exact = np.diag([C11, C11, C33, *[1 / np.mean(1 / mu)] * 2, np.mean(mu)])
    exact[0, 1] = exact[1, 0] = C11 - 2 * np.mean(mu)
    exact[2, :2] = exact[:2, 2] = C13
    a = elastic_forms(domain, 1, *moduli)[1]
    found = homogenize(a, boundary=boundary, rtol=1e-5).tensor
    assert found[:3] == pytest.approx(exact[:3], abs=1e-7)
    # Mirrors and periodic sides agree only on the shear in the plane of the layers.
    shears = slice(3 if boundary == "periodic" else 5, None)
    assert found[shears] == pytest.approx(exact[shears], abs=1e-7)


def test_phases_of_one_shear_modulus_have_the_bulk_modulus_of_hill():
    """In plane strain, 1 / (K + G) is the mean of that. The error is that of the mesh."""
    coarse = unit_mesh("triangle", 6)
    lam = grains(coarse, 20)
    _, a, _ = elastic_forms(coarse, 2, (3 * lam + 2) / (lam + 1), lam / (2 * lam + 2))
    exact = 1 / integral(1 / (lam + 2) * ufl.dx) - 1
    errors = [
        homogenize(a, submeshes=subdivide(coarse, n), rtol=1e-4).tensor[:2, :2].mean() / exact - 1
        for n in (4, 8)
    ]
    assert 0 < errors[1] < min(errors[0] / 2, 2e-3)


@pytest.mark.parametrize(
    ("is_inside", "exact", "gap"),
    [
        (lambda x: (x[0] < 0.5) == (x[1] < 0.5), 10**0.5, 0.06),  # Keller and Dykhne
        (lambda x: (x[0] < 0.5) & (x[1] < 0.5), (31 / 13) ** 0.5, 0.002),  # Obnosov
    ],
)
def test_the_two_elements_enclose_the_exact_conductivity(is_inside, exact, gap):
    coarse = unit_mesh("quadrilateral", 4)
    A = by_cell(coarse, lambda x: np.where(is_inside(x), 10.0, 1.0))
    upper, lower = (
        homogenize(form(coarse, kind, A), submeshes=subdivide(coarse, 32))
        for kind in ("scalar", "conservative")
    )
    assert upper.lower_bound is None
    assert is_below(lower.lower_bound, exact * np.eye(2))
    assert is_below(exact * np.eye(2), upper.tensor)
    assert upper.tensor[0, 0] < (1 + gap) * lower.lower_bound[0, 0]


def tensor_by_scipy(a, periods):
    reference = Periodic(a, periods)
    x, dim = reference.x, len(periods)
    if reference.block_size == 1:
        imposed = x.T
    else:
        units = [np.outer(*np.eye(dim)[[i, j]]) for i, j in VOIGT[dim]]
        imposed = np.array([(x @ (E + E.T) / 2).ravel() for E in units])
    fields = np.array([X + reference.solve(-(reference.K @ X)) for X in imposed])
    return fields @ reference.K @ fields.T / abs(np.linalg.det(periods))


@pytest.mark.parallel(every=3)
@pytest.mark.parametrize("kind", ["scalar", "conservative", "solid"])
@pytest.mark.parametrize("cell", CELLS)
def test_the_periodic_tensor_matches_scipy_within_its_bound(cell, kind):
    domain = unit_mesh(cell, 12 if cell in CELLS[:2] else 6)
    a = form(domain, kind, grains(domain, 1e3))
    exact = tensor_by_scipy(a, np.eye(domain.topology.dim))
    scales = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
    for rtol in (0.3, 0.01, 1e-4):
        result = homogenize(a, rtol=rtol, submeshes=boxes(domain, 3))
        assert (np.abs(result.tensor - exact) <= result.error_bound + 1e-11 * scales).all()
        assert (result.error_bound <= rtol**2 * scales).all()
        assert is_below(exact, result.tensor)


@pytest.mark.parametrize("kind", ["scalar", "solid"])
def test_a_sheared_cell_with_holes(kind):
    domain = without(unit_mesh("triangle", 12), lambda x: abs(x[:2] - 0.5).max(axis=0) < 0.25)
    a = form(domain, kind, grains(domain, 50), degree=2)
    periods = np.array([[2.0, 0.0], [0.7, 1.0]])
    domain.geometry.x[:, :2] = domain.geometry.x[:, :2] @ periods
    found = homogenize(a, boundary=PeriodicBC(periods), rtol=1e-5).tensor
    assert found == pytest.approx(tensor_by_scipy(a, periods), abs=1e-8)


@pytest.mark.parametrize("kind", ["scalar", "solid"])
@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_the_conditions_are_ordered(cell, kind):
    domain = unit_mesh(cell, 6)
    a = form(domain, kind, grains(domain, 100))
    rough, fine = (
        [homogenize(a, boundary=b, rtol=rtol) for b in BOUNDARIES] for rtol in (0.1, 1e-5)
    )
    neumann, periodic, dirichlet, mixed = (result.tensor for result in fine)
    assert is_below(neumann, periodic)
    assert is_below(periodic, dirichlet)
    assert (1.01 * np.diag(neumann) < np.diag(mixed)).all()
    assert (1.01 * np.diag(mixed) < np.diag(dirichlet)).all()
    unlike = agglomerate(domain, graph_labels(domain, 25))
    rough += [homogenize(a, boundary=b, rtol=0.1, submeshes=unlike) for b in BOUNDARIES]
    for first, second in zip(rough, 2 * fine, strict=True):
        assert (abs(first.tensor - second.tensor) <= first.error_bound + second.error_bound).all()


@pytest.mark.parametrize("kind", ["scalar", "solid"])
def test_shifting_or_tiling_the_cell_changes_nothing(kind):
    values = 10 ** np.random.default_rng(0).uniform(0, 4, (10, 10))

    def tensor(image):
        domain = mesh.create_rectangle(COMM, [(0, 0), image.shape], image.shape)
        A = by_cell(domain, lambda x: image[tuple(x[:2].astype(int))])
        return homogenize(form(domain, kind, A), rtol=1e-5).tensor

    assert tensor(np.roll(values, (3, 6), (0, 1))) == pytest.approx(tensor(values), abs=1e-6)
    assert tensor(np.tile(values, (3, 2))) == pytest.approx(tensor(values), abs=1e-6)


@pytest.mark.parametrize("kind", ["scalar", "solid"])
def test_mixed_conditions_are_those_of_the_mirrored_cell(kind):
    values = 10 ** np.random.default_rng(0).uniform(0, 2, (6, 6))

    def tensor(image, boundary):
        domain = unit_mesh("quadrilateral", len(image))
        A = by_cell(domain, lambda x: image[tuple((len(image) * x[:2]).astype(int))])
        return homogenize(form(domain, kind, A), boundary=boundary, rtol=1e-5).tensor

    mirrored = np.pad(values, (0, 6), "symmetric")
    assert tensor(values, "mixed") == pytest.approx(tensor(mirrored, "periodic"), abs=1e-7)


@pytest.mark.parametrize("boundary", ["periodic", "mixed"])
def test_holes_count_in_the_volume_and_can_block_a_direction(boundary):
    """Two strips along x, and an island between them."""

    def is_hole(x):
        return (abs(x[1] - 0.5) < 0.375) & (abs(x[:2] - 0.5).max(axis=0) > 0.125)

    domain = without(unit_mesh("quadrilateral", 8), is_hole)
    result = homogenize(form(domain, "scalar", 2.0), boundary=boundary)
    assert result.tensor == pytest.approx(np.diag([0.5, 0]), abs=1e-10)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("kind", ["scalar", "solid"])
def test_the_fields_have_the_energies_of_the_tensor(kind, boundary):
    domain = unit_mesh("triangle", 12)
    a = form(domain, kind, grains(domain, 100))
    result = homogenize(a, boundary=boundary, rtol=1e-6)
    fields = result.fields()
    tensor = np.linalg.inv(result.tensor) if boundary == "neumann" else result.tensor
    assert [integral(a(u, u)) for u in fields] == pytest.approx(np.diag(tensor), rel=1e-5)
    if boundary != "neumann":
        assert integral(
            ufl.grad(fields[0])[(0,) * (1 + (kind == "solid"))] * ufl.dx
        ) == pytest.approx(1)
    assert largest(fields[0].x.array) > 0


@pytest.mark.parametrize("kind", ["scalar", "solid"])
def test_a_crack_stays_open_where_it_crosses_a_side(kind):
    def tensor(is_cracked, n=8):
        x = np.indices((n + 1, n + 1)).reshape(2, -1).T[:, ::-1] / n
        cells = np.flatnonzero((x < 1).all(axis=1))[:, None] + [0, 1, n + 1, n + 2]
        is_upper_lip = ((x[:, 1] == 0.5) & is_cracked(x[:, 0]))[cells] & (x[cells[:, :1], 1] >= 0.5)
        used, cells = np.unique(cells + len(x) * is_upper_lip, return_inverse=True)
        element = basix.ufl.element("Lagrange", "quadrilateral", 1, shape=(2,))
        own = slice(None if COMM.rank == 0 else 0)
        domain = mesh.create_mesh(COMM, cells[own], ufl.Mesh(element), x[used % len(x)][own])
        return homogenize(form(domain, kind, 1.0, degree=2), rtol=1e-5).tensor

    centred = tensor(lambda x: abs(x - 0.5) < 0.25)
    assert tensor(lambda x: abs(x - 0.5) > 0.25) == pytest.approx(centred, abs=1e-8)
    assert tensor(lambda x: x >= 0)[1, 1] == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_sides_that_are_slightly_off_are_whole_or_refused(boundary):
    def tensor(noise):
        domain = mesh.create_unit_square(COMM, 10, 10)
        x = domain.geometry.x
        x[:, :2] += noise * np.sin(1e3 * x[:, :1] + 777 * x[:, 1:2] + [0, 1])
        return homogenize(form(domain, "scalar", 1.0), boundary=boundary, rtol=1e-4).tensor

    assert tensor(1e-7) == pytest.approx(np.eye(2), abs=1e-5)
    for noise in (3e-6, 6e-6, 1e-4, 1e-3):
        with suppress(InputError):
            assert tensor(noise) == pytest.approx(np.eye(2), abs=20 * noise)


def test_the_bound_covers_the_round_off_of_flat_cells():
    domain = mesh.create_rectangle(COMM, [(0, 0), (1, 1e-4)], (40, 40), mesh.CellType.quadrilateral)
    A = by_cell(domain, lambda x: np.where(x[0] < 0.5, 1.3, 7.7))
    result = homogenize(form(domain, "scalar", A), rtol=1e-4)
    assert abs(result.tensor[0, 0] - 2 / (1 / 1.3 + 1 / 7.7)) <= result.error_bound[0, 0]


def test_the_printed_moduli_are_those_of_the_material():
    text = str(homogenize(form(unit_mesh("hexahedron", 2), "solid", 2.6), rtol=1e-5))
    assert "Young's moduli: x 2.6, y 2.6, z 2.6" in text
    assert "Shear moduli: yz 1, xz 1, xy 1" in text
    assert "Poisson's ratios: yz 0.3, xz 0.3, xy 0.3" in text
    assert "Principal values: 6.5, 2, 2, 2, 2, 2" in text


@pytest.mark.parametrize("cause", ["vary within a cell", "not diagonal"])
def test_no_lower_bound_is_claimed_without_its_proof(cause):
    domain = unit_mesh("quadrilateral", 4)
    A = (
        ufl.as_matrix([[2, 1], [1, 2]])
        if "diagonal" in cause
        else 1 + ufl.SpatialCoordinate(domain)[0]
    )
    with pytest.warns(UserWarning, match=cause) if COMM.rank == 0 else np.errstate():
        assert homogenize(form(domain, "conservative", A)).lower_bound is None


def test_wrong_input_is_refused():
    domain = unit_mesh("triangle", 6)
    a = form(domain, "scalar", 1.0)
    v, u = a.arguments()
    with pytest.raises(InputError, match="Leave out mass"):
        homogenize(a + u * v * ufl.dx)
    with pytest.raises(InputError, match="boundary must be one of"):
        homogenize(a, boundary="Periodic")
    with pytest.raises(InputError, match="rtol"):
        homogenize(a, rtol=0)
    with pytest.raises(InputError, match="2 independent periods"):
        homogenize(a, boundary=PeriodicBC([(1, 0)]))
    notched = without(domain, lambda x: (x[0] < 0.3) & (abs(x[1] - 0.5) < 0.15))
    with pytest.raises(InputError, match="needs whole sides"):
        homogenize(form(notched, "scalar", 1.0), boundary="neumann")
    v, u = form(domain, "solid", 1.0).arguments()
    with pytest.raises(InputError, match="only if it is elastic"):
        homogenize(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
