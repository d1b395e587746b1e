"""Coarse elements that are tied to the skeleton in the same way."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mh2m_dolfinx.meshes.reference_cells import facet_degree
from mh2m_dolfinx.skeleton.boundary import (
    BoundarySpace,
    boundary_rule,
    facet_nodes,
    fine_values,
    on_fine_facets,
)
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.reference_submesh import Nodes, Sites
from mh2m_dolfinx.support.arrays import Bools, Ints, selection


@dataclass(frozen=True)
class Coupling:
    """The constraint Bᵀu = Cρ, solved for u: ``u[ports] = extension @ ρ + slack @ w``.

    Attributes:
        ports: The boundary nodes, then any interior nodes with Dirichlet values.
        sites: Where the element's trace dofs ρ lie.
        trace: The trace space, unless it is the span of ``extension``.
        flux: The flux space, unless it is exact.
        needs_dirichlet: The flux misses one trace mode, which only a Dirichlet face removes.
    """

    batch: Batch
    nodes: Nodes
    ports: Ints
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
        size = self.nodes.size
        interior = np.setdiff1d(np.arange(size), self.ports, assume_unique=True)
        at_ports = selection(self.ports, size).T
        tied = [at_ports @ part for part in (self.slack, self.extension) if part is not None]
        return sparse.hstack([selection(interior, size).T, *tied], format="csr")

    def flux_space(self) -> BoundarySpace:
        return self._on_fine_facets(None) if self.flux is None else self.flux

    def trace_space(self) -> BoundarySpace:
        if self.trace is not None:
            return self.trace
        submesh = self.batch.submesh
        nodes = self.nodes
        fine = fine_values(submesh, nodes, *facet_nodes(submesh, facet_degree(nodes.element)))
        return self._on_fine_facets(fine @ self.extension[: len(nodes.boundary)])

    def _on_fine_facets(self, nodal: sparse.csr_array | None) -> BoundarySpace:
        degree = facet_degree(self.nodes.element)
        rule = boundary_rule(self.batch, 2 * degree)
        return on_fine_facets(self.batch.submesh, rule, degree, nodal)


def identity_coupling(batch: Batch, nodes: Nodes, ports: Ints) -> Coupling:
    """The coupling whose trace dofs are the ports themselves."""
    return Coupling(batch, nodes, ports, nodes.sites[ports], _identity(len(ports)))


@functools.lru_cache(1024)
def _identity(size: int) -> sparse.csr_array:
    return sparse.eye_array(size, format="csr")


def ports_of(nodes: Nodes, fixed: Bools) -> Ints:
    """The boundary nodes, then the interior ones that have Dirichlet values."""
    inside = fixed.copy()
    inside[nodes.boundary] = False
    return np.concatenate([nodes.boundary, np.flatnonzero(inside)])
