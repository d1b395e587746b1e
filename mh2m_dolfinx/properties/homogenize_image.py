"""The effective conductivity or stiffness of an image."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from mh2m_dolfinx.errors import ConvergenceError, InputError, fraction, warn, whole_number
from mh2m_dolfinx.homogenization.load_cases import check_boundary
from mh2m_dolfinx.media.image import Image
from mh2m_dolfinx.media.material import Material, conductor, solid
from mh2m_dolfinx.media.medium import Medium, Spacing
from mh2m_dolfinx.properties import footprint
from mh2m_dolfinx.properties.arguments import in_own_words, require_same
from mh2m_dolfinx.properties.grading import Grading
from mh2m_dolfinx.properties.image_properties import (
    ImageProperties,
    how_far_apart,
    ranges,
    widest_gap,
)
from mh2m_dolfinx.properties.range import margin
from mh2m_dolfinx.properties.sample import Sample
from mh2m_dolfinx.properties.tensors import Bounds, Loaded, Reader, loaded_voxels
from mh2m_dolfinx.properties.voxel_fields import VoxelFields
from mh2m_dolfinx.submeshes.nodal_field import NodalField
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.parallel.collective import shared_errors
from mh2m_dolfinx.support.system.memory import release_free_memory

# By what factor one refinement tries to narrow the gap. The least must be worth a solve.
_MOST_GAIN = 4.0
_LEAST_GAIN = 1.3
_BEYOND_PRECISION = "Thinner cells at this contrast are beyond double precision."


def homogenize_image(
    image: ArrayLike | Image | Medium,
    *,
    phases: Mapping[Any, Any] | None = None,
    elastic: Mapping[Any, Any] | None = None,
    boundary: str = "mixed",
    spacing: Spacing | None = None,
    rtol: float = 0.01,
    refine: int = 1,
    gap: float | None = None,
    low_memory: bool = False,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> ImageProperties:
    """Bound the effective conductivity or stiffness of an image. Collective.

    Voxels that touch only at an edge or a corner exchange nothing. An image with one slice is 2D.

    Args:
        image: Labels that are indexed ``[x, y]`` or ``[x, y, z]``, or a result of
            :func:`read_image`. All ranks give the whole of it. Without ``phases`` and ``elastic``,
            floats are the conductivities, and can have the shape ``(3, nx, ny, nz)``.
        phases: The conductivity of each label, or of each range ``(low, high)`` with both its ends.
            It is one number, or one for each axis. A hole has 0.
        elastic: Young's modulus and Poisson's ratio of each, for the stiffness.
        boundary: ``"mixed"``, ``"periodic"``, ``"dirichlet"`` or ``"neumann"``, as for
            :func:`homogenize`.
        spacing: The widths of a voxel. By default they are the image's own, or 1.
        rtol: The relative energy error of each solve. A bound gives away up to its square.
        refine: The number of equal cells along each edge of a voxel.
        gap: Refine until the upper bound is within this share of the lower one, along each axis.
        low_memory: Keep no local factors. This is done anyway if they would not fit.
        comm: The ranks that share the work.

    Raises:
        InputError: A label has no value, or another argument cannot be used.
        ConvergenceError: ``rtol`` or ``gap`` was not reached. With ``gap``, its ``solution`` is the
            best result.

    Example:
        >>> import numpy as np
        >>> from mh2m_dolfinx import homogenize_image
        >>> board = np.array([[0, 1], [1, 0]])
        >>> result = homogenize_image(board, phases={0: 1.0, 1: 4.0}, gap=0.01)
        >>> print(result.lower_bound[0, 0] < 2 < result.upper_bound[0, 0] < 2.02)  # Keller's √(ab)
        True
    """
    with shared_errors(comm):
        if isinstance(image, Medium):
            image = Image.of(image)
        if not isinstance(image, Image):
            image = Image(image, 1.0 if spacing is None else spacing)
        elif spacing is not None:
            image = Image(image.values, spacing)
        materials = materials_of(image, phases, elastic)
        job = ImageJob(comm, boundary, rtol, refine, gap, bool(low_memory))
    arrays = [a for m in materials for a in (m.table, m.rows, *m.widths) if a is not None]
    require_same(comm, (boundary, rtol, refine, gap, bool(low_memory)), arrays)
    return job.run(materials)


def materials_of(
    image: Image, phases: Mapping[Any, Any] | None, elastic: Mapping[Any, Any] | None
) -> list[Material]:
    """The conductor, the solid or both, for the arguments of :func:`homogenize_image`."""
    materials = [conductor(image, phases)] if phases is not None or elastic is None else []
    materials += [] if elastic is None else [solid(image, elastic)]
    axes = [0, 1] if image.shape[2] == 1 else [0, 1, 2]
    return [material.along(axes).elliptic() for material in materials]


@dataclass
class ImageJob:
    """The settings of :func:`homogenize_image`, and what a command wants besides the result.

    Attributes:
        announce: Is told of the progress.
        wants_fields: Whether to keep the solutions.
        fields: Those of each material in turn, if so.
    """

    comm: MPI.Intracomm
    boundary: str
    rtol: float
    refine: int
    gap: float | None
    low_memory: bool
    announce: Callable[[str], None] = lambda _: None
    wants_fields: bool = False
    fields: list[VoxelFields] = field(default_factory=list)

    def __post_init__(self) -> None:
        check_boundary(self.boundary)
        self.rtol = fraction(self.rtol, "rtol")
        self.refine = whole_number(self.refine, "refine", 1)
        if self.gap is not None and not (isinstance(self.gap, Real) and self.gap > 0):
            raise InputError(f"gap must be a positive number, such as 0.05, not {self.gap!r}.")

    def run(self, materials: list[Material]) -> ImageProperties:
        """The properties of the result of :func:`materials_of`. Collective."""
        if self.gap is not None and materials[0].is_solid:
            raise InputError("A stiffness has no lower bound, and so no gap. Use --refine instead.")
        result = ImageProperties(self.boundary, materials[0].volume_fractions())
        shortfall = None
        for material in materials:
            with shared_errors(self.comm):
                loaded = loaded_voxels(material, self.boundary)
            found = self._solve(loaded, self.refine)
            if material.is_solid:
                result = replace(result, stiffness=found.upper)
            else:
                found, shortfall = self._narrowed(loaded, found)
                result = replace(result, lower_bound=found.lower, upper_bound=found.upper)
                result = replace(result, tortuosity=_tortuosity(material, found))
            self.fields += [found.fields] * self.wants_fields
        if shortfall:
            raise ConvergenceError(shortfall, result)
        return result

    def _solve(self, loaded: Loaded, grading: int | Grading) -> "_Level":
        material = loaded.material
        size = loaded.is_open.shape[1]
        if isinstance(grading, int):
            # Before anything is built, as a huge number would not fit even along one axis.
            cells = np.count_nonzero(loaded.clusters) * grading ** len(material.shape)
            self._needs_low_memory(material, int(cells))
            grading = Grading.even(material, grading if cells else 1)
        level = _Level(grading, VoxelFields(self.comm, material), *np.zeros((2, size, size)))
        if not loaded.is_open.any():
            return level
        lattice = loaded.lattice(grading.axes())
        level.least_gap = 4 * margin(lattice)
        # Each bound gives away up to rtol².
        rtol = min(self.rtol, math.sqrt(max(self.gap or math.inf, level.least_gap)) / 4)
        low_memory = self._needs_low_memory(material, lattice.num_cells)
        if low_memory and not self.low_memory:
            warn("Memory is short, so this goes on more slowly, as with --low-memory.")
        readers: list[Reader] = [level.add_errors] if self.gap and not material.is_solid else []
        last: list[Reader] = [*readers, level.fields.read] if self.wants_fields else readers
        with in_own_words():
            bounds = Bounds(self.comm, loaded, lattice, None, low_memory, self.announce)
            (level.upper,) = bounds.upper(rtol, last if material.is_solid else readers)
            if not material.is_solid:
                (level.lower,) = bounds.lower(rtol, last)
        return level

    def _needs_low_memory(self, material: Material, num_cells: int) -> bool:
        """Raises an :class:`InputError` if not even that would do."""
        release_free_memory()
        dim = len(material.shape)
        has_holes = not material.table.any(axis=1).all()

        def require_room(is_low: bool) -> None:
            each = footprint.bytes_for_upper_bound(dim, material.is_solid, is_low)
            each = max(each, footprint.bytes_for_lower_bound(dim, is_low, has_holes))
            what = f"Even with --low-memory, a problem with {num_cells:,} cells"
            advice = "Use --crop, less refinement, or more machines."
            footprint.require_room(self.comm, each * num_cells, what, advice)

        require_room(True)
        try:
            require_room(False)
        except InputError:
            return True
        return self.low_memory

    def _narrowed(self, loaded: Loaded, best: "_Level") -> tuple["_Level", str | None]:
        """Refine until the gap is met. Returns the narrowest range, and why that falls short."""
        while self.gap is not None and best.gap > self.gap:
            reason = None
            if self.gap <= best.least_gap:
                reason = f"Round-off alone leaves a gap of {best.least_gap:.2g}."
            else:
                self.announce(f"{how_far_apart(best.gap)} Refining")
                try:
                    finer = self._solve(loaded, self._finer(loaded, best, self.gap))
                except (InputError, ConvergenceError) as error:
                    reason = str(error)
                else:
                    has_gained = finer.gap < best.gap / 1.05 or finer.gap <= self.gap
                    reason = None if has_gained else _BEYOND_PRECISION
                    best = min(best, finer, key=lambda level: level.gap)
            if reason:
                reached = how_far_apart(best.gap)
                return best, f"--gap {self.gap:g} was not reached. {reached} {reason}"
        return best, None

    def _finer(self, loaded: Loaded, level: "_Level", gap: float) -> Grading:
        """The next grading, or a more modest one if that would not fit in memory."""
        errors = [self.comm.allreduce(own) for own in level.errors]
        gain = float(np.clip(1.2 * level.gap / gap, _LEAST_GAIN, _MOST_GAIN))
        while True:
            grading = level.grading.finer(errors, gain)
            try:
                self._needs_low_memory(loaded.material, loaded.lattice(grading.axes()).num_cells)
            except InputError:
                if (gain := math.sqrt(gain)) < _LEAST_GAIN:
                    raise
            else:
                return grading


@dataclass
class _Level:
    """What one set of fine cells gives.

    Attributes:
        errors: For each axis, this rank's share of the error in each slice of voxels.
        least_gap: What round-off adds to the gap.
    """

    grading: Grading
    fields: VoxelFields
    lower: Floats
    upper: Floats
    least_gap: float = 0.0

    def __post_init__(self) -> None:
        self.errors = [np.zeros(len(counts)) for counts in self.grading.counts]

    @property
    def gap(self) -> float:
        return widest_gap(self.lower, self.upper)

    def add_errors(self, sample: Sample, case: int, u: NodalField) -> None:
        """Add how much a gradient varies across the cells, as a share of its energy.

        The gradients of the two bounds vary in different ways, so this is a part of their gap.
        """
        errors = [np.zeros(len(own)) for own in self.errors]
        energy = 0.0
        for cells in sample.cells():
            gradients = cells.gradients(u.element, cells.dofs(u))
            energy += cells.energies(gradients).sum()
            for number, variations in enumerate(cells.variations(gradients)):
                voxels = sample.lattice.axes[number].voxels[cells.slices[number]]
                errors[number] += np.bincount(voxels, variations, len(errors[number]))
        energy = sample.partition.comm.allreduce(energy)
        for total, own in zip(self.errors, errors, strict=True):
            total += own / energy


def _tortuosity(material: Material, level: _Level) -> Floats | None:
    """τ = φ k / k_effective, for the conductor's volume fraction φ with its dead ends."""
    fractions = np.array(list(material.volume_fractions().values()))
    if not len(fractions):
        return None
    conducts = material.table.any(axis=1) & (fractions > 0)
    if len(np.unique(material.table[conducts], axis=0)) != 1:
        return None
    ideal = fractions[conducts].sum() * material.table[conducts][0]
    bounds = np.array([(own.upper, own.lower) for own in ranges(level.lower, level.upper)])
    with np.errstate(divide="ignore"):
        return ideal[:, None] / bounds
