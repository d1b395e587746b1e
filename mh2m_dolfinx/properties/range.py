"""An interval that holds a true value, and the round-off that it allows for."""

import math
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

from mh2m_dolfinx.submeshes.voxels.lattice import Lattice

# For the round-off of the energies' own sums.
_MARGIN = 1e-12


@dataclass(frozen=True)
class Range:
    """An interval that holds the true value of a property."""

    lower: float = 0.0
    upper: float = math.inf

    @property
    def gap(self) -> float:
        """The width, as a share of the lower bound."""
        if self.upper == self.lower:
            return 0.0
        return (self.upper - self.lower) / self.lower if self.lower else math.inf

    def __and__(self, other: "Range") -> "Range":
        return Range(max(self.lower, other.lower), min(self.upper, other.upper))

    def __str__(self) -> str:
        """Rounded outwards, with two more digits than the bounds share."""
        if self.upper == math.inf:
            return f"at least {float(Context(4, ROUND_FLOOR).create_decimal(self.lower)):.4g}"
        digits = 4 if self.gap > 0.01 else 2 + math.ceil(-math.log10(max(self.gap, 1e-10)))
        lower = Context(digits, ROUND_FLOOR).create_decimal(self.lower)
        upper = Context(digits, ROUND_CEILING).create_decimal(self.upper)
        return f"{float(lower):.{digits}g} to {float(upper):.{digits}g}"


def margin(lattice: Lattice) -> float:
    """The relative round-off that a bound must allow for, in its sums and in the cells' widths."""
    return _MARGIN + lattice.roundoff
