"""What each voxel is made of: a conductivity, Lamé's constants, or nothing."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from mh2m_dolfinx.errors import InputError, warn
from mh2m_dolfinx.media.image import Image
from mh2m_dolfinx.media.medium import Medium
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints

type Label = float | tuple[float, float]
"""One value of the image, or the lowest and the highest of a range."""

# A zero component of a permeable cell becomes this fraction of the cell's largest one.
_FLOOR = 1e-9
_MOST_LISTED = 12


@dataclass(frozen=True, eq=False)
class Material:
    """A table of constants, and the row of each voxel.

    Attributes:
        table: A row has one conductivity, one for each axis, or λ and μ. A hole has zeros.
        widths: Those of the voxels, along two or three axes.
        rows: Indexed ``[x, y, z]``; ``None`` if each voxel has its own, in C order.
        labels: The label of each row, if the rows are phases.
        is_solid: Whether the table has λ and μ.
        is_raised: Which entries of the table stand for a zero, if :meth:`elliptic` has made any.
    """

    table: Floats
    widths: tuple[Floats, ...]
    rows: Ints | None = None
    labels: tuple[Label, ...] = ()
    is_solid: bool = False
    is_raised: Bools | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.widths))

    def at(self, voxels: Ints) -> Floats:
        """The constants ``(..., column)`` of voxels that are given by their flat indices."""
        return self.table[voxels if self.rows is None else self.rows.reshape(-1)[voxels]]

    def by_voxel(self, by_row: Any) -> Any:
        """An array with an entry for each voxel, from one with an entry for each row."""
        if self.rows is None:
            return by_row.reshape(*self.shape, *by_row.shape[1:])
        return by_row[self.rows]

    def is_filled(self) -> Bools:
        """Which voxels are no holes."""
        return self.by_voxel(self.table.any(axis=1))

    def volume_fractions(self) -> dict[Label, float]:
        """That of each phase, by its label."""
        if self.rows is None:
            return {}
        areas = functools.reduce(np.multiply.outer, self.widths[1:]).ravel()
        by_slice = [np.bincount(own.ravel(), areas, len(self.table)) for own in self.rows]
        volumes = self.widths[0] @ np.array(by_slice)
        return dict(zip(self.labels, (volumes / volumes.sum()).tolist(), strict=True))

    def along(self, axes: list[int]) -> "Material":
        """The material on some axes only. The others must be one voxel thick."""
        widths = tuple(self.widths[axis] for axis in axes)
        is_tensor = self.table.shape[1] == 3
        rows = None if self.rows is None else self.rows.reshape(list(map(len, widths)))
        table = self.table[:, axes] if is_tensor and len(axes) < 3 else self.table
        return replace(self, table=table, widths=widths, rows=rows)

    def part(self, box: tuple[slice, ...]) -> "Material":
        """The material of a box of voxels, with a row for each."""
        assert self.rows is None
        table = self.by_voxel(self.table)[box].reshape(-1, self.table.shape[1])
        widths = tuple(own[part] for own, part in zip(self.widths, box, strict=True))
        if self.is_raised is None:
            return Material(table, widths)
        is_raised = self.by_voxel(self.is_raised)[box].reshape(table.shape)
        return Material(table, widths, is_raised=is_raised)

    def elliptic(self) -> "Material":
        """The material with a tiny conductivity where that is zero along some axes only."""
        is_raised = (self.table == 0) & self.table.any(axis=1, keepdims=True)
        if self.is_solid or not is_raised.any():
            return self
        count = np.count_nonzero(self.by_voxel(is_raised.any(axis=1)))
        warn(
            f"In {count} of the cells, the permeability is zero in some directions only. "
            f"Those components are raised to {_FLOOR:g} of the cell's largest."
        )
        floor = _FLOOR * self.table.max(axis=1, keepdims=True)
        return replace(self, table=np.where(is_raised, floor, self.table), is_raised=is_raised)

    def seals(self, sample: Sequence[int]) -> Bools:
        """Whether a whole slice conducts nothing across itself, of shape ``(sample, axis)``.

        Args:
            sample: The voxels along each axis of one sample.
        """
        assert self.is_raised is not None
        conducts = (self.table > 0) & ~self.is_raised
        found = []
        for axis in range(len(sample)):
            passes = self.by_voxel(conducts[:, axis])
            # Any voxel of a slice will do, and all slices must.
            for other in sorted(range(len(sample)), key=lambda other: other == axis):
                starts = np.arange(0, self.shape[other], sample[other])
                combine = np.logical_and if other == axis else np.logical_or
                passes = combine.reduceat(passes, starts, other)
            found.append(~passes.ravel())
        return np.column_stack(found)


def of_medium(medium: Medium) -> Material:
    """The material whose voxels have the permeability of a medium's cells."""
    components = Image.of(medium).values
    return Material(components.reshape(-1, math.prod(medium.shape)).T, medium.spacing)


