"""Basis functions of a trace space that is built from the coefficient."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mh2m_dolfinx.skeleton.skeleton import Skeleton
from mh2m_dolfinx.support.arrays import Floats, Ints, Keys, numbered, ranges
from mh2m_dolfinx.support.parallel.exchange import Lookup


@dataclass(frozen=True)
class Modes:
    """Functions on the skeleton. Each has the value 1 at a dof where the others are zero.

    Attributes:
        values: A row for each local dof, and a column for each mode that is non-zero there.
        keys: The name of each column, the same on all ranks.
    """

    values: sparse.csr_array
    keys: Keys

    def fingerprints(self) -> Floats:
        """A number for each local dof, which changes with the names or the values of its modes."""
        return self.values @ (1 + self.keys / 2.0**64)


def glob_modes(skeleton: Skeleton, dofs: Ints, sizes: Ints, counts: Ints, values: Floats) -> Modes:
    """The modes of all local globs, from those of the owned ones. Collective.

    Args:
        skeleton: The fine skeleton.
        dofs: The dofs of the owned globs, glob by glob.
        sizes: The number of dofs of each of those globs.
        counts: The number of modes of each.
        values: Their arrays ``(dof, mode)``, end to end.
    """
    index = skeleton.index
    globs = skeleton.globs
    lengths = np.zeros(index.num_owned, np.int32)
    lengths[dofs] = np.repeat(counts, sizes)
    starts = np.zeros(index.num_owned, np.int64)
    starts[dofs] = np.cumsum(lengths[dofs]) - lengths[dofs]
    owned = values[ranges(starts, lengths)]

    ghosts = Lookup(index.comm, index.num_owned, index.global_indices[index.num_owned :])
    lengths = index.spread(lengths)
    entry = np.arange(max(index.comm.allgather(counts.max(initial=0))))
    asked = np.zeros((len(ghosts.asked), len(entry)))
    sent = ranges(starts[ghosts.asked], lengths[ghosts.asked])
    asked[entry < lengths[ghosts.asked, None]] = values[sent]
    fetched = ghosts.exchange.reply(asked)[entry < lengths[index.num_owned :, None]]

    # The last count is that of the fixed dofs, whose label is -1.
    all_counts = np.zeros(len(globs.keys) + 1, np.int64)
    all_counts[globs.labels] = lengths
    first_mode = np.cumsum(all_counts) - all_counts
    columns = ranges(first_mode[globs.labels], lengths)
    rows = np.concatenate([[0], np.cumsum(lengths)])
    shape = (index.size, first_mode[-1])
    basis = sparse.csr_array((np.concatenate([owned, fetched]), columns, rows), shape)
    within = ranges(np.zeros_like(all_counts), all_counts)
    keys = numbered(np.repeat(globs.keys, all_counts[:-1]), within)
    return Modes(basis, keys)
