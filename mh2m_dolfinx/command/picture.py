"""Pictures of slices through a grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from mh2m_dolfinx.properties.cells import Cells
from mh2m_dolfinx.properties.flow import Flow
from mh2m_dolfinx.properties.upscale import UpscaledGrid
from mh2m_dolfinx.properties.voxel_fields import VoxelFields
from mh2m_dolfinx.solution import Solution, state_of
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.parallel.collective import shared_errors

# Marks the file as ours.
TITLE = "Darcy flow by mh2m"


@dataclass(frozen=True)
class _Panel:
    """Values on a 2D grid, which are NaN in holes. ``axes`` names its two axes."""

    title: str
    axes: str
    widths: Sequence[Floats]
    values: Floats
    colours: str
    norm: Normalize | None = None


def _save(rows: list[list[_Panel]], path: Path, title: str) -> None:
    """A panel that is clearly taller than wide is turned."""
    lengths = [sorted(own.sum() for own in row[0].widths) for row in rows]
    aspects = [np.clip(short / long, 0.3, 1) for short, long in lengths]
    heights = [3.6 * aspect + 0.9 for aspect in aspects]
    columns = max(map(len, rows))
    figure = Figure((5 * columns, sum(heights)), dpi=120, layout="constrained")
    grid = figure.add_gridspec(len(rows), columns, height_ratios=heights)
    for i, row in enumerate(rows):
        for j, panel in enumerate(row):
            turn = -1 if panel.widths[1].sum() > 1.1 * panel.widths[0].sum() else 1
            edges = [np.append(0, np.cumsum(own)) for own in panel.widths[::turn]]
            values = panel.values.T if turn == 1 else panel.values
            axis = figure.add_subplot(grid[i, j], facecolor="0.85")
            figure.colorbar(axis.pcolormesh(*edges, values, cmap=panel.colours, norm=panel.norm))
            axis.set(title=panel.title, xlabel=panel.axes[::turn][0], ylabel=panel.axes[::turn][1])
            axis.set_box_aspect(aspects[i])
    figure.savefig(path, metadata={"Title": title})


def _positive(values: Floats) -> Floats:
    return np.where(values > 0, values, np.nan)


def _scale_for(values: Floats) -> Normalize:
    """Logarithmic if the values that are not NaN span more than a decade."""
    known = values[np.isfinite(values)]
    if not len(known):
        return Normalize(0, 1)
    return LogNorm() if known.max() > 10 * known.min() > 0 else Normalize(0, known.max() or 1)


def draw(flow: Flow, solution: Solution, disagreement: Floats | None, path: Path) -> None:
    """Draw the permeability and the pressure. Collective.

    In 3D this shows the middle slice that holds the direction of the flow.

    Args:
        flow: The problem.
        solution: Its conforming solution.
        disagreement: The gap between the two bounds in each data cell, if it is known.
        path: The picture's file, which rank 0 writes.
    """
    grid = flow.grid
    u = state_of(solution).u

    def pressure(cells: Cells) -> Floats:
        return cells.means(u.element, cells.dofs(u))[:, 0] / grid.refine**grid.dim

    table = np.broadcast_to(grid.material.table, (len(grid.material.table), grid.dim))
    permeability = grid.material.by_voxel(table[:, grid.along])
    fields: list[tuple[str, Floats, str, Normalize]] = [
        (f"Permeability along {grid.names[grid.along]}", permeability, "viridis", LogNorm()),
        ("Pressure", flow.by_data_cell(pressure), "coolwarm", Normalize()),
    ]
    axes, where = [0, 1], ""
    chosen: tuple[slice | int, ...] = ()
    if grid.dim == 3:
        across = 1 if grid.along == 2 else 2
        axes = [0, 3 - across]
        present = np.flatnonzero(grid.clusters.any(axis=tuple(axes)))
        chosen = (*[slice(None)] * across, int(present[len(present) // 2]))
        where = f", {grid.names[across]} index {present[len(present) // 2] + 1}"
    if disagreement is not None:
        shares = disagreement / (disagreement.sum() or 1)
        most = max(shares[chosen].max(), 1e-300)
        shares = np.maximum(shares, 1e-4 * most)
        norm = LogNorm(1e-4 * most, most)
        fields.append(("Share of the gap between the bounds", shares, "magma", norm))
    plane = ("".join(grid.names[a] for a in axes), [grid.material.widths[a] for a in axes])
    panels = [
        _Panel(title + where, *plane, np.where(grid.clusters, values, np.nan)[chosen], cmap, norm)
        for title, values, cmap, norm in fields
    ]
    with shared_errors(flow.comm):
        if flow.comm.rank == 0:
            _save([panels], path, TITLE)


def draw_slices(all_fields: list[VoxelFields], path: Path) -> None:
    """For a load along each axis, draw the material and its flux or stress. Collective.

    Args:
        all_fields: Those of a conductor, a solid or both.
        path: The picture's file, which rank 0 writes.
    """
    rows = []
    for fields in all_fields:
        material = fields.material
        shape = material.shape
        of_material, of_loads = [], []
        for axis in range(len(shape)):
            axes = sorted([axis, (axis + 1) % len(shape)])
            lines = [np.arange(n) if a in axes else [n // 2] for a, n in enumerate(shape)]
            places = np.ravel_multi_index(np.ix_(*lines), shape, order="F").ravel()
            size = [shape[a] for a in axes]
            where = "".join(
                f", {'xyz'[a]} = {shape[a] // 2}" for a in {*range(len(shape))} - {*axes}
            )
            plane = ("".join("xyz"[a] for a in axes), [material.widths[a] for a in axes])
            constants = fields.gathered(fields.of_material, places)
            own = _positive(constants[:, axis % constants.shape[1]].reshape(size))
            title = "Young's modulus" if material.is_solid else "Conductivity"
            of_material.append(_Panel(title + where, *plane, own, "viridis", _scale_for(own)))

            name = fields.names(axis)[1]
            kind = "Von Mises stress, stretched" if material.is_solid else "Flux, for a drop"
            title, sizes = f"Blocked along {'xyz'[axis]}", np.zeros(size)
            if name in fields.components:
                title = f"{kind} along {'xyz'[axis]}"
                sizes = np.linalg.norm(fields.gathered(name, places), axis=1).reshape(size)
            norm = Normalize(0, np.quantile(sizes, 0.995) or sizes.max() or 1)
            of_loads.append(
                _Panel(title, *plane, np.where(own > 0, sizes, np.nan), "inferno", norm)
            )
        rows += [of_material, of_loads]
    with shared_errors(all_fields[0].comm):
        if all_fields[0].comm.rank == 0:
            _save(rows, path, "Slices by mh2m")


def draw_blocks(coarse: UpscaledGrid, value: str, path: Path) -> None:
    """Draw the layer of blocks whose bounds are furthest apart, and that ratio.

    Args:
        coarse: The blocks.
        value: As for :meth:`UpscaledGrid.medium`.
        path: The picture's file.
    """
    ratios = _positive(coarse.upper) / _positive(coarse.lower)
    # A vertical section has its layers across y or x.
    shape = ratios.shape[1:]
    across = 2 if min(shape[:2]) > 1 or shape[2] == 1 else shape.index(1)
    axes = [axis for axis in range(3) if axis != across]
    layer = int(np.nansum(np.log(ratios), axis=(0, *np.add(axes, 1))).argmax())
    plane = ("".join("xyz"[a] for a in axes), [coarse.spacing[a] for a in axes])
    where = f", {'xyz'[across]} index {layer + 1}"
    K = np.moveaxis(_positive(coarse.medium(value).permeability), 1 + across, 0)[layer]
    rows: list[list[_Panel]] = [[], []]
    for name, own, ratio in zip("xyz", K, np.moveaxis(ratios, 1 + across, 0)[layer], strict=True):
        rows[0].append(_Panel(f"K{name}{where}", *plane, own, "viridis", _scale_for(own)))
        widest = np.nanmax(ratio, initial=1.01)
        norm = (LogNorm if widest > 10 else Normalize)(1, widest)
        rows[1].append(_Panel(f"Upper over lower bound of K{name}", *plane, ratio, "magma", norm))
    _save(rows, path, "Blocks by mh2m")
