"""The primal Multiscale Hybrid-Mixed method."""

from typing import Any

import numpy as np
import ufl

from mh2m_dolfinx.baselines.conforming import Baseline
from mh2m_dolfinx.baselines.moments import MomentSkeleton
from mh2m_dolfinx.coarse.space import CoarseProblem, CoarseSpace, Earlier
from mh2m_dolfinx.condensation.explicit import ExplicitSolver
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.elements.kinds import require_scalar
from mh2m_dolfinx.engine.routes import Route
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.forms.weak_form import WeakForm
from mh2m_dolfinx.global_system.grounding import Grounding
from mh2m_dolfinx.global_system.linear_solver import LinearSolver
from mh2m_dolfinx.global_system.options import SolverOptions, direct_options
from mh2m_dolfinx.global_system.trace_system import TraceSystem
from mh2m_dolfinx.skeleton.spaces import ExactFlux, Flux, Trace
from mh2m_dolfinx.support.arrays import Floats, scramble, unflatten
from mh2m_dolfinx.support.parallel.shared_index import SharedIndex
from mh2m_dolfinx.support.system.timing import step

# An element whose reaction is below this share of its stiffness keeps its constant as an unknown.
_WEAK = 1e-8


class MHMProblem(Baseline):
    """Primal MHM: one flux on the skeleton and one constant in each element.

    The global system is a saddle point, solved directly by default. Solutions have no trace.

    The method is that of Harder, Paredes and Valentin, J. Comput. Phys. 245 (2013), and of Araya,
    Harder, Paredes and Valentin, SIAM J. Numer. Anal. 51 (2013).

    Args:
        a: A symmetric, positive form, as for :class:`MultiscaleProblem`.
        L: A linear form.
        flux: A polynomial flux. By default, one segment of one degree less than the forms'.
        options: As for :class:`MultiscaleProblem`, without ``trace``.

    Example:
        >>> from mpi4py import MPI
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mh2m_dolfinx import subdivide
        >>> from mh2m_dolfinx.baselines import MHMProblem
        >>> coarse = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> V = fem.functionspace(coarse, ("Lagrange", 1))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = fem.Constant(coarse, 1.0) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        >>> L = fem.Constant(coarse, 1.0) * v * ufl.dx
        >>> bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
        >>> solution = MHMProblem(a, L, bcs=[bc], submeshes=subdivide(coarse, 4)).solve()
        >>> print(abs(solution.balance()).max() < 1e-10)  # each element conserves mass
        True
    """

    def __init__(self, a: ufl.Form, L: ufl.Form, *, flux: Flux | None = None, **options: Any):
        if isinstance(flux, ExactFlux) or not isinstance(flux, Flux | None):
            raise InputError("MHM needs a polynomial Flux(degree, segments).")
        super().__init__(a, L, ("trace",), flux=flux, **options)

    def _choose_route(
        self, weak_form: WeakForm, trace: Trace | None, flux: Flux | None, options: SolverOptions
    ) -> Route:
        require_scalar(weak_form.element, "MHMProblem")
        flux = flux or Flux()
        degree = weak_form.element.degree - 1 if flux.degree is None else flux.degree
        with step("skeleton"):
            skeleton = MomentSkeleton(weak_form.faces, degree, flux.segments or 1)
        space = SaddlePointSpace(skeleton, options)
        return Route(lambda: space)


class SaddlePointSpace(CoarseSpace["_SaddlePoint"]):
    """The unknowns are the flux against each moment, and a constant for each element. Collective.

    Attributes:
        unknowns: For each element, its fluxes and then its constant.
        signs: By coupling, +1 on one side of each face, and -1 on the other.
        counts: How many elements share each moment.
    """

    def __init__(self, skeleton: MomentSkeleton, options: SolverOptions):
        super().__init__(skeleton, options)
        index = skeleton.index
        partition = skeleton.partition
        elements = [partition.first + partition.local_indices(g.batch) for g in skeleton.couplings]
        lowest = index.reduce([e[:, None] for e in elements], np.minimum, np.int64(2**62))
        self.signs = []
        keys = []
        for numbers, dofs in zip(elements, index.local, strict=True):
            self.signs.append(np.where(lowest[dofs] == numbers[:, None], 1.0, -1.0))
            keys.append(np.column_stack([index.keys[dofs], scramble(scramble(numbers))]))
        self.unknowns = SharedIndex(partition.comm, keys)
        self.counts = index.counts()
        self.solver = LinearSolver(partition.comm, direct_options(partition.comm, "lu"), options)

    def coarse_problem(
        self,
        schur: SchurComplement,
        grounding: Grounding,
        earlier: Earlier | None,
        rtol: float | None,
    ) -> "_SaddlePoint":
        with step("global set-up"):
            return _SaddlePoint(self, schur, grounding.shifts)


