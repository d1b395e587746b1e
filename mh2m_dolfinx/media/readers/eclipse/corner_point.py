"""Corner-point geometry that describes a box.

``COORD`` gives two points on each pillar, and ``ZCORN`` the depth at which each corner of each
cell sits on its pillar. They describe a box when the faces of the cells lie in three families of
parallel planes at right angles. The box may be anywhere, turned or mirrored: its axes are I, J
and K, as are those of the permeability.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.medium import FloatArray, first_cell

type Mask = NDArray[np.bool_]

# Corners that miss their plane by these fractions of a cell pass in silence, or with a warning.
_NEGLIGIBLE = 2e-3
_TOLERATED = 2e-2
# Map coordinates in single precision are coarser than that, and are allowed up to this fraction.
_TOLERATED_IN_SINGLE_PRECISION = 0.1
# What is left of an inactive slice of no width, as a fraction of the box.
_COLLAPSED = 1e-9
_ADVICE = (
    "Only boxes are read: no faults, dip, gaps or curved layers. To put the properties on a "
    "Cartesian grid instead, give its cell widths with --spacing, or spacing= in Python."
)


@dataclass(frozen=True)
class _Faces:
    """The positions of the corners along one axis of the box.

    Attributes:
        positions: Of the shape of the corners, which is twice that of the grid.
        planes: The plane of each slice of corners: 0, 1, 1, 2, 2, ...
        counted: The corners that fix those planes.
    """

    axis: int
    positions: FloatArray
    planes: NDArray[np.intp]
    counted: Mask

    def extremes(self, extreme: np.ufunc, initial: float) -> FloatArray:
        """Return the least or the greatest position in each plane."""
        others = tuple(a for a in range(3) if a != self.axis)
        slices = extreme.reduce(self.positions, axis=others, where=self.counted, initial=initial)
        return extreme.reduceat(slices, np.flatnonzero(np.diff(self.planes, prepend=-1)))

    def cell_at(self, plane: int, position: float) -> str:
        """Name a cell that has a corner of a plane at this position."""
        found = self.counted & _along(self.axis, self.planes == plane)
        found &= self.positions == position
        nx, ny, nz = (n // 2 for n in found.shape)
        return first_cell(np.asarray(found.reshape(nx, 2, ny, 2, nz, 2).any(axis=(1, 3, 5))))[1]


def box_widths(coord: FloatArray, zcorn: FloatArray, active: Mask) -> list[FloatArray]:
    """Return the widths of the cells along I, J and K.

    Args:
        coord: The values of ``COORD``, in the order of the deck.
        zcorn: Those of ``ZCORN``.
        active: The active cells. Others count only where no active cell touches a plane.

    Raises:
        InputError: The cells do not form a box.
    """
    active = active if active.any() else ~active
    corners = _corners(coord, zcorn, active.shape)
    in_active = active.repeat(2, axis=0).repeat(2, axis=1).repeat(2, axis=2)
    magnitudes = np.array([np.abs(x).max(where=in_active, initial=0.0) for x in corners])
    single_precision = 2 * np.finfo(np.float32).eps * magnitudes
    widths = []
    for axis, direction in enumerate(_directions(corners, active)):
        faces = _faces(axis, np.tensordot(direction, corners, 1), in_active)
        widths.append(_widths(faces, active, float(np.abs(direction) @ single_precision)))
    return widths


def _corners(coord: FloatArray, zcorn: FloatArray, shape: tuple[int, ...]) -> FloatArray:
    """Return x, y and z of every corner, of shape ``(3, 2 nx, 2 ny, 2 nz)``."""
    nx, ny, nz = shape
    z = zcorn.reshape((2 * nx, 2 * ny, 2 * nz), order="F")
    pillars = coord.reshape((6, nx + 1, ny + 1, 1), order="F")
    pillars = pillars[:, _planes(nx)][:, :, _planes(ny)]
    top = pillars[:3]
    span = pillars[3:] - top
    # A pillar whose two points have one depth is vertical.
    slopes = np.divide(span[:2], span[2], out=np.zeros_like(span[:2]), where=span[2] != 0)
    return np.stack([*(top[:2] + slopes * (z - top[2])), z])


def _planes(cells: int) -> NDArray[np.intp]:
    return np.arange(1, 2 * cells + 1) // 2


def _along(axis: int, values: Mask) -> Mask:
    return values.reshape([-1 if a == axis else 1 for a in range(3)])


def _directions(corners: FloatArray, active: Mask) -> FloatArray:
    """Return unit vectors at right angles, along which I, J and K increase."""
    nx, ny, nz = active.shape
    by_cell = corners.reshape(3, nx, 2, ny, 2, nz, 2)
    edges = np.empty((3, 3))
    for axis in range(3):
        steps = np.diff(by_cell, axis=2 * axis + 2).sum(axis=(2, 4, 6))
        edges[axis] = steps[:, active].mean(axis=1)
        if not np.linalg.norm(edges[axis]) > 0:
            raise InputError(
                f"COORD and ZCORN give the corner-point grid no extent along {'IJK'[axis]}. "
                "Check their values, or give the cell widths with --spacing, or spacing= in Python."
            )

    # The box is tilted only if its pillars lean with its layers.
    normal = np.cross(edges[0], edges[1])
    normal = _unit(normal if normal @ edges[2] > 0 else -normal)
    down = np.array([0.0, 0.0, np.copysign(1.0, edges[2, 2])])
    if np.linalg.norm(normal - _unit(edges[2])) < 0.1 * np.linalg.norm(normal - down):
        down = normal
    # Round-off turns the longer side least.
    longer = edges[np.argmax(np.linalg.norm(edges[:2], axis=1) * (nx, ny))]
    first = _unit(longer - (longer @ down) * down)
    second = np.cross(down, first)
    is_first_along_i = np.array_equal(longer, edges[0])
    directions = np.array([first, second, down] if is_first_along_i else [second, first, down])
    return directions * np.copysign(1.0, (directions * edges).sum(axis=1, keepdims=True))


def _unit(vector: FloatArray) -> FloatArray:
    return vector / (np.linalg.norm(vector) or 1.0)


def _faces(axis: int, positions: FloatArray, in_active: Mask) -> _Faces:
    planes = _planes(positions.shape[axis] // 2)
    others = tuple(a for a in range(3) if a != axis)
    is_touched = np.isin(planes, planes[in_active.any(axis=others)])
    # Of the inactive cells, those in line with active ones are the least likely to be junk.
    in_line = in_active.any(axis=axis, keepdims=True)
    return _Faces(axis, positions, planes, in_active | (in_line & _along(axis, ~is_touched)))


def _widths(faces: _Faces, active: Mask, round_off: float) -> FloatArray:
    name = "IJK"[faces.axis]
    low = faces.extremes(np.minimum, np.inf)
    high = faces.extremes(np.maximum, -np.inf)
    widths = np.diff((low + high) / 2)
    least = _COLLAPSED * np.abs(widths).sum()
    is_used = np.moveaxis(active, faces.axis, 0).any(axis=(1, 2))
    is_collapsed = ~is_used & (np.abs(widths) <= least)

    # Each plane is judged by the narrower of the slices that it bounds.
    bounded = np.pad(np.where(is_collapsed, np.inf, np.abs(widths)), 1, constant_values=np.inf)
    scale = np.minimum(np.minimum(bounded[:-1], bounded[1:]), np.abs(widths).max())
    spread = high - low
    allowed = np.clip(round_off, _TOLERATED * scale, _TOLERATED_IN_SINGLE_PRECISION * scale)
    if (spread > allowed).any():
        plane = int(np.argmax(spread - allowed))
        cells = dict.fromkeys(faces.cell_at(plane, end[plane]) for end in (low, high))
        raise InputError(
            f"COORD and ZCORN describe a corner-point grid that is not a box: corners of "
            f"{' and '.join(cells)} should lie in one plane across {name}, but are "
            f"{spread[plane]:.3g} apart. {_ADVICE}"
        )
    if (bad := ~is_collapsed & (widths <= least)).any():
        raise InputError(
            f"COORD and ZCORN give the corner-point cells with {name} = {np.argmax(bad) + 1} a "
            f"width of {widths[bad][0]:.3g}. Correct them, or switch off cells of no width with "
            "ACTNUM."
        )
    if (spread > _NEGLIGIBLE * scale).any():
        warnings.warn(
            f"COORD and ZCORN are read as a box, although corners that should lie in one plane "
            f"across {name} are up to {spread.max():.3g} apart.",
            stacklevel=2,
        )
    if is_collapsed.any():
        warnings.warn(
            f"The inactive cells with {name} = {np.argmax(is_collapsed) + 1} have no width. "
            "No flow passes through them.",
            stacklevel=2,
        )
    return np.where(is_collapsed, least, widths)
