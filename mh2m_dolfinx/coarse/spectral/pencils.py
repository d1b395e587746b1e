"""The matrices K_g and N_g of ``low_modes.py``, summed over the elements around each glob."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from mh2m_dolfinx.condensation.implicit import not_positive
from mh2m_dolfinx.support.arrays import Floats, Ints, by_node, flatten, unrolled
from mh2m_dolfinx.support.native.bindings import Struct, library
from mh2m_dolfinx.support.native.gather import gather
from mh2m_dolfinx.support.parallel.collective import first_index
from mh2m_dolfinx.support.parallel.exchange import Exchange
from mh2m_dolfinx.support.parallel.shared_index import SharedIndex

# K_g may be any upper bound. This share of its diagonal keeps it definite through round-off, also
# where a glob holds a whole stiff inclusion.
_SHIFT = 1e-9


class GlobOrder:
    """The free owned dofs glob by glob, in an order that keeps the columns of K_g short.

    Within a glob it is reverse Cuthill-McKee: see Cuthill and McKee, Proc. 24th ACM National
    Conference, 1969. Column j of a *skyline* matrix holds the rows from j down to the last that its
    factor needs.

    Args:
        labels: The glob of each owned dof, or -1.
        edges: The pairs of nodes of one glob that share a cell, of shape ``(edge, 2)``.
        block_size: The dofs at each node.

    Attributes:
        dofs: The dofs in that order.
        places: The position of each owned dof among them, unless it is fixed.
        first_dof: Where each glob starts among them.
        starts: Where each column of K starts, and their end.
    """

    def __init__(self, labels: Ints, edges: Ints, block_size: int):
        of_nodes = by_node(labels, block_size).max(axis=1)
        nodes = np.empty(0, np.int64)
        if len(labels):
            graph = sparse.csr_array((np.ones(len(edges), bool), edges.T), (len(of_nodes),) * 2)
            nodes = reverse_cuthill_mckee(graph)
        dofs = unrolled(nodes[np.argsort(of_nodes[nodes], kind="stable")], block_size)
        self.dofs = dofs[labels[dofs] >= 0]
        self.first_dof = np.concatenate([[0], np.cumsum(np.bincount(labels[self.dofs]))])

        size = len(self.dofs)
        self.places = np.full(len(labels), -1, np.int32)
        self.places[self.dofs] = np.arange(size)
        last_of_node = by_node(self.places, block_size).max(axis=1)
        reach = last_of_node.copy()
        for own, other in (edges.T, edges.T[::-1]):
            np.maximum.at(reach, own, gather(last_of_node, other))
        heights = np.maximum.accumulate(reach[self.dofs // block_size]) - np.arange(size) + 1
        self.starts = np.concatenate([[0], np.cumsum(heights)])


class Pencils:
    """All owned globs as the blocks of two skyline matrices, which start as zeros.

    Args:
        order: Their rows and columns.
        dense_starts: Where the columns of N start, if they are longer than those of K.

    Attributes:
        is_dense: Whether they are.
        K: The entries of K_g.
        N: The entries of N_g.
        dirichlet_matrix: K_g, as the ``Skyline`` of ``native.h``.
        neumann_matrix: N_g, likewise.
    """

    def __init__(self, order: GlobOrder, dense_starts: Ints | None = None):
        self.order = order
        self.is_dense = dense_starts is not None
        starts = order.starts if dense_starts is None else dense_starts
        self.K = np.zeros(order.starts[-1])
        self.N = np.zeros(starts[-1])
        self.dirichlet_matrix = _skyline(order.starts, self.K)
        self.neumann_matrix = _skyline(starts, self.N)

    def add_diagonal(self, diagonal: Floats, share: float) -> None:
        """Add a share of a diagonal to K_g, and a little more that keeps it definite.

        Args:
            diagonal: That of K or an upper bound, on the owned dofs.
            share: 1, or 0 if K_g has its diagonal already.
        """
        self.K[self.order.starts[:-1]] += (share + _SHIFT) * diagonal[self.order.dofs]

    def dirichlet_factor(self) -> Struct:
        """The factors of all K_g."""
        factor = _skyline(self.order.starts, self.K.copy())
        if library().factor_skyline(matrix=factor):
            raise not_positive("a coarse face")
        return factor

    def neumann_factor(self) -> Struct:
        """The factors of all sparse N_g, with just enough of K_g to make them definite."""
        factor = _skyline(self.order.starts, self.N + 1e-13 * self.K)
        library().factor_skyline(matrix=factor)
        return factor


def _skyline(starts: Ints, values: Floats) -> Struct:
    return Struct("Skyline", {"size": len(starts) - 1, "starts": starts, "values": values})


def solve_on_globs(factor: Struct, dofs: Ints, load: Floats) -> Floats:
    """Solve with the matrix of each owned glob. The result is zero on dofs outside them.

    Args:
        factor: From :meth:`Pencils.dirichlet_factor` or :meth:`Pencils.neumann_factor`.
        dofs: :attr:`GlobOrder.dofs`, the order of the factor's rows.
        load: On the owned dofs.
    """
    ordered = np.take(load, dofs)
    library().solve_skyline(factor=factor, values=ordered)
    values = np.zeros_like(load)
    values[dofs] = ordered
    return values


def owned_edges(
    index: SharedIndex, edges: list[Ints], *entries: list[Floats]
) -> tuple[Ints, list[Floats]]:
    """The edges within the owned globs from all ranks, and their entries. Collective.

    Args:
        index: The dofs of the fine skeleton.
        edges: This rank's pairs of local dofs, in arrays of shape ``(edge, 2)``.
        *entries: For each of some matrices, a value for each of those pairs.
    """
    dofs = flatten(edges, np.int32).reshape(-1, 2)
    matrices = [flatten(parts, np.float64) for parts in entries]
    if index.comm.size == 1:
        return dofs, matrices
    stays = dofs[:, 0] < index.num_owned
    leaving = np.flatnonzero(~stays)
    exchange = Exchange(index.comm, index.owners[dofs[leaving, 0]])
    arrived = exchange.send(index.global_indices[dofs[leaving]])
    arrived -= first_index(index.comm, index.num_owned)
    ends = np.concatenate([np.compress(stays, dofs, axis=0), arrived], dtype=np.int32)
    return ends, [np.concatenate([own[stays], exchange.send(own[leaving])]) for own in matrices]