class _SaddlePoint(CoarseProblem):
    """Inverts each element's map from the moments ρ of u to its flux t:  Dρ = t + g.

    D has the row sums s, and m = 1ᵀs. With q = s / m, or any weights of sum one if s = 0, and a
    stiffness σ, let G = (D + σ q qᵀ)⁻¹. Then for some constant c::

        ρ = G (t + g) + c,        1ᵀ(t + g) = c m (m + σ) / σ

    The global equations are the second one, and that ρ has no jump. An element with a strong
    reaction needs no c, and has σ = 0.
    """

    def __init__(
        self,
        space: SaddlePointSpace,
        schur: SchurComplement[ExplicitSolver],
        shifts: list[Floats] | None,
    ):
        self._space = space
        skeleton = space.skeleton
        local = schur.local
        # Scaled to order one, so that pivoting does not depend on the units.
        self._scale = schur.comm.allreduce(schur.diagonal.sum()) / skeleton.index.size_global or 1.0
        free = np.zeros(space.unknowns.size, bool)
        self._inverses = []
        blocks = []
        row_sums = unflatten(local.null_loads[0], space.signs)
        by_coupling: list[list[Floats]] = [[] for _ in space.signs]
        for tile, matrices in zip(local.tiling.tiles, local.matrices, strict=True):
            by_coupling[tile.coupling].append(matrices)
        for coupling, signs in enumerate(space.signs):
            D = np.concatenate(by_coupling[coupling]) / self._scale
            s = row_sums[coupling] / self._scale
            if shifts is not None:
                np.einsum("eii->ei", D)[...] += shifts[coupling] / self._scale
                s += shifts[coupling] / self._scale
            size = D.shape[1]
            m = s.sum(axis=1)
            stiffness = np.einsum("eii->e", D)
            has_constant = np.abs(m) <= _WEAK * stiffness
            q = np.where(m[:, None] == 0, 1 / size, s / np.where(m == 0, 1, m)[:, None])
            shift = (has_constant * stiffness)[:, None, None] * q[:, :, None] * q[:, None, :]
            G = np.linalg.inv(D + shift)
            self._inverses.append(G)

            block = np.zeros((len(D), size + 1, size + 1))
            block[:, :-1, :-1] = signs[:, :, None] * G * signs[:, None, :]
            block[:, -1, :-1] = signs
            block[:, :-1, -1] = signs
            block[:, -1, -1] = -m * (m + stiffness) / stiffness
            blocks.append(block)

            dofs = skeleton.index.local[coupling]
            at = space.unknowns.local[coupling]
            free[at[:, :-1]] = (space.counts[dofs] > 1) | ~skeleton.free[dofs]
            free[at[:, -1]] = has_constant
        self.system = TraceSystem(space.unknowns, free, space.solver)
        self.system.assemble(blocks)

    def solve(self, load: Floats) -> Floats:
        """The moments on the local dofs, zero on the fixed ones, for a load on the owned dofs."""
        space = self._space
        index = space.skeleton.index
        free = space.skeleton.free
        # The fluxes make up for any split of a load between the two sides of a face.
        loads = index.at_occurrences(free * index.spread(load) / space.counts / self._scale)
        sides = [
            np.column_stack([-signs * _times(G, g), -g.sum(axis=1)])
            for G, signs, g in zip(self._inverses, space.signs, loads, strict=True)
        ]
        unknowns = space.unknowns.at_occurrences(self.system.solve(space.unknowns.sum(sides)))
        moments = [
            _times(G, signs * x[:, :-1] + g) + x[:, -1:]
            for G, signs, g, x in zip(self._inverses, space.signs, loads, unknowns, strict=True)
        ]
        return free * index.spread(index.sum(moments)) / space.counts


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("eij,ej->ei", matrices, vectors)
