"""The part of a medium that carries the flow of ``mh2m darcy``."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.clusters import find_clusters
from mh2m_dolfinx.media.material import Material, of_medium
from mh2m_dolfinx.media.medium import Medium
from mh2m_dolfinx.properties import footprint
from mh2m_dolfinx.submeshes.voxels.lattice import Axis, Lattice
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Grid:
    """A 2D or 3D flow problem. All ranks hold this.

    Attributes:
        names: The letters of the axes that are left.
        along: The axis of the flow, among them.
        refine: The number of fine cells along each edge of a data cell.
        material: It is zero in the cells that carry no flow.
        clusters: As :attr:`Lattice.clusters`.
        block: The data cells along each axis of a coarse element; ``None`` to let a rule choose.
        pockets: The number of clusters that were dropped.
        dropped_cells: The number of cells in those.
        capped: Where the material's table is below the medium's, if it was clipped from above.
        raised: Where it is above the medium's, if it was clipped from below.
    """

    names: str
    along: int
    refine: int
    material: Material
    clusters: Ints
    block: Sequence[int] | None
    pockets: int
    dropped_cells: int
    capped: Bools | None = None
    raised: Bools | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.material.shape

    @property
    def dim(self) -> int:
        return len(self.names)

    @property
    def edges(self) -> list[Floats]:
        """The coordinates of the data cells' faces along each axis."""
        return [np.append(0.0, np.cumsum(widths)) for widths in self.material.widths]

    @property
    def num_cells(self) -> int:
        """The fine cells that carry flow."""
        return int(np.count_nonzero(self.clusters)) * self.refine**self.dim

    @cached_property
    def lattice(self) -> Lattice:
        axes = tuple(Axis.even(widths, self.refine) for widths in self.material.widths)
        return Lattice(axes, self.clusters)

    def refined(self, refine: int) -> "Grid":
        """The same data with other fine cells. A given block suits only its own refinement."""
        return replace(self, refine=refine, block=self.block if refine == self.refine else None)

    def require_room_for_flow(self, comm: MPI.Intracomm, has_segments: bool) -> None:
        """Refuse a grid whose solve on bilinear or trilinear cells would not fit. Collective."""
        each = footprint.bytes_for_upper_bound(self.dim)
        if has_segments:
            is_filled = self.clusters > 0
            walls = sum(np.count_nonzero(np.diff(is_filled, axis=a)) for a in range(self.dim))
            per_cell = int(walls) * self.refine ** (self.dim - 1) / max(self.num_cells, 1)
            each = footprint.bytes_for_segments(self.dim, per_cell)
        what = f"A {self.dim}D problem with {self.num_cells:,} fine cells"
        advice = "Use a smaller --refine, or one --layer."
        footprint.require_room(comm, each * self.num_cells, what, advice)

    def require_room_for_bounds(self, comm: MPI.Intracomm) -> None:
        """Refuse a grid whose solve for either bound would not fit. Collective."""
        each = footprint.bytes_for_lower_bound(self.dim, has_holes=not self.clusters.all())
        what = f"The lower bound at --refine {self.refine}"
        footprint.require_room(comm, each * self.num_cells, what, "Use more machines.")


def flow_grid(
    medium: Medium,
    direction: str,
    refine: int,
    block: Sequence[int] | None,
    has_segments: bool = False,
) -> Grid:
    """The cells of a medium that join the two ends of an axis. An axis with one cell is left out.

    Args:
        medium: The whole medium.
        direction: The axis of the flow: "x", "y" or "z".
        refine: The number of fine cells along each edge of a data cell.
        block: The number of data cells along each axis of a coarse element; ``None`` for a default.
        has_segments: Whether the trace is a polynomial one, whose accuracy needs small blocks.
    """
    axes = [axis for axis in range(3) if medium.shape[axis] > 1]
    if (axis := "xyz".index(direction)) not in axes:
        others = " or ".join("xyz"[axis] for axis in axes)
        advice = f"Use --direction {others}." if axes else "Give a grid with more cells."
        raise InputError(
            f"The grid is one cell thick along {direction}, so no flow can be posed there. {advice}"
        )
    if len(axes) == 1:
        # Only the component along the row of cells counts.
        medium = Medium(medium.permeability[axis], medium.spacing)
        axes = sorted([axis, 1 if axis == 0 else 0])
    dim = len(axes)
    if block is None and has_segments:
        # The work on an element grows faster than its cells, so refined blocks shrink.
        block = [max(2, 5 // refine if dim == 3 else 10 if refine <= 4 else 32 // refine)] * dim
    elif block is not None and len(block) == 3:
        block = [block[axis] for axis in axes]
    elif block is not None and len(block) != dim:
        raise InputError("The grid is 3D, so --block needs three numbers, such as 5x5x5.")

    material = of_medium(medium).along(axes)
    found = find_clusters(material.is_filled(), material.shape)
    is_through = found.spans[:, axes.index(axis)]
    clusters = found.only(is_through)
    return Grid(
        "".join("xyz"[axis] for axis in axes),
        axes.index(axis),
        refine,
        replace(material, table=material.table * (clusters > 0).reshape(-1, 1)).elliptic(),
        clusters,
        block,
        int(np.count_nonzero(~is_through[1:])),
        int(np.count_nonzero(found.numbers) - np.count_nonzero(clusters)),
    )
