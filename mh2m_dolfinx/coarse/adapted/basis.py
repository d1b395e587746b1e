"""The basis functions of an adapted trace, put together from those of the patches."""

from typing import Any

import numpy as np
import numpy.typing as npt
from scipy import sparse

from mh2m_dolfinx.coarse.adapted.fronts import SMALLER
from mh2m_dolfinx.coarse.adapted.patches import FIXED, INNER, OWN, RIM, Patches
from mh2m_dolfinx.coarse.adapted.shapes import GlobBasis, ShapeFinder
from mh2m_dolfinx.coarse.modes import Modes, glob_modes
from mh2m_dolfinx.condensation.explicit import ExplicitSolver, blocks_struct
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.skeleton.spaces import AdaptedTrace
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints, Keys, flatten, ranges
from mh2m_dolfinx.support.native.bindings import addresses, library, pattern_struct, row_addresses
from mh2m_dolfinx.support.native.numbering import number_keys
from mh2m_dolfinx.support.parallel.collective import shared_errors
from mh2m_dolfinx.support.parallel.exchange import Exchange
from mh2m_dolfinx.support.system.memory import require_memory


class PatchLayout:
    """The patches, and the patterns of E and G in :class:`AdaptedBasis`. Collective."""

    def __init__(self, skeleton: Skeleton):
        self.skeleton = skeleton
        self.patches = patches = Patches(skeleton)
        index = skeleton.index
        self.dofs = flatten(patches.globs, np.int64)
        self.sizes = np.array([len(dofs) for dofs in patches.globs], np.int64)
        sizes = self.sizes[: len(patches)]
        self.globs = pattern_struct(np.append(0, np.cumsum(sizes)), self.dofs)
        starts, sources = patches.dofs_of([OWN, RIM, INNER, FIXED])
        self.sources = pattern_struct(starts, sources)
        shape = (len(patches), len(patches.keys))
        self._users = sparse.csr_array(
            (np.ones(len(sources), bool), sources, starts), shape
        ).tocsc()
        with shared_errors(index.comm):
            require_memory(8 * int(sizes @ np.diff(starts)), "The adapted trace", SMALLER)

        # Each glob's block of E has its dofs as rows, and its rim as columns.
        starts, rims = patches.dofs_of([RIM])
        lengths = np.repeat(np.diff(starts), sizes)
        rows = np.repeat(self.dofs[: len(lengths)], lengths)
        columns = patches.keys[rims[ranges(np.repeat(starts[:-1], sizes), lengths)]]
        # The ranks that hold a row as a ghost get a copy.
        copies = index.other_holders()[rows].tocoo()
        self._copied = copies.row
        self._exchange = Exchange(index.comm, copies.col)
        rows = _find(index.keys, self._with_copies(index.keys[rows]))
        self._order = np.argsort(rows, kind="stable")
        self._columns = _find(index.keys, self._with_copies(columns))[self._order].astype(np.int32)
        self.rim_dofs = np.unique(self._columns)
        self._starts = np.searchsorted(rows[self._order], np.arange(index.size + 1)).astype(
            np.int32
        )

    def reached_by(self, data: Floats) -> Bools:
        """The patches that may have data, of shape ``(count, dof)``."""
        dofs = np.flatnonzero(data.any(axis=0))
        if 8 * len(dofs) > data.shape[1]:
            return np.ones(len(self.patches), bool)
        starts = self._users.indptr
        is_reached = np.zeros(len(self.patches), bool)
        is_reached[self._users.indices[ranges(starts[dofs], starts[dofs + 1] - starts[dofs])]] = (
            True
        )
        return is_reached

    def _with_copies(self, entries: npt.NDArray[Any]) -> npt.NDArray[Any]:
        return np.concatenate([entries, self._exchange.send(entries[self._copied])])

    def steps(self, blocks: list[Floats]) -> sparse.csr_array:
        """E on the local dofs, from the block of each patch. Collective.

        Args:
            blocks: Each patch's block of E, of shape ``(own dof, rim dof)``.
        """
        values = self._with_copies(flatten(blocks, np.float64))[self._order]
        return sparse.csr_array((values, self._columns, self._starts), (len(self._starts) - 1,) * 2)


def _find(keys: Keys, wanted: Keys) -> Ints:
    return number_keys(np.concatenate([keys, wanted]))[1][len(keys) :]


