"""The matrices K_g and N_g of ``low_modes.py``, summed over the elements around each glob."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from mh2m_dolfinx.coarse.spectral.glob_energies import GlobEdges
from mh2m_dolfinx.coarse.spectral.slabs import GlobBlocks
from mh2m_dolfinx.condensation.implicit import not_positive
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.support.arrays import Floats, Ints, flatten
from mh2m_dolfinx.support.native.bindings import Struct, library, pattern_struct
from mh2m_dolfinx.support.native.gather import gather
from mh2m_dolfinx.support.parallel.collective import first_index
from mh2m_dolfinx.support.parallel.exchange import Exchange
from mh2m_dolfinx.support.parallel.shared_index import SharedIndex

# K_g may be any upper bound. This share of its diagonal keeps it definite through round-off, also
# where a glob holds a whole stiff inclusion.
_SHIFT = 1e-9


class Pencils:
    """All owned globs as the blocks of two *skyline* matrices. Collective.

    Column j of such a matrix holds the rows from j down to the last that its factor needs.

    Args:
        skeleton: The fine skeleton, with its globs.
        diagonal: The diagonal of K, on the owned dofs.
        parts: The off-diagonal entries from this rank's elements, by tile.

    Attributes:
        dofs: The free owned dofs, glob by glob, in an order that keeps the columns short.
        first_dof: Where each glob starts among them.
        is_dense: Whether N_g is.
        dirichlet_matrix: K_g, as the ``Skyline`` of ``native.h``.
        neumann_matrix: N_g, likewise. Its columns are at least as long as those of K_g.
    """

    def __init__(self, skeleton: Skeleton, diagonal: Floats, parts: list[GlobEdges]):
        index = skeleton.index
        ends, dirichlet_matrix, neumann_matrix = _owned_edges(index, parts)
        labels = skeleton.globs.labels[: index.num_owned]
        self.dofs = _banded_order(labels, ends)
        self.first_dof = np.concatenate([[0], np.cumsum(np.bincount(labels[self.dofs]))])

        size = len(self.dofs)
        place = np.empty(index.num_owned, np.int32)
        place[self.dofs] = np.arange(size)
        first, second = gather(place, ends).T
        columns = np.minimum(first, second)
        rows = np.maximum(first, second)
        last_rows = np.arange(size, dtype=np.int32)
        np.maximum.at(last_rows, columns, rows)
        heights = np.maximum.accumulate(last_rows) - np.arange(size) + 1
        self._starts = np.concatenate([[0], np.cumsum(heights)])

        at = gather(self._starts, columns)
        at += rows - columns
        self._dirichlet = _sums(at, dirichlet_matrix, self._starts[-1])
        self._dirichlet[self._starts[:-1]] = (1 + _SHIFT) * diagonal[self.dofs]
        self.dirichlet_matrix = _skyline(self._starts, self._dirichlet)
        self.is_dense = skeleton.block_size > 1
        if self.is_dense:
            blocks = [part.blocks for part in parts if part.blocks]
            self.neumann_matrix = self._dense(index, place, blocks)
            return
        self._neumann = _sums(at, neumann_matrix, self._starts[-1])
        off_diagonal = _sums(rows, neumann_matrix, size) + _sums(columns, neumann_matrix, size)
        self._neumann[self._starts[:-1]] = -off_diagonal
        self.neumann_matrix = _skyline(self._starts, self._neumann)

    def _dense(self, index: SharedIndex, place: Ints, parts: list[GlobBlocks]) -> Struct:
        """The sum of all ranks' blocks, with each owned dof at its place. Collective."""
        ends = np.repeat(self.first_dof[1:], np.diff(self.first_dof))
        starts = np.concatenate([[0], np.cumsum(ends - np.arange(len(ends)))])
        matrix = _skyline(starts, np.zeros(starts[-1]))
        places = np.append(place, np.full(index.size - len(place), -1, np.int32))
        for part in parts + _arriving_blocks(index, parts):
            rows = pattern_struct(np.append(0, np.cumsum(part.sizes)), gather(places, part.dofs))
            library().add_blocks(matrix=matrix, places=rows, values=part.values)
        return matrix

    def dirichlet_factor(self) -> Struct:
        """The factors of all K_g. Not collective."""
        factor = _skyline(self._starts, self._dirichlet.copy())
        if library().factor_skyline(matrix=factor):
            raise not_positive("a coarse face")
        return factor

    def neumann_factor(self) -> Struct:
        """The factors of all sparse N_g, made definite by a little of K_g. Not collective."""
        factor = _skyline(self._starts, self._neumann + 1e-13 * self._dirichlet)
        library().factor_skyline(matrix=factor)
        return factor


