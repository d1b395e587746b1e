"""A coarse grid whose cells have the effective permeability of blocks of a fine one."""

import itertools
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from mh2m_dolfinx.errors import ConvergenceError, InputError, fraction, warn, whole_number
from mh2m_dolfinx.homogenization.effective_tensor import with_conditions
from mh2m_dolfinx.homogenization.load_cases import check_boundary
from mh2m_dolfinx.media.material import Material, of_medium
from mh2m_dolfinx.media.medium import Medium, Spacing
from mh2m_dolfinx.media.writers.grdecl import write_grdecl
from mh2m_dolfinx.properties import footprint
from mh2m_dolfinx.properties.arguments import in_own_words, require_same
from mh2m_dolfinx.properties.tensors import Bounds, loaded_voxels
from mh2m_dolfinx.submeshes.voxels.lattice import Axis
from mh2m_dolfinx.support.arrays import Floats, Ints
from mh2m_dolfinx.support.parallel.collective import shared_errors
from mh2m_dolfinx.support.system.threads import with_progress

VALUES = {
    "mean": "geometric mean of the two bounds",
    "lower": "lower bound",
    "upper": "upper bound",
}
# The blocks are independent, so they are solved in parts that bound the memory.
_CELLS_AT_ONCE_ON_A_RANK = 2**17
# Up to so many fine cells, a block is one coarse element.
_MOST_CELLS_IN_AN_ELEMENT = 1000


@dataclass(frozen=True, eq=False)
class UpscaledGrid:
    """What :func:`upscale` returns, the same on all ranks. Its methods are not collective.

    Attributes:
        lower: A lower bound on Kx, Ky and Kz of each block, of shape ``(3, NX, NY, NZ)``.
        upper: An upper bound. Both are zero along a blocked axis.
        spacing: The widths of the blocks along x, y and z.
        porosity: The mean of each block, in which inactive cells count as zero; or ``None``.
        boundary: The name of the conditions on each block.

    Example:
        >>> import numpy as np
        >>> from mh2m_dolfinx import upscale
        >>> coarse = upscale(np.full((4, 4, 2), 7.0), (2, 2, 2), spacing=(20, 10, 2))
        >>> coarse.medium().permeability[:, 0, 0, 0].round(6).tolist()
        [7.0, 7.0, 7.0]
        >>> coarse.write("coarse.grdecl")
    """

    lower: Floats
    upper: Floats
    spacing: tuple[Floats, ...]
    porosity: Floats | None
    boundary: str

    def medium(self, value: str = "mean") -> Medium:
        """The coarse medium.

        Args:
            value: ``"lower"``, ``"upper"``, or ``"mean"`` for their geometric mean.
        """
        if value not in VALUES:
            raise InputError(f"value must be one of {', '.join(VALUES)}, not {value!r}.")
        mean = np.clip(np.sqrt(self.lower) * np.sqrt(self.upper), self.lower, self.upper)
        K = {"mean": mean, "lower": self.lower, "upper": self.upper}[value]
        return Medium(K, self.spacing, self.porosity)

    def write(self, path: str | os.PathLike[str], value: str = "mean") -> None:
        """Write :meth:`medium` as a GRDECL file, to include in the GRID section of a deck.

        Args:
            path: The file.
            value: As for :meth:`medium`.
        """
        medium = self.medium(value)
        comment = (
            f"Upscaled by mh2m, {with_conditions(self.boundary)} on each block.\n"
            f"The permeability is the {VALUES[value]}.\n"
            "The units are those of the fine grid. The layers are flat, from the depth 0."
        )
        write_grdecl(Path(path), medium, comment)


