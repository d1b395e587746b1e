"""The load cases of a cell, and the conditions on its sides."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.forms.loads import Load
from mh2m_dolfinx.forms.local_form import Terms
from mh2m_dolfinx.forms.weak_form import WeakForm
from mh2m_dolfinx.skeleton.boundary import outward_normals
from mh2m_dolfinx.skeleton.conditions.given import Condition, SideBC
from mh2m_dolfinx.skeleton.conditions.periodic import PeriodicBC, periods_of
from mh2m_dolfinx.skeleton.conditions.sides import ON_SIDE, on_sides
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.partition import Partition
from mh2m_dolfinx.submeshes.voxels.partition import VoxelPartition
from mh2m_dolfinx.support.arrays import Bools, Floats
from mh2m_dolfinx.support.parallel.collective import any_rank

# A facet that is nearer to a side than this share of the thinnest cell must be on it.
_NEAR_SIDE = 0.1
BOUNDARIES = ("periodic", "dirichlet", "neumann", "mixed")
OPEN_SIDES = (
    'boundary="neumann" needs whole sides, as a hole can take no flux or traction. Use "mixed" or '
    '"periodic".'
)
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
    """Load cases that have the same conditions on their fluctuation.

    Attributes:
        bcs: Groups with the very same list share their local problems and their modes.
        switch: The optional condition among those that holds, if any.
    """

    cases: list[int]
    bcs: list[Condition]
    switch: int | None = None


class Cell:
    """The region that each sample stands for, holes included. All methods are collective.

    Args:
        partition: The coarse elements.
        boundary: What the user passed for it: one of ``BOUNDARIES``, or a :class:`PeriodicBC`.
        is_solid: Whether u is a displacement.

    Attributes:
        kind: One of ``BOUNDARIES``.
        volumes: That of each sample's box, or of the cell that given periods span.
        gradients: Those of :func:`unit_gradients`.
    """

    def __init__(self, partition: Partition, boundary: Any, is_solid: bool):
        if not isinstance(boundary, PeriodicBC):
            check_boundary(boundary)
        self._partition = partition
        self._is_solid = is_solid
        self._periodic = boundary if isinstance(boundary, PeriodicBC) else PeriodicBC()
        self.kind = "periodic" if isinstance(boundary, PeriodicBC) else boundary
        self.gradients = unit_gradients(partition.dim, is_solid)
        self._lengths = np.diff(partition.sample_boxes, axis=1)[:, 0]
        self.volumes = self._lengths.prod(axis=1)
        if isinstance(boundary, PeriodicBC):
            self.volumes = np.array([_spanned(periods_of(boundary, partition)[:, : partition.dim])])
        if self.kind != "periodic" and not isinstance(partition, VoxelPartition):
            self._require_box()

    def groups(self) -> list[Group]:
        """The load cases, by their conditions."""
        partition = self._partition
        axes = range(partition.dim)
        everything = list(range(len(self.gradients)))
        optional: list[Condition] = [SideBC(axis, is_optional=True) for axis in axes]
        if self.kind == "periodic":
            return [Group(everything, [self._periodic])]
        if self.kind == "neumann":
            # These stay off, but keep the loaded nodes on the skeleton.
            return [Group(everything, optional)]
        if self.kind == "dirichlet":
            return [Group(everything, [SideBC(axis) for axis in axes])]
        if not self._is_solid:
            if any_rank(partition.comm, not all(b.exterior.all() for b in partition.batches)):
                return [Group([axis], optional, axis) for axis in axes]
            # Each sample is one element, whose own factors for each axis leave nothing to iterate.
            return [Group([axis], [SideBC(axis)]) for axis in axes]

        # These are the conditions that a periodic cell with three mirror planes has on them. See
        # Pahr and Zysset, Biomech. Model. Mechanobiol. 7 (2008).
        def fixed(pair: tuple[int, ...]) -> list[Condition]:
            """Normal to the sides, or along them for the axes of a shear."""
            both = itertools.product(axes, repeat=2)
            return [SideBC(n, component=i) for n, i in both if (n == i) != (n in pair)]

        shears = [Group([c], fixed(PAIRS[partition.dim][c])) for c in everything[partition.dim :]]
        return [Group(list(axes), fixed(())), *shears]

    def _facets_on_sides(self, batch: Batch, share: float = ON_SIDE) -> Bools:
        """Which boundary facets lie on each side, of shape ``(element, facet, side, axis)``."""
        corners = batch.boundary_corners()
        is_on = on_sides(self._partition, batch, corners.reshape(len(batch), -1, 3), share)
        by_corner = is_on.reshape(*corners.shape[:3], *is_on.shape[2:])
        return by_corner.all(axis=2) & batch.exterior[..., None, None]

    def _require_box(self) -> None:
        partition = self._partition
        counts = np.zeros((2, 2, len(partition.least_widths)), np.int64)
        for whole in partition.batches:
            if len(batch := whole[whole.exterior.any(axis=1)]):
                shares = (ON_SIDE, _NEAR_SIDE)
                counts += [self._facets_on_sides(batch, s).sum(axis=(0, 1)) for s in shares]
        on, near = partition.comm.allreduce(counts)
        # A facet that is nearly on the side would pass for the wall of a hole.
        for axis in np.flatnonzero(((on == 0) | (on != near)).any(axis=0))[:1]:
            raise InputError(
                f'boundary="{self.kind}" needs a box, but the mesh has no flat side at each end of '
                f"the {'xyz'[axis]} axis. For other cells, pass boundary=PeriodicBC(periods)."
            )

    def uniform_fluxes(self, weak_form: WeakForm) -> list[Load]:
        """For each unit mean flux or stress Σ, the load ∫ (Σ n) · v over the sides.

        Args:
            weak_form: The problem, which gives the test function v.
        """
        partition = self._partition
        batches = partition.batches
        sides = [self._facets_on_sides(batch).any(axis=(2, 3)) for batch in batches]
        area = sum(
            np.linalg.norm(outward_normals(batch)[is_on], axis=1).sum()
            for batch, is_on in zip(batches, sides, strict=True)
        )
        whole = 2 * (self.volumes[:, None] / self._lengths).sum()
        if partition.comm.allreduce(area) < (1 - 1e-5) * whole:
            raise InputError(OPEN_SIDES)
        v = weak_form.ufl_a.arguments()[0]
        mean = fem.Constant(partition.mesh, np.zeros((*v.ufl_shape, partition.dim)))
        flux = ufl.dot(mean, ufl.FacetNormal(partition.mesh))
        form = weak_form.compile_load(ufl.inner(flux, v) * ufl.ds)
        layouts = [batch.submesh.layout(weak_form.element) for batch in batches]
        loads = []
        for unit in unit_gradients(partition.dim, self._is_solid, shear=1):
            mean.value = unit.reshape(mean.ufl_shape)
            data = form.snapshot()
            vectors = [
                data.assemble(batch, layout.dofmap, layout.size, Terms(False, is_on))
                for batch, layout, is_on in zip(batches, layouts, sides, strict=True)
            ]
            loads.append(weak_form.given_load(vectors))
        return loads


def check_boundary(boundary: Any) -> None:
    """Refuse anything but one of ``BOUNDARIES``."""
    if not isinstance(boundary, str) or boundary not in BOUNDARIES:
        raise InputError(f"boundary must be one of {', '.join(BOUNDARIES)}, not {boundary!r}.")


def _spanned(periods: Floats) -> float:
    """The least volume that some of the periods ``(period, dim)`` span."""
    count, dim = periods.shape
    volumes = np.abs([np.linalg.det(np.array(p)) for p in itertools.combinations(periods, dim)])
    volumes = volumes[volumes > 1e-9 * np.linalg.norm(periods, axis=1).prod() ** (dim / count)]
    if not len(volumes):
        raise InputError(f"homogenize needs {dim} independent periods.")
    return float(volumes.min())