def _skyline(starts: Ints, values: Floats) -> Struct:
    return Struct("Skyline", {"size": len(starts) - 1, "starts": starts, "values": values})


def solve_on_globs(factor: Struct, dofs: Ints, load: Floats) -> Floats:
    """Solve with the matrix of each owned glob. The result is zero on dofs outside them.

    Args:
        factor: From :meth:`Pencils.dirichlet_factor` or :meth:`Pencils.neumann_factor`.
        dofs: :attr:`Pencils.dofs`, the order of the factor's rows.
        load: On the owned dofs.
    """
    ordered = np.take(load, dofs)
    library().solve_skyline(factor=factor, values=ordered)
    values = np.zeros_like(load)
    values[dofs] = ordered
    return values


def _sums(places: Ints, values: Floats, size: int) -> Floats:
    return np.bincount(places, values, size).astype(np.float64, copy=False)


def _owned_edges(index: SharedIndex, parts: list[GlobEdges]) -> tuple[Ints, Floats, Floats]:
    """The ends and the entries of the owned globs' edges, from all ranks. Collective."""
    dofs = flatten([part.dofs for part in parts], np.int32).reshape(-1, 2)
    dirichlet_matrix = flatten([part.dirichlet_matrix for part in parts], np.float64)
    neumann_matrix = flatten([part.neumann_matrix for part in parts], np.float64)
    if index.comm.size == 1:
        return dofs, dirichlet_matrix, neumann_matrix
    stays = dofs[:, 0] < index.num_owned
    leaving = np.flatnonzero(~stays)
    exchange = Exchange(index.comm, index.owners[dofs[leaving, 0]])
    arrived = exchange.send(index.global_indices[dofs[leaving]])
    arrived -= first_index(index.comm, index.num_owned)
    return (
        np.concatenate([np.compress(stays, dofs, axis=0), arrived], dtype=np.int32),
        np.concatenate([dirichlet_matrix[stays], exchange.send(dirichlet_matrix[leaving])]),
        np.concatenate([neumann_matrix[stays], exchange.send(neumann_matrix[leaving])]),
    )


def _arriving_blocks(index: SharedIndex, parts: list[GlobBlocks]) -> list[GlobBlocks]:
    """The blocks that other ranks have for the owned globs. Collective."""
    if index.comm.size == 1:
        return []
    dofs, sizes, values = [], [], []
    for part in parts:
        is_leaving = part.dofs[np.cumsum(part.sizes) - 1] >= index.num_owned
        dofs.append(part.dofs[np.repeat(is_leaving, part.sizes)])
        sizes.append(part.sizes[is_leaving])
        values.append(part.values[np.repeat(is_leaving, part.num_values)])
    own = GlobBlocks(
        flatten(dofs, np.int64), flatten(sizes, np.int64), flatten(values, np.float64), np.empty(0)
    )
    owners = index.owners[own.dofs[np.cumsum(own.sizes) - 1]]

    def sent(counts: Ints | int, entries: Ints) -> Ints:
        return Exchange(index.comm, np.repeat(owners, counts)).send(entries)

    arrived = sent(own.sizes, index.global_indices[own.dofs]) - first_index(
        index.comm, index.num_owned
    )
    return [GlobBlocks(arrived, sent(1, own.sizes), sent(own.num_values, own.values), own.starts)]


def _banded_order(labels: Ints, edges: Ints) -> Ints:
    """The dofs with a label, by label and then by reverse Cuthill-McKee.

    See Cuthill and McKee, Proc. 24th ACM National Conference, 1969.
    """
    if not len(labels):
        return np.empty(0, np.int64)
    graph = sparse.csr_array((np.ones(len(edges), bool), edges.T), (len(labels),) * 2)
    order = reverse_cuthill_mckee(graph)
    order = order[labels[order] >= 0]
    return order[np.argsort(labels[order], kind="stable")]
