"""The offset that is taken out of a solution, and the shifts that make a singular system definite.

Diffusion does not see a constant, nor elasticity a rigid motion. So every route solves for the
*fluctuation* of ρ about an *offset* in that null space. A large offset then neither costs digits
nor counts towards a tolerance.

``restraints.py`` says which null vectors z are fixed, held or floating. The assembled matrix is
singular if z floats, or is held so weakly that its weight m is lost in round-off. It then gets a
diagonal shift at one dof, and the offset comes from the balance of the sources alone.
"""

from dataclasses import dataclass

import numpy as np

from mh2m_dolfinx.condensation.condensed import Condensed
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.errors import NotPositiveError, NotSupportedError
from mh2m_dolfinx.forms.loads import Load
from mh2m_dolfinx.global_system.mechanisms import refuse_mechanisms, refuse_other_motions
from mh2m_dolfinx.global_system.restraints import Restraints, find_restraints
from mh2m_dolfinx.skeleton.null_space import NullSpace, Offset
from mh2m_dolfinx.skeleton.polynomial.constraint import flux_too_poor
from mh2m_dolfinx.support.arrays import Bools, Floats, unflatten
from mh2m_dolfinx.support.memo import Memo, Same
from mh2m_dolfinx.support.native.gather import gather
from mh2m_dolfinx.support.parallel.collective import any_rank

# Below this share of the matrix's trace, m keeps fewer than six digits in an assembled matrix.
_WEAK = 1e-10


class FloatingComponentsError(NotSupportedError):
    """The mesh has several connected components, and nothing ties down some of them.

    Args:
        message: What to do about it.
        floating: The motions that nothing restrains, as :attr:`Grounding.floating`.
    """

    def __init__(self, message: str, floating: Floats):
        super().__init__(message)
        self.floating = floating


def sources_by_component(schur: SchurComplement, load: Load, basis: Floats) -> Floats:
    """:meth:`Load.source_sums` for some motions z on each connected component. Collective.

    Args:
        schur: The global operator S, which has the motions Z.
        load: The right-hand side F.
        basis: The coefficients of each z as columns, of shape ``(component, k, k)``.

    Returns:
        The work and its two scales, in an array of shape ``(3, component, k)``.
    """
    skeleton = schur.skeleton
    by_element = load.source_sums(schur.local.a.motions)[:, skeleton.elements]
    total, *sizes = map(skeleton.components.sum_over_elements, by_element)
    return np.array([_in_basis(total, basis), *(_in_basis(size, np.abs(basis)) for size in sizes)])


def _in_basis(work: Floats, basis: Floats) -> Floats:
    """The work on each z = Z q, from that on Z."""
    return np.einsum("ci,cij->cj", work, basis)


@dataclass(frozen=True)
class FluctuationProblem:
    """The global problem S x = load for x = ρ - offset.

    Attributes:
        offset: It lies in the null space.
        load: On the owned dofs. It does no work on the vectors that have a diagonal shift.
        boundary: The Dirichlet values of x on the local dofs, and zero on the free ones.
    """

    offset: Offset
    load: Floats
    boundary: Floats


