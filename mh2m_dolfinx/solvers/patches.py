"""The elements around each coarse edge and face, and the parts that their dofs play."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints, flatten, ranges
from mh2m_dolfinx.support.collective import require_indices
from mh2m_dolfinx.support.exchange import Lookup

# The roles of a patch's dofs, in the order of its list.
OWN, RIM, INNER, FIXED, OUTER = range(5)


@dataclass(frozen=True)
class Patch:
    """The elements that touch a glob or its rim.

    Attributes:
        sharers: Those that hold the glob.
        own: The glob's dofs.
        rim: The free dofs of the lower-dimensional globs that bound it.
        inner: The other free dofs that no element beyond the patch holds.
        fixed: The dofs with Dirichlet values.
        outer: The rest.
    """

    elements: Ints
    sharers: Ints
    own: Ints
    rim: Ints
    inner: Ints
    fixed: Ints
    outer: Ints


class Patches:
    """The patch of each owned glob that has several dofs. Collective.

    They depend on the geometry alone. Their elements are this rank's, followed by a copy of each
    other element that touches one. Dofs are numbered over all of these.

    Attributes:
        globs: The local dofs of each owned glob. The first ``len(self)`` have a patch.
        lookup: Fetches owned values of the skeleton into this numbering.
        keys: The name of each dof.
        holds: The dofs of each element, in the order of its matrix.
    """

    def __init__(self, skeleton: Skeleton):
        index = skeleton.index
        self._comm = index.comm
        neighbours = (index.incidence() @ index.other_holders()).T.tocsr()
        self._sent = np.split(neighbours.indices, neighbours.indptr[1:-1])
        own = np.split(index.global_indices[index.flat], index.row_starts[1:])[:-1]
        elements = own + self._of_neighbours(own)
        known, numbers = np.unique(flatten(elements, np.int64), return_inverse=True)
        starts = np.cumsum([0, *map(len, elements)])
        ones = np.ones(len(numbers), np.int32)
        self.holds = sparse.csr_array((ones, numbers, starts), (len(elements), len(known)))
        self.lookup = Lookup(index.comm, index.num_owned, known)
        self.keys = self.lookup.fetch(index.keys)

        self.globs = sorted(skeleton.globs.owned(), key=lambda dofs: len(dofs) == 1)
        count = sum(len(dofs) > 1 for dofs in self.globs)
        firsts = np.searchsorted(known, index.global_indices[[d[0] for d in self.globs[:count]]])
        holders = self.holds.T.tocsr()
        self._sharers = holders[firsts]
        is_bounding = self._closures(firsts, self.lookup.fetch(skeleton.globs.exterior))
        self._elements = (is_bounding @ holders).sign().tocsr()
        self._elements.sort_indices()
        self._sort_dofs(skeleton, firsts, is_bounding, np.searchsorted(known, index.global_indices))

    def _of_neighbours[T](self, by_element: list[T]) -> list[T]:
        """Given something of each of this rank's elements, that of the copies. Collective."""
        outgoing = [[by_element[place] for place in places] for places in self._sent]
        return [item for arrived in self._comm.alltoall(outgoing) for item in arrived]

    def _closures(self, firsts: Ints, is_exterior: Bools) -> sparse.csr_array:
        """For each glob, the dofs that all its elements hold. The outside counts as an element."""
        seen = (self._sharers @ self.holds).tocoo()
        is_kept = seen.data == np.diff(self._sharers.indptr)[seen.row]
        is_kept &= is_exterior[seen.col] | ~is_exterior[firsts[seen.row]]
        pairs = (seen.row[is_kept], seen.col[is_kept])
        return sparse.csr_array((np.ones(len(pairs[0]), np.int32), pairs), seen.shape)

    def _sort_dofs(
        self, skeleton: Skeleton, firsts: Ints, is_bounding: sparse.csr_array, numbers: Ints
    ) -> None:
        index = skeleton.index
        # Twice the number of the patch's elements at each dof, plus one in the closure.
        held = (2 * self._elements @ self.holds + is_bounding).tocsr()
        require_indices(self._comm, held.nnz, "The dofs of one rank's patches")
        held.sort_indices()
        dofs = held.indices
        patches = np.repeat(np.arange(len(firsts)), np.diff(held.indptr))
        labels = np.full(len(self.keys), -1)
        labels[numbers] = skeleton.globs.labels
        roles = np.where(held.data // 2 == self.lookup.fetch(index.counts())[dofs], INNER, OUTER)
        roles[held.data % 2 == 1] = RIM
        roles[labels[dofs] == labels[firsts][patches]] = OWN
        roles[~self.lookup.fetch(skeleton.free)[dofs]] = FIXED
        groups = 5 * patches + roles
        self._dofs = dofs[np.argsort(groups, kind="stable")].astype(np.int32)
        self._starts = np.append(0, np.cumsum(np.bincount(groups, minlength=5 * len(firsts))))

    def __len__(self) -> int:
        return self._sharers.shape[0]

    def __getitem__(self, number: int) -> Patch:
        ends = self._starts[5 * number : 5 * number + 6].tolist()
        roles = (self._dofs[start:end] for start, end in itertools.pairwise(ends))
        return Patch(_row(self._elements, number), _row(self._sharers, number), *roles)

    def dofs_between(self, first_role: int, last_role: int) -> tuple[Ints, Ints]:
        """Where each patch starts, and the dofs of all patches that have these roles."""
        starts = self._starts[first_role:-1:5]
        counts = self._starts[last_role + 1 :: 5] - starts
        return np.cumsum([0, *counts]), self._dofs[ranges(starts, counts)]

    def matrices(
        self, own: list[Floats], is_changed: Bools, earlier: list[Floats]
    ) -> tuple[list[Floats], Ints]:
        """S of the copied elements, and the patches that hold a changed element. Collective.

        Args:
            own: By tile, S of this rank's elements.
            is_changed: Which of those differ from the time of ``earlier``, the last such result.
        """
        sent: list[Floats | None] = []
        if self._comm.size > 1:
            pairs = zip(itertools.chain(*own), is_changed.tolist(), strict=True)
            sent = self._of_neighbours([S if is_new else None for S, is_new in pairs])
        flags = np.append(is_changed, [S is not None for S in sent])
        copies = [earlier[number] if S is None else S for number, S in enumerate(sent)]
        return copies, np.flatnonzero(self._elements @ flags)


def _row(matrix: sparse.csr_array, row: int) -> Ints:
    return matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]].astype(np.int32)
