"""The result of :func:`homogenize_image`, and how it prints."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mh2m_dolfinx.homogenization.effective_tensor import derived, table, with_conditions
from mh2m_dolfinx.media.material import Label, name_of
from mh2m_dolfinx.properties.range import Range
from mh2m_dolfinx.support.arrays import Floats

_WIDE = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class ImageProperties:
    """What :func:`homogenize_image` returns, the same on all ranks. Printing it shows them all.

    The bounds hold for the voxels as they are, however finely one might solve on them.

    Attributes:
        boundary: The name of the conditions.
        volume_fractions: That of each phase, by its label.
        lower_bound: A matrix below the exact conductivity, as a quadratic form; or ``None``.
        upper_bound: One above it.
        tortuosity: If all that conducts has one conductivity, ``[low, high]`` for the tortuosity
            factor along each axis. It is infinite along a blocked one. Otherwise ``None``.
        stiffness: A matrix above the exact stiffness, in Voigt's order; or ``None``.

    Example:
        >>> import numpy as np
        >>> from mh2m_dolfinx import homogenize_image
        >>> layers = np.array([[0, 0], [1, 1]])  # [x, y]
        >>> result = homogenize_image(layers, phases={0: 1.0, 1: 0.0})
        >>> result.upper_bound.diagonal().round(6).tolist(), result.tortuosity[1].round(3).tolist()
        ([0.0, 0.5], [1.0, 1.0])
    """

    boundary: str
    volume_fractions: dict[Label, float]
    lower_bound: Floats | None = None
    upper_bound: Floats | None = None
    tortuosity: Floats | None = None
    stiffness: Floats | None = None

    def __repr__(self) -> str:
        lines = []
        if fractions := self.volume_fractions.items():
            listed = ", ".join(f"{name_of(label)}: {share:.4g}" for label, share in fractions)
            lines.append(f"Volume fractions by label: {listed}")
        return "\n".join(lines + self._conductivity() + self._stiffness())

    def _conductivity(self) -> list[str]:
        lower, upper = self.lower_bound, self.upper_bound
        if lower is None or upper is None:
            return []
        conditions = with_conditions(self.boundary)
        lines = [f"Bounds on the effective conductivity of these voxels, {conditions}:"]
        for axis, found in enumerate(ranges(lower, upper)):
            text = str(found) if found.upper else "0, as this direction is blocked"
            if self.tortuosity is not None and found.upper:
                text = f"{text:<24} tortuosity factor {Range(*self.tortuosity[axis])}"
            lines.append(f"{'xyz'[axis]:>4}  {text}")
        if self.boundary != "mixed":
            lines += ["Lower bound", *table(lower, _noise(lower), False)]
            lines += ["Upper bound", *table(upper, _noise(upper), False)]
        if (gap := widest_gap(lower, upper)) > _WIDE:
            lines.append(f"{how_far_apart(gap)} --gap G refines until they are within the share G.")
        return lines

    def _stiffness(self) -> list[str]:
        if (C := self.stiffness) is None:
            return []
        kind = "stiffness" if len(C) == 6 else "stiffness in plane strain"
        noise = _noise(C)
        lines = [f"Effective {kind} {with_conditions(self.boundary)}. This is an upper bound:"]
        lines += table(C, noise, True)
        blocked = [
            name
            for name, own in zip("xyz", C.diagonal()[: len(C) // 3 + 1], strict=False)
            if not own
        ]
        lines += [f"It is 0 along {name}, as this direction is blocked." for name in blocked]
        return lines + derived(C, noise, True)


def _noise(tensor: Floats) -> Floats:
    """What is too small to print. It never hides the diagonal, whatever the contrast."""
    roots = np.sqrt(np.abs(tensor.diagonal()))
    return 1e-9 * np.outer(roots, roots)


def how_far_apart(gap: float) -> str:
    """A sentence on the widest gap."""
    if gap == math.inf:
        return "A lower bound is 0, as the cells are too few or the contrast is too high."
    return f"The bounds are up to {100 * gap:{'.3g' if gap < 1 else ',.0f'}} % apart."


def ranges(lower: Floats, upper: Floats) -> list[Range]:
    """Those of the diagonal of a conductivity, which is not negative."""
    pairs = zip(lower.diagonal().tolist(), upper.diagonal().tolist(), strict=True)
    return [Range(max(low, 0.0), high) for low, high in pairs]


def widest_gap(lower: Floats, upper: Floats) -> float:
    return max(found.gap for found in ranges(lower, upper))


def as_json(properties: ImageProperties) -> dict[str, Any]:
    """The attributes that are not ``None``. JSON has no infinity, so that becomes null."""
    fractions = {name_of(label): share for label, share in properties.volume_fractions.items()}
    report: dict[str, Any] = {"boundary": properties.boundary, "volume_fractions": fractions}
    for key, value in vars(properties).items():
        if isinstance(value, np.ndarray):
            report[key] = [[x if math.isfinite(x) else None for x in row] for row in value.tolist()]
    return report
