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
    """Join arrays end to end, into one flat array.

    Args:
        arrays: Arrays of any shapes. The list may be empty, as on a rank without elements.
        dtype: The type of the result.
    """
    return np.concatenate([np.empty(0, dtype), *arrays], axis=None, dtype=dtype)


def unflatten(values: npt.NDArray[Any], like: list[Any]) -> list[npt.NDArray[Any]]:
    """Cut an array into views of given shapes, which undoes :func:`flatten`.

    Args:
        values: The array, cut along its first axis. Further axes are kept.
        like: Arrays with the wanted shapes.
    """
    ends = itertools.accumulate(a.size for a in like)
    return [
        values[end - a.size : end].reshape(a.shape + values.shape[1:])
        for a, end in zip(like, ends, strict=True)
    ]


def side_by_side(sizes: list[int]) -> list[Floats]:
    """Empty arrays in one allocation, each starting on a cache line.

    NumPy asks for huge pages only for large arrays, and those take far fewer page faults.

    Args:
        sizes: The number of doubles in each array.
    """
    line = 8
    starts = np.cumsum([0, *(-(-size // line) * line for size in sizes)])
    memory = np.empty(starts[-1] + line)
    memory = memory[-memory.ctypes.data // memory.itemsize % line :]
    return [memory[start : start + size] for start, size in zip(starts, sizes, strict=False)]


def ranges(starts: Ints, counts: Ints) -> Ints:
    """The concatenation of ``arange(start, start + count)`` over all pairs.

    Args:
        starts: The first number of each range.
        counts: The length of each range.
    """
    return np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


def unrolled(nodes: Ints, block_size: int) -> Ints:
    """The dofs of some nodes, numbered as in DOLFINx. The last axis grows by the block size.

    Args:
        nodes: Node numbers, of shape ``(..., node)``.
        block_size: The dofs at each node.
    """
    if block_size == 1:
        return nodes
    dofs = block_size * nodes[..., None] + np.arange(block_size, dtype=nodes.dtype)
    return dofs.reshape(*nodes.shape[:-1], nodes.shape[-1] * block_size)


def by_node(values: npt.NDArray[Any], block_size: int) -> npt.NDArray[Any]:
    """Values of shape ``(..., dof)`` as ``(..., node, component)``. It is a view if it can be.

    Args:
        values: The dofs of each node lie side by side on the last axis.
        block_size: The dofs at each node.
    """
    return values.reshape(*values.shape[:-1], values.shape[-1] // block_size, block_size)


def inverse_permutation(order: Ints) -> Ints:
    """The position of each number in a permutation, so that ``result[order[i]] == i``.

    Args:
        order: A permutation of 0, ..., n - 1.
    """
    places = np.empty_like(order)
    places[order.astype(np.intp, copy=False)] = np.arange(len(order), dtype=order.dtype)
    return places


def equal_rows(*tables: npt.NDArray[Any]) -> list[Ints]:
    """Group the row numbers at which every one of the tables has equal rows.

    Args:
        *tables: Arrays with the same number of rows, which are compared bit by bit.

    Returns:
        The row numbers of each group, with the groups in order of first appearance.
    """
    if len(tables[0]) == 1:
        return [np.zeros(1, np.int64)]
    classes: dict[bytes, list[int]] = {}
    for row in range(len(tables[0])):
        classes.setdefault(b"".join(t[row].tobytes() for t in tables), []).append(row)
    return [np.array(rows) for rows in classes.values()]


def positions_by_label(labels: Ints) -> list[Ints]:
    """For each distinct label in rising order, the positions that hold it.

    Args:
        labels: A flat array of integers.
    """
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if len(order) else []


def scramble(numbers: Any) -> Keys:
    """SplitMix64 hashes. A sum of them names a set, whatever the order of its members.

    See Steele, Lea and Flood, "Fast splittable pseudorandom number generators", OOPSLA 2014.

    Args:
        numbers: An integer, or an array of integers of any shape.
    """
    z = np.array(numbers, ndmin=1).astype(np.uint64, copy=False)
    z += 0x9E3779B97F4A7C15
    z ^= z >> 30
    z *= 0xBF58476D1CE4E5B9
    z ^= z >> 27
    z *= 0x94D049BB133111EB
    z ^= z >> 31
    return z


def numbered(keys: Keys, numbers: Ints) -> Keys:
    """New keys for the numbered members of things that have keys, such as the modes of a glob.

    Args:
        keys: The key of the thing that each member belongs to.
        numbers: The number of each member within that thing.
    """
    return scramble(scramble(keys) + numbers.astype(np.uint64))


def quantise(values: Floats, steps: float) -> Ints:
    """Round to a grid, so that values that differ only by round-off compare equal.

    The grid is shifted by an irrational amount, which keeps simple fractions off its jumps.

    Args:
        values: The numbers to round.
        steps: The number of grid steps in one unit.

    Returns:
        The whole number of steps in each value.
    """
    return np.floor(values * steps + 0.4142135623).astype(np.int64)


def weight_keys(weights: Floats) -> Keys:
    """An odd hash of each weight, or zero for a weight of zero.

    Args:
        weights: The weights of vertices in points, of any shape. They are rounded to about 7
            digits.
    """
    rounded = quantise(weights, 16_777_259)
    return np.where(rounded == 0, np.uint64(0), scramble(~rounded) | np.uint64(1))


def point_keys(vertices: Ints, weights: Floats) -> Keys:
    """Keys for the points ``sum(weights * vertices)``, equal from every cell that holds them.

    Args:
        vertices: Global indices, of shape ``(..., vertex)``.
        weights: The weight of each vertex. The two arrays broadcast.
    """
    return (scramble(vertices) * weight_keys(weights)).sum(axis=-1, dtype=np.uint64)


def rows_to_matrix(values: Floats, columns: Ints, width: int) -> sparse.csr_array:
    """A sparse matrix from equally many entries in each row. Those below 1e-14 are dropped.

    Args:
        values: The entries, of shape ``(row, entry)``.
        columns: The column of each entry, of the same shape.
        width: The number of columns.
    """
    rows, at = np.nonzero(np.abs(values) > 1e-14)
    return sparse.csr_array((values[rows, at], (rows, columns[rows, at])), (len(values), width))


def selection(columns: Ints, width: int) -> sparse.csr_array:
    """The matrix R with ``R @ x == x[columns]``.

    Args:
        columns: The entry that each row picks.
        width: The length of x.
    """
    count = len(columns)
    return sparse.csr_array((np.ones(count), columns, np.arange(count + 1)), (count, width))


def first_equal(labels: Ints) -> Ints:
    """For each entry of each row, the first position in that row with the same label.

    Args:
        labels: Integers, of shape ``(row, entry)``.
    """
    order = np.argsort(labels, axis=1, kind="stable")
    ordered = np.take_along_axis(labels, order, axis=1)
    starts = np.where(ordered != np.roll(ordered, 1, axis=1), np.arange(labels.shape[1]), 0)
    leaders = np.take_along_axis(order, np.maximum.accumulate(starts, axis=1), axis=1)
    first = np.empty_like(order)
    np.put_along_axis(first, order, leaders, axis=1)
    return first
