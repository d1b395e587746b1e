"""Bounds on the effective tensor of each sample of a material.

A conforming field gives an upper bound, and a flux without divergence a lower one. The first is
that of bilinear or trilinear cells, and the second that of the conservative element.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.homogenization.energies import LoadCases, Tensors, tensors_of
from mh2m_dolfinx.homogenization.load_cases import OPEN_SIDES, PAIRS, Cell
from mh2m_dolfinx.media.clusters import find_clusters
from mh2m_dolfinx.media.material import Material
from mh2m_dolfinx.properties.range import margin
from mh2m_dolfinx.properties.sample import Sample
from mh2m_dolfinx.submeshes.nodal_field import NodalField
from mh2m_dolfinx.submeshes.voxels.lattice import Axis, Lattice
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints
from mh2m_dolfinx.support.system.memory import release_free_memory

type Reader = Callable[[Sample, int, NodalField], None]
"""Takes what it needs from the solution of a load case, before that is dropped."""


@dataclass(frozen=True, eq=False)
class Loaded:
    """The voxels that carry some load under given conditions.

    Attributes:
        clusters: As :attr:`Lattice.clusters`, without those that add nothing to any tensor.
        is_open: Which load cases have energy, of shape ``(sample, case)``.
    """

    material: Material
    boundary: str
    clusters: Ints
    is_open: Bools

    def lattice(self, axes: Sequence[Axis]) -> Lattice:
        return Lattice(tuple(axes), self.clusters, self.boundary == "periodic")


def loaded_voxels(material: Material, boundary: str, sample: Sequence[int] | None = None) -> Loaded:
    """Drop the isolated pockets, and find the blocked directions.

    Args:
        material: That of the whole grid.
        boundary: The conditions on the sides of each sample.
        sample: The voxels along each axis of one. By default the whole grid is one.
    """
    sample = sample or material.shape
    count = math.prod(-(-n // size) for n, size in zip(material.shape, sample, strict=True))
    dim = len(sample)
    is_filled = material.is_filled()
    found = find_clusters(is_filled, sample, boundary == "periodic")
    touches = found.touches.any(axis=1)
    if boundary == "neumann":
        holes = find_clusters(~is_filled, sample)
        is_broken = holes.by_sample(holes.touches.any(axis=(1, 2)), count)
        if (is_broken & found.by_sample(touches.any(axis=1), count)).any() or is_broken.all():
            raise InputError(OPEN_SIDES)
    # A cluster that is held on a side along an axis is stretched along it, though it leads nowhere.
    is_pulled = touches.sum(axis=1, keepdims=True) > touches
    is_open = found.spans | is_pulled if boundary == "dirichlet" else found.spans
    if material.is_solid and boundary == "periodic":
        is_open = np.column_stack([is_open[:, i] & is_open[:, j] for i, j in PAIRS[dim]])
    elif material.is_solid:
        held = is_open if boundary == "dirichlet" else touches
        either = np.logical_or if boundary == "dirichlet" else np.logical_and
        shears = [either(held[:, i], held[:, j]) for i, j in PAIRS[dim][dim:]]
        is_open = np.column_stack([is_open, *shears])
    by_sample = found.by_sample(is_open, count)
    if material.is_raised is not None and boundary in ("mixed", "periodic"):
        by_sample &= ~material.seals(sample)
    return Loaded(material, boundary, found.only(is_open.any(axis=1)), by_sample)


class Bounds:
    """Solves for the bounds on one set of fine cells. All methods are collective.

    Args:
        comm: The ranks.
        loaded: The material and its conditions. Some load case must have energy.
        lattice: The fine cells.
        box: As for :class:`Sample`.
        low_memory: Whether to keep no local factors.
        announce: Is told of each solve before it starts.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        loaded: Loaded,
        lattice: Lattice,
        box: Sequence[int] | None = None,
        low_memory: bool = False,
        announce: Callable[[str], None] = lambda _: None,
    ):
        material = loaded.material
        self._loaded = loaded
        self._low_memory = low_memory
        self._announce = announce
        self._margin = margin(lattice)
        self._units = _units(material, lattice)
        self.sample = Sample(comm, material, lattice, box, units=self._units)
        self._cell = Cell(self.sample.partition, loaded.boundary, material.is_solid)

    def upper(self, rtol: float, readers: Sequence[Reader] = ()) -> Floats:
        """A matrix above each exact tensor as a quadratic form: ``(sample, case, case)``."""
        return self._widened(self._solve(False, rtol, readers).most, 1)

    def lower(self, rtol: float, readers: Sequence[Reader] = ()) -> Floats:
        """A matrix below each exact conductivity."""
        lower = self._widened(self._solve(True, rtol, readers).least, -1)
        return np.maximum(lower, 0) if self._loaded.boundary == "mixed" else lower

    def _widened(self, matrices: Floats, sign: int) -> Floats:
        """In the material's unit, with room for round-off, and with zeros for the blocked cases."""
        is_open = self._loaded.is_open
        room = self._margin * np.abs(matrices).sum(axis=2, keepdims=True) * np.eye(len(is_open.T))
        widened = (matrices + sign * room) * self._units[:, None, None]
        return np.where(is_open[:, :, None] & is_open[:, None], widened, 0.0)

    def _solve(self, is_conservative: bool, rtol: float, readers: Sequence[Reader]) -> Tensors:
        sample = self.sample
        is_open = self._loaded.is_open
        # Many samples come a few at a time, which take too little room to be worth this.
        if len(is_open) == 1:
            release_free_memory()
        a = sample.form(is_conservative)
        cases = LoadCases(a, sample.submeshes, self._cell, not self._low_memory)
        bound = "Lower" if is_conservative else "Upper"
        groups = []
        self._announce(f"{bound} bound, on {sample.partition.num_cells:,} cells")
        for energies, states in cases.solve(rtol, is_open):
            groups.append(energies)
            for read in readers:
                for case, state in zip(energies.cases, states, strict=True):
                    read(sample, case, state.u)
                del state
            del states
            done = sum(len(group.cases) for group in groups)
            self._announce(f"{bound} bound: {done} of {is_open.any(axis=0).sum()} load cases")
        return tensors_of(self._cell, groups)


def _units(material: Material, lattice: Lattice) -> Floats:
    """A power of two near the largest constant of each sample, so that all have like energies."""
    if max(lattice.num_samples) == 1:
        largest = material.table.max(keepdims=True)
    else:
        largest = material.by_voxel(material.table.max(axis=1))
        for number, axis in enumerate(lattice.axes):
            largest = np.maximum.reduceat(largest, axis.voxels[axis.bounds[:-1]], number)
    return np.ldexp(0.5, np.frexp(largest.ravel())[1])
