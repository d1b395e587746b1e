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
from mh2m_dolfinx.support.arrays import Bools, Ints, selection


@dataclass(frozen=True)
class Coupling:
    """The weak continuity Bᵀu = Cρ on like elements, solved for u.

    It says that <μ, u - ρ> = 0 on an element's boundary for every flux μ (sections 2.2 and 4.1 of
    the paper). With free unknowns w, its solutions are::

        u[interface] = extension @ ρ + slack @ w

    Attributes:
        interface: The interface dofs: those of the boundary nodes, then those of any interior nodes
            with Dirichlet values.
        sites: Where the element's trace dofs ρ lie.
        trace: The trace space, unless it is the span of ``extension``.
        flux: The flux space, unless it is exact.
        needs_dirichlet: The flux misses one trace mode, which only a Dirichlet face removes.
        extension: Of shape ``(interface dof, trace dof)``.
        slack: Of shape ``(interface dof, w)``; ``None`` if the trace fixes all interface dofs.
    """

    batch: Batch
    layout: DofLayout
    interface: Ints
    sites: Sites
    extension: sparse.csr_array
    slack: sparse.csr_array | None = None
    trace: BoundarySpace | None = None
    flux: BoundarySpace | None = None
    needs_dirichlet: bool = False

    @property
    def num_dofs(self) -> int:
        """The trace dofs of one element."""
        return self.extension.shape[1]

    def basis(self) -> sparse.csr_array:
        """The nodal values of the unknowns: the interior nodes, w, and then ρ."""
        size = self.layout.size
        interior = np.setdiff1d(np.arange(size), self.interface, assume_unique=True)
        at_interface = selection(self.interface, size).T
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
        return self._on_fine_facets(fine @ self.extension[: len(layout.boundary)])

    def _on_fine_facets(self, nodal: sparse.csr_array | None) -> BoundarySpace:
        degree = self.layout.element.facet_degree
        rule = boundary_rule(self.batch, 2 * degree)
        return on_fine_facets(self.batch.submesh, rule, degree, nodal)


def identity_coupling(batch: Batch, layout: DofLayout, interface: Ints) -> Coupling:
    """The coupling whose trace dofs are the interface dofs themselves.

    Args:
        batch: The elements.
        layout: The dofs on their submesh.
        interface: The interface dofs, as from :func:`interface_of`.
    """
    return Coupling(
        batch,
        layout,
        interface,
        layout.sites[layout.nodes_of(interface)],
        _identity(len(interface)),
    )


@functools.lru_cache(1024)
def _identity(size: int) -> sparse.csr_array:
    return sparse.eye_array(size, format="csr")


def interface_of(layout: DofLayout, fixed: Bools) -> Ints:
    """The dofs of the boundary nodes, then of the interior ones that have Dirichlet values."""
    inside = fixed.copy()
    inside[layout.boundary] = False
    return layout.dofs_at(np.concatenate([layout.boundary, np.flatnonzero(inside)]))