def conductor(image: Image, phases: Mapping[Any, Any] | None) -> Material:
    """The material of an image whose labels have conductivities.

    Args:
        image: The labels; or without ``phases``, the conductivities themselves.
        phases: For each label, one conductivity or one for each axis.
    """
    if phases is None:
        if image.values.dtype.kind != "f":
            raise _unassigned(image.values, image.values.size, "--phase {}=VALUE, or phases=")
        material = of_medium(Medium(image.values, image.spacing))
        values = np.unique(material.table)
        if material.table.shape[1] > 1 or len(values) > _MOST_LISTED:
            return material
        phases = {_plain(value): value for value in values}
    rows = []
    for label, given in _items(phases):
        k = _numbers(given)
        if len(k) == 2 and image.shape[2] == 1:
            k = k[[0, 1, 1]]
        if k.shape not in ((1,), (3,)) or not (np.isfinite(k) & (k >= 0)).all():
            raise InputError(
                f"The conductivity of the label {name_of(label)} is {given!r}. Give one finite "
                "number that is not negative, or one for each axis."
            )
        rows.append(np.broadcast_to(k, 3))
    table = np.array(rows)
    table = table[:, :1] if (table == table[:, :1]).all() else table
    return _of_phases(image, table, list(phases), "--phase {}=VALUE, or phases=")


def solid(image: Image, elastic: Mapping[Any, Any]) -> Material:
    """The material of an image whose labels are isotropic solids.

    Args:
        image: The labels.
        elastic: For each label, Young's modulus and Poisson's ratio. A modulus of 0 is a hole.
    """
    rows = []
    for label, given in _items(elastic):
        numbers = _numbers(given)
        E, nu = numbers if len(numbers) == 2 else (np.nan, np.nan)
        if len(numbers) in (1, 2) and numbers[0] == 0:
            E = nu = 0.0
        if not (0 <= E < np.inf and -1 < nu < 0.5):
            raise InputError(
                f"The moduli of the label {name_of(label)} are {given!r}. Give Young's modulus E "
                "and Poisson's ratio, with E ≥ 0 and -1 < ν < 0.5. A hole has E = 0."
            )
        rows.append([E * nu / (1 + nu) / (1 - 2 * nu), E / 2 / (1 + nu)])
    material = _of_phases(image, np.array(rows), list(elastic), "--elastic {}=E,NU, or elastic=")
    return replace(material, is_solid=True)


def name_of(label: Label) -> str:
    """A label as the command takes it, such as ``85`` or ``0:99``."""
    ends = label if isinstance(label, tuple) else (label,)
    return ":".join(str(_plain(end)) if np.isfinite(end) else "" for end in ends)


def _plain(value: Any) -> float:
    return int(value) if float(value).is_integer() and abs(value) < 1e15 else float(value)


def _items(phases: Any) -> list[tuple[Label, Any]]:
    if not isinstance(phases, Mapping) or not phases:
        raise InputError("Give the phases as a dict from labels to values, such as {0: 1, 255: 0}.")
    for label in phases:
        ends = label if isinstance(label, tuple) and len(label) == 2 else (label, label)
        if not all(isinstance(end, Real | np.bool_) for end in ends) or not ends[0] <= ends[1]:
            raise InputError(f"A label is a number, or a range from low to high, not {label!r}.")
    return list(phases.items())


def _numbers(given: Any) -> Floats:
    try:
        return np.array(given, np.float64).reshape(-1)
    except (TypeError, ValueError):
        return np.empty(0)


def _of_phases(image: Image, table: Floats, labels: list[Label], option: str) -> Material:
    values = image.values
    if values.ndim == 4:
        raise InputError("These data have three components, so they are no labels. Give no phases.")
    none = len(labels)
    rows = np.full(values.shape, none, np.min_scalar_type(none))
    for row, label in enumerate(labels):
        low, high = label if isinstance(label, tuple) else (label, label)
        is_in = (values >= low) & (values <= high)
        for other in np.unique(rows[is_in & (rows != none)])[:1]:
            raise InputError(
                f"The labels {name_of(labels[other])} and {name_of(label)} overlap, and a range "
                "includes both its ends. Give each voxel one value."
            )
        rows[is_in] = row
    if (is_left := rows == none).any():
        raise _unassigned(values, np.count_nonzero(is_left), option, values[is_left])
    return Material(table, image.spacing, rows, tuple(labels))


def _unassigned(values: Any, count: Any, option: str, left: Any = None) -> InputError:
    """The error for an image in which ``count`` voxels, with the labels ``left``, have no value."""
    labels, counts = np.unique(values, return_counts=True)
    missing = labels if left is None else np.unique(left)
    if len(labels) <= _MOST_LISTED:
        pairs = zip(labels, 100 * counts / values.size, strict=True)
        shares = ", ".join(f"{_plain(label)} ({share:.3g} %)" for label, share in pairs)
        named = ", ".join(str(_plain(label)) for label in missing)
        return InputError(
            f"The image has the labels {shares}. No value was given to {named}. Give each label "
            f"one, and a hole 0, as with {option.format(_plain(missing[0]))} in Python."
        )
    low, high = (_plain(end) for end in (missing[0], missing[-1]))
    common = np.argsort(-counts, kind="stable")[: _MOST_LISTED // 2]
    shares = ", ".join(
        f"{_plain(labels[i])} ({100 * counts[i] / values.size:.3g} %)" for i in common
    )
    return InputError(
        f"The image has {len(labels):,} grey values, of which the commonest are {shares}. No value "
        f"was given to {100 * count / values.size:.3g} % of the voxels, from {low} to {high}. Give "
        f"each range one, and a hole 0, as with {option.format('LOW:HIGH')} in Python."
    )
