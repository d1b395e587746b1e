"""Media with two scales too far apart for double precision, such as 1e20 for "no resistance".

One scale is brought closer to the other, until the flow hardly depends on how far it is. The
medium that results bounds the true one on one side, as the flow rate grows with K. For the other
side, its solution is changed into one that does not use the clipped components at all, and whose
energy is therefore the same in the true medium. All functions of a flow are collective.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mh2m_dolfinx.properties.flow import Flow
from mh2m_dolfinx.properties.grid import Grid
from mh2m_dolfinx.solution import Solution, state_of
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints
from mh2m_dolfinx.support.parallel.collective import shared_errors

# Between the conductances of the two scales, in the order in which they are tried.
_RATIOS = (1e8, 1e6, 1e4)
# Neighbouring values that lie this far apart belong to different scales.
_LEAST_JUMP = 1e6
# A cell with this much in all components is more likely a no-data code than a perfect conductor.
_NO_DATA = 0.999e30


def clipped_grids(grid: Grid) -> Iterator[Grid]:
    """Yield versions of a grid with ever less contrast, if its values have two scales.

    The high values are capped, unless they join the inlet to the outlet. The low ones are then
    raised instead.
    """
    material = grid.material
    K = np.broadcast_to(material.table, (len(material.table), grid.dim))
    if (scales := _scales(grid, K)) is None:
        return
    least_high, high_carries_flow = scales
    is_high = K >= least_high
    is_low = ~is_high & (K > 0)
    # A cell's conductance along an axis is K times volume / h².
    widths = np.reshape(np.meshgrid(*material.widths, indexing="ij"), (grid.dim, -1)).T
    factors = widths.prod(axis=1, keepdims=True) / widths**2
    weakest_high = (K * factors)[is_high].min()
    strongest_low = (K * factors)[is_low].max()
    for ratio in _RATIOS:
        if high_carries_flow:
            limit = weakest_high / ratio / factors
            is_clipped = is_low & (K < limit)
        else:
            limit = strongest_low * ratio / factors
            is_clipped = is_high & (K > limit)
        if is_clipped.any():
            clipped = replace(
                grid, material=replace(material, table=np.where(is_clipped, limit, K))
            )
            yield (
                replace(clipped, raised=is_clipped)
                if high_carries_flow
                else replace(clipped, capped=is_clipped)
            )


def _scales(grid: Grid, K: Floats) -> tuple[float, bool] | None:
    """Where the high scale starts, and whether it joins the inlet to the outlet."""
    values = np.unique(K[K > 0])
    jumps = np.diff(np.log(values))
    if jumps.max(initial=0) < np.log(_LEAST_JUMP) or K.min(axis=1).max() >= _NO_DATA:
        return None
    least_high = values[jumps.argmax() + 1]
    shape = np.add(grid.shape, 1)
    corners = np.indices((2,) * grid.dim).reshape(grid.dim, -1)[::-1]
    vertices = np.ravel_multi_index(tuple(np.indices(grid.shape)), shape).reshape(-1, 1)
    vertices = vertices + np.ravel_multi_index(tuple(corners), shape)
    nodes, groups = _groups(_links(vertices, K >= least_high))
    planes = np.unravel_index(nodes, shape)[grid.along]
    through = np.intersect1d(groups[planes == 0], groups[planes == grid.shape[grid.along]])
    return least_high, bool(through.size)


def _links(vertices: Ints, is_chosen: Bools) -> Ints:
    """The two ends of each cell's edges along its chosen axes. Vertices are in Basix's order."""
    dim = is_chosen.shape[1]
    edges = [(axis, [v, v | 1 << axis]) for axis in range(dim) for v in range(2**dim)]
    return np.concatenate(
        [vertices[:, ends][is_chosen[:, axis]] for axis, ends in edges if ends[0] != ends[1]]
    )


def _groups(links: Ints) -> tuple[Ints, Ints]:
    """The linked nodes in ascending order, and the connected group of each."""
    nodes, places = np.unique(links, return_inverse=True)
    ends = tuple(places.reshape(-1, 2).T)
    graph = sparse.coo_array((np.ones(len(links), bool), ends), shape=(len(nodes),) * 2)
    return nodes, connected_components(graph, directed=False)[1]


def levelled_pressure(flow: Flow, solution: Solution) -> Floats:
    """By fine cell and vertex, a conforming pressure with no slope along capped components."""
    comm = flow.comm
    grid = flow.grid
    capped = grid.capped
    assert capped is not None
    u = flow.by_cell(lambda cells: cells.dofs(state_of(solution).u), 2**grid.dim)
    names = flow.anchors()
    links = _links(names, flow.by_cell(lambda cells: capped[cells.voxels], grid.dim, dtype=bool))
    is_own = np.isin(names, links)
    parts = comm.gather((links, names[is_own], u[is_own], flow.fixed_values(names[is_own])))
    flattened = None
    with shared_errors(comm):
        if parts is not None:
            links, named, values, fixed = map(np.concatenate, zip(*parts, strict=True))
            nodes, groups = _groups(links)
            members = groups[np.searchsorted(nodes, named)]
            means = np.bincount(members, values) / np.bincount(members)
            # No group holds both ends, or it would not have been capped.
            means[members[~np.isnan(fixed)]] = fixed[~np.isnan(fixed)]
            flattened = nodes, means[groups]
    nodes, values = comm.bcast(flattened)
    is_linked = np.isin(names, nodes)
    u[is_linked] = values[np.searchsorted(nodes, names[is_linked])]
    return u


def rate_without_raised(flow: Flow, conservative: Solution) -> float:
    """A lower bound on the flow rate, from a velocity that is zero along raised components.

    A balanced flow is a sum of paths. Those that cross a raised component carry no more than the
    flow through those faces, so dropping them changes no face's flow by more than that. What is
    left bounds the rate by Thomson's principle.

    For the decomposition into paths, see Ford and Fulkerson, Flows in Networks (1962).
    """
    grid = flow.grid
    assert grid.raised is not None
    outflows = flow.outflows(conservative)
    last = len(grid.lattice.axes[grid.along]) - 1
    dropped = np.abs(outflows.sum(axis=(1, 2))).sum()
    rate = energy = resistance = 0.0
    for cells in flow.sample.cells():
        is_raised = grid.raised[cells.voxels]
        sides = outflows[cells.places]
        dropped += np.abs(sides[is_raised]).sum()
        low, high = sides[~is_raised].T
        resistances = (cells.widths**2 / cells.volumes[:, None] / cells.constants)[~is_raised]
        energy += resistances @ (low**2 - low * high + high**2) / 3
        resistance += resistances.sum()
        rate += sides[cells.slices[grid.along] == last, grid.along, 1].sum()
    rate, dropped, energy, resistance = flow.comm.allreduce(
        np.array([rate, dropped, energy, resistance])
    )
    return float(max(rate - dropped, 0) / (np.sqrt(energy) + dropped * np.sqrt(resistance))) ** 2
