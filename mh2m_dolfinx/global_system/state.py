"""Everything that one solve leaves behind."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from weakref import WeakSet

from mpi4py import MPI

import numpy as np

from mh2m_dolfinx.condensation.condensed import Condensed
from mh2m_dolfinx.condensation.explicit import ExplicitSolver
from mh2m_dolfinx.condensation.local_solver import LocalSolver
from mh2m_dolfinx.condensation.reconstruction import (
    Solved,
    reconstruct,
    reconstruct_at,
    reconstruct_some,
)
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.forms.data.fine_field import HasField
from mh2m_dolfinx.skeleton.null_space import Offset
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.nodal_field import NodalField
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints, by_node, positions_by_label
from mh2m_dolfinx.support.native.gather import gather
from mh2m_dolfinx.support.system.timing import step

# The most fine values that are built for other solutions of a block than the one that was asked.
_MOST_IN_ADVANCE = 2**25


@dataclass(eq=False)
class SolveState(HasField):
    """The trace ρ = offset + trace, and what it takes to get u and λ from it.

    None of it changes when the problem is solved again, so results can be read later. It holds no
    PETSc object, and so no MPI communicator. Arrays by element follow ``skeleton.elements``. Norms
    and the residual are collective.

    Attributes:
        schur: The global operator S, with the local problems.
        condensed: The load.
        dirichlet: The snapshot of the Dirichlet conditions.
        offset: A motion without energy of each connected component, such as a constant.
        trace: The fluctuation about the offset, on the local dofs.
        lift: From values on the fixed dofs to traces that have them and no global unknown.
        has_bubbles: Whether the source's local solutions are part of u.
        block: Solutions whose fine values are built together, in one pass over the factors.
    """

    schur: SchurComplement
    condensed: Condensed
    dirichlet: Floats
    offset: Offset
    trace: Floats
    lift: Callable[[list[Floats]], list[Floats]] = list
    has_bubbles: bool = True
    block: "WeakSet[SolveState]" = field(default_factory=WeakSet)
    _fluctuation: NodalField | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self.block.add(self)

    def with_offset(self, offset: Offset) -> "SolveState":
        """A state with the same fluctuation about another offset.

        It solves the same problem only if the change floats. It takes this state's place in the
        block.

        Args:
            offset: The new one.
        """
        other = replace(self, offset=offset)
        other._fluctuation = self._fluctuation
        self.block.discard(self)
        return other

    @property
    def skeleton(self) -> Skeleton:
        return self.schur.skeleton

    @property
    def local(self) -> LocalSolver:
        return self.schur.local

    @property
    def whole_trace(self) -> Floats:
        """ρ, on the local dofs."""
        return self.offset.trace + self.trace

    @cached_property
    def offsets(self) -> Floats:
        """The coefficients of the offset, of shape ``(element, k)``."""
        return gather(self.offset.coefficients, self.skeleton.components.of_elements)

    def split_for(self, schur: SchurComplement) -> tuple[list[Floats], Floats]:
        """u as a fluctuation and offsets, for the motions and the order of another operator.

        Args:
            schur: An operator on the same partition.
        """
        if schur.local.a.motions != self.local.a.motions:
            return self.u.values, np.zeros((len(self.offsets), len(schur.local.a.motions)))
        return self.fluctuation.values, self.offsets[self.skeleton.places[schur.skeleton.elements]]

    def offset_on(self, batch: Batch) -> Floats:
        """The offset on some elements. It broadcasts to ``(element, node, component)``.

        Args:
            batch: A batch of the partition, or a part of one.
        """
        return self.local.a.motions.combination(self.offsets[self._places(batch)], batch)

    def _places(self, batch: Batch) -> Ints:
        return self.skeleton.places[self.skeleton.partition.local_indices(batch)]

    @property
    def _solved(self) -> Solved:
        return Solved(self.condensed if self.has_bubbles else None, self.trace, self.offsets)

    @property
    def fluctuation(self) -> NodalField:
        """u less its offset. Differences of u are accurate only when they are taken from this."""
        if self._fluctuation is None:
            skeleton = self.skeleton
            size = sum(len(c.batch) * c.layout.size for c in skeleton.couplings)
            others = [f for f in self.block if f is not self and f._fluctuation is None]
            together = [self, *others[: _MOST_IN_ADVANCE // max(size, 1)]]
            with step("fine values"):
                found = reconstruct(self.local, [state._solved for state in together])
            for state, values in zip(together, found, strict=True):
                state._fluctuation = NodalField(skeleton.partition, skeleton.element, values)
        assert self._fluctuation is not None
        return self._fluctuation

    def whole(self) -> "SolveState":
        """This state with all fine values built, for a caller that will read them piecemeal."""
        _ = self.fluctuation
        return self

    def fluctuation_by_cell(self, batch: Batch) -> Floats:
        """The fluctuation of u on some elements, of shape ``(element, cell, dof)``.

        Args:
            batch: A batch of the partition, or a part of one. Only its values are built.
        """
        if self._fluctuation is not None:
            return self._fluctuation.by_cell(batch)
        values = reconstruct_some(self.local, self._solved, self._places(batch))
        return np.take(values, batch.submesh.layout(self.skeleton.element).dofmap, axis=1)

    def u_at(self, elements: Ints, nodes: Ints) -> Floats:
        """The values of u at chosen nodes, of shape ``(*nodes.shape, component)``.

        If only a few are wanted, the whole fine solution is not built.

        Args:
            elements: This rank's indices of the elements. One may come several times.
            nodes: A row of nodes for each entry of ``elements``.
        """
        partition = self.skeleton.partition
        places = self.skeleton.places[elements]
        block_size = self.skeleton.block_size
        offsets = self.offsets[places, None]
        is_few = self._fluctuation is None and len(elements) <= partition.size
        if is_few and not offsets[..., block_size:].any():
            return (
                reconstruct_at(self.local, self._solved, places, nodes) + offsets[..., :block_size]
            )
        numbers, rows = (array[elements] for array in partition.homes)
        found = np.empty((*nodes.shape, block_size))
        for own in positions_by_label(numbers):
            values = by_node(self.u.values[numbers[own[0]]], block_size)
            found[own] = values[rows[own, None], nodes[own]]
        return found

    @cached_property
    def u(self) -> NodalField:
        """The fine solution."""
        fluctuation = self.fluctuation
        if not self.offset.coefficients.any():
            return fluctuation
        pairs = zip(fluctuation.values, fluctuation.partition.batches, strict=True)
        block_size = self.skeleton.block_size
        values = [(by_node(w, block_size) + self.offset_on(b)).reshape(w.shape) for w, b in pairs]
        return NodalField(fluctuation.partition, fluctuation.element, values)

    @cached_property
    def energies(self) -> Floats:
        """a(u, u) by element. The bubbles are orthogonal to the rest."""
        if not isinstance(self.local, ExplicitSolver):
            return self.local.energies_of_values(self.fluctuation.values, self.offsets)
        block_size = self.skeleton.block_size
        trace = self.trace
        if self.schur.has_reaction and self.offsets[:, block_size:].any():
            is_rotation = np.arange(self.offsets.shape[1]) >= block_size
            trace = trace + self.schur.null_space.combination(
                self.offset.coefficients * is_rotation
            )
        traces = gather(trace, self.skeleton.index.flat)
        energies = self.local.energies(traces, self.offsets[:, :block_size])
        return energies + self.condensed.bubbles if self.has_bubbles else energies

    def norm(self) -> float:
        """The energy norm of u."""
        return float(np.sqrt(self.schur.total(self.energies)))

    def diffusion_norm(self) -> float:
        """The norm of the diffusion term alone, to which no offset or penalty adds."""
        return self._diffusion_norm if self.schur.has_reaction else self.norm()

    @cached_property
    def _diffusion_norm(self) -> float:
        return float(np.sqrt(self.local.fine.diffusion(self.fluctuation.values)))

    @cached_property
    def nodal_scale(self) -> float:
        """The energy error that could move a value by as much as the largest one.

        An error e moves the nodes of a cell of stiffness k by about e / sqrt(k).
        """
        softest = self.schur.comm.allreduce(float(self.local.softest.min(initial=np.inf)), MPI.MIN)
        return self.largest * float(np.sqrt(softest))

    @cached_property
    def largest(self) -> float:
        """max |u|."""
        own = max((max(u.max(), -u.min()) for u in self.u.values), default=0.0)
        return self.schur.comm.allreduce(float(own), MPI.MAX)

    def residual(self, is_wanted: Bools) -> Floats:
        """g - S ρ on the owned dofs. On a fixed dof, this is the outflow.

        Args:
            is_wanted: The local dofs on which it must be right. Only their elements are visited.
        """
        schur = self.schur
        index = schur.index
        is_visited = np.repeat(index.by_row(is_wanted, np.logical_or), np.diff(index.row_starts))
        forces = self.local.multiply(gather(self.trace, index.flat) * is_visited, False)
        load = index.sum([self.condensed.vectors])
        if schur.has_reaction:
            load -= schur.forces_of(self.offset)
        return load - index.sum([forces])

    def _nodal_field(self) -> NodalField:
        return self.u
