"""Everything about constants: backgrounds, floating parts, and parts that are barely held.

Diffusion does not see a constant. On each connected part of the domain, something else sets it:

- A *fixed* part has a Dirichlet condition.
- A *held* part has a reaction or Robin term of total weight m = 1ᵀS1 > 0.
- A *floating* part has neither, and its solution is unique only up to a constant.

Every route solves for the departure of ρ from a constant *level*, so that a large offset neither
costs digits nor counts towards a tolerance. A *loose* part is floating, or held so weakly that an
assembled matrix would lose m in round-off. Its matrix gets a spring at one dof, and its level
comes from the balance of the sources alone.
"""

from dataclasses import dataclass

import numpy as np

from mh2m_dolfinx.condensation.condensed import Condensed
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.skeleton.polynomial.constraint import flux_too_poor
from mh2m_dolfinx.support.arrays import Bools, Floats, unflatten
from mh2m_dolfinx.support.parallel.collective import any_rank

# Below this share of the matrix's trace, m keeps fewer than six digits in an assembled matrix.
_WEAK = 1e-10


@dataclass(frozen=True)
class Departure:
    """The global problem S x = load for x = ρ - level.

    Attributes:
        level: On the local dofs. It is constant on each part.
        load: On the owned dofs. It sums to zero on each loose part.
        boundary: The Dirichlet values of x on the local dofs, and zero on the free ones.
    """

    level: Floats
    load: Floats
    boundary: Floats


