"""The conservative element and its velocity, against plain DOLFINx and its mixed method."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import (
    CELLS,
    affine,
    boundary_facets,
    dirichlet,
    forms,
    full_tensor,
    integral,
    largest,
    nodal_error,
    plain_solve,
    side,
    unit_mesh,
)
from problems import distorted, interpolated, medium, poisson

from mh2m_dolfinx import (
    FineBC,
    FineField,
    Flux,
    InputError,
    MultiscaleProblem,
    Trace,
    agglomerate,
    box_labels,
    graph_labels,
    subdivide,
)
from mh2m_dolfinx.baselines import FineProblem, MHMProblem


def conservative_forms(domain, A, f):
    return forms(domain, 0, A, f, quadrature=2)


def imbalances(velocity, source):
    """Of the owned cells."""
    Q = fem.functionspace(velocity.function_space.mesh, ("DG", 0))
    form = fem.form((ufl.div(velocity) - source) * ufl.TestFunction(Q) * ufl.dx(degree=2))
    return fem.assemble_vector(form).array[: Q.dofmap.index_map.size_local]


class Rock:
    """Channels on an uneven grid, with a source in each cell, and pressures at two ends."""

    def __init__(self, cell, contrast=1e4):
        dim = 2 + CELLS.index(cell) // 2
        n = 20 if dim == 2 else 7
        self.domain = domain = unit_mesh(cell, n)
        grid = medium(dim, n, contrast) * np.random.default_rng(0).lognormal(size=(n,) * dim)
        self.k = interpolated(domain, ("DG", 0), lambda x: grid[*(n * x[:dim]).astype(int)])
        self.f = interpolated(domain, ("DG", 0), lambda x: np.sin(9 * x[0] + 5 * x[1]))
        self.inlet, self.outlet = side(domain, 0, 0), side(domain, 0, 1)
        domain.geometry.x[:, 1] **= 1.5
        is_simplex = cell in CELLS[::2]
        tensor = full_tensor(dim) if is_simplex else np.diag([1.0, 0.1, 5.0][:dim])
        self.A = self.k * fem.Constant(domain, tensor)
        self.V, self.a, self.L = conservative_forms(domain, self.A, self.f)
        self.bcs = [
            dirichlet(self.V, lambda x: 1 + 0 * x[0], self.inlet),
            dirichlet(self.V, facets=self.outlet),
        ]

    def problem(self, labels=box_labels, **options):
        count = (
            2
            if labels is box_labels
            else self.domain.topology.index_map(self.domain.topology.dim).size_global // 7
        )
        submeshes = agglomerate(self.domain, labels(self.domain, count))
        return MultiscaleProblem(self.a, self.L, bcs=self.bcs, submeshes=submeshes, **options)

    def mixed_velocity(self):
        domain = self.domain
        cell, dim = domain.basix_cell(), domain.topology.dim
        W = fem.functionspace(
            domain,
            basix.ufl.mixed_element(
                [basix.ufl.element("RT", cell, 1), basix.ufl.element("DG", cell, 0)]
            ),
        )
        (sigma, p), (tau, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        a = (
            ufl.dot(ufl.inv(self.A) * sigma, tau) - p * ufl.div(tau) - q * ufl.div(sigma)
        ) * ufl.dx(degree=2)
        pressure = 1 - ufl.SpatialCoordinate(domain)[0]
        L = -self.f * q * ufl.dx(degree=0) - pressure * ufl.dot(
            tau, ufl.FacetNormal(domain)
        ) * ufl.ds(degree=0)
        walls = np.setdiff1d(boundary_facets(domain), np.append(self.inlet, self.outlet))
        space = W.sub(0).collapse()[0]
        dofs = fem.locate_dofs_topological((W.sub(0), space), dim - 1, walls)
        return (
            plain_solve(a, L, [fem.dirichletbc(fem.Function(space), dofs, W.sub(0))])
            .sub(0)
            .collapse()
        )

    def dissipation(self, velocity):
        return integral(ufl.dot(ufl.inv(self.A) * velocity, velocity) * ufl.dx(degree=2)) ** 0.5


@pytest.mark.parallel(every=3)
@pytest.mark.parametrize("cell", CELLS)
def test_the_velocity_is_that_of_the_mixed_method(cell):
    rock = Rock(cell)
    mixed = rock.mixed_velocity()
    fine = plain_solve(rock.a, rock.L, rock.bcs)

    def distance(velocity):
        difference = velocity.copy()
        difference.interpolate(mixed)
        size = rock.dissipation(difference)
        difference.x.array[:] -= velocity.x.array
        return rock.dissipation(difference) / size

    for labels in (box_labels, graph_labels):
        problem = rock.problem(labels)
        exact = problem.solve(rtol=1e-10)
        assert largest(exact.to_function().x.array - fine.x.array) < 1e-8
        assert distance(exact.conservative_velocity) < 1e-8
        flow = exact.flow(rock.outlet)
        for solution in (problem.solve(rtol=0.1), problem.solve()):
            bound = solution.error_bound or 0.03
            assert solution.error(exact) <= bound
            assert distance(solution.conservative_velocity) <= 2 * bound
            assert largest(imbalances(solution.conservative_velocity, rock.f)) < 1e-12 * flow


@pytest.mark.parallel
@pytest.mark.parametrize("contrast", [1e-8, 1e8])
def test_wells_balance_at_a_high_contrast(contrast):
    """One lies on a vertex, and is shared by the four cells there."""
    rock = Rock("quadrilateral", contrast)
    rock.f.x.array[:] = 0
    rock.bcs = []
    wells = [((0.5, 0.5**1.5), 4.0), ((0.12, 0.81), -4.0)]
    velocity = rock.problem().solve(rtol=0.1, point_sources=wells).conservative_velocity
    found = np.sort(np.concatenate(rock.domain.comm.allgather(imbalances(velocity, rock.f))))
    assert found == pytest.approx([-4, *[0] * (len(found) - 5), 1, 1, 1, 1], abs=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_varying_data_of_all_kinds(cell, shared_folder):
    """A full tensor, a reaction, and Neumann and Robin data that vary along the facets."""
    domain = unit_mesh(cell, 12)
    x = ufl.SpatialCoordinate(domain)
    V, a, L = conservative_forms(
        domain, (1 + 9 * x[0] * x[1]) * ufl.as_matrix(full_tensor(2)), x[0] ** 2
    )
    v, u = a.arguments()
    a += 3 * u * v * ufl.dx(degree=4) + 2 * u * v * ufl.ds(degree=4)
    L += x[0] * x[1] * v * ufl.ds(degree=4)
    bcs = [dirichlet(V, lambda x: 5 + x[1] ** 2, side(domain, 0, 0))]
    submeshes = agglomerate(domain, box_labels(domain, 3))
    solution = FineProblem(a, L, bcs=bcs, submeshes=submeshes).solve()
    pressure = solution.to_function()
    assert largest(pressure.x.array - plain_solve(a, L, bcs).x.array) < 1e-9
    velocity = solution.conservative_velocity
    assert largest(imbalances(velocity, x[0] ** 2 - 3 * pressure)) < 1e-10
    total = integral(ufl.dot(velocity, ufl.FacetNormal(domain)) * ufl.ds)
    assert solution.flow(boundary_facets(domain)) == pytest.approx(total)
    assert largest(solution.balance()) < 1e-9
    solution.write(shared_folder / "u.bp")
    assert (shared_folder / "u.bp").exists()


@pytest.mark.parallel(every=3)
@pytest.mark.parametrize("cell", CELLS)
def test_a_linear_pressure_on_subdivided_cells(cell):
    coarse = unit_mesh(cell, 2)
    dim = coarse.topology.dim
    coarse.geometry.x[:, 0] += 0.3 * coarse.geometry.x[:, 1]
    submeshes = subdivide(coarse, 3)
    V, a, L = conservative_forms(
        coarse,
        FineField(submeshes, 1.0, degree=0) * fem.Constant(coarse, full_tensor(dim)),
        FineField(submeshes, 0.0, degree=0),
    )
    bcs = [FineBC(affine, facets=boundary_facets(coarse))]
    solution = MultiscaleProblem(a, L, bcs=bcs, submeshes=submeshes).solve(rtol=1e-11)
    assert nodal_error(solution, affine) < 1e-9
    assert solution.eval([[0.5] * dim]) == pytest.approx(affine([0.5, 0.5, 0.5 * (dim - 2)]))
    expected = -full_tensor(dim) @ [2, -3, 0.5][:dim]
    assert largest(solution.velocity.x.array.reshape(-1, dim) - expected) < 1e-8
    means = fem.Function(fem.functionspace(submeshes.fine_mesh, ("DG", 0, (dim,))))
    means.interpolate(solution.conservative_velocity)
    assert largest(means.x.array.reshape(-1, dim) - expected) < 1e-8
    for function in (solution.trace, solution.flux):
        assert function.function_space.ufl_element().degree == 0
    assert (
        largest(
            solution.trace.x.array
            - affine(solution.trace.function_space.tabulate_dof_coordinates().T)
        )
        < 1e-9
    )
    problem = MultiscaleProblem(a, L, bcs=[dirichlet(V, affine)], submeshes=submeshes)
    with pytest.warns(UserWarning, match="only its mean on each coarse facet"):
        problem.solve(rtol=0.1)


@pytest.mark.parallel
def test_time_steps_keep_the_mass_on_one_coarse_cell():
    coarse = unit_mesh("quadrilateral", 1)
    submeshes = subdivide(coarse, 8)
    k = FineField(submeshes, 1e-3 * np.random.default_rng(0).lognormal(0, 2, (8, 8)))
    previous = FineField(submeshes, np.eye(8))
    _, a, L = conservative_forms(coarse, k, previous)
    v, u = a.arguments()
    problem = MultiscaleProblem(a + u * v * ufl.dx, L, submeshes=submeshes)
    with pytest.warns(UserWarning, match="degree=2"):
        for _ in range(10):
            solution = problem.solve(rtol=1e-10)
            previous.assign(solution)
    mass = integral(solution.u * ufl.dx)
    assert mass == pytest.approx(1 / 8, rel=1e-9)


@pytest.mark.parallel
def test_ranks_without_cells():
    domain = unit_mesh("quadrilateral", 1)
    V, a, L = conservative_forms(domain, 1.0, fem.Constant(domain, 1.0))
    submeshes = agglomerate(domain, box_labels(domain, 1))
    problem = MultiscaleProblem(a, L, bcs=[dirichlet(V)], submeshes=submeshes)
    outflow = ufl.div(problem.solve(rtol=0.1).conservative_velocity) * ufl.dx
    assert integral(outflow) == pytest.approx(1)


@pytest.mark.parallel
def test_what_is_refused():
    with pytest.raises(InputError, match=r"conservative_element\(mesh\)"):
        _ = poisson().solve(rtol=0.1).conservative_velocity
    rock = Rock("quadrilateral")
    for options in ({"trace": Trace(1, 2)}, {"flux": Flux(0, 2)}):
        with pytest.raises(InputError, match="cannot be used with conservative_element"):
            rock.problem(**options)
    with pytest.raises(InputError, match="MHM cannot"):
        MHMProblem(rock.a, rock.L, submeshes=subdivide(rock.domain, 2))
    inner = mesh.locate_entities(rock.domain, 1, lambda x: np.isclose(x[0], 0.25))
    rock.bcs.append(FineBC(0.3, facets=inner))
    solution = rock.problem().solve(rtol=1e-6)
    assert solution.eval([[0.25, 0.4]]) == pytest.approx(0.3, abs=0.05)
    with pytest.raises(InputError, match="inside the mesh"):
        _ = solution.conservative_velocity
    distorted(rock.domain)
    with pytest.raises(InputError, match="not parallel"):
        rock.problem()