def upscale(
    permeability: ArrayLike | Medium,
    block: Sequence[int],
    *,
    spacing: Spacing | None = None,
    boundary: str = "mixed",
    rtol: float = 0.01,
    refine: int = 1,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> UpscaledGrid:
    """Bound the effective permeability of each block of a grid, along each axis. Collective.

    Args:
        permeability: An array of shape ``(nx, ny)``, ``(nx, ny, nz)`` or ``(3, nx, ny, nz)``, with
            0 in inactive cells; or a result of ``read_permeability``. All ranks give all of it.
        block: The cells along each axis of a block. The last blocks take what is left.
        spacing: The widths of the cells. By default they are the medium's own, or 1.
        boundary: The conditions on each block, as for :func:`homogenize`. Of a full tensor, the
            diagonal is kept.
        rtol: The relative energy error in each block. A bound gives away up to its square.
        refine: The number of equal cells along each edge of a cell, which narrows the bounds.
        comm: The ranks that share the work.

    Example:
        >>> import numpy as np
        >>> from mh2m_dolfinx import upscale
        >>> layers = np.ones((6, 4, 2)) * [1.0, 3.0]
        >>> coarse = upscale(layers, (3, 2, 2))
        >>> coarse.upper.shape, coarse.upper[:, 0, 0, 0].round(6).tolist()
        ((3, 2, 2, 1), [2.0, 2.0, 1.5])
    """
    with shared_errors(comm):
        medium = _as_medium(permeability, spacing)
        sizes = _checked_block(block, medium.shape)
        check_boundary(boundary)
        rtol, refine = fraction(rtol, "rtol"), whole_number(refine, "refine", 1)
    require_same(comm, (sizes, boundary, rtol, refine), (medium.permeability, *medium.spacing))
    cells = math.prod(sizes) * refine**3
    what = f"One block with {cells:,} fine cells"
    advice = "Use a smaller --block or --refine."
    footprint.require_room(comm, footprint.bytes_for_lower_bound(3) * cells, what, advice)

    material = of_medium(medium).elliptic()
    starts = [np.arange(0, n, size) for n, size in zip(medium.shape, sizes, strict=True)]
    lower, upper = np.zeros((2, 3, *map(len, starts)))
    parts = list(_parts(lower.shape[1:], max(_CELLS_AT_ONCE_ON_A_RANK * comm.size // cells, 1)))
    for part in with_progress(iter(parts), len(parts), "Blocks"):
        box = tuple(slice(s.start * n, s.stop * n) for s, n in zip(part, sizes, strict=True))
        found = _diagonals(comm, material.part(box), sizes, boundary, rtol, refine)
        lower[:, *part], upper[:, *part] = found.reshape(2, *lower[:, *part].shape)
    # With Dirichlet conditions, a lone cell on a side has the lower bound 0 at any contrast.
    if boundary != "dirichlet" and len(lost := np.argwhere((lower == 0) & (upper > 0))):
        axis, *place = lost[0].tolist()
        raise ConvergenceError(
            f"The block {place}, counted from 0, conducts along {'xyz'[axis]}, but its contrast is "
            "beyond double precision. Limit it to about 1e12, or give 0 to the tightest cells."
        )
    widths = tuple(map(np.add.reduceat, medium.spacing, starts))
    return UpscaledGrid(lower, upper, widths, _porosity(medium, starts, widths), boundary)


def _as_medium(given: ArrayLike | Medium, spacing: Spacing | None) -> Medium:
    if not isinstance(given, Medium):
        return Medium(given, 1.0 if spacing is None else spacing)
    return given if spacing is None else Medium(given.permeability, spacing, given.porosity)


def _checked_block(block: Sequence[int], shape: tuple[int, ...]) -> list[int]:
    sizes = list(block) if np.iterable(block) else []
    sizes += [1] * (len(sizes) == 2 and shape[2] == 1)
    if len(sizes) != 3:
        raise InputError(f"The block needs three numbers of cells, such as 5x5x5, not {block!r}.")
    sizes = [whole_number(size, "The number of cells along a block", 1) for size in sizes]
    return list(map(min, sizes, shape))


def _parts(shape: tuple[int, ...], most: int) -> Iterator[tuple[slice, ...]]:
    """Boxes of at most so many blocks, which cover a grid of them."""
    steps = []
    for count in shape:
        steps.append(min(count, most))
        most //= steps[-1]
    by_axis = ([slice(i, i + s) for i in range(0, n, s)] for n, s in zip(shape, steps, strict=True))
    return itertools.product(*by_axis)


def _diagonals(
    comm: MPI.Intracomm,
    material: Material,
    block: list[int],
    boundary: str,
    rtol: float,
    refine: int,
) -> Floats:
    """Those of the two bounds of all blocks of a material, of shape ``(2, 3, block)``."""
    with shared_errors(comm):
        loaded = loaded_voxels(material, boundary, block)
    if not loaded.is_open.any():
        return np.zeros((2, *loaded.is_open.T.shape))
    pairs = zip(material.widths, block, strict=True)
    lattice = loaded.lattice([Axis.even(widths, refine, size) for widths, size in pairs])
    whole = [refine * size for size in block]
    with in_own_words():
        bounds = Bounds(
            comm, loaded, lattice, whole if math.prod(whole) <= _MOST_CELLS_IN_AN_ELEMENT else None
        )
        matrices = bounds.lower(rtol), bounds.upper(rtol)
    return np.maximum(np.einsum("bsii->bis", matrices), 0)


def _porosity(medium: Medium, starts: list[Ints], widths: tuple[Floats, ...]) -> Floats | None:
    if (means := medium.porosity) is None:
        return None
    if np.isnan(means).any():
        warn("The porosity is not known in all active cells, so the coarse grid has none.")
        return None
    for axis, (fine, at, coarse) in enumerate(zip(medium.spacing, starts, widths, strict=True)):
        sums = np.add.reduceat(np.moveaxis(means, axis, -1) * fine, at, axis=-1)
        means = np.moveaxis(sums / coarse, -1, axis)
    return means
