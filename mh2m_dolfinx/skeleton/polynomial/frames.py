"""Lattice coordinates on a straight edge or a flat face, the same from every side of it."""

from dataclasses import dataclass

import basix
import numpy as np
from basix import CellType
from scipy.spatial import ConvexHull

from mh2m_dolfinx.meshes.reference_cells import pull_back
from mh2m_dolfinx.support.arrays import Floats, Ints

# No two points of a mesh lie equally far along this direction, so it orders them without ties.
_SKEW = np.array([1.0, 0.6180339887, 0.4142135623])


def canonical_order(x: Floats) -> Ints:
    """An order of points that depends on neither their numbering nor a translation."""
    extent = np.ptp(x, axis=0)
    flat = extent <= 1e-9 * extent.max()
    return np.argsort((x - x[0]) / np.where(flat, np.inf, extent) @ _SKEW)


@dataclass(frozen=True)
class Frame:
    """A reference cell mapped over a face, as seen along the coordinate axes it leaves out.

    A triangle or a convex quadrilateral is its own frame. Other polygons get their bounding box.
    """

    cell: CellType
    axes: Ints
    origin: Floats
    extent: Floats
    corners: Floats

    @staticmethod
    def around(x: Floats, dim: int) -> "Frame":
        """The frame of an edge or a flat face.

        Args:
            x: Its points, of shape ``(point, 3)``.
            dim: 1 for an edge, and 2 for a face.
        """
        directions = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)[2]
        tilt = 1 + 1e-3 * _SKEW
        if dim == 1:
            axes = np.argmax(np.abs(directions[0]) * tilt)[None]
        else:
            axes = np.delete(np.arange(3), np.argmax(np.abs(directions[2]) * tilt))
        origin = x[:, axes].min(axis=0)
        extent = np.ptp(x[:, axes], axis=0)
        cell = CellType.interval if dim == 1 else CellType.quadrilateral
        corners = np.asarray(basix.geometry(cell), np.float64)
        if dim == 2 and len(hull := _hull((x[:, axes] - origin) / extent)) <= 4:
            hull = np.roll(hull, -np.argmin(hull @ _SKEW[:2]), axis=0)
            cell = CellType.triangle if len(hull) == 3 else cell
            corners = hull if len(hull) == 3 else hull[[0, 1, 3, 2]]
        return Frame(cell, axes, origin, extent, corners)

    def coordinates(self, x: Floats) -> Floats:
        """The coordinates of points in the frame's reference cell.

        Args:
            x: Points on the edge or the face, of shape ``(point, 3)``.
        """
        scaled = (x[:, self.axes] - self.origin) / self.extent
        if self.cell == CellType.interval:
            return scaled
        corners = np.broadcast_to(self.corners, (len(x), *self.corners.shape))
        return pull_back(corners, scaled)


def _hull(points: Floats) -> Floats:
    """The corners of the convex hull, counterclockwise, without those on a straight side."""
    hull = points[ConvexHull(points).vertices]
    before = hull - np.roll(hull, 1, axis=0)
    after = np.roll(hull, -1, axis=0) - hull
    turn = before[:, 0] * after[:, 1] - before[:, 1] * after[:, 0]
    return hull[turn > 1e-7 * np.linalg.norm(before, axis=1) * np.linalg.norm(after, axis=1)]
