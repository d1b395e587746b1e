"""Coarse elements that are tied to the skeleton in the same way."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mh2m_dolfinx.skeleton.boundary import (
    BoundarySpace,
    boundary_rule,
    facet_nodes,
    fine_values,
    on_fine_facets,
)
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.layout import DofLayout, Sites
from mh2m_dolfinx.support.arrays import Bools, Ints, Keys, selection
from mh2m_dolfinx.support.native.bindings import contiguous, library


def members_of(layout: DofLayout, parts: Ints) -> Keys:
    """At each node, a bit for each part that one of its cells lies in."""
    members = np.zeros(layout.num_nodes, np.uint64)
    library().mark_members(
        num_cells=len(layout.cell_nodes),
        cell_size=layout.cell_nodes.shape[1],
        cell_nodes=contiguous(layout.cell_nodes, np.int32),
        labels=contiguous(parts, np.int32),
        members=members,
    )
    return members


@dataclass(frozen=True, eq=False)
class Coupling:
    """The weak continuity Bᵀu = Cρ on like elements, solved for u.

    It says that <μ, u - ρ> = 0 on an element's boundary for every flux μ (sections 2.2 and 4.1 of
    the paper). With free unknowns w, its solutions are, for each component of u::

        u[nodes] = extension @ ρ + slack @ w

    Attributes:
        nodes: The interface nodes: those on the boundary, then any others with Dirichlet values. A
            lean skeleton has only some of the first kind, and adds those on cuts.
        sites: Where the nodes of the element's trace ρ lie.
        trace: The trace space, unless it is the span of ``extension``.
        flux: The flux space, unless it is exact.
        needs_dirichlet: The flux misses one trace mode, which only a Dirichlet face removes.
        extension: Of shape ``(interface node, site)``.
        slack: Of shape ``(interface node, w)``; ``None`` if the trace fixes all interface nodes.
        parts: If the element is cut, the substructure of each cell.
    """

    batch: Batch
    layout: DofLayout
    nodes: Ints
    sites: Sites
    extension: sparse.csr_array
    slack: sparse.csr_array | None = None
    trace: BoundarySpace | None = None
    flux: BoundarySpace | None = None
    needs_dirichlet: bool = False
    parts: Ints | None = None

    @property
    def members(self) -> Keys | None:
        """If the element is cut, a bit at each node for each substructure that holds it."""
        return None if self.parts is None else members_of(self.layout, self.parts)

    @functools.cached_property
    def interface(self) -> Ints:
        """The dofs of the interface nodes."""
        return self.layout.dofs_at(self.nodes)

    @property
    def num_dofs(self) -> int:
        """The trace dofs of one element."""
        return self.extension.shape[1] * self.layout.element.block_size

    @functools.cached_property
    def has_whole_boundary(self) -> bool:
        """Whether all nodes on the boundary are interface nodes."""
        boundary = self.layout.boundary
        return np.array_equal(self.nodes[: len(boundary)], boundary)

    def holders(self) -> Bools:
        """Which substructures have each trace dof, of shape ``(substructure, dof)``."""
        if (members := self.members) is None:
            return np.ones((1, self.num_dofs), bool)
        bits = np.repeat(members[self.nodes], self.layout.element.block_size)
        numbers = np.arange(int(members.max()).bit_length(), dtype=np.uint64)
        return (bits >> numbers[:, None] & 1).astype(bool)

    def basis(self) -> sparse.csr_array:
        """For one component, the nodal values of the unknowns: the interior nodes, w, and ρ."""
        size = self.layout.num_nodes
        interior = np.setdiff1d(np.arange(size), self.nodes, assume_unique=True)
        at_interface = selection(self.nodes, size).T
        tied = [at_interface @ block for block in (self.slack, self.extension) if block is not None]
        return sparse.hstack([selection(interior, size).T, *tied], format="csr")

    def flux_space(self) -> BoundarySpace:
        """The flux space. An exact flux has all discontinuous functions on the fine facets."""
        return self._on_fine_facets(None) if self.flux is None else self.flux

    def trace_space(self) -> BoundarySpace:
        """The trace space: ``trace``, or else the span of the columns of ``extension``."""
        if self.trace is not None:
            return self.trace
        submesh = self.batch.submesh
        layout = self.layout
        fine = fine_values(submesh, layout, *facet_nodes(submesh, layout.element.facet_degree))
        on_boundary = selection(self.nodes, layout.num_nodes).T.tocsr()[layout.boundary]
        return self._on_fine_facets(fine @ on_boundary @ self.extension)

    def _on_fine_facets(self, nodal: sparse.csr_array | None) -> BoundarySpace:
        degree = self.layout.element.facet_degree
        rule = boundary_rule(self.batch, 2 * degree)
        return on_fine_facets(self.batch.submesh, rule, degree, nodal)


def identity_coupling(batch: Batch, layout: DofLayout, nodes: Ints) -> Coupling:
    """The coupling whose trace dofs are the interface dofs themselves.

    Args:
        batch: The elements.
        layout: The dofs on their submesh.
        nodes: The interface nodes, as from :func:`interface_nodes`.
    """
    return Coupling(batch, layout, nodes, layout.sites[nodes], _identity(len(nodes)))


@functools.lru_cache(1024)
def _identity(size: int) -> sparse.csr_array:
    return sparse.eye_array(size, format="csr")


def interface_nodes(layout: DofLayout, fixed: Bools) -> Ints:
    """The boundary nodes, then the interior ones that have Dirichlet values."""
    inside = fixed.copy()
    inside[layout.boundary] = False
    return np.concatenate([layout.boundary, np.flatnonzero(inside)])
