"""The matrices K_g and N_g of a vector, from *slabs*: the layers of cells that touch each glob.

vᵀN_g v is the least energy on the slab of any function that equals v on g, summed over the elements
around g. Each cell counts with one over the number of slabs that hold it, so that
Σ_g x_gᵀN_g x_g ≤ xᵀSx. That is a Schur complement, and so it is dense.

Single cells will not do for a solid. Each could turn on its own, and bending would cost nothing.
The blocks of all elements would take as much memory as the factors. So the slabs are assembled when
they are needed, tile by tile.
"""

import threading
from dataclasses import dataclass

import numpy as np

from mh2m_dolfinx.coarse.spectral.pencils import GlobOrder, Pencils, owned_edges
from mh2m_dolfinx.condensation.local_solver import LocalSolver
from mh2m_dolfinx.condensation.tile import Tile
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints, by_node, flatten
from mh2m_dolfinx.support.native.bindings import contiguous, library, pattern_struct
from mh2m_dolfinx.support.native.gather import gather
from mh2m_dolfinx.support.parallel.collective import first_index, shared_errors
from mh2m_dolfinx.support.parallel.exchange import Exchange
from mh2m_dolfinx.support.parallel.shared_index import SharedIndex
from mh2m_dolfinx.support.system.threads import run_tasks


@dataclass(frozen=True)
class _Blocks:
    """Dense shares of K_g and N_g, one for each pair of an element and a glob.

    Attributes:
        dofs: The local dofs of the blocks, end to end.
        sizes: The number of dofs in each block.
        dirichlet_matrix: The lower triangles of K_g by rows, end to end.
        neumann_matrix: Those of N_g.
    """

    dofs: Ints
    sizes: Ints
    dirichlet_matrix: Floats
    neumann_matrix: Floats

    @property
    def last_dofs(self) -> Ints:
        return self.dofs[np.cumsum(self.sizes) - 1]

    def __getitem__(self, is_chosen: Bools) -> "_Blocks":
        entries = np.repeat(is_chosen, _triangles(self.sizes))
        dofs = self.dofs[np.repeat(is_chosen, self.sizes)]
        return _Blocks(
            dofs,
            self.sizes[is_chosen],
            self.dirichlet_matrix[entries],
            self.neumann_matrix[entries],
        )


def _triangles(sizes: Ints) -> Ints:
    return sizes * (sizes + 1) // 2


