"""The symbolic factorisation that all elements of a coupling share."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.submeshes.reference_submesh import Nodes
from mh2m_dolfinx.support.arrays import Floats, Ints, ranges
from mh2m_dolfinx.support.memory import require_memory
from mh2m_dolfinx.support.native import Struct, contiguous, library

# Wider panels would store more zeros above their diagonal, and fall out of the first cache.
_MAX_WIDTH = 24


class SymbolicFactor:
    """How to form TᵀKT from the entries of K, and eliminate all but its last unknowns.

    Args:
        basis: T, the nodal values of each unknown.
        kept: How many of the last unknowns stay.

    Attributes:
        positions: Where each entry of each cell's matrix goes among the entries of K.
        edges: The entries of K above its diagonal, as rows of (entry, row, column).
        struct: The ``SymbolicFactor`` of ``native.h``.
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
        fields = {
            "size": size,
            "num_eliminated": n,
            "right_product": _sparse(right),
            "left_product": _sparse(left),
            "basis": _sparse(T),
            "basis_transposed": _sparse(T.T.tocsr()),
        }
        self.struct = Struct("SymbolicFactor", fields | panels.fields())


def _require_room(entries: int, num_nodes: int) -> None:
    what = f"One coarse element with {num_nodes:,} nodes"
    advice = "Use smaller coarse elements."
    require_memory(24 * int(entries), what, advice)
    if entries >= 2**31:
        raise InputError(f"{what} has a factor with more than 2^31 entries. {advice}")


def _sparse(matrix: sparse.csr_array) -> Struct:
    fields = {
        "num_rows": matrix.shape[0],
        "starts": contiguous(matrix.indptr, np.int32),
        "columns": contiguous(matrix.indices, np.int32),
        "values": contiguous(matrix.data, np.float64),
    }
    return Struct("Sparse", fields)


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

    def _walk(
        self,
        lower: sparse.csr_array,
        n: int,
        first_row: Ints | None = None,
        rows: Ints | None = None,
    ) -> tuple[Ints, Ints]:
        """The elimination tree, and the entries below the diagonal in each column."""
        parent = np.full(n, -1)
        counts = np.zeros(n, np.int64)
        library().walk_factor(
            size=self.size,
            num_eliminated=n,
            starts=contiguous(lower.indptr),
            columns=contiguous(lower.indices),
            parent=parent,
            visited=np.full(n, -1),
            counts=counts,
            first_row=first_row,
            rows=rows,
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

    def fields(self) -> dict[str, int | Ints]:
        """The panels as C reads them, with the stretches of rows that update each one."""
        end = self.first_row[self.num_factored]
        source = self.panel_of_row[:end]
        target = self.panel_of_column[self.rows[:end]]
        starts = np.flatnonzero(np.diff(source * self.size + target, prepend=-1))
        stretches = np.column_stack([starts, np.append(starts, end)[1:]])
        source = source[starts]
        target = target[starts]
        updates = np.column_stack([source, stretches - self.first_row[source, None]])
        order = np.flatnonzero(source != target)
        order = order[np.argsort(target[order], kind="stable")]
        first_update = np.searchsorted(target[order], np.arange(len(self.widths) + 1))
        return {
            "num_factored": self.num_factored,
            "num_supernodes": len(self.widths),
            "first_column": contiguous(self.first_column),
            "first_row": contiguous(self.first_row),
            "first_value": contiguous(self.first_value),
            "rows": contiguous(self.rows),
            "first_update": contiguous(first_update),
            "updates": contiguous(updates[order]),
        }
