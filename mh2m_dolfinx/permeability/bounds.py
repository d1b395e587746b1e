"""Bounds on the effective permeability of the data itself, and where they come apart.

At a unit pressure drop, the flow rate is the least energy of any conforming pressure (Dirichlet's
principle). It is also at least the rate of the mixed method (Thomson's principle), which is the
least energy with the conservative element. All functions here are collective.

For the two principles, see Doyle and Snell, Random Walks and Electric Networks (1984). For the
equivalence with the mixed method, see Arbogast and Chen, Math. Comp. 64 (1995).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from functools import partial

from mpi4py.util import pkl5

import basix
import numpy as np
import ufl
from dolfinx import fem

from mh2m_dolfinx.permeability.clipping import levelled_pressure, rate_without_raised
from mh2m_dolfinx.permeability.flow import Flow
from mh2m_dolfinx.permeability.grid import Grid
from mh2m_dolfinx.solution import Solution, state_of
from mh2m_dolfinx.submeshes.nodal_field import NodalField
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.system.memory import release_free_memory

# For the round-off of the energies' own sums.
_MARGIN = 1e-12
_CELLS_AT_ONCE = 2**13


@dataclass(frozen=True)
class Range:
    """An interval that holds the true effective permeability."""

    lower: float = 0.0
    upper: float = math.inf

    @property
    def gap(self) -> float:
        """The width, as a share of the lower bound."""
        if self.upper == self.lower:
            return 0.0
        return (self.upper - self.lower) / self.lower if self.lower else math.inf

    def __and__(self, other: "Range") -> "Range":
        return Range(max(self.lower, other.lower), min(self.upper, other.upper))

    def __str__(self) -> str:
        """Rounded outwards, with two more digits than the bounds share."""
        digits = 4 if self.gap > 0.01 else 2 + math.ceil(-math.log10(max(self.gap, 1e-10)))
        lower = Context(digits, ROUND_FLOOR).create_decimal(self.lower)
        upper = Context(digits, ROUND_CEILING).create_decimal(self.upper)
        return f"{float(lower):.{digits}g} to {float(upper):.{digits}g}"


def _margin(grid: Grid) -> float:
    """The relative round-off that a bound must allow for.

    It covers the sums, and the widths: as differences of coordinates, those of thin cells far from
    the origin lose digits.
    """
    remoteness = sum((edges[1:] / np.diff(edges)).max() for edges in grid.edges)
    return _MARGIN + float(np.finfo(np.float64).eps * remoteness) * grid.refine


def least_gap(grid: Grid) -> float:
    """What round-off adds to the gap of this grid's range, and of any finer one's.

    Args:
        grid: The grid, at its current refinement.
    """
    return 2 * _margin(grid)


def upper_bound(flow: Flow, solution: Solution) -> Range:
    """An upper bound on the effective permeability, by Dirichlet's principle.

    It holds for an inexact solution too, whose energy exceeds the least by its squared error.

    Args:
        flow: The problem.
        solution: A conforming pressure, from ``flow.problem()`` solved with ``rtol``.
    """
    grid = flow.grid
    if grid.capped is None:
        upper = max(_permeabilities(flow, solution))
    else:
        values = levelled_pressure(flow, solution)
        by_axis = enumerate(_squared_slopes(flow.V.element.basix_element))
        rate = sum(grid.conductances(axis) @ squared(values) for axis, squared in by_axis)
        upper = flow.permeability_for(flow.comm.allreduce(rate))
    return Range(upper=upper * (1 + _margin(grid)))


def lower_bound(flow: Flow, conservative: Solution) -> Range:
    """A lower bound on the effective permeability, by Thomson's principle.

    An inexact solution has too much energy, so the excess is taken off. With the error e ≤ b |u|
    for the fine solution u, the energy is |u|² + e² ≤ (1 + b²) |u|².

    Args:
        flow: The problem.
        conservative: The solution of ``flow.conservative_problem()``, with an error bound b.
    """
    margin = _margin(flow.grid)
    if flow.grid.raised is not None:
        return Range(flow.permeability_for(rate_without_raised(flow, conservative)) / (1 + margin))
    assert conservative.error_bound is not None
    excess = conservative.error_bound**2 + margin
    return Range(lower=min(_permeabilities(flow, conservative)) / (1 + excess))


def _permeabilities(flow: Flow, solution: Solution) -> tuple[float, float]:
    """The effective permeability in two ways: from the matrices, and from ∫ K |grad u|².

    The matrices lose digits in long cells, where large entries cancel. The integral is a sum of
    squares, but sees the rounding of the nodal values where K is huge.
    """
    release_free_memory()
    integral = _dissipation(flow, state_of(solution).u)
    return flow.effective_permeability(solution), flow.permeability_for(integral)


def _dissipation(flow: Flow, u: NodalField) -> float:
    """The sum over cells and axes of K volume / h² times the reference integral of (du/dξ)²."""
    total = 0.0
    # One axis at a time, as the memory is at its peak here.
    for axis, squared_slopes in enumerate(_squared_slopes(u.element.basix_element)):
        by_batch = u.partition.from_parents(flow.grid.conductances(axis))
        for batch, conductances in zip(u.partition.batches, by_batch, strict=True):
            for rows, chunk in batch.split(1 + _CELLS_AT_ONCE // batch.submesh.num_cells):
                values = u.by_cell(chunk).reshape(-1, u.element.dim)
                total += float(conductances[rows].ravel() @ squared_slopes(values))
    return flow.comm.allreduce(total)


def _squared_slopes(
    element: basix.finite_element.FiniteElement,
) -> list[Callable[[Floats], Floats]]:
    """For each axis, from values by cell and dof to the reference integrals of (du/dξ)²."""
    points, weights = map(np.asarray, basix.make_quadrature(element.cell_type, 2))

    def integrals(slopes: Floats, values: Floats) -> Floats:
        return ((values - values[:, :1]) @ slopes.T) ** 2 @ weights

    return [partial(integrals, s) for s in np.asarray(element.tabulate(1, points))[1:, :, :, 0]]


def disagreement(flow: Flow, pressure: Solution, conservative: Solution) -> Floats:
    """For each of this rank's data cells, the integral of |σ + K grad u|² / K. Collective.

    These add up to the difference of the two flow rates, by the identity of Prager and Synge,
    Quart. Appl. Math. 5 (1947).

    Args:
        flow: The problem.
        pressure: The conforming solution u.
        conservative: The solution with the conservative element, whose velocity is σ.
    """
    sigma = conservative.conservative_velocity
    miss = sigma + ufl.elem_mult(flow.k, ufl.grad(pressure.to_function()))
    cells = fem.functionspace(flow.mesh, ("DG", 0))
    density = ufl.dot(miss, ufl.elem_div(miss, flow.k))
    integrals = fem.assemble_vector(fem.form(density * ufl.TestFunction(cells) * ufl.dx(degree=2)))
    by_fine_cell = integrals.array[cells.dofmap.list[:, 0]]
    return by_fine_cell.reshape(-1, flow.grid.refine ** len(flow.grid.edges)).sum(axis=1)


def face_flows(flow: Flow, conservative: Solution) -> dict[str, Floats]:
    """On rank 0, the flow rate through each face of the data grid, and its edges. Collective.

    Args:
        flow: The problem.
        conservative: The solution of ``flow.conservative_problem()``.

    Returns:
        For each axis, such as x: ``flow_x``, shaped like the grid with one more entry along that
        axis, and the coordinates ``edges_x``. On other ranks the flows are empty.
    """
    grid = flow.grid
    dim = len(grid.edges)
    outflows = flow.outflows(conservative).reshape(len(grid.cells), *(grid.refine,) * dim, 2 * dim)
    arrays: dict[str, Floats] = {}
    for axis, name in enumerate(grid.names):
        sides = [
            outflows[..., facet].take(-side, axis=1 + axis).sum(axis=tuple(range(1, dim)))
            for side, facet in enumerate(flow.facets_across(axis))
        ]
        step = np.eye(dim, dtype=int)[axis]
        rates = np.zeros((grid.shape + step) * (flow.comm.rank == 0))
        for cells, low, high in pkl5.Intracomm(flow.comm).gather((grid.cells, *sides)) or []:
            rates[*cells.T] = -low
            rates[*(cells + step).T] = high
        arrays |= {f"flow_{name}": rates, f"edges_{name}": grid.edges[axis]}
    return arrays