class Constants:
    """What sets the constant on each part, for one operator. All methods are collective.

    Attributes:
        is_floating: Whether the domain is one floating part.
        has_weak_parts: Whether some part is loose, but held.
        springs: By coupling, what to add to the diagonal of each S, of shape ``(element, dof)``;
            ``None`` if no part is loose.

    Raises:
        InputError: The solution is not unique, beyond one constant.
    """

    def __init__(self, schur: SchurComplement):
        self._schur = schur
        self._parts = parts = schur.skeleton.parts
        free = schur.skeleton.free
        num_fixed = parts.max([schur.index.by_row((~free).astype(np.int32), np.add)])
        self._fixed: Bools = num_fixed > 0
        self._weight = parts.sum(schur.row_sums)
        self._held: Bools = ~self._fixed & (self._weight > 0)
        self._weak: Bools = self._held & (self._weight < _WEAK * parts.sum(schur.diagonal))
        self._loose: Bools = self._weak | ~(self._fixed | self._held)
        self._refuse_ambiguity(num_fixed)
        self.is_floating = parts.number_of(self._loose & ~self._weak) > 0
        self.has_weak_parts = parts.number_of(self._weak) > 0
        self._has_held_parts = parts.number_of(self._held) > 0
        # The latest Dirichlet values, the level that they give, and their departure from it.
        self._split: tuple[Floats, Floats, Floats] | None = None
        self.springs = self._springs() if self.is_floating or self.has_weak_parts else None

    def _refuse_ambiguity(self, num_fixed: Floats) -> None:
        parts = self._parts
        couplings = self._schur.skeleton.couplings
        if any_rank(self._schur.comm, any(coupling.needs_dirichlet for coupling in couplings)):
            if parts.number_of(num_fixed <= 1):
                raise flux_too_poor("Without a Dirichlet boundary, this pair of trace and flux")
        if parts.number_of(~self._fixed & (self._weight < 0)):
            raise InputError(
                "a is not positive definite: constants have negative energy. Reaction and Robin "
                "coefficients must not be negative."
            )
        floating = parts.number_of(~self._fixed & ~self._held)
        if floating and parts.count > 1:
            raise InputError(
                f"The mesh has {parts.count} separate parts, and {floating} of them have neither a "
                "Dirichlet condition nor a reaction term. Add one, or remove those parts."
            )

    def _springs(self) -> list[Floats]:
        """Double the largest diagonal entry among the elements of each loose part."""
        parts = self._parts
        local = self._schur.local
        partition = local.skeleton.partition
        diagonals = unflatten(local.diagonals, local.skeleton.index.local)
        largest = parts.max([diagonal.max(axis=1) for diagonal in diagonals])
        # Of the elements that tie, the last one gets the spring.
        candidates = []
        for coupling, diagonal, part in zip(
            local.skeleton.couplings, diagonals, parts.of_elements, strict=True
        ):
            numbers = partition.first + partition.local_indices(coupling.batch)
            candidates.append(np.where(diagonal.max(axis=1) == largest[part], numbers, -1))
        chosen = np.where(self._loose, parts.max(candidates), np.nan)
        springs = []
        for diagonal, numbers, part in zip(diagonals, candidates, parts.of_elements, strict=True):
            rows = np.flatnonzero(numbers == chosen[part])
            columns = diagonal[rows].argmax(axis=1)
            springs.append(np.zeros(diagonal.shape))
            springs[-1][rows, columns] = diagonal[rows, columns]
        return springs

    def departure(self, condensed: Condensed, boundary: Floats) -> Departure:
        """Take a level c out of a problem, which leaves the load g - c s.

        On a fixed part, c is the point nearest to zero in the range of the Dirichlet values. On a
        held part it is 1ᵀg / m, at which the reaction takes up all sources.
        """
        schur = self._schur
        parts = self._parts
        load = schur.index.sum([condensed.vectors])
        if self._split is None or self._split[0] is not boundary:
            level = np.where(self._fixed, self._nearest_to_zero(boundary), 0)[parts.of_dofs]
            self._split = boundary, level, np.where(schur.skeleton.free, 0.0, boundary - level)
        _, level, boundary = self._split
        if self._has_held_parts:
            level = level + self._held_levels(condensed, load)[parts.of_dofs]
        if schur.has_reaction:
            load -= level[: len(load)] * schur.row_sums
        return Departure(level, self.balanced(load), boundary)

    def _held_levels(self, condensed: Condensed, load: Floats) -> Floats:
        parts = self._parts
        total = parts.sum(load)
        # Over a tiny m, the round-off of sources that balance would pass for a level.
        absorbed = parts.sum_over_elements([condensed.absorbed])
        is_balanced = np.abs(total + absorbed) < 8 * np.finfo(float).eps * parts.sum(np.abs(load))
        total = np.where(self._weak & is_balanced, -absorbed, total)
        return np.where(self._held, total / np.where(self._held, self._weight, 1), 0)

    def _nearest_to_zero(self, boundary: Floats) -> Floats:
        def highest(values: Floats) -> Floats:
            fixed_only = np.where(self._schur.skeleton.free, -np.inf, values)
            return self._parts.max([self._schur.index.by_row(fixed_only, np.maximum)])

        return np.clip(0.0, -highest(-boundary), highest(boundary))

    def balanced(self, load: Floats) -> Floats:
        """The load, with each entry changed by the same share, to sum to zero on loose parts."""
        if self.springs is None:
            return load
        size = self._parts.sum(np.abs(load))
        excess = self._parts.sum(load) / np.where(self._loose & (size > 0), size, np.inf)
        return load - np.abs(load) * excess[self._parts.of_dofs[: len(load)]]

    def mean(self, trace: Floats) -> Floats:
        """sᵀx / m on the local dofs of weakly held parts, and zero elsewhere."""
        if not self.has_weak_parts:
            return np.zeros(len(trace))
        row_sums = self._schur.row_sums
        weighted = self._parts.sum(row_sums * trace[: len(row_sums)])
        return (weighted / np.where(self._weak, self._weight, np.inf))[self._parts.of_dofs]

    def centred(self, trace: Floats) -> Floats:
        """The trace less its :meth:`mean`. Its load S x then sums to zero on loose parts."""
        return trace - self.mean(trace) if self.has_weak_parts else trace

    def weak_load(self) -> Floats:
        """s on the owned dofs of weakly held parts, and zero elsewhere."""
        row_sums = self._schur.row_sums
        return row_sums * self._weak[self._parts.of_dofs[: len(row_sums)]]

    def without_springs(self, trace: Floats, response: Floats) -> Floats:
        """The solution for a balanced load, from the solution y of the system with springs.

        Up to a constant, the solution has the matrix S - s sᵀ/m, which is singular. The springs
        carry no force there. The Sherman-Morrison formula gives  x = y + z mean(y) / (1 - mean(z)).

        Args:
            trace: y.
            response: z, the solution with springs for :meth:`weak_load`.
        """
        share = self.mean(trace) / (1 - self.mean(response))
        return self.centred(trace + share * response)
