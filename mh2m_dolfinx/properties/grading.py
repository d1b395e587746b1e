"""Cutting slices of voxels into finer ones, where and how that narrows a range the most.

Near a corner of the material, a solution goes as r^λ with λ < 1. Equal cells then converge slowly,
and cells that shrink towards the corner as (i / n)^β with β > 1 / λ regain the usual order: see
Apel, Anisotropic Finite Elements (1999). So a slice with n cells is taken to have an error of
the order of 1 / n².
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mh2m_dolfinx.media.material import Material
from mh2m_dolfinx.submeshes.voxels.lattice import Axis
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints

# As a share of its voxel. Thinner cells lose their weak direction in round-off.
_THINNEST = 1e-5
_POWERS = (2.0, 5.0)


@dataclass(frozen=True, eq=False)
class Grading:
    """The fine slices of a material.

    Attributes:
        counts: For each axis, their number in each slice of voxels.
        is_graded: Whether they shrink towards the planes at which the material changes.
    """

    material: Material
    counts: tuple[Ints, ...]
    is_graded: bool = False

    @classmethod
    def even(cls, material: Material, refine: int) -> Self:
        return cls(material, tuple(np.full(n, refine) for n in material.shape))

    def axes(self) -> tuple[Axis, ...]:
        power = _power(self.material) if self.is_graded else 1.0
        axes = []
        for axis, counts in enumerate(self.counts):
            is_sharp = (
                _changes(self.material, axis) if self.is_graded else np.zeros(len(counts) + 1)
            )
            slices = zip(counts, is_sharp, is_sharp[1:], strict=False)
            starts = [_starts(n, power, bool(low), bool(high)) for n, low, high in slices]
            axes.append(Axis.cut(self.material.widths[axis], starts))
        return tuple(axes)

    def finer(self, errors: list[Floats], gain: float) -> Self:
        """The grading with the fewest cells whose error should be smaller by a factor.

        With N_a slices along the axis a, one more there costs the share 1 / N_a of all cells. At
        the optimum it gains as much everywhere, so that  n_new³ = s e n² N_a  with one s for all.

        Args:
            errors: For each axis, the error e of each slice of voxels.
            gain: That factor.
        """
        total = sum(own.sum() for own in errors)
        pairs = [
            (e / total if total else e + 1, n) for e, n in zip(errors, self.counts, strict=True)
        ]
        wanted = sum(e.sum() for e, _ in pairs) / gain
        for s in 1.2 ** np.arange(200):
            ideal = [np.cbrt(s * e * n**2 * n.sum()) for e, n in pairs]
            counts = [
                np.maximum(new.astype(int), n) for new, (_, n) in zip(ideal, pairs, strict=True)
            ]
            if sum(e @ (n / new) ** 2 for new, (e, n) in zip(counts, pairs, strict=True)) <= wanted:
                break
        return replace(self, counts=tuple(counts), is_graded=True)


def _power(material: Material) -> float:
    """β, for the worst corner: that of a checkerboard, or else that of a hole."""
    values = material.table[material.table > 0]
    exponent = min(4 / np.pi * np.arctan(np.sqrt(values.min() / values.max())), 2 / 3)
    return float(np.clip(1.3 / exponent, *_POWERS))


def _changes(material: Material, axis: int) -> Bools:
    """For each plane along an axis, whether the voxels on its two sides differ anywhere."""
    values = material.by_voxel(material.table) if material.rows is None else material.rows
    slices = np.moveaxis(values, axis, 0)
    # The ends count as neighbours, as they are in a periodic cell.
    differs = [(slices[i] != slices[i - 1]).any() for i in range(len(slices))]
    return np.array([*differs, differs[0]])


def _starts(count: int, power: float, at_low: bool, at_high: bool) -> Floats:
    """Where the fine slices start, as shares of the voxel, if they shrink towards some ends."""
    t = np.arange(count) / count
    if count == 1 or not (at_low or at_high):
        return t
    power = min(power, max(np.log(_THINNEST) / np.log(1 / count), 1))
    if at_low and at_high:
        return np.where(t < 0.5, (2 * t) ** power / 2, 1 - (2 - 2 * t) ** power / 2)
    return t**power if at_low else 1 - (1 - t) ** power
