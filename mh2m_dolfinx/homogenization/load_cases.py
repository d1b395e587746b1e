"""The load cases of a cell, and the conditions on its sides."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.skeleton.boundary import outward_normals
from mh2m_dolfinx.skeleton.conditions.given import Condition, FineBC
from mh2m_dolfinx.skeleton.conditions.periodic import PeriodicBC, periods_of
from mh2m_dolfinx.submeshes.partition import Partition
from mh2m_dolfinx.support.arrays import Floats, Ints, flatten
from mh2m_dolfinx.support.parallel.collective import any_rank

# Distances from a side of the bounding box, as shares of the thinnest cell.
_ON_SIDE = 1e-3
_NEAR_SIDE = 0.1
BOUNDARIES = ("periodic", "dirichlet", "neumann", "mixed")
# Voigt's order of the strains.
PAIRS = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]}


def unit_gradients(dim: int, is_solid: bool, shear: float = 0.5) -> Floats:
    """The mean gradient of each load case, of shape ``(case, component, dim)``.

    Args:
        dim: The dimension of the mesh.
        is_solid: Whether the cases are Voigt's strains or stresses, and not one for each axis.
        shear: The two entries off the diagonal: 1/2 for a unit engineering strain.
    """
    if not is_solid:
        return np.eye(dim)[:, None]
    gradients = np.zeros((len(PAIRS[dim]), dim, dim))
    for case, (i, j) in enumerate(PAIRS[dim]):
        gradients[case, [i, j], [j, i]] = 1 if i == j else shear
    return gradients


@dataclass(frozen=True)
class Group:
    """Load cases that have the same conditions on their fluctuation, and so share one set-up."""

    cases: list[int]
    bcs: list[Condition]


class Cell:
    """The region that a mesh stands for, holes included. All methods are collective.

    Args:
        partition: The coarse elements.
        boundary: What the user passed for it: one of ``BOUNDARIES``, or a :class:`PeriodicBC`.
        is_solid: Whether u is a displacement.

    Attributes:
        kind: One of ``BOUNDARIES``.
        volume: That of the bounding box, or of the cell that given periods span.
    """

    def __init__(self, partition: Partition, boundary: Any, is_solid: bool):
        if not isinstance(boundary, PeriodicBC | str) or (
            isinstance(boundary, str) and boundary not in BOUNDARIES
        ):
            raise InputError(f"boundary must be one of {', '.join(BOUNDARIES)}, not {boundary!r}.")
        self._partition = partition
        self._is_solid = is_solid
        self._periodic = boundary if isinstance(boundary, PeriodicBC) else PeriodicBC()
        self.kind = "periodic" if isinstance(boundary, PeriodicBC) else boundary
        periods = periods_of(self._periodic, partition)[:, : partition.dim]
        volumes = np.abs(
            [
                np.linalg.det(np.array(rows))
                for rows in itertools.combinations(periods, partition.dim)
            ]
        )
        volumes = volumes[
            volumes
            > 1e-9 * np.linalg.norm(periods, axis=1).prod() ** (partition.dim / len(periods))
        ]
        if not len(volumes):
            raise InputError(f"homogenize needs {partition.dim} independent periods.")
        self.volume = float(volumes.min())

    def groups(self) -> list[Group]:
        """The load cases, by their conditions."""
        dim = self._partition.dim
        everything = list(range(len(unit_gradients(dim, self._is_solid))))
        if self.kind == "periodic":
            return [Group(everything, [self._periodic])]
        if self.kind == "neumann":
            return [Group(everything, [])]
        ends = [self._ends(axis) for axis in range(dim)]
        if self.kind == "dirichlet":
            return [Group(everything, [FineBC(0.0, facets=flatten(ends, np.int32))])]
        if not self._is_solid:
            return [Group([axis], [FineBC(0.0, facets=ends[axis])]) for axis in range(dim)]

        # These are the conditions that a periodic cell with three mirror planes has on them. See
        # Pahr and Zysset, Biomech. Model. Mechanobiol. 7 (2008).
        def fixed(pair: tuple[int, ...]) -> list[Condition]:
            """Normal to the sides, or along them for the axes of a shear."""
            both = itertools.product(range(dim), repeat=2)
            return [
                FineBC(0.0, facets=ends[n], component=i) for n, i in both if (n == i) != (n in pair)
            ]

        shears = [Group([case], fixed(PAIRS[dim][case])) for case in everything[dim:]]
        return [Group(everything[:dim], fixed(())), *shears]

    def _ends(self, axis: int) -> Ints:
        """The facets on the two sides of the bounding box that are normal to an axis."""
        partition = self._partition
        low, high = (corner[axis] for corner in partition.bounding_box)

        def within(share: float, at: float) -> Ints:
            reach = share * self._least_widths[axis]
            return mesh.locate_entities_boundary(
                partition.mesh, partition.dim - 1, lambda x: abs(x[axis] - at) < reach
            )

        sides = [within(_ON_SIDE, at) for at in (low, high)]
        # A facet that is nearly on the side would pass for the wall of a hole.
        is_flat = all(
            len(within(_NEAR_SIDE, at)) == len(s) for at, s in zip((low, high), sides, strict=True)
        )
        are_found = [any_rank(partition.comm, len(facets)) for facets in sides]
        if any_rank(partition.comm, not is_flat) or not all(are_found):
            raise InputError(
                f'boundary="{self.kind}" needs a box, but the mesh has no flat side at each end of '
                f"the {'xyz'[axis]} axis. For other cells, pass boundary=PeriodicBC(periods)."
            )
        return np.concatenate(sides)

    @cached_property
    def _least_widths(self) -> Floats:
        """Along each axis, the least extent of a cell that has a facet on the boundary."""
        least = np.full(3, np.inf)
        for whole in self._partition.batches:
            batch = whole[whole.exterior.any(axis=1)]
            rows, facets = np.nonzero(batch.exterior)
            cells = batch.submesh.cells[batch.submesh.boundary[0][facets]]
            widths = np.ptp(batch.vertices()[rows[:, None], cells], axis=1)
            least = np.minimum(least, widths.min(axis=0, initial=np.inf))
        return np.min(self._partition.comm.allgather(least), axis=0)

    def uniform_flux(self, v: ufl.Argument) -> tuple[ufl.Form, fem.Constant]:
        """The load ∫ (Σ n) · v over the sides, and the Constant for the mean flux or stress Σ.

        Args:
            v: The test function.
        """
        partition = self._partition
        domain = partition.mesh
        dim = partition.dim
        low, high = partition.bounding_box
        facets = np.sort(flatten([self._ends(axis) for axis in range(dim)], np.int32))
        areas = np.zeros(1)
        for batch in partition.batches:
            x = batch.boundary_corners()[batch.exterior][..., :dim]
            distances = (
                np.minimum(abs(x - low), abs(x - high)).max(axis=1) / self._least_widths[:dim]
            )
            normals = outward_normals(batch)[batch.exterior]
            areas += np.linalg.norm(normals[distances.min(axis=1) < _ON_SIDE], axis=1).sum()
        if partition.comm.allreduce(areas)[0] < (1 - 1e-5) * 2 * (self.volume / (high - low)).sum():
            raise InputError(
                'boundary="neumann" needs whole sides, as a hole can take no flux or traction. Use '
                '"mixed" or "periodic".'
            )
        sides = ufl.ds(1, domain=domain, subdomain_data=mesh.meshtags(domain, dim - 1, facets, 1))
        mean = fem.Constant(domain, np.zeros((*v.ufl_shape, dim)))
        return ufl.inner(ufl.dot(mean, ufl.FacetNormal(domain)), v) * sides, mean
