"""The symbolic factorisation that all elements of a group share."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from mh2m_dolfinx.arrays import Floats, Ints, ranges
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.memory import require_memory
from mh2m_dolfinx.native import Record, contiguous, library
from mh2m_dolfinx.submeshes.template import Nodes

# Wider panels would store more zeros above their diagonal, and fall out of the first cache.
_MAX_WIDTH = 24


class Plan:
    """How to form TᵀKT from the entries of K, and eliminate all but its last unknowns.

    Args:
        basis: T, the nodal values of each unknown.
        kept: How many of the last unknowns stay.

    Attributes:
        positions: Where each entry of each cell's matrix goes among the entries of K.
        edges: The entries of K above its diagonal, as rows of (entry, row, column).
        record: The ``Plan`` of ``cholesky.c``.
        factor_size: The numbers that one element's factor takes.
    """

    def __init__(self, nodes: Nodes, basis: sparse.csr_array, kept: int):
        num_nodes, size = basis.shape
        self.num_eliminated = n = size - kept
        _require_room(kept**2, num_nodes)
        dofmap = nodes.dofmap.astype(np.int64)
        entries, positions = np.unique(
            dofmap[:, :, None] * num_nodes + dofmap[:, None], False, True
        )
        self.positions = contiguous(positions.reshape(len(dofmap), -1), np.int32)
        self.num_entries = len(entries)
        rows, columns = np.divmod(entries, num_nodes)
        above = np.flatnonzero(rows < columns)
        self.edges = np.stack([above, rows[above], columns[above]]).astype(np.int32)

        K = sparse.csr_array((np.ones(len(rows)), (rows, columns)))
        pattern = (abs(basis).T @ K @ abs(basis)).tocsr()
        order = np.concatenate([_fill_reducing_order(pattern[:n, :n]), np.arange(n, size)])
        T = basis[:, order].tocsr()
        panels = _Panels(sparse.tril(pattern[order][:, order], format="csr"), n)
        self.factor_size = int(panels.first_value[panels.num_factored])

        _require_room(panels.first_value[-1], num_nodes)

        source, unknown, weight = _expand(T, columns)
        products, target = np.unique(rows[source] * size + unknown, return_inverse=True)
        right = sparse.csr_array((weight, (target, source)), (len(products), len(entries)))
        rows, columns = np.divmod(products, size)
        source, unknown, weight = _expand(T, rows)
        lower = unknown >= columns[source]
        target = panels.position(unknown[lower], columns[source[lower]])
        shape = (panels.first_value[-1], len(products))
        left = sparse.csr_array((weight[lower], (target, source[lower])), shape)
        matrices = (right, left, T, T.T.tocsr())
        self.record = Record(size, n, *panels.fields(), *(f for m in matrices for f in _fields(m)))


def _require_room(entries: int, num_nodes: int) -> None:
    what, advice = f"One coarse element with {num_nodes:,} nodes", "Use smaller coarse elements."
    require_memory(24 * int(entries), what, advice)
    if entries >= 2**31:
        raise InputError(f"{what} has a factor with more than 2^31 entries. {advice}")


def _fields(matrix: sparse.csr_array) -> tuple[int, Ints, Ints, Floats]:
    indices = (contiguous(matrix.indptr, np.int32), contiguous(matrix.indices, np.int32))
    return matrix.shape[0], *indices, contiguous(matrix.data, np.float64)


def _expand(T: sparse.csr_array, nodes: Ints) -> tuple[Ints, Ints, Floats]:
    """The entries of T in the rows ``nodes``: position in ``nodes``, column and value."""
    counts = np.diff(T.indptr)[nodes]
    at = ranges(T.indptr[nodes], counts)
    return np.repeat(np.arange(len(nodes)), counts), T.indices[at].astype(np.int64), T.data[at]


def _fill_reducing_order(pattern: sparse.csr_array) -> Ints:
    if pattern.shape[0] < 8:
        return np.arange(pattern.shape[0])
    pattern.sort_indices()
    csr = (pattern.indptr.astype(PETSc.IntType), pattern.indices.astype(PETSc.IntType))
    matrix = PETSc.Mat().createAIJ(pattern.shape, csr=csr, comm=PETSc.COMM_SELF)
    rows, columns = matrix.getOrdering("metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd")
    order = rows.array.astype(np.int64)
    for handle in (rows, columns, matrix):
        handle.destroy()
    return order


class _Panels:
    """The supernodes of the first ``n`` columns of the factor, then the dense trailing block."""

    def __init__(self, lower: sparse.csr_array, n: int):
        self.size = size = lower.shape[0]
        parent, counts = self._walk(lower, n)
        continues = (parent[:-1] == np.arange(1, n)) & (counts[:-1] == counts[1:] + 1)
        chains = np.flatnonzero(np.concatenate([[n > 0], ~continues]))
        lengths = np.diff(chains, append=n)
        depth = np.arange(n) - np.repeat(chains, lengths)
        leaders = np.flatnonzero(depth % _MAX_WIDTH == 0)
        trailing = np.arange(n, size, _MAX_WIDTH)
        self.num_factored = len(leaders)
        self.first_column = np.concatenate([leaders, trailing, [size]])
        self.widths = np.diff(self.first_column)
        heights = np.concatenate([counts[leaders] + 1, size - trailing])
        self.first_row = np.concatenate([[0], np.cumsum(heights)])
        self.first_value = np.concatenate([[0], np.cumsum(heights * self.widths)])

        self.rows = ranges(self.first_column[:-1], heights)
        first_row = np.full(n, -1)
        first_row[leaders] = self.first_row[: len(leaders)]
        self._walk(lower, n, first_row, self.rows)
        self.panel_of_column = np.repeat(np.arange(len(heights)), self.widths)
        self.panel_of_row = np.repeat(np.arange(len(heights)), heights)

    def _walk(self, lower: sparse.csr_array, n: int, *listing: Ints) -> tuple[Ints, Ints]:
        parent, visited, counts = np.full(n, -1), np.full(n, -1), np.zeros(n, np.int64)
        pattern = (contiguous(lower.indptr), contiguous(lower.indices))
        library().call(
            "walk_factor",
            self.size,
            n,
            *pattern,
            parent,
            visited,
            counts,
            *(listing or (None, None)),
        )
        return parent, counts

    def position(self, rows: Ints, columns: Ints) -> Ints:
        """Where entries of the lower triangle are stored."""
        panel = self.panel_of_column[columns]
        at = np.searchsorted(self.panel_of_row * self.size + self.rows, panel * self.size + rows)
        within = (
            (at - self.first_row[panel]) * self.widths[panel] + columns - self.first_column[panel]
        )
        return self.first_value[panel] + within

    def fields(self) -> tuple[int | Ints, ...]:
        """The panels as C reads them, with the stretches of rows that update each one."""
        end = self.first_row[self.num_factored]
        source, target = self.panel_of_row[:end], self.panel_of_column[self.rows[:end]]
        starts = np.flatnonzero(np.diff(source * self.size + target, prepend=-1))
        stretches = np.column_stack([starts, np.append(starts, end)[1:]])
        source, target = source[starts], target[starts]
        updates = np.column_stack([source, stretches - self.first_row[source, None]])
        order = np.flatnonzero(source != target)
        order = order[np.argsort(target[order], kind="stable")]
        first_update = np.searchsorted(target[order], np.arange(len(self.widths) + 1))
        arrays = (self.first_column, self.first_row, self.first_value, self.rows, first_update)
        return self.num_factored, len(self.widths), *map(contiguous, (*arrays, updates[order]))
