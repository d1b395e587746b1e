"""What each element adds to the matrices of the globs."""

from dataclasses import dataclass

import numpy as np

from mh2m_dolfinx.coarse.spectral.chains import Chains
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class GlobEdges:
    """Edges within globs, with one element's entries of the matrices in ``coarse_space.py``.

    Attributes:
        dofs: The two local dofs of each edge, of shape ``(edge, 2)``.
        stiff: Its entry of K_g.
        loose: Its entry of N_g.
        starts: Where the edges of each element start, and their end.
    """

    dofs: Ints
    stiff: Floats
    loose: Floats
    starts: Ints

    def __getitem__(self, rows: slice) -> "GlobEdges":
        """Those of some elements."""
        starts = self.starts[rows.start : rows.stop + 1]
        own = slice(starts[0], starts[-1])
        return GlobEdges(self.dofs[own], self.stiff[own], self.loose[own], starts - starts[0])

    @staticmethod
    def joined(parts: list["GlobEdges"]) -> "GlobEdges":
        """Those of the elements of all parts."""
        counts = np.concatenate([np.diff(part.starts) for part in parts])
        return GlobEdges(
            np.concatenate([part.dofs for part in parts]),
            np.concatenate([part.stiff for part in parts]),
            np.concatenate([part.loose for part in parts]),
            np.append(0, np.cumsum(counts)),
        )


def within_globs(chains: Chains, labels: Ints) -> Bools:
    """Which chains ``(element, chain)`` have both ends in one glob, given that of each port."""
    first, second = np.moveaxis(labels[:, chains.ends], 2, 0)
    return (first == second) & (first >= 0)


def chain_edges(chains: Chains, arms: Floats, dofs: Ints, labels: Ints) -> GlobEdges:
    """For the conservative element: an edge for each chain that is :func:`within_globs`."""
    is_inside = within_globs(chains, labels)
    loose = -chains.conductances(arms, is_inside)[is_inside]
    starts = np.append(0, np.cumsum(is_inside.sum(axis=1)))
    return GlobEdges(dofs[:, chains.ends][is_inside], np.zeros(len(loose)), loose, starts)
