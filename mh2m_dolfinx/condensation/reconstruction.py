"""From the trace back to the fine values: step (vii) of the algorithm in section 7 of the paper."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mh2m_dolfinx.condensation.condensed import Condensed
from mh2m_dolfinx.condensation.factors import Factors
from mh2m_dolfinx.condensation.local_solver import LocalSolver
from mh2m_dolfinx.condensation.tile import Tile
from mh2m_dolfinx.support.arrays import Floats, Ints, by_node, unrolled
from mh2m_dolfinx.support.system.threads import run_tasks


@dataclass(frozen=True)
class Solved:
    """A solution of the global problem, from which the fine values follow.

    Attributes:
        condensed: The load, if its local solutions are part of u.
        trace: ρ less its offset, on the local dofs.
        offsets: The offset's coefficients, of shape ``(element, k)``.
    """

    condensed: Condensed | None
    trace: Floats
    offsets: Floats


def reconstruct(local: LocalSolver, solutions: Sequence[Solved]) -> list[list[Floats]]:
    """Recover the fine values by back substitution, in one pass over the factors.

    Args:
        local: The factored local problems.
        solutions: The traces, with their loads and offsets.

    Returns:
        For each solution, the nodal values less the offset, by batch as ``(element, dof)``.
    """
    skeleton = local.skeleton
    shapes = [(len(b), b.submesh.layout(skeleton.element).size) for b in skeleton.partition.batches]
    values = [[np.empty(shape) for shape in shapes] for _ in solutions]

    def work(tile: Tile) -> None:
        found = _substitute(local, tile, slice(0, len(tile.batch)), solutions)
        for by_batch, own in zip(values, found, strict=True):
            by_batch[tile.batch.number][tile.batch.rows] = own

    run_tasks(work, local.tiling.tiles, "Fine values")
    return values


def reconstruct_some(local: LocalSolver, solved: Solved, places: Ints) -> Floats:
    """The nodal values less the offset on some elements, of shape ``(element, dof)``.

    Args:
        local: The factored local problems.
        solved: The trace, with its load and offsets.
        places: The elements, all of one batch, in any order.
    """
    found: dict[int, Floats] = {}
    for tile, rows in local.tiling.stretches(np.sort(places)):
        (values,) = _substitute(local, tile, rows, [solved])
        found.update(enumerate(values, local.tiling.places(tile).start + rows.start))
    return np.array([found[place] for place in places.tolist()])


def reconstruct_at(local: LocalSolver, solved: Solved, places: Ints, nodes: Ints) -> Floats:
    """The values less the offset at chosen nodes, of shape ``(place, node, component)``.

    Args:
        local: The factored local problems.
        solved: The trace, with its load and offsets.
        places: The elements. One may come several times.
        nodes: A row of nodes for each entry of ``places``.
    """
    block_size = local.skeleton.block_size
    found = np.empty((*nodes.shape, block_size))
    for tile, rows in local.tiling.stretches(np.sort(places)):
        part = tile.part(rows)
        own = local.tiling.places(part)
        factors = local.factors_of(tile, part)
        (interior,) = _interiors(local, tile, rows, factors, [solved.condensed])
        base, trace, offsets = _about_base(local, part, solved)
        (asks,) = np.nonzero((own.start <= places) & (places < own.stop))
        dofs = unrolled(nodes[asks].ravel(), block_size)
        values = by_node(factors.substitute_at(interior, trace, offsets, dofs), block_size) + base
        by_ask = values.reshape(len(values), len(asks), -1, block_size)
        found[asks] = by_ask[places[asks] - own.start, np.arange(len(asks))]
    return found


def work_on_bubbles(local: LocalSolver, load: Condensed, other: Condensed) -> float:
    """Σ yᵀy' on this rank: the work of one load on the other's local solutions.

    Args:
        local: The factored local problems.
        load: The load with y.
        other: The load with y'.
    """
    total = 0.0
    for tile, rows in local.tiling.stretches(np.flatnonzero(load.sizes * other.sizes)):
        factors = local.factors_of(tile, tile.part(rows))
        mine, theirs = _interiors(local, tile, rows, factors, [load, other])
        assert mine is not None and theirs is not None
        total += factors.tile.dot(mine, theirs).sum()
    return total


def _substitute(
    local: LocalSolver, tile: Tile, rows: slice, solutions: Sequence[Solved]
) -> list[Floats]:
    part = tile.part(rows)
    factors = local.factors_of(tile, part)
    interiors = _interiors(local, tile, rows, factors, [solved.condensed for solved in solutions])
    bases, traces, offsets = zip(*(_about_base(local, part, s) for s in solutions), strict=True)
    values = factors.substitute(interiors, traces, offsets)
    for found, base in zip(values, bases, strict=True):
        by_node(found, local.skeleton.block_size)[...] += base
    return values


def _about_base(local: LocalSolver, tile: Tile, solved: Solved) -> tuple[Floats, Floats, Floats]:
    """Move each element's value at its base node from the trace to the offset.

    Round-off grows with the values, so each element works relative to one of its own.

    Returns:
        That value ``(element, 1, component)``, the new trace, and the new offsets.
    """
    places = local.tiling.places(tile)
    block_size = local.skeleton.block_size
    trace = np.take(solved.trace, local.tiling.dofs(tile))
    if solved.condensed is not None and solved.condensed.imposed is not None:
        trace += local.tiling.entries(tile, solved.condensed.imposed)
    trace = by_node(trace, block_size)
    base = trace[np.arange(len(trace)), local.base_nodes[places], None]
    offsets = solved.offsets[places].copy()
    offsets[:, :block_size] += base[:, 0]
    return base, (trace - base).reshape(len(trace), -1), offsets


def _interiors(
    local: LocalSolver, tile: Tile, rows: slice, factors: Factors, loads: Sequence[Condensed | None]
) -> list[Floats | None]:
    """y of each load on some rows of a tile, given the factors of those rows."""
    found: list[Floats | None] = [None] * len(loads)
    missing = {}
    for number, condensed in enumerate(loads):
        if condensed is None or not condensed.sizes[local.tiling.places(factors.tile)].any():
            continue
        if tile in condensed.interiors:
            found[number] = condensed.interiors[tile][tile.packs(rows)]
        else:
            missing[number] = condensed.load
    if missing:
        for number, load in zip(missing, factors.eliminate([*missing.values()]), strict=True):
            found[number] = load.interior
    return found