class Grounding:
    """The kind of each null vector, for one form a. All methods are collective.

    Args:
        schur: The global operator S.
        may_float: Whether several components may float.

    Attributes:
        is_floating: Whether some motion floats.
        floating: Those motions as columns of coefficients, ``(component, k, k)``. Others are zero.
        is_weakly_held: Whether some vector is held, but needs a diagonal shift.
        shifts: By coupling, what to add to the diagonal of each S, of shape ``(element, dof)``;
            ``None`` if the matrix needs none.

    Raises:
        InputError: The solution is not unique, beyond the motions of one whole component.
    """

    def __init__(self, schur: SchurComplement, may_float: bool = False):
        self._schur = schur
        self._components = components = schur.skeleton.components
        restraints = find_restraints(schur)
        self._basis = restraints.basis
        self.floating = restraints.basis * restraints.is_floating[:, None]
        self._refuse_ambiguity(restraints, may_float)

        # The vectors z and the loads S z in that basis. The arrays after them are (component, k).
        self._null, self._null_loads = schur.null_space, schur.null_loads
        self._weight = restraints.weights
        self._held: Bools = self._weight > 0
        self._weak: Bools = np.zeros_like(self._held)
        self._is_held = components.number_of(self._held) > 0
        self.is_floating = components.number_of(restraints.is_floating) > 0
        if self._is_held or self.is_floating:
            bases = gather(self._basis, components.of_dofs)
            vectors = _in_basis(schur.null_space.vectors, bases) * schur.skeleton.free[:, None]
            self._null = NullSpace(components, vectors)
            self._null_loads = _in_basis(schur.null_loads, bases[: schur.index.num_owned])
            stiffness = components.sum(
                vectors[: schur.index.num_owned] ** 2 * schur.diagonal[:, None]
            )
            self._weak = self._held & (self._weight < _WEAK * stiffness)
        self._singular: Bools = self._weak | restraints.is_floating
        self.is_weakly_held = components.number_of(self._weak) > 0
        self._boundaries: Memo[tuple[Offset, Floats]] = Memo(1)
        self.shifts = self._shifts() if self.is_floating or self.is_weakly_held else None

        is_pinned = ~schur.skeleton.free
        if self.shifts is not None:
            is_pinned |= schur.index.spread(schur.index.sum(self.shifts)) > 0
        refuse_mechanisms(schur, is_pinned)
        refuse_other_motions(schur)

    def _refuse_ambiguity(self, restraints: Restraints, may_float: bool) -> None:
        components = self._components
        skeleton = self._schur.skeleton
        if any_rank(self._schur.comm, any(each.needs_dirichlet for each in skeleton.couplings)):
            num_fixed = components.max(skeleton.by_component(~skeleton.free * 1.0, np.add))
            if components.number_of(num_fixed <= 1):
                raise flux_too_poor("Without a Dirichlet boundary, this pair of trace and flux")
        if components.number_of(restraints.weights < 0):
            motions = "rigid motions" if skeleton.block_size > 1 else "constants"
            raise NotPositiveError(
                f"a is not positive definite: {motions} have negative energy. Reaction and Robin "
                "coefficients must not be negative."
            )
        count = components.number_of(restraints.is_floating.any(axis=1))
        if count and components.count > 1 and not may_float:
            lack = "neither a Dirichlet condition nor a reaction term. Add one"
            if skeleton.block_size > 1:
                lack = "too few supports to keep them from moving. Add some"
            raise FloatingComponentsError(
                f"The mesh has {components.count} separate parts, and {count} of them have {lack}, "
                "or remove those parts.",
                self.floating,
            )

    def _shifts(self) -> list[Floats]:
        """For each singular vector z, double the diagonal entry that has the largest S_ii z_i².

        The later vectors are first made to vanish there, so that each shift stops another motion.
        """
        local = self._schur.local
        index = self._schur.index
        components = self._components
        of_elements = components.of_elements
        of_entries = components.of_dofs[index.flat]
        numbers = local.skeleton.partition.first + local.skeleton.elements
        shifts = np.zeros(len(index.flat))
        Z = self._null.vectors[index.flat]
        for column, is_singular in enumerate(self._singular.T):
            energies = local.diagonals * Z[:, column] ** 2
            largest = np.maximum.reduceat(energies, index.row_starts[:-1])
            # Of the elements that tie, the last one gets the shift.
            candidates = np.where(largest == components.max(largest)[of_elements], numbers, -1)
            chosen = np.where(is_singular, components.max(candidates), np.nan)
            ratios = np.zeros((len(numbers), Z.shape[1]))
            for element in np.flatnonzero(candidates == chosen[of_elements]):
                start, end = index.row_starts[element : element + 2]
                entry = start + energies[start:end].argmax()
                shifts[entry] = local.diagonals[entry]
                ratios[element] = Z[entry] / Z[entry, column]
            Z -= Z[:, column, None] * components.sum_over_elements(ratios)[of_entries]
        return unflatten(shifts, index.local)

    def fluctuation(self, condensed: Condensed, boundary: Floats) -> FluctuationProblem:
        """Take an offset Z c out of a problem, which leaves the load g - S Z c.

        It translates each component by the point nearest to zero in the range of its Dirichlet
        values. Of a held vector it then takes zᵀg / m, at which the reaction takes up all sources.

        Args:
            condensed: The load g.
            boundary: The Dirichlet values on the local dofs.
        """
        schur = self._schur
        load = schur.index.sum([condensed.vectors])
        offset, rest = self._boundaries.get(Same(boundary), lambda: self._split(boundary))
        if self._is_held:
            held = self._held_coefficients(condensed, load, offset)
            coefficients = offset.coefficients + np.einsum("cij,cj->ci", self._basis, held)
            offset = Offset(coefficients, offset.trace + self._null.combination(held))
        if schur.has_reaction:
            load -= schur.forces_of(offset)
        return FluctuationProblem(offset, self.balanced(load), rest)

    def _split(self, boundary: Floats) -> tuple[Offset, Floats]:
        """The offset of the Dirichlet values, and those values less that."""
        skeleton = self._schur.skeleton

        def highest(values: Floats) -> Floats:
            fixed_only = np.where(skeleton.free, -np.inf, values)
            return self._components.max(skeleton.by_component(fixed_only, np.maximum))

        low, high = -highest(-boundary), highest(boundary)
        c = np.zeros(self._weight.shape)
        c[:, : skeleton.block_size] = np.where(high > -np.inf, np.clip(0.0, low, high), 0)
        offset = self._schur.null_space.offset(c)
        rest = np.where(skeleton.free, 0.0, boundary - offset.trace)
        if self._schur.local.a.motions.has_rotations and not skeleton.conditions.is_periodic:
            return self._without_rotation(offset, rest)
        return offset, rest

    def _without_rotation(self, offset: Offset, rest: Floats) -> tuple[Offset, Floats]:
        """Move Dirichlet values that are a rigid motion, to their last digits, into the offset."""
        skeleton = self._schur.skeleton
        null = self._schur.null_space
        components = self._components

        def largest(values: Floats) -> Floats:
            return components.max(skeleton.index.by_row(np.abs(values), np.maximum))

        if not any_rank(self._schur.comm, rest.any()):
            return offset, rest
        fixed = np.flatnonzero(~skeleton.free[: skeleton.index.num_owned])
        Z = null.vectors[fixed]
        gram = components.sum(np.einsum("di,dj->dij", Z, Z), fixed)
        inverse = np.linalg.pinv(gram, 1e-12, hermitian=True)
        c, misfit = np.zeros(offset.coefficients.shape), rest
        # Least squares, with one step of refinement.
        for _ in range(2):
            c += np.einsum("cij,cj->ci", inverse, components.sum(Z * misfit[fixed, None], fixed))
            misfit = np.where(skeleton.free, 0.0, rest - null.combination(c))
        is_rigid = largest(misfit) <= 16 * np.finfo(float).eps * largest(offset.trace + rest)
        offset = null.offset(offset.coefficients + c * is_rigid[:, None])
        return offset, np.where(is_rigid[components.of_dofs], 0.0, rest)

    def _held_coefficients(self, condensed: Condensed, load: Floats, fixed: Offset) -> Floats:
        total = self._null.work(load)
        absorbed = _in_basis(self._components.sum_over_elements(condensed.absorbed), self._basis)
        sources = total + absorbed
        size = self._components.sum(np.abs(self._null.vectors[: len(load)] * load[:, None]))
        # Over a tiny m, the round-off of gravity or of balanced sources would pass for an offset.
        is_rough = condensed.load.has_gradient_terms or self._schur.local.a.motions.has_rotations
        if self.is_weakly_held and is_rough:
            sources, _, size = sources_by_component(self._schur, condensed.load, self._basis)
            total = np.where(self._weak, sources - absorbed, total)
        is_balanced = np.abs(sources) < 8 * np.finfo(float).eps * size
        total = np.where(self._weak & is_balanced, -absorbed, total)
        total -= self._work(fixed.trace)
        return np.where(self._held, total / np.where(self._held, self._weight, 1), 0)

    def _work(self, trace: Floats) -> Floats:
        """zᵀS x for each vector z."""
        return self._components.sum(self._null_loads * trace[: len(self._null_loads), None])

    def balanced(self, load: Floats) -> Floats:
        """The nearest load that does no work on the singular vectors.

        Args:
            load: On the owned dofs.
        """
        return load if self.shifts is None else self._null.balanced(load, self._singular)

    def _mean(self, trace: Floats) -> Floats:
        """The coefficients zᵀS x / m of the weakly held vectors, and zero for the others."""
        return self._work(trace) / np.where(self._weak, self._weight, np.inf)

    def centred(self, trace: Floats) -> Floats:
        """A trace x less its share along the weakly held vectors. S x is then balanced.

        Args:
            trace: x, on the local dofs.
        """
        return trace - self._null.combination(self._mean(trace)) if self.is_weakly_held else trace

    def weak_loads(self) -> list[Floats]:
        """For each of the k vectors, S z on the owned dofs where it is weakly held, or zero."""
        is_weak = gather(self._weak, self._components.of_dofs[: len(self._null_loads)])
        return list((self._null_loads * is_weak).T.copy())

    def without_shifts(self, trace: Floats, responses: list[Floats]) -> Floats:
        """The solution for a balanced load, from the solution y of the shifted system.

        Up to the weakly held z, the solution has the singular matrix S - Σ s sᵀ/m, with s = S z.
        The shifts carry no force there. With mean(y) = sᵀy / m for each z, the Woodbury formula
        gives::

            x = y + W (I - mean(W))⁻¹ mean(y)

        Args:
            trace: y.
            responses: The columns of W: the solutions of the shifted system for :meth:`weak_loads`.
        """
        means = np.stack([self._mean(response) for response in responses], axis=2)
        shares = np.linalg.solve(np.eye(len(responses)) - means, self._mean(trace)[..., None])
        W = NullSpace(self._components, np.column_stack(responses))
        return self.centred(trace + W.combination(shares[..., 0]))