def slab_order(skeleton: Skeleton, tiles: list[Tile]) -> GlobOrder:
    """The order of the owned globs' dofs, which depends on the mesh alone. Collective.

    Args:
        skeleton: The fine skeleton.
        tiles: Tiles that cover this rank's elements.
    """
    block_size = skeleton.block_size
    labels = skeleton.globs.labels
    site_labels = by_node(labels, block_size).max(axis=1)
    edges = []
    for tile in tiles:
        place = np.empty(tile.layout.num_nodes, np.int32)
        nodes = skeleton.couplings[tile.coupling].nodes
        place[nodes] = np.arange(len(nodes))
        first_dofs = skeleton.index.local[tile.coupling][tile.rows, ::block_size]
        ends = first_dofs[:, place[tile.graph.ends[tile.graph.first_interface_edge :]]].reshape(
            -1, 2
        )
        first, second = gather(site_labels, ends // block_size).T
        edges.append(ends[(first == second) & (first >= 0)])
    ends, _ = owned_edges(skeleton.index, edges)
    return GlobOrder(labels[: skeleton.index.num_owned], ends // block_size, block_size)


def slab_pencils(local: LocalSolver, order: GlobOrder) -> Pencils:
    """K_g and N_g for the form of some local problems. Collective.

    Args:
        local: The local problems on the fine skeleton.
        order: From :func:`slab_order`.
    """
    index = local.skeleton.index
    labels = local.skeleton.globs.labels
    places = np.append(order.places, np.full(index.size - index.num_owned, -1, np.int32))
    ends = np.repeat(order.first_dof[1:], np.diff(order.first_dof))
    dense_starts = np.concatenate([[0], np.cumsum(ends - np.arange(len(ends)))])
    lock = threading.Lock()

    def add(blocks: _Blocks) -> None:
        rows = pattern_struct(np.append(0, np.cumsum(blocks.sizes)), gather(places, blocks.dofs))
        with lock:
            library().add_blocks(
                matrix=pencils.dirichlet_matrix, places=rows, values=blocks.dirichlet_matrix
            )
            library().add_blocks(
                matrix=pencils.neumann_matrix, places=rows, values=blocks.neumann_matrix
            )

    def work(tile: Tile) -> _Blocks | None:
        """Returns the blocks of other ranks' globs."""
        dofs = local.tiling.dofs(tile)
        add(blocks := _blocks_of(local, tile, dofs, np.take(labels, dofs)))
        is_foreign = blocks.last_dofs >= index.num_owned
        return blocks[is_foreign] if is_foreign.any() else None

    with shared_errors(index.comm):
        pencils = Pencils(order, dense_starts)
        leaving = run_tasks(work, local.tiling.tiles, "Coarse modes")
    add(_sent_to_owners(index, [blocks for blocks in leaving if blocks]))
    return pencils


def _blocks_of(local: LocalSolver, tile: Tile, dofs: Ints, labels: Ints) -> _Blocks:
    """The shares of a tile, from the local dofs and their globs: ``(element, interface dof)``."""
    order = np.argsort(labels, axis=1, kind="stable")
    ordered = np.take_along_axis(labels, order, axis=1)
    firsts = np.flatnonzero(np.diff(ordered, axis=1, prepend=-2))
    is_free = ordered >= 0
    is_glob = is_free.ravel()[firsts]
    sizes = np.diff(firsts, append=labels.size)[is_glob]
    rows = firsts[is_glob] // labels.shape[1]

    touching = np.flatnonzero(tile.graph.is_interface[tile.layout.cell_nodes].any(axis=1))
    if (holders := local.skeleton.couplings[tile.coupling].members) is not None:
        # The two sides of a cut are eliminated faster in turn than together.
        sides = np.bitwise_and.reduce(holders[tile.layout.cell_nodes[touching]], axis=1)
        touching = touching[np.argsort(sides, kind="stable")]
    matrices, is_indefinite = tile.cell_matrices(local.a, touching)
    # The cells of an indefinite element give no lower bound on its energy, but zero is one. Nor is
    # a slab of use where the motions take up all dofs.
    has_slab = ~is_indefinite[rows] & (sizes > len(local.a.motions))
    members = np.take_along_axis(dofs, order, axis=1)[is_free]
    blocks = _Blocks(members, sizes, *np.zeros((2, _triangles(sizes).sum())))
    library().condense_slabs(
        num_elements=len(labels),
        num_cells=matrices.shape[1],
        cell_size=tile.layout.dofmap.shape[1],
        dofmap=contiguous(tile.layout.dofmap[touching], np.int32),
        num_dofs=tile.layout.size,
        matrices=matrices,
        first_glob=contiguous(np.searchsorted(rows, np.arange(len(labels) + 1))),
        members=pattern_struct(np.append(0, np.cumsum(sizes)), tile.interface[order[is_free]]),
        has_slab=has_slab.view(np.uint8),
        dirichlet_matrix=blocks.dirichlet_matrix,
        neumann_matrix=blocks.neumann_matrix,
    )
    return blocks


def _sent_to_owners(index: SharedIndex, parts: list[_Blocks]) -> _Blocks:
    """Send blocks to the owners of their globs, and return those that arrive. Collective."""
    owners = index.owners[flatten([part.last_dofs for part in parts], np.int64)]
    sizes = flatten([part.sizes for part in parts], np.int64)
    by_block, by_dof, by_entry = (
        Exchange(index.comm, np.repeat(owners, counts)) for counts in (1, sizes, _triangles(sizes))
    )
    dofs = index.global_indices[flatten([part.dofs for part in parts], np.int64)]
    return _Blocks(
        by_dof.send(dofs) - first_index(index.comm, index.num_owned),
        by_block.send(sizes),
        by_entry.send(flatten([part.dirichlet_matrix for part in parts], np.float64)),
        by_entry.send(flatten([part.neumann_matrix for part in parts], np.float64)),
    )
