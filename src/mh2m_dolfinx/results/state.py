"""Everything that one solve leaves behind."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import ufl

from mh2m_dolfinx.arrays import Floats
from mh2m_dolfinx.local.forms import FormData
from mh2m_dolfinx.local.solver import Condensed, LocalSolver
from mh2m_dolfinx.model import Model, step
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.submeshes.nodal_field import NodalField


@dataclass(frozen=True)
class State:
    """None of it changes when the problem is solved again, so results can be read later.

    Attributes:
        dirichlet: The snapshot of the Dirichlet conditions.
        trace: The values of the skeleton's local dofs.
        reactions: From the owned residual to the flux against each fixed dof's test function.
        has_bubbles: Whether the source's local solutions are part of u.
    """

    model: Model
    skeleton: Skeleton
    local: LocalSolver
    condensed: Condensed
    dirichlet: Floats
    trace: Floats = field(default_factory=lambda: np.empty(0))
    reactions: Callable[[Floats], Floats] = np.negative
    has_bubbles: bool = True

    def boundary_values(self) -> Floats:
        """Collective."""
        return self.skeleton.boundary_values(self.dirichlet)

    @cached_property
    def u(self) -> NodalField:
        """The fine solution."""
        with step("fine values"):
            traces = self.skeleton.index.at_occurrences(self.trace)
            values = self.local.reconstruct(self.condensed if self.has_bubbles else None, traces)
        return NodalField(self.model.layout, self.model.conditions.element, values)

    def roundoff(self) -> float:
        """The share of the energy that round-off can account for. Collective."""
        traces = self.skeleton.index.at_occurrences(self.trace)
        parts = (*self.local.energies(traces), *self.condensed.bubbles)
        energy = self.model.layout.comm.allreduce(sum(float(part.sum()) for part in parts))
        noise = self.local.roundoff(traces)
        return noise / max(energy, noise) if noise else 0.0

    @cached_property
    def diffusion(self) -> FormData:
        """``a`` without its reaction and Robin terms. Collective."""
        if not self.local.any_reaction():
            return self.local.a
        a = self.model.bilinear_form
        v = a.arguments()[0]
        form = ufl.replace(a, {ufl.grad(v): ufl.grad(v), v: ufl.zero()})
        return self.local.a.applied_to(self.model.compile(form))

    def _nodal_field(self) -> NodalField:
        return self.u
