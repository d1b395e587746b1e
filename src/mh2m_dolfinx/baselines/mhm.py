"""The primal Multiscale Hybrid-Mixed method."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from mh2m_dolfinx.arrays import Floats, scramble
from mh2m_dolfinx.baselines.conforming import Baseline
from mh2m_dolfinx.baselines.moments import MomentSkeleton
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.global_solvers import GlobalSolver
from mh2m_dolfinx.local.solver import LocalSolver
from mh2m_dolfinx.model import Stage, step
from mh2m_dolfinx.parallel.shared_index import SharedIndex
from mh2m_dolfinx.skeleton.spaces import ExactFlux, Flux
from mh2m_dolfinx.trace_system import SolverOptions, TraceSystem, direct_options


class MHMProblem(Baseline):
    """Primal MHM: one flux on the skeleton and one constant in each element.

    The global system is a saddle point, solved directly by default. Solutions have no trace.

    Args:
        flux: A polynomial flux. By default, one segment of one degree less than the forms'.
        options: As for :class:`MultiscaleProblem`, without ``trace``.
    """

    def __init__(self, a: ufl.Form, L: ufl.Form, *, flux: Flux | None = None, **options: Any):
        if isinstance(flux, ExactFlux) or not isinstance(flux, Flux | None):
            raise InputError("MHM needs a polynomial Flux(degree, segments).")
        super().__init__(a, L, ("trace",), **options)
        flux, conditions = flux or Flux(), self._model.conditions
        degree = conditions.element.degree - 1 if flux.degree is None else flux.degree
        with step("skeleton"):
            self._skeleton = MomentSkeleton(conditions, degree, flux.segments or 1)

    @cached_property
    def _stage(self) -> Stage:
        return Stage(self._skeleton, self._model.keep_factors)

    @cached_property
    def _global(self) -> GlobalSolver:
        return SaddlePointSolver(self._skeleton, self._options)

    @property
    def num_global_dofs(self) -> int:
        """The number of flux unknowns and element constants."""
        return self._system().size


class SaddlePointSolver:
    """Inverts each element's map D from the moments ρ of u to its flux t: Dρ = t + g.

    Then ρ = D⁺(t + g) + u₀. The global equations are that ρ has no jump, and that t + g
    balances on each element. An element with a reaction term needs no u₀.
    """

    system: TraceSystem

    def __init__(self, skeleton: MomentSkeleton, options: SolverOptions):
        self._skeleton, self._options = skeleton, options
        index, layout = skeleton.index, skeleton.layout
        self._elements = [layout.first + layout.local_indices(g.batch) for g in skeleton.groups]
        lowest = index.reduce([e[:, None] for e in self._elements], np.minimum, np.int64(2**62))
        self._signs, keys = [], []
        for elements, dofs in zip(self._elements, index.local, strict=True):
            self._signs.append(np.where(lowest[dofs] == elements[:, None], 1.0, -1.0))
            keys.append(np.column_stack([index.keys[dofs], scramble(scramble(elements))]))
        self._unknowns = SharedIndex(layout.comm, keys)
        self._counts = index.counts()

    def assemble(self, local: LocalSolver, floating: bool) -> None:
        skeleton, comm = self._skeleton, self._skeleton.layout.comm
        # Scaled to order one, so that pivoting does not depend on the units.
        self._scale = comm.allreduce(sum(np.einsum("eii->", D) for D in local.matrices))
        self._scale = self._scale / skeleton.index.size_global or 1.0
        free = np.zeros(self._unknowns.size, bool)
        self._inverses, blocks = [], []
        for i, D in enumerate(local.matrices):
            dofs, at, signs = skeleton.index.local[i], self._unknowns.local[i], self._signs[i]
            has_constant = ~local.has_reaction[i]
            free[at[:, :-1]] = (self._counts[dofs] > 1) | ~skeleton.free[dofs]
            free[at[:, -1]] = has_constant & ~(floating & (self._elements[i] == 0))
            spring = has_constant * np.einsum("eii->e", D) / D[0].size
            self._inverses.append(np.linalg.inv((D + spring[:, None, None]) / self._scale))
            block = np.zeros((len(D), at.shape[1], at.shape[1]))
            block[:, :-1, :-1] = signs[:, :, None] * self._inverses[-1] * signs[:, None]
            block[:, -1, :-1] = block[:, :-1, -1] = signs
            blocks.append(block)
        self.system = TraceSystem(self._unknowns, free, direct_options("lu"), self._options)
        self.system.assemble(blocks)

    def solve(self, local: LocalSolver, loads: list[Floats], boundary: Floats) -> Floats:
        index = self._skeleton.index
        parts = list(zip(self._inverses, self._signs, loads, index.local, strict=True))
        sides = [
            np.column_stack(
                [s * (boundary[dofs] - _times(G, g / self._scale)), -g.sum(axis=1) / self._scale]
            )
            for G, s, g, dofs in parts
        ]
        unknowns = self._unknowns.at_occurrences(self.system.solve(self._unknowns.sum(sides)))
        moments = [
            _times(G, s * x[:, :-1] + g / self._scale) + x[:, -1:]
            for (G, s, g, _), x in zip(parts, unknowns, strict=True)
        ]
        return np.where(
            self._skeleton.free, index.spread(index.sum(moments)) / self._counts, boundary
        )

    def reaction_map(self) -> Callable[[Floats], Floats]:
        return np.negative


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("eij,ej->ei", matrices, vectors)