class AdaptedBasis:
    """The modes, and the part of the trace that the data give without solving. Collective.

    A vertex is one mode. An edge or a face takes its rim's values with the least energy, and
    adds its own modes and its patch's response to the load. So a trace is::

        ρ = E ρ + V η + G d,    that is    ρ = (I + E + E²) (V η + G d)

    E passes values from vertices to edges and from edges to faces, V holds the globs' own modes,
    η the unknowns, and d the load on the free dofs and the values on the fixed ones. Each unknown
    is the value at one dof, which multigrid needs to find the functions of low energy.

    Args:
        schur: The global operator S.
        layout: The patches.
        trace: The user's choice of modes.
        earlier: The last basis, which is reused on the patches in which no element has changed.
        is_changed: By element, whether a has changed since then.
    """

    def __init__(
        self,
        schur: SchurComplement[ExplicitSolver],
        layout: PatchLayout,
        trace: AdaptedTrace,
        earlier: "AdaptedBasis | None",
        is_changed: Bools,
    ):
        self._layout = layout
        self._index = schur.index
        patches = layout.patches
        self._copies: list[Floats] = []
        bases: dict[int, GlobBasis] = {}
        self._responses = np.zeros(len(patches), np.uint64)
        self._has_reaction = schur.has_reaction
        if earlier is not None and earlier._has_reaction == schur.has_reaction:
            self._copies = earlier._copies
            bases = dict(enumerate(earlier._bases))
            self._responses[:] = earlier._responses
        else:
            is_changed = np.ones(len(schur.skeleton.elements), bool)
        own = schur.local.matrices
        folded = patches.folded(own)
        self._copies, stale = patches.matrices(own, folded, is_changed, self._copies)
        matrices = np.append(row_addresses(own), addresses(self._copies))
        matrices[list(folded)] = addresses(list(folded.values()))
        blocks = blocks_struct(matrices, patches.holds.indptr, patches.holds.indices)
        background = patches.lookup.fetch(schur.null_loads[:, 0]) if schur.has_reaction else None
        with shared_errors(schur.comm):
            found = ShapeFinder(patches, blocks, trace, background).bases(stale)
        bases |= found
        self._bases: list[GlobBasis] = [bases[number] for number in range(len(patches))]
        self._responses[stale] = addresses([found[number].response for number in stale.tolist()])
        self._steps = layout.steps([basis.steps for basis in self._bases])

    def modes(self) -> Modes:
        """The columns of (I + E + E²) V."""
        layout = self._layout
        num_vertices = len(layout.sizes) - len(self._bases)
        counts = np.array([b.modes.shape[1] for b in self._bases] + [1] * num_vertices, np.int64)
        values = flatten([*(b.modes for b in self._bases), np.ones(num_vertices)], np.float64)
        own = glob_modes(layout.skeleton, layout.dofs, layout.sizes, counts, values)
        total = term = own.values
        while (term := self._steps @ term).nnz:
            total = total + term
        return Modes(total, own.keys)

    def lift_loads(self, loads: list[Floats]) -> list[Floats]:
        """The local trace of each load on the owned dofs."""
        free = self._layout.skeleton.free[: self._index.num_owned]
        return self._lift([load * free for load in loads])

    def lift_boundary(self, boundaries: list[Floats]) -> list[Floats]:
        """For each set of Dirichlet values, a trace on the local dofs that has them.

        Args:
            boundaries: Each set, on the local dofs, with zeros on the free ones.
        """
        inside = self._lift([boundary[: self._index.num_owned] for boundary in boundaries])
        return [boundary + trace for boundary, trace in zip(boundaries, inside, strict=True)]

    def _lift(self, owned: list[Floats]) -> list[Floats]:
        """(I + E + E²) G d, for each d."""
        layout = self._layout
        data = np.stack([layout.patches.lookup.fetch(d) for d in owned])
        responses = np.zeros((len(owned), self._index.num_owned))
        library().add_responses(
            globs=layout.globs,
            sources=layout.sources,
            matrices=self._responses,
            is_reached=layout.reached_by(data).view(np.uint8),
            count=len(owned),
            num_data=data.shape[1],
            data=data,
            num_values=responses.shape[1],
            values=responses,
        )
        traces = [self._index.spread(response) for response in responses]
        for trace in traces:
            term = trace
            # Vertices have no response, so in 2D there is nothing to pass on.
            while term[layout.rim_dofs].any():
                term = self._steps @ term
                trace += term
        return traces
