"""Array types, and the few array idioms that the whole package uses."""

import itertools
from typing import Any

import numpy as np
import numpy.typing as npt
from scipy import sparse

type Floats = npt.NDArray[np.float64]
type Ints = npt.NDArray[Any]
type Bools = npt.NDArray[np.bool_]
type Keys = npt.NDArray[np.uint64]


def flatten(arrays: list[Any], dtype: npt.DTypeLike) -> npt.NDArray[Any]:
    """Join arrays end to end. An empty rank has none, so the type is explicit."""
    return np.concatenate([np.empty(0, dtype), *arrays], axis=None, dtype=dtype)


def unflatten(values: npt.NDArray[Any], like: list[Any]) -> list[npt.NDArray[Any]]:
    """Undo :func:`flatten`. Further axes of ``values`` are kept."""
    ends = itertools.accumulate(a.size for a in like)
    return [
        values[end - a.size : end].reshape(a.shape + values.shape[1:])
        for a, end in zip(like, ends, strict=True)
    ]


def side_by_side(sizes: list[int]) -> list[Floats]:
    """Empty arrays in one allocation, each starting on a cache line.

    NumPy asks for huge pages only for large arrays, and those take far fewer page faults.
    """
    line = 8
    starts = np.cumsum([0, *(-(-size // line) * line for size in sizes)])
    memory = np.empty(starts[-1] + line)
    memory = memory[-memory.ctypes.data // memory.itemsize % line :]
    return [memory[start : start + size] for start, size in zip(starts, sizes, strict=False)]


def ranges(starts: Ints, counts: Ints) -> Ints:
    """The concatenation of ``arange(start, start + count)`` over all pairs."""
    return np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


def inverse_permutation(order: Ints) -> Ints:
    """The place of each number in ``order``."""
    places = np.empty_like(order)
    places[order.astype(np.intp, copy=False)] = np.arange(len(order), dtype=order.dtype)
    return places


def equal_rows(*tables: npt.NDArray[Any]) -> list[Ints]:
    """The classes of row numbers at which every one of the tables has equal rows."""
    if len(tables[0]) == 1:
        return [np.zeros(1, np.int64)]
    classes: dict[bytes, list[int]] = {}
    for row in range(len(tables[0])):
        classes.setdefault(b"".join(t[row].tobytes() for t in tables), []).append(row)
    return [np.array(rows) for rows in classes.values()]


def positions_by_label(labels: Ints) -> list[Ints]:
    """For each distinct label in rising order, the positions that hold it."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []


def scramble(numbers: Any) -> Keys:
    """SplitMix64 hashes. A sum of them names a set, whatever the order of its members."""
    z = np.array(numbers, ndmin=1).astype(np.uint64, copy=False)
    z += 0x9E3779B97F4A7C15
    z ^= z >> 30
    z *= 0xBF58476D1CE4E5B9
    z ^= z >> 27
    z *= 0x94D049BB133111EB
    z ^= z >> 31
    return z


def numbered(keys: Keys, numbers: Ints) -> Keys:
    """Names for the numbered parts of named things."""
    return scramble(scramble(keys) + numbers.astype(np.uint64))


def quantise(values: Floats, steps: float) -> Ints:
    """Round to ``steps`` levels a unit. The offset keeps simple fractions off the jumps."""
    return np.floor(values * steps + 0.4142135623).astype(np.int64)


def weight_keys(weights: Floats) -> Keys:
    """An odd factor for each weight, and zero for none."""
    levels = quantise(weights, 16_777_259)
    return np.where(levels == 0, np.uint64(0), scramble(~levels) | np.uint64(1))


def point_keys(vertices: Ints, weights: Floats) -> Keys:
    """Name the points ``sum(weights * vertices)``, alike from every cell that holds them."""
    return (scramble(vertices) * weight_keys(weights)).sum(axis=-1, dtype=np.uint64)


def rows_to_matrix(values: Floats, columns: Ints, width: int) -> sparse.csr_array:
    """The sparse matrix with these entries in each row, less the round-off of zeros."""
    rows, at = np.nonzero(np.abs(values) > 1e-14)
    return sparse.csr_array((values[rows, at], (rows, columns[rows, at])), (len(values), width))


def selection(columns: Ints, width: int) -> sparse.csr_array:
    """The matrix that picks the given entries of a vector."""
    count = len(columns)
    return sparse.csr_array((np.ones(count), columns, np.arange(count + 1)), (count, width))


def first_equal(labels: Ints) -> Ints:
    """For each entry of each row, the first position in that row with the same label."""
    order = np.argsort(labels, axis=1, kind="stable")
    ordered = np.take_along_axis(labels, order, axis=1)
    starts = np.where(ordered != np.roll(ordered, 1, axis=1), np.arange(labels.shape[1]), 0)
    leaders = np.take_along_axis(order, np.maximum.accumulate(starts, axis=1), axis=1)
    first = np.empty_like(order)
    np.put_along_axis(first, order, leaders, axis=1)
    return first
