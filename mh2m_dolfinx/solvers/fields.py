"""Everything that one solve leaves behind."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mh2m_dolfinx.local.implicit import ImplicitSolver
from mh2m_dolfinx.local.solver import Condensed, LocalSolver
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.solvers.schur import SchurComplement
from mh2m_dolfinx.submeshes.nodal_field import NodalField
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.timing import step


@dataclass(frozen=True)
class Fields:
    """The trace ρ = level + trace, and what it takes to get u and λ from it.

    None of it changes when the problem is solved again, so results can be read later. It holds no
    PETSc object, and so no MPI communicator. Methods and properties are collective.

    Attributes:
        dirichlet: The snapshot of the Dirichlet conditions.
        level: On the skeleton's local dofs. It is constant on each connected part.
        trace: The departure from the level, on the local dofs.
        boundary_fluxes: From the owned residual to the flux against each fixed dof's test function.
        has_bubbles: Whether the source's local solutions are part of u.
    """

    schur: SchurComplement
    condensed: Condensed
    dirichlet: Floats
    level: Floats
    trace: Floats
    boundary_fluxes: Callable[[Floats], Floats] = np.negative
    has_bubbles: bool = True

    @property
    def skeleton(self) -> Skeleton:
        return self.schur.skeleton

    @property
    def local(self) -> LocalSolver:
        return self.schur.local

    @property
    def traces(self) -> list[Floats]:
        """By coupling, the departure on each element, of shape ``(element, dof)``."""
        return self.skeleton.index.at_occurrences(self.trace)

    @cached_property
    def levels(self) -> list[Floats]:
        """By coupling, the level of each element."""
        return [self.level[dofs[:, 0]] for dofs in self.skeleton.index.local]

    @cached_property
    def batch_levels(self) -> list[Floats]:
        """By batch, the level of each element, of shape ``(element, 1)``."""
        levels = [np.empty((len(batch), 1)) for batch in self.skeleton.partition.batches]
        for coupling, level in zip(self.skeleton.couplings, self.levels, strict=True):
            levels[coupling.batch.number][coupling.batch.rows, 0] = level
        return levels

    @cached_property
    def departure(self) -> NodalField:
        """u less its level. Differences of u are accurate only when they are taken from this."""
        with step("fine values"):
            condensed = self.condensed if self.has_bubbles else None
            values = self.local.reconstruct(condensed, self.traces, self.levels)
        return NodalField(self.skeleton.partition, self.skeleton.element, values)

    @cached_property
    def u(self) -> NodalField:
        """The fine solution."""
        departure = self.departure
        if not self.level.any():
            return departure
        values = [w + c for w, c in zip(departure.values, self.batch_levels, strict=True)]
        return NodalField(departure.partition, departure.element, values)

    @cached_property
    def energies(self) -> list[Floats]:
        """By coupling, a(u, u) on each element. The bubbles are orthogonal to the rest."""
        if isinstance(self.local, ImplicitSolver):
            # Its energies would take the fine values anyway.
            return self.local.energies_of_values(self.departure.values, self.levels)
        energies = self.local.energies(self.traces, self.levels)
        if not self.has_bubbles:
            return energies
        return [e + bubble for e, bubble in zip(energies, self.condensed.bubbles, strict=True)]

    def norm(self) -> float:
        """The energy norm of u."""
        return float(np.sqrt(self.schur.total(self.energies)))

    def diffusion_norm(self) -> float:
        """The norm of the diffusion term alone, to which no offset or penalty adds."""
        if not self.schur.has_reaction:
            return self.norm()
        return float(np.sqrt(self.local.diffusion_energy(self.departure.values)))

    def residual(self) -> Floats:
        """g - S ρ on the owned dofs. On a fixed dof, this is the outflow."""
        schur = self.schur
        load = schur.index.sum(self.condensed.vectors)
        return load - self.level[: len(load)] * schur.row_sums - schur.apply(self.trace)

    def _nodal_field(self) -> NodalField:
        return self.u
