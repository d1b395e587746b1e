"""What ties down each vector of the null space, and the offset that is taken out of a solution.

Diffusion does not see a constant. On each connected component, each null vector z is one of:

- *fixed*, by a Dirichlet condition;
- *held*, by a reaction or Robin term of weight m = zᵀS z > 0;
- *floating*, so that the solution is unique only up to a multiple of z.

Every route solves for the *fluctuation* of ρ about an *offset* in the null space. A large offset
then neither costs digits nor counts towards a tolerance. The assembled matrix is singular if z
floats, or is held so weakly that m is lost in round-off. It then gets a diagonal shift at one dof,
and the offset comes from the balance of the sources alone.

Each vector is treated on its own, so S must not couple those of one component.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from mh2m_dolfinx.condensation.condensed import Condensed
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.errors import NotPositiveError, NotSupportedError
from mh2m_dolfinx.forms.loads import Load
from mh2m_dolfinx.skeleton.polynomial.constraint import flux_too_poor
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.support.arrays import Bools, Floats, flatten, unflatten
from mh2m_dolfinx.support.memo import Memo, Same
from mh2m_dolfinx.support.native.gather import gather
from mh2m_dolfinx.support.parallel.collective import any_rank

# Below this share of the matrix's trace, m keeps fewer than six digits in an assembled matrix.
_WEAK = 1e-10


class FloatingComponentsError(NotSupportedError):
    """The mesh has several connected components, and nothing ties down some of them.

    Args:
        message: What to do about it.
        is_floating: Which they are.
    """

    def __init__(self, message: str, is_floating: Bools):
        super().__init__(message)
        self.is_floating = is_floating


def sources_by_component(skeleton: Skeleton, load: Load) -> Floats:
    """Σ F and Σ |F| without the terms that differentiate v, as ``(2, component)``. Collective.

    Args:
        skeleton: It has the connected components.
        load: The right-hand side.
    """
    by_element = load.source_sums(skeleton.element)[:, skeleton.elements]
    components = skeleton.null_space.components
    return np.array([components.sum_over_elements([sums]) for sums in by_element])


@dataclass(frozen=True)
class FluctuationProblem:
    """The global problem S x = load for x = ρ - offset.

    Attributes:
        offset: On the local dofs. It lies in the null space.
        load: On the owned dofs. It does no work on the vectors that have a diagonal shift.
        boundary: The Dirichlet values of x on the local dofs, and zero on the free ones.
    """

    offset: Floats
    load: Floats
    boundary: Floats


class Grounding:
    """The kind of each null vector, for one form a. All methods are collective.

    Args:
        schur: The global operator S.

    Attributes:
        is_floating: Whether the domain is one floating component.
        is_weakly_held: Whether some vector is held, but needs a diagonal shift.
        shifts: By coupling, what to add to the diagonal of each S, of shape ``(element, dof)``;
            ``None`` if the matrix needs none.

    Raises:
        InputError: The solution is not unique, beyond one constant.
    """

    def __init__(self, schur: SchurComplement):
        self._schur = schur
        self._null = null = schur.skeleton.null_space
        self._components = components = null.components
        owned = null.vectors[: schur.index.num_owned]
        is_fixed = ~schur.skeleton.free
        # All of these have the shape (component, k).
        counts = [schur.index.by_row(is_fixed * (z != 0) * 1, np.add) for z in null.vectors.T]
        num_fixed = np.column_stack([components.max([count]) for count in counts])
        self._fixed: Bools = num_fixed > 0
        self._weight = components.sum(owned * schur.null_loads)
        self._held: Bools = ~self._fixed & (self._weight > 0)
        stiffness = components.sum(owned**2 * schur.diagonal[:, None])
        self._weak: Bools = self._held & (self._weight < _WEAK * stiffness)
        self._singular: Bools = self._weak | ~(self._fixed | self._held)

        self._refuse_ambiguity(num_fixed)
        self.is_floating = components.number_of(self._singular & ~self._weak) > 0
        self.is_weakly_held = components.number_of(self._weak) > 0
        self._is_held = components.number_of(self._held) > 0
        self._boundaries: Memo[tuple[Floats, Floats, Floats]] = Memo(1)
        self.shifts = self._shifts() if self.is_floating or self.is_weakly_held else None

    def _refuse_ambiguity(self, num_fixed: Floats) -> None:
        components = self._components
        couplings = self._schur.skeleton.couplings
        if any_rank(self._schur.comm, any(coupling.needs_dirichlet for coupling in couplings)):
            if components.number_of(num_fixed <= 1):
                raise flux_too_poor("Without a Dirichlet boundary, this pair of trace and flux")
        if components.number_of(~self._fixed & (self._weight < 0)):
            raise NotPositiveError(
                "a is not positive definite: constants have negative energy. Reaction and Robin "
                "coefficients must not be negative."
            )
        is_floating = (~self._fixed & ~self._held).any(axis=1)
        if (floating := components.number_of(is_floating)) and components.count > 1:
            raise FloatingComponentsError(
                f"The mesh has {components.count} separate parts, and {floating} of them have "
                "neither a Dirichlet condition nor a reaction term. Add one, or remove those "
                "parts.",
                is_floating,
            )

    def _shifts(self) -> list[Floats]:
        """For each singular vector z, double the diagonal entry that has the largest S_ii z_i²."""
        local = self._schur.local
        index = self._schur.index
        components = self._components
        of_elements = flatten(components.of_elements, np.int64)
        numbers = local.skeleton.partition.first + local.skeleton.elements
        shifts = np.zeros(len(index.flat))
        for z, is_singular in zip(self._null.vectors.T, self._singular.T, strict=True):
            energies = local.diagonals * z[index.flat] ** 2
            largest = np.maximum.reduceat(energies, index.row_starts[:-1])
            # Of the elements that tie, the last one gets the shift.
            candidates = np.where(largest == components.max([largest])[of_elements], numbers, -1)
            chosen = np.where(is_singular, components.max([candidates]), np.nan)
            for element in np.flatnonzero(candidates == chosen[of_elements]):
                start, end = index.row_starts[element : element + 2]
                entry = start + energies[start:end].argmax()
                shifts[entry] = local.diagonals[entry]
        return unflatten(shifts, index.local)

    def fluctuation(self, condensed: Condensed, boundary: Floats) -> FluctuationProblem:
        """Take an offset Z c out of a problem, which leaves the load g - S Z c.

        For a fixed vector, c is the point nearest to zero in the range of the Dirichlet values. For
        a held one it is zᵀg / m, at which the reaction takes up all sources.

        Args:
            condensed: The load g.
            boundary: The Dirichlet values on the local dofs.
        """
        schur = self._schur
        load = schur.index.sum([condensed.vectors])
        c, offset, rest = self._boundaries.get(Same(boundary), lambda: self._split(boundary))
        if self._is_held:
            c = c + self._held_coefficients(condensed, load)
            offset = self._null.combination(c)
        if schur.has_reaction:
            load -= np.einsum("dk,dk->d", schur.null_loads, self._on_owned_dofs(c))
        return FluctuationProblem(offset, self.balanced(load), rest)

    def _on_owned_dofs(self, coefficients: npt.NDArray[Any]) -> npt.NDArray[Any]:
        return gather(coefficients, self._components.of_dofs[: self._schur.index.num_owned])

    def _split(self, boundary: Floats) -> tuple[Floats, Floats, Floats]:
        """The coefficients of the fixed vectors, their offset, and the boundary less that."""
        free = self._schur.skeleton.free

        def highest(values: Floats, z: Floats) -> Floats:
            fixed_only = np.where(free | (z == 0), -np.inf, values)
            return self._components.max([self._schur.index.by_row(fixed_only, np.maximum)])

        nearest = [
            np.clip(0.0, -highest(-boundary, z), highest(boundary, z)) for z in self._null.vectors.T
        ]
        c = np.where(self._fixed, np.column_stack(nearest), 0)
        offset = self._null.combination(c)
        return c, offset, np.where(free, 0.0, boundary - offset)

    def _held_coefficients(self, condensed: Condensed, load: Floats) -> Floats:
        total = self._null.work(load)
        absorbed = self._components.sum_over_elements([condensed.absorbed])[:, None]
        sources = total + absorbed
        size = self._components.sum(np.abs(load))[:, None]
        # Over a tiny m, the round-off of gravity or of balanced sources would pass for an offset.
        if self.is_weakly_held and condensed.load.has_gradient_terms:
            sources, size = sources_by_component(self._schur.skeleton, condensed.load)[..., None]
            total = np.where(self._weak, sources - absorbed, total)
        is_balanced = np.abs(sources) < 8 * np.finfo(float).eps * size
        total = np.where(self._weak & is_balanced, -absorbed, total)
        return np.where(self._held, total / np.where(self._held, self._weight, 1), 0)

    def balanced(self, load: Floats) -> Floats:
        """The nearest load that does no work on the singular vectors.

        Args:
            load: On the owned dofs.
        """
        return load if self.shifts is None else self._null.balanced(load, self._singular)

    def _mean(self, trace: Floats) -> Floats:
        """The coefficients zᵀS x / m of the weakly held vectors, and zero for the others."""
        loads = self._schur.null_loads
        work = self._components.sum(loads * trace[: len(loads), None])
        return work / np.where(self._weak, self._weight, np.inf)

    def centred(self, trace: Floats) -> Floats:
        """A trace x less its share along the weakly held vectors. S x is then balanced.

        Args:
            trace: x, on the local dofs.
        """
        return trace - self._null.combination(self._mean(trace)) if self.is_weakly_held else trace

    def weak_load(self) -> Floats:
        """The sum of S z over the weakly held vectors, on the owned dofs."""
        return (self._schur.null_loads * self._on_owned_dofs(self._weak)).sum(axis=1)

    def without_shifts(self, trace: Floats, response: Floats) -> Floats:
        """The solution for a balanced load, from the solution y of the shifted system.

        Up to a multiple of z, the solution has the singular matrix S - s sᵀ/m, with s = S z. The
        shift carries no force there. With mean(y) = sᵀy / m, the Sherman-Morrison formula gives::

            x = y + w mean(y) / (1 - mean(w))

        Args:
            trace: y.
            response: w, the solution of the shifted system for :meth:`weak_load`.
        """
        share = self._null.combination(self._mean(trace) / (1 - self._mean(response)))
        return self.centred(trace + share * response)
