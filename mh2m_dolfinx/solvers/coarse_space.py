"""A coarse space that bounds the spectrum of block Jacobi from below, at any contrast.

For a function v on a glob g, define two energies:

- vᵀK_g v, that of its extension by zero to all other nodes. It is at least vᵀS_g v.
- vᵀN_g v, the sum over the fine cells c of the least energy on c of any function that equals v on
  g up to a constant, each divided by the number of globs that have several nodes of c.

Both matrices are as sparse as K. For any trace x, Σ_g x_gᵀN_g x_g ≤ xᵀSx. Let the modes V_g be such
that each v has a part w = v - V_g c with  μ wᵀK_g w ≤ vᵀN_g v.  What the coarse space leaves of x
then has Σ_g w_gᵀK_g w_g ≤ xᵀSx / μ, so deflated block Jacobi has no eigenvalue below μ.

The eigenvectors of N v = λ K v with λ < μ would do, but need not be found accurately. If N - μ K is
positive on all w with Uᵀw = 0, then V = N⁻¹U serves: each v splits into V c + w, and the two parts
are orthogonal in N. ``coarse_space.c`` counts the low eigenvalues by Sylvester's law of inertia,
and runs the inverse iteration U = K V, V = N⁻¹U until that test passes. The modes sum to the
constant, which makes each element conserve mass.
"""

import numpy as np
from scipy import sparse

from mh2m_dolfinx.local.implicit import ImplicitSolver
from mh2m_dolfinx.solvers.pencils import Pencils
from mh2m_dolfinx.solvers.schur import SchurComplement
from mh2m_dolfinx.solvers.subspace import Modes
from mh2m_dolfinx.support.arrays import Floats, Ints, Keys, numbered, ranges
from mh2m_dolfinx.support.collective import shared_errors
from mh2m_dolfinx.support.exchange import Lookup
from mh2m_dolfinx.support.native import Struct, library

# Modes are chosen up to this multiple of μ, so that inverse iteration has a gap to work with.
_GAP = 1.25


class SpectralSplit:
    """The coarse modes, and the block Jacobi smoother for the rest. Collective.

    Args:
        lower_bound: μ. A larger one gives fewer iterations and more modes.
    """

    def __init__(self, schur: SchurComplement, lower_bound: float):
        assert isinstance(schur.local, ImplicitSolver)
        globs = schur.skeleton.globs
        # In the order of the tiles, not that in which the threads finished them.
        edges = [part for _, part in sorted(schur.local.glob_edges.items())]
        pencils = Pencils(schur.skeleton, schur.diagonal, edges)
        self._dofs = pencils.dofs
        with shared_errors(schur.comm):
            self._factor = pencils.stiff_factor()
            counts, values = _low_modes(pencils, lower_bound, globs.seeds[pencils.dofs])
        self.modes = _as_modes(schur, pencils, counts, values)

    def smooth(self, residual: Floats) -> Floats:
        """Solve with K_g on each owned glob."""
        ordered = np.take(residual, self._dofs)
        library().solve_skyline(factor=self._factor, values=ordered)
        values = np.zeros_like(residual)
        values[self._dofs] = ordered
        return values


def _low_modes(pencils: Pencils, lower_bound: float, seeds: Keys) -> tuple[Ints, Floats]:
    """The number of modes of each owned glob, and their arrays ``(dof, mode)`` end to end."""
    sizes = np.diff(pencils.first_dof)
    fields = {
        "num_globs": len(sizes),
        "first_dof": pencils.first_dof,
        "stiff": pencils.skyline(pencils.stiff),
        "loose": pencils.skyline(pencils.loose),
        "threshold": _GAP * lower_bound,
        "lower_bound": lower_bound,
    }
    struct = Struct("GlobPencils", fields)
    counts = np.empty_like(sizes)
    library().count_modes(pencils=struct, counts=counts)
    while True:
        first_value = np.concatenate([[0], np.cumsum(sizes * counts)])
        values = np.empty(first_value[-1])
        is_proved = np.zeros(len(sizes), np.uint8)
        library().find_modes(
            pencils=struct,
            seeds=seeds,
            counts=counts,
            first_value=first_value,
            modes=values,
            is_proved=is_proved,
        )
        if is_proved.all():
            return counts, values
        # A glob with a mode for each dof needs no proof, so this ends.
        counts = np.where(is_proved, counts, np.minimum(2 * counts, sizes))


def _as_modes(schur: SchurComplement, pencils: Pencils, counts: Ints, values: Floats) -> Modes:
    """The modes of all local globs, from those of the owned ones. Collective."""
    index = schur.index
    globs = schur.skeleton.globs
    lengths = np.zeros(index.num_owned, np.int32)
    lengths[pencils.dofs] = np.repeat(counts, np.diff(pencils.first_dof))
    starts = np.zeros(index.num_owned, np.int64)
    starts[pencils.dofs] = np.cumsum(lengths[pencils.dofs]) - lengths[pencils.dofs]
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
