"""Which dofs and fine facets measure the flow through a part of the boundary."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mh2m_dolfinx.meshes.dolfinx_meshes import facet_bits
from mh2m_dolfinx.skeleton.boundary import outward_normals
from mh2m_dolfinx.skeleton.coupling import Coupling
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints, selection
from mh2m_dolfinx.support.parallel.collective import any_rank, require


@dataclass(frozen=True)
class FacetWeights:
    """Some elements, and a factor for each of their boundary facets."""

    batch: Batch
    weights: Floats


class _Exterior:
    """The elements of a coupling that lie on the boundary.

    Attributes:
        chosen: Which boundary facets count, of shape ``(element, facet)``.
        dirichlet: Which of them have only fixed dofs.
        means: The mean of each trace basis function ξ on each facet.
    """

    def __init__(self, coupling: Coupling, dofs: Ints, bits: Ints, free: Bools):
        self.rows = np.flatnonzero(coupling.batch.exterior.any(axis=1))
        self.batch = batch = coupling.batch[self.rows]
        self.dofs = dofs[self.rows]
        self.chosen = batch.boundary_bits(bits[batch.rows])
        space = coupling.trace_space()
        facets = selection(space.rule.facets, self.chosen.shape[1])
        to_means = sparse.diags_array(1 / (space.rule.weights @ facets))
        self.means = to_means @ space.rule.products(facets, space.values)
        self._squares = to_means @ space.rule.products(facets, space.values.power(2))
        is_on_skeleton = self.means.sum(axis=1) > 1 - 1e-9
        self.dirichlet = (
            batch.exterior & is_on_skeleton & (free[self.dofs] @ self._squares.T < 1e-20)
        )

    def weights(self) -> Floats:
        """The integrals of ξ², of shape ``(element, dof, 4)``.

        They are over the Dirichlet facets, the chosen ones of those, the exterior facets, and the
        chosen ones of those.
        """
        areas = np.linalg.norm(outward_normals(self.batch), axis=-1)
        kinds = (self.dirichlet, self.dirichlet & self.chosen, self.batch.exterior, self.chosen)
        return np.stack([(areas * on) @ self._squares for on in kinds], axis=-1)


class Gauge:
    """All that the flow through some facets of the user's mesh needs of the geometry. Collective.

    A fixed dof can lie between chosen facets and others. Each side then gets the flux that its
    cells show, and what is left of the dof's reaction is split by weight.

    Args:
        skeleton: The trace dofs, and which of them are fixed.
        facets: This rank's chosen facets of the forms' mesh.
        component: That of u whose flow is measured. For a solid, that is minus the force.

    Attributes:
        shares: For each local dof, the share of its reaction that counts.
        chosen: The elements with chosen facets, which have the weight one.
        corrections: The elements at split dofs, and the weight of the flux that their cells show.
    """

    def __init__(self, skeleton: Skeleton, facets: Ints, component: int):
        self.component = component
        partition = skeleton.partition
        index = skeleton.index
        owned_bits = facet_bits(partition.mesh, facets)
        is_found = any_rank(partition.comm, owned_bits.any())
        require(
            partition.comm, is_found, "None of these facets lies on the boundary. Check the tag."
        )
        bits = partition.from_parents(owned_bits)
        parts = [
            _Exterior(
                coupling,
                dofs[:, component :: skeleton.block_size],
                bits[coupling.batch.number],
                skeleton.free,
            )
            for coupling, dofs in zip(skeleton.couplings, index.local, strict=True)
            if coupling.batch.exterior.any()
        ]
        if (periodicity := skeleton.conditions.periodicity) is not None:
            require(
                partition.comm,
                not any((part.chosen & periodicity.sides(part.batch)).any() for part in parts),
                "Some of these facets lie on a periodic side, which is no boundary. Integrate the "
                "flux or the stress over the cells for its mean, or call homogenize().",
            )
        sums = np.zeros((index.size, 4))
        for part in parts:
            np.add.at(sums, part.dofs, part.weights())
        sums = index.spread(index.collect(sums))
        # A node that is fixed on its own counts towards the boundary facets around it.
        whole, chosen = np.where(sums[:, :1] > 0, sums[:, :2], sums[:, 2:]).T
        is_counted = (chosen > 0) & ~skeleton.free
        self.shares = is_counted * chosen / np.where(is_counted, whole, 1)

        self.chosen: list[FacetWeights] = []
        self.corrections: list[FacetWeights] = []
        for part in parts:
            shares = self.shares[part.dofs]
            if_chosen = (is_counted[part.dofs] - shares) @ part.means.T
            weights = part.dirichlet * np.where(part.chosen, if_chosen, -shares @ part.means.T)
            for found, own in (
                (self.chosen, part.chosen.astype(float)),
                (self.corrections, weights),
            ):
                if len(rows := np.flatnonzero(own.any(axis=1))):
                    found.append(FacetWeights(part.batch[rows], own[rows]))
