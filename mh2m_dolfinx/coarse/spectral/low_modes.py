"""A coarse space that bounds the spectrum of block Jacobi from below, at any contrast.

For a function v on a glob g, define two energies:

- vᵀK_g v, that of its extension by zero to all other nodes. It is at least vᵀS_g v.
- vᵀN_g v, the sum over the fine cells c of the least energy on c of any function that equals v on
  g up to a constant, each divided by the number of globs that have several nodes of c.

For the conservative element, ``chains.py`` gives both matrices instead. For a vector, N_g comes
from ``slabs.py``, and "up to a constant" means up to the motions without energy.

For any trace x, Σ_g x_gᵀN_g x_g ≤ xᵀSx. Let the modes V_g be such
that each v has a part w = v - V_g c with  μ wᵀK_g w ≤ vᵀN_g v.  What the coarse space leaves of x
then has Σ_g w_gᵀK_g w_g ≤ xᵀSx / μ, so deflated block Jacobi has no eigenvalue below μ.

The eigenvectors of N v = λ K v with λ < μ would do, but need not be found accurately. If N - μ K is
positive on all w with Uᵀw = 0, then V = N⁻¹U serves: each v splits into V c + w, and the two parts
are orthogonal in N. ``low_modes.c`` counts the low eigenvalues by Sylvester's law of inertia,
and runs the inverse iteration U = K V, V = N⁻¹U until that test passes. The motions without
energy are always among the modes, which keeps each element in balance.

The idea of a coarse space from local generalised eigenproblems is that of GenEO (Spillane, Dolean,
Hauret, Nataf, Pechstein and Scheichl, Numer. Math. 126, 2014), which poses them on overlapping
subdomains. Adaptive GDSW (Heinlein, Klawonn, Knepper and Rheinbach, SIAM J. Sci. Comput. 41, 2019)
poses them on edges and faces, as here, with a Schur complement of the adjacent subdomains on the
Neumann side. N_g is a lower bound on that, so it needs no subdomain solve.
"""

import numpy as np

from mh2m_dolfinx.coarse.modes import glob_modes
from mh2m_dolfinx.coarse.spectral.glob_energies import GlobEnergySolver
from mh2m_dolfinx.coarse.spectral.pencils import Pencils, solve_on_globs
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.support.arrays import Floats, Ints, Keys
from mh2m_dolfinx.support.native.bindings import Struct, library
from mh2m_dolfinx.support.native.gather import gather
from mh2m_dolfinx.support.parallel.collective import shared_errors

# Modes are chosen up to this multiple of μ, so that inverse iteration has a gap to work with.
_GAP = 1.25


class SpectralSplit:
    """The coarse modes, and the block Jacobi smoother for the rest. Collective.

    Args:
        schur: The global operator S.
        lower_bound: μ. A larger one gives fewer iterations and more modes.
    """

    def __init__(self, schur: SchurComplement[GlobEnergySolver], lower_bound: float):
        globs = schur.skeleton.globs
        pencils = schur.local.pencils(schur.diagonal)
        self._dofs = pencils.order.dofs
        with shared_errors(schur.comm):
            self._factor = pencils.dirichlet_factor()
            motions = gather(schur.null_space.vectors, pencils.order.dofs)
            counts, values = _low_modes(
                pencils, lower_bound, motions, globs.seeds[pencils.order.dofs]
            )
        self.modes = glob_modes(
            schur.skeleton, pencils.order.dofs, np.diff(pencils.order.first_dof), counts, values
        )

    def smooth(self, residual: Floats) -> Floats:
        """Apply block Jacobi: solve with K_g on each owned glob.

        Args:
            residual: A load on the owned dofs. The result has the same shape.
        """
        return solve_on_globs(self._factor, self._dofs, residual)


def _low_modes(
    pencils: Pencils, lower_bound: float, motions: Floats, seeds: Keys
) -> tuple[Ints, Floats]:
    """The number of modes of each owned glob, and their arrays ``(dof, mode)`` end to end."""
    sizes = np.diff(pencils.order.first_dof)
    fields = {
        "num_globs": len(sizes),
        "first_dof": pencils.order.first_dof,
        "dirichlet_matrix": pencils.dirichlet_matrix,
        "neumann_matrix": pencils.neumann_matrix,
        "is_dense": pencils.is_dense,
        "num_motions": motions.shape[1],
        "motions": motions,
        "ranks": np.empty_like(sizes),
        "threshold": _GAP * lower_bound,
        "lower_bound": lower_bound,
    }
    struct = Struct("GlobPencils", fields)
    counts = np.empty_like(sizes)
    library().count_modes(pencils=struct, counts=counts)
    while True:
        values = np.empty(sizes @ counts)
        is_proved = np.zeros(len(sizes), np.uint8)
        library().find_modes(
            pencils=struct,
            seeds=seeds,
            counts=counts,
            modes=values,
            is_proved=is_proved,
        )
        if is_proved.all():
            return counts, values[: sizes @ counts]
        # A glob with a mode for each dof needs no proof, so this ends.
        counts = np.where(is_proved, counts, np.minimum(2 * counts, sizes))
