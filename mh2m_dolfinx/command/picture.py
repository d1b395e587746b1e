"""A picture of the medium and its pressure."""

from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from mh2m_dolfinx.permeability.flow import Flow
from mh2m_dolfinx.solution import Solution
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.parallel.collective import shared_errors

# Marks the file as ours.
TITLE = "Darcy flow by mh2m"


def draw(flow: Flow, solution: Solution, disagreement: Floats | None, path: Path) -> None:
    """Draw the permeability and the pressure. Collective.

    In 3D this shows the middle slice that holds the direction of the flow.

    Args:
        flow: The problem.
        solution: Its conforming solution.
        disagreement: The gap between the two bounds in each of this rank's data cells, if known.
        path: The picture's file, which rank 0 writes.
    """
    grid = flow.grid
    comm = flow.comm
    axes = [0, 1]
    title = ""
    shown = np.ones(len(grid.cells), bool)
    if len(grid.edges) == 3:
        across = 1 if grid.along == 2 else 2
        present = np.unique(np.concatenate(comm.allgather(np.unique(grid.cells[:, across]))))
        middle = present[len(present) // 2]
        axes = [0, 3 - across]
        shown = grid.cells[:, across] == middle
        title = f", {grid.names[across]} index {middle + 1}"
    cells = np.concatenate(comm.allgather(grid.cells[shown]))
    permeability = np.concatenate(comm.allgather(grid.permeability[shown, grid.along]))
    centres = [
        (edges[at] + edges[at + 1]) / 2 for edges, at in zip(grid.edges, cells.T, strict=True)
    ]
    pressure = solution.eval(np.column_stack(centres))

    # The longer side lies along the page.
    axes.sort(key=lambda axis: -grid.edges[axis][-1])
    horizontal, vertical = (grid.edges[axis] for axis in axes)
    aspect = np.clip(vertical[-1] / horizontal[-1], 0.3, 1)
    panels = [
        (f"Permeability along {grid.names[grid.along]}", permeability, "viridis", LogNorm()),
        ("Pressure", pressure, "coolwarm", None),
    ]
    if disagreement is not None:
        total = comm.allreduce(disagreement.sum())
        shares = np.concatenate(comm.allgather(disagreement[shown])) / (total or 1)
        most = max(shares.max(), 1e-300)
        panels.append(
            (
                "Share of the gap between the bounds",
                np.maximum(shares, 1e-4 * most),
                "magma",
                LogNorm(1e-4 * most, most),
            )
        )
    with shared_errors(comm):
        if comm.rank == 0:
            figure = Figure((5.5 * len(panels), 4.2 * aspect + 0.8), dpi=130, layout="constrained")
            for axis, (name, values, colours, norm) in zip(
                figure.subplots(1, len(panels)), panels, strict=True
            ):
                image = np.full((len(vertical) - 1, len(horizontal) - 1), np.nan)
                image[cells[:, axes[1]], cells[:, axes[0]]] = values
                figure.colorbar(
                    axis.pcolormesh(horizontal, vertical, image, cmap=colours, norm=norm)
                )
                axis.set(title=name + title, xlabel=grid.names[axes[0]], ylabel=grid.names[axes[1]])
                axis.set_box_aspect(aspect)
            figure.savefig(path, metadata={"Title": TITLE})
