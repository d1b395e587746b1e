"""The elements around each coarse edge and face, and the roles that their dofs play."""

import itertools

import basix
import numpy as np
from scipy import sparse

from mh2m_dolfinx.meshes.reference_cells import facets_of
from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints, flatten, ranges, selection
from mh2m_dolfinx.support.parallel.collective import require_indices
from mh2m_dolfinx.support.parallel.exchange import Exchange, Lookup
from mh2m_dolfinx.support.parallel.shared_index import SharedIndex

OWN, RIM, INNER, OUTER, FIXED = range(5)
"""The roles of a patch's dofs, in the order of its list: those of its glob; the free ones of the
lower-dimensional globs that bound it; the other free ones that no element beyond the patch holds;
the remaining free ones; and those with Dirichlet values."""


class Patches:
    """The patch of each owned glob that has several dofs. Collective.

    A patch is the elements that touch the glob or its rim. It depends on the geometry alone.
    The elements here are this rank's, followed by a copy of each other one that touches them. Dofs
    are numbered over all of these.

    Attributes:
        globs: The local dofs of each owned glob. The first ``len(self)`` have a patch.
        lookup: Fetches owned values of the skeleton into this numbering.
        keys: The name of each dof.
        holds: The dofs of each element, in the order of its matrix.
        elements: The elements of each patch.
        sharers: The elements that hold each patch's glob.
        dofs: The dofs of all patches, by patch and then by role.
        counts: How many dofs each patch has in each role, of shape ``(patch, role)``.
        starts: Where each role of each patch begins in ``dofs``.
    """

    def __init__(self, skeleton: Skeleton):
        index = skeleton.index
        self._comm = index.comm
        # No dof of the conservative element lies on a rim, so its elements touch at vertices.
        contacts = index if skeleton.element.is_continuous else _boundary_vertices(skeleton)
        neighbours = (contacts.incidence() @ contacts.other_holders()).T.tocsr()
        self._sent = neighbours.indices
        self._destinations = np.repeat(np.arange(self._comm.size), np.diff(neighbours.indptr))
        self._folds = _repeated_dofs(skeleton)
        known, self.holds = self._incidence(index, self._folds)
        self.lookup = Lookup(index.comm, index.num_owned, known)
        self.keys = self.lookup.fetch(index.keys)

        self.globs = sorted(skeleton.globs.owned(), key=lambda dofs: len(dofs) == 1)
        count = sum(len(dofs) > 1 for dofs in self.globs)
        firsts = np.searchsorted(known, index.global_indices[[d[0] for d in self.globs[:count]]])
        holders = self.holds.T.tocsr()
        self.sharers = holders[firsts]
        is_bounding = self._closures(skeleton, firsts)
        rims = is_bounding
        if contacts is not index:
            vertices, touches = self._incidence(contacts, {})
            rims = _vertices_of(skeleton, contacts, self.globs[:count], vertices)
            holders = touches.T.tocsr()
        self.elements = (rims @ holders).sign().tocsr()
        self.elements.sort_indices()
        self._sort_dofs(skeleton, firsts, is_bounding, np.searchsorted(known, index.global_indices))

    def _incidence(
        self, index: SharedIndex, folds: dict[int, tuple[Ints, Ints]]
    ) -> tuple[Ints, sparse.csr_array]:
        """The global indices that the elements and the copies hold, and who holds which."""
        own = np.split(index.global_indices[index.flat], index.row_starts[1:])[:-1]
        for place, (distinct, _) in folds.items():
            own[place] = index.global_indices[distinct]
        exchange = Exchange(self._comm, self._destinations)
        elements = own + exchange.send_arrays([own[place] for place in self._sent], np.int64)
        known, numbers = np.unique(flatten(elements, np.int64), return_inverse=True)
        entries = (np.ones(len(numbers), np.int32), numbers, np.cumsum([0, *map(len, elements)]))
        return known, sparse.csr_array(entries, (len(elements), len(known)))

    def _closures(self, skeleton: Skeleton, firsts: Ints) -> sparse.csr_array:
        """For each glob, the dofs that all its elements hold. The outside counts as an element."""
        globs = skeleton.globs
        is_exterior = self.lookup.fetch(globs.exterior)
        seen = (self.sharers @ self.holds).tocoo()
        own = firsts[seen.row]
        is_kept = seen.data == np.diff(self.sharers.indptr)[seen.row]
        is_kept &= is_exterior[seen.col] | ~is_exterior[own]
        if skeleton.conditions.periodicity is not None:
            # Two globs can have the same elements. They must not bound each other.
            holders = 2 * self.lookup.fetch(skeleton.index.counts()) + is_exterior
            names = self.lookup.fetch(np.append(globs.keys, np.uint64(0))[globs.labels])
            is_alike = (names[seen.col] == names[own]) | (names[seen.col] == 0)
            is_kept &= (holders[seen.col] > holders[own]) | is_alike
        pairs = (seen.row[is_kept], seen.col[is_kept])
        return sparse.csr_array((np.ones(len(pairs[0]), np.int32), pairs), seen.shape)

    def _sort_dofs(
        self, skeleton: Skeleton, firsts: Ints, is_bounding: sparse.csr_array, numbers: Ints
    ) -> None:
        index = skeleton.index
        # Twice the number of the patch's elements at each dof, plus one in the closure.
        held = (2 * self.elements @ self.holds + is_bounding).tocsr()
        require_indices(self._comm, held.nnz, "The dofs of one rank's patches")
        held.sort_indices()
        dofs = held.indices
        patches = np.repeat(np.arange(len(firsts)), np.diff(held.indptr))
        labels = np.full(len(self.keys), -1)
        labels[numbers] = skeleton.globs.labels
        num_holders = np.bincount(index.flat, minlength=index.size)
        for distinct, places in self._folds.values():
            num_holders[distinct] -= np.bincount(places) - 1
        num_holders = self.lookup.fetch(index.collect(num_holders))
        roles = np.where(held.data // 2 == num_holders[dofs], INNER, OUTER)
        roles[held.data % 2 == 1] = RIM
        roles[labels[dofs] == labels[firsts][patches]] = OWN
        roles[~self.lookup.fetch(skeleton.free)[dofs]] = FIXED
        groups = 5 * patches + roles
        self.dofs = dofs[np.argsort(groups, kind="stable")].astype(np.int32)
        counts = np.bincount(groups, minlength=5 * len(firsts))
        self.counts = counts.reshape(-1, 5)
        self.starts = (np.cumsum(counts) - counts).reshape(-1, 5)

    def __len__(self) -> int:
        return len(self.counts)

    def dofs_of(self, roles: list[int], numbers: Ints | slice = slice(None)) -> tuple[Ints, Ints]:
        """Where each of some patches starts, and their dofs that have these roles."""
        counts = self.counts[numbers][:, roles]
        dofs = self.dofs[ranges(self.starts[numbers][:, roles].ravel(), counts.ravel())]
        return np.append(0, np.cumsum(counts.sum(axis=1))), dofs

    def folded(self, own: list[Floats]) -> dict[int, Floats]:
        """By place, S on the distinct dofs of each element that holds some dof several times.

        Args:
            own: By tile, S of this rank's elements.
        """
        matrices = list(itertools.chain(*own)) if self._folds else []
        found = {}
        for place, (distinct, places) in self._folds.items():
            R = selection(places, len(distinct))
            found[place] = np.ascontiguousarray(R.T @ matrices[place] @ R)
        return found

    def matrices(
        self, own: list[Floats], folded: dict[int, Floats], is_changed: Bools, earlier: list[Floats]
    ) -> tuple[list[Floats], Ints]:
        """The flat S of the copied elements, and the patches with a changed element. Collective.

        Args:
            own: By tile, S of this rank's elements.
            folded: The result of :meth:`folded` for them.
            is_changed: Which of those have changed since the last call.
            earlier: The copies that the last call returned.
        """
        is_new = is_changed[self._sent]
        has_arrived = Exchange(self._comm, self._destinations).send(is_new)
        matrices = list(itertools.chain(*own)) if is_new.any() else []
        leaving = [folded.get(place, matrices[place]) for place in self._sent[is_new].tolist()]
        exchange = Exchange(self._comm, self._destinations[is_new])
        arrived = iter(exchange.send_arrays(leaving, np.float64))
        copies = [next(arrived) if has else earlier[n] for n, has in enumerate(has_arrived)]
        flags = np.append(is_changed, has_arrived)
        return copies, np.flatnonzero(self.elements @ flags)


def _repeated_dofs(skeleton: Skeleton) -> dict[int, tuple[Ints, Ints]]:
    """For each element that spans a period: its distinct dofs, and where each of its dofs is."""
    if skeleton.conditions.periodicity is None:
        return {}
    found = (
        np.unique(dofs, return_inverse=True) for dofs in itertools.chain(*skeleton.index.local)
    )
    return {place: pair for place, pair in enumerate(found) if len(pair[0]) < len(pair[1])}


def _boundary_vertices(skeleton: Skeleton) -> SharedIndex:
    """Numbers the vertices of each element's boundary facets, facet by facet. Collective."""
    corners = np.asarray(basix.geometry(facets_of(skeleton.partition.cell_type).cell), np.float64)
    points = [(c.batch, c.batch.submesh.boundary_sites(corners)) for c in skeleton.couplings]
    keys = [own.reshape(len(own), -1) for own in skeleton.conditions.keys(points)]
    return SharedIndex(skeleton.index.comm, keys)


def _vertices_of(
    skeleton: Skeleton, contacts: SharedIndex, globs: list[Ints], known: Ints
) -> sparse.csr_array:
    """For each of some globs of facets, which of the known vertices they have."""
    width = facets_of(skeleton.partition.cell_type).vertices.shape[1]
    # A dof inside an element is fixed, and so in no glob.
    of_dofs = np.zeros((skeleton.index.size, width), np.int64)
    for coupling, dofs, vertices in zip(
        skeleton.couplings, skeleton.index.local, contacts.local, strict=True
    ):
        of_dofs[dofs[:, coupling.layout.on_facet[:, 0]]] = vertices.reshape(len(dofs), -1, width)
    columns = np.searchsorted(
        known, contacts.global_indices[of_dofs[flatten(globs, np.int64)]]
    ).ravel()
    starts = width * np.cumsum([0, *map(len, globs)])
    return sparse.csr_array(
        (np.ones(len(columns), np.int32), columns, starts), (len(globs), len(known))
    )
