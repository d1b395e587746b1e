"""What each element adds to the matrices K_g and N_g of ``low_modes.py``."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import numpy as np

from mh2m_dolfinx.coarse.spectral.chains import chains_of
from mh2m_dolfinx.coarse.spectral.pencils import GlobOrder, Pencils, owned_edges
from mh2m_dolfinx.coarse.spectral.slabs import slab_order, slab_pencils
from mh2m_dolfinx.condensation.implicit import ImplicitFactors, ImplicitSolver, ImplicitTile
from mh2m_dolfinx.condensation.tile import Tile
from mh2m_dolfinx.forms.bilinear import BilinearSnapshot
from mh2m_dolfinx.meshes.reference_cells import facets_of
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.support.arrays import Floats, Ints
from mh2m_dolfinx.support.native.gather import gather


@dataclass(frozen=True)
class GlobEdges:
    """Pairs of dofs within one glob, with one element's entries for each pair.

    Attributes:
        dofs: The two local dofs of each edge, of shape ``(edge, 2)``.
        dirichlet_matrix: Its entry of K_g.
        neumann_matrix: Its entry of N_g.
        starts: Where the edges of each element start, and their end.
    """

    dofs: Ints
    dirichlet_matrix: Floats
    neumann_matrix: Floats
    starts: Ints

    def __getitem__(self, rows: slice) -> "GlobEdges":
        """The edges of some successive elements."""
        starts = self.starts[rows.start : rows.stop + 1]
        own = slice(starts[0], starts[-1])
        matrices = (self.dirichlet_matrix[own], self.neumann_matrix[own])
        return GlobEdges(self.dofs[own], *matrices, starts - starts[0])

    @staticmethod
    def joined(parts: list["GlobEdges"]) -> "GlobEdges":
        """The edges of several runs of elements, end to end.

        Args:
            parts: The edges of each run, in order.
        """
        counts = np.concatenate([np.diff(part.starts) for part in parts])
        return GlobEdges(
            np.concatenate([part.dofs for part in parts]),
            np.concatenate([part.dirichlet_matrix for part in parts]),
            np.concatenate([part.neumann_matrix for part in parts]),
            np.append(0, np.cumsum(counts)),
        )


class GlobEnergySolver(ImplicitSolver):
    """Local problems on the fine skeleton that can give the matrices K_g and N_g.

    Attributes:
        lower_bounds: By dimension, the μ of ``low_modes.py`` that suits these N_g, for a loose and
            for a tight tolerance. A larger one gives fewer iterations and more coarse unknowns.
    """

    lower_bounds: ClassVar[dict[int, tuple[float, float]]]

    @abstractmethod
    def pencils(self, diagonal: Floats) -> Pencils:
        """The matrices of the owned globs. The elements must be factored. Collective.

        Args:
            diagonal: That of S or an upper bound, on the owned dofs.
        """


class SlabEnergySolver(GlobEnergySolver):
    """N_g from the slabs of ``slabs.py``, for a vector."""

    lower_bounds: ClassVar[dict[int, tuple[float, float]]] = {2: (0.1, 0.1), 3: (0.03, 0.03)}
    _orders: ClassVar[WeakKeyDictionary[Skeleton, GlobOrder]] = WeakKeyDictionary()

    def pencils(self, diagonal: Floats) -> Pencils:
        if self.skeleton not in self._orders:
            self._orders[self.skeleton] = slab_order(self.skeleton, self.tiling.tiles)
        pencils = slab_pencils(self, self._orders[self.skeleton])
        pencils.add_diagonal(diagonal, 0)
        return pencils

    def _factor(
        self, tile: Tile, storage: Floats, room: Floats | None
    ) -> tuple[ImplicitFactors, Any]:
        assert isinstance(tile, ImplicitTile)
        is_indefinite = np.zeros(len(tile.batch), np.uint8)
        is_new = room is not None
        factors = ImplicitFactors(tile, self.a, storage, is_new, is_indefinite=is_indefinite)
        for row in np.flatnonzero(is_indefinite).tolist():
            factors.require_positive(row)
        return factors, []


class EdgeEnergySolver(GlobEnergySolver):
    """Local problems that collect a sparse N_g as they assemble the cells."""

    def __init__(
        self, skeleton: Skeleton, tiles: list[Tile], a: BilinearSnapshot, keep_factors: bool
    ):
        super().__init__(skeleton, tiles, a, keep_factors)
        self._labels = skeleton.globs.labels

    @property
    def glob_edges(self) -> list[GlobEdges]:
        """The edges within globs, by tile."""
        return [self._lasting[tile] for tile in self.tiling.tiles]

    def pencils(self, diagonal: Floats) -> Pencils:
        index = self.skeleton.index
        parts = self.glob_edges
        ends, (K, N) = owned_edges(
            index,
            [part.dofs for part in parts],
            [part.dirichlet_matrix for part in parts],
            [part.neumann_matrix for part in parts],
        )
        order = GlobOrder(self._labels[: index.num_owned], ends, 1)
        first, second = gather(order.places, ends).T
        columns = np.minimum(first, second)
        rows = np.maximum(first, second)
        at = gather(order.starts, columns)
        at += rows - columns
        pencils = Pencils(order)
        np.add.at(pencils.K, at, K)
        np.add.at(pencils.N, at, N)
        # In a mesh that is one cell long, a period joins the two ends of an edge.
        pencils.K[order.starts[:-1]] *= 2
        pencils.N[order.starts[:-1]] *= 2
        pencils.add_diagonal(diagonal, 1)
        # The rows of N_g sum to zero.
        for dofs in (rows, columns):
            pencils.N[order.starts[:-1]] -= np.bincount(dofs, N, len(order.dofs))
        return pencils

    @staticmethod
    def _joined(parts: list[GlobEdges]) -> GlobEdges:
        return GlobEdges.joined(parts)

    def _factor(
        self, tile: Tile, storage: Floats, room: Floats | None
    ) -> tuple[ImplicitFactors, GlobEdges | None]:
        assert isinstance(tile, ImplicitTile)
        if room is None:
            return ImplicitFactors(tile, self.a, storage, False), None
        dofs = self.tiling.dofs(tile)
        labels = np.take(self._labels, dofs)
        globs = np.full((len(dofs), tile.layout.size), -1, np.int32)
        globs[:, tile.interface] = labels
        found = self._room_for(tile) | {"globs": globs}
        is_indefinite = np.zeros(len(dofs), np.uint8)
        factors = ImplicitFactors(tile, self.a, storage, True, is_indefinite=is_indefinite, **found)
        # The cells of such an element give no lower bound on its energy, but zero is one.
        for row in np.flatnonzero(is_indefinite).tolist():
            factors.require_positive(row)
            found.get("arms", found["least_energies"])[row] = 0
        return factors, self._edges(factors, found, dofs, labels)

    def _room_for(self, tile: Tile) -> dict[str, Any]:
        """The fields of ``Inspection`` in ``native.h`` that assembly is to fill."""
        num_edges = len(tile.graph.ends) - tile.graph.first_interface_edge
        return {"least_energies": np.zeros((len(tile.batch), num_edges))}

    @abstractmethod
    def _edges(
        self, factors: ImplicitFactors, found: dict[str, Any], dofs: Ints, labels: Ints
    ) -> GlobEdges:
        """The edges of a tile, from the fields that assembly has filled.

        ``dofs`` has the local dofs and ``labels`` their globs, both ``(element, interface dof)``.
        """


class CellEnergySolver(EdgeEnergySolver):
    """N_g from the least energy of each cell, for continuous elements. See ``cell_energies.h``."""

    lower_bounds: ClassVar[dict[int, tuple[float, float]]] = {2: (0.03, 0.12), 3: (0.005, 0.012)}

    def _edges(
        self, factors: ImplicitFactors, found: dict[str, Any], dofs: Ints, labels: Ints
    ) -> GlobEdges:
        room = found["least_energies"].size
        ends = np.empty((room, 2), np.int32)
        K, N = np.empty((2, room))
        starts = np.zeros(len(dofs) + 1, np.int64)
        count = factors.tile.native.list_glob_edges(
            schur=factors.struct,
            dofs=dofs,
            labels=labels,
            least_energies=found["least_energies"],
            ends=ends,
            dirichlet_matrix=K,
            neumann_matrix=N,
            starts=starts,
        )
        return GlobEdges(ends[:count].copy(), K[:count].copy(), N[:count].copy(), starts)


class ChainEnergySolver(EdgeEnergySolver):
    """N_g from the chains of ``chains.py``, for an element whose dofs are means on facets."""

    # These N_g are further from the true energy.
    lower_bounds: ClassVar[dict[int, tuple[float, float]]] = {2: (0.02, 0.02), 3: (0.004, 0.004)}

    def _room_for(self, tile: Tile) -> dict[str, Any]:
        num_facets = len(facets_of(tile.batch.submesh.cell_type).vertices)
        arms, diagonals = np.empty((2, len(tile.batch), len(tile.layout.dofmap) * num_facets))
        stars = {"num_facets": num_facets, "arms": arms, "arm_diagonals": diagonals}
        return super()._room_for(tile) | stars

    def _edges(
        self, factors: ImplicitFactors, found: dict[str, Any], dofs: Ints, labels: Ints
    ) -> GlobEdges:
        chains = chains_of(self.skeleton.couplings[factors.tile.coupling])
        diagonals = chains.diagonals(found["arm_diagonals"], found["globs"])
        factors.diagonals[:] = np.where(diagonals > 0, diagonals, factors.diagonals)
        is_inside = chains.within_globs(labels)
        N = -chains.conductances(found["arms"], is_inside)[is_inside]
        starts = np.append(0, np.cumsum(is_inside.sum(axis=1)))
        return GlobEdges(dofs[:, chains.ends][is_inside], np.zeros(len(N)), N, starts)
