"""Bounds on the effective permeability of the data itself, and where they come apart.

At a unit pressure drop, the flow rate is the least energy of any conforming pressure (Dirichlet's
principle). It is also at least the rate of the mixed method (Thomson's principle), which is the
least energy with the conservative element. All functions here are collective.

For the two principles, see Doyle and Snell, Random Walks and Electric Networks (1984). For the
equivalence with the mixed method, see Arbogast and Chen, Math. Comp. 64 (1995).
"""

import numpy as np

from mh2m_dolfinx.properties.cells import Cells
from mh2m_dolfinx.properties.clipping import levelled_pressure, rate_without_raised
from mh2m_dolfinx.properties.flow import Flow
from mh2m_dolfinx.properties.grid import Grid
from mh2m_dolfinx.properties.range import Range, margin
from mh2m_dolfinx.solution import Solution
from mh2m_dolfinx.support.arrays import Floats


def least_gap(grid: Grid) -> float:
    """What round-off adds to the gap of this grid's range, and of any finer one's.

    Args:
        grid: The grid, at its current refinement.
    """
    return 2 * margin(grid.lattice)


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
        upper = flow.permeability_for(flow.dissipation(levelled_pressure(flow, solution)))
    return Range(upper=upper * (1 + margin(grid.lattice)))


def lower_bound(flow: Flow, conservative: Solution) -> Range:
    """A lower bound on the effective permeability, by Thomson's principle.

    An inexact solution has too much energy, so the excess is taken off. With the error e ≤ b |u|
    for the fine solution u, the energy is |u|² + e² ≤ (1 + b²) |u|².

    Args:
        flow: The problem.
        conservative: The solution with the conservative element, with an error bound b.
    """
    noise = margin(flow.grid.lattice)
    if flow.grid.raised is not None:
        return Range(flow.permeability_for(rate_without_raised(flow, conservative)) / (1 + noise))
    assert conservative.error_bound is not None
    excess = conservative.error_bound**2 + noise
    return Range(lower=min(_permeabilities(flow, conservative)) / (1 + excess))


def _permeabilities(flow: Flow, solution: Solution) -> tuple[float, float]:
    """The effective permeability in two ways: from the matrices, and from ∫ K |grad u|².

    The matrices lose digits in long cells, where large entries cancel. The integral is a sum of
    squares, but sees the rounding of the nodal values where K is huge.
    """
    return flow.effective_permeability(solution), flow.permeability_for(flow.dissipation(solution))


def disagreement(flow: Flow, pressure: Solution, conservative: Solution) -> Floats:
    """For each data cell, the integral of |σ + K grad u|² / K. Collective.

    These add up to the difference of the two flow rates, by the identity of Prager and Synge,
    Quart. Appl. Math. 5 (1947).

    Args:
        flow: The problem.
        pressure: The conforming solution u.
        conservative: The solution with the conservative element, whose velocity is σ.
    """
    return flow.by_data_cell(lambda cells: flow.energies(cells, pressure, conservative))


def face_flows(flow: Flow, conservative: Solution) -> dict[str, Floats]:
    """The flow rate through each face of the data grid, and its edges. Collective.

    Args:
        flow: The problem.
        conservative: The solution with the conservative element.

    Returns:
        For each axis, such as x: ``flow_x``, shaped like the grid with one more entry along that
        axis, and the coordinates ``edges_x``.
    """
    grid = flow.grid
    outflows = flow.outflows(conservative)

    def through(axis: int, side: int) -> Floats:
        """What leaves each data cell through one of its faces, with that axis first."""

        def of_cells(cells: Cells) -> Floats:
            is_outermost = (cells.slices[axis] + side) % grid.refine == 0
            return is_outermost * outflows[cells.places, axis, side]

        return np.moveaxis(flow.by_data_cell(of_cells), axis, 0)

    arrays: dict[str, Floats] = {}
    for axis, name in enumerate(grid.names):
        low, high = through(axis, 0), through(axis, 1)
        rates = np.concatenate([-low[:1], high])
        arrays |= {f"flow_{name}": np.moveaxis(rates, 0, axis), f"edges_{name}": grid.edges[axis]}
    return arrays
