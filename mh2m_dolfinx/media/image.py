"""A value for each voxel, as a file stores it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.medium import FloatArray, Medium, Spacing, cell_widths
from mh2m_dolfinx.support.masks import unmasked


@dataclass(frozen=True, eq=False, init=False)
class Image:
    """Labels, grey values or conductivities on a Cartesian grid.

    Args:
        values: Indexed ``[x, y]`` or ``[x, y, z]``, or for conductivities ``[component, x, y, z]``.
        spacing: As for :class:`Medium`.

    Attributes:
        values: With three or four axes, and the type that they came in.
        spacing: The widths of the voxels along x, y and z.
    """

    values: NDArray[Any]
    spacing: tuple[FloatArray, ...]

    def __init__(self, values: ArrayLike, spacing: Spacing = 1.0) -> None:
        array = unmasked(values, "the image")
        has_components = array.ndim == 4 and len(array) == 3
        if not array.size or not (array.ndim in (2, 3) or has_components):
            raise InputError(
                f"The image has shape {array.shape}. Give an array of shape (nx, ny), "
                "(nx, ny, nz) or (3, nx, ny, nz)."
            )
        if array.dtype.kind not in "biuf":
            raise InputError(f"The image must hold real numbers, not values of type {array.dtype}.")
        object.__setattr__(self, "values", np.atleast_3d(array))
        object.__setattr__(self, "spacing", cell_widths(spacing, self.shape))

    @staticmethod
    def of(medium: Medium) -> "Image":
        """The permeability of a medium, with one component if all three are the same."""
        K = medium.permeability
        return Image(K[0].copy() if (K[1:] == K[0]).all() else K, medium.spacing)

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of voxels ``(nx, ny, nz)``."""
        return self.values.shape[-3:]

    def cropped(self, parts: Sequence[slice]) -> "Image":
        """A copy of a box of voxels.

        Args:
            parts: Its extent along the leading axes, counted from 0 and without the stop.
        """
        for name, part, size in zip("xyz", parts, self.shape, strict=False):
            if not (part.start or 0) < (size if part.stop is None else part.stop) <= size:
                raise InputError(
                    f"The crop is empty or too large along {name}, where the image has {size} "
                    f"voxels. Give a range within 0:{size}."
                )
        box: Any = (*parts, slice(None))[:3]
        widths = [own[part] for own, part in zip(self.spacing, box, strict=True)]
        return Image(self.values[(..., *box)].copy(), widths)
