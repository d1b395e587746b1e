"""CG on the fine skeleton, with a guaranteed bound on its energy error."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from mh2m_dolfinx.accuracy.globs import Globs
from mh2m_dolfinx.accuracy.spectral import SpectralSplit
from mh2m_dolfinx.accuracy.subspace import Subspace
from mh2m_dolfinx.arrays import Floats
from mh2m_dolfinx.global_solvers import reaction_loads, residual
from mh2m_dolfinx.local.solver import Condensed, LocalSolver
from mh2m_dolfinx.model import Model, step
from mh2m_dolfinx.parallel.threads import progress_bar
from mh2m_dolfinx.pure_neumann import balanced
from mh2m_dolfinx.trace_system import SolverOptions, direct_options

# By dimension. A larger threshold gives fewer iterations and more coarse unknowns.
THRESHOLDS = {2: 0.02, 3: 0.004}


@dataclass(frozen=True)
class Iterate:
    """A trace on the local dofs, and a bound on its energy error."""

    trace: Floats
    error: float
    iterations: int


class FineSolver:
    """Deflated CG for one coefficient, with MH²M as its coarse level. Collective."""

    def __init__(self, globs: Globs, local: LocalSolver, max_iterations: int):
        self.skeleton = skeleton = globs.skeleton
        self.local, self._max_iterations = local, max_iterations
        self.floating = skeleton.is_floating(local.has_reaction)
        with step("coarse modes"):
            self.split = SpectralSplit(globs, local, THRESHOLDS[skeleton.layout.dim])
        with step("coarse system"):
            options = (direct_options(), SolverOptions())
            self.coarse = Subspace(
                skeleton, local.matrices, self.split.modes, options, self.floating
            )
        self.size = self.coarse.system.size
        self._row_sums = reaction_loads(skeleton, local)
        self._free = skeleton.free[: skeleton.index.num_owned]

    def dot(self, left: Floats, right: Floats) -> float:
        return self.skeleton.layout.comm.allreduce(float(left @ right[: len(left)]))

    def multiply(self, trace: Floats) -> Floats:
        """From a local trace to its loads on the free owned dofs."""
        return self._free * self.skeleton.index.sum(self.skeleton.apply(self.local.matrices, trace))

    def precondition(self, load: Floats) -> Floats:
        smooth = self.skeleton.index.spread(self.split.smooth(load))
        return smooth + self.coarse.correction(load, smooth)

    def norm(self, condensed: Condensed, trace: Floats) -> float:
        """The energy norm of the fine function with this trace, kept above its round-off."""
        return self._norm(trace, condensed.bubbles, trace)

    def _norm(self, trace: Floats, bubbles: list[Floats], whole: Floats) -> float:
        energies = self.local.energies(self.skeleton.index.at_occurrences(trace))
        energy = sum(float(e.sum()) for e in (*energies, *bubbles))
        noise = 1e-20 * self.dot(self.split.diagonal, whole**2)
        return float(np.sqrt(self.skeleton.layout.comm.allreduce(energy) + noise))

    def _varying_norm(self, condensed: Condensed, trace: Floats) -> float:
        """At most :meth:`norm`, and blind to a constant background.

        With a mass or Robin term, a background such as 300 K has energy, and would swamp what
        the user is after.
        """
        if self._row_sums is None:
            return self.norm(condensed, trace)
        mean = self.dot(self._row_sums, trace) / self.dot(self._row_sums, np.ones(len(trace)))
        return self._norm(trace - mean, [], trace)

    def _roundoff(self, trace: Floats, norm: float) -> float:
        return relative_bound(
            self.local.roundoff(self.skeleton.index.at_occurrences(trace)), norm**2
        )

    def solve_to(self, condensed: Condensed, boundary: Floats, rtol: float) -> Iterate:
        """Iterate until the *relative* error is at most ``rtol``, or as far as possible."""

        def target(trace: Floats) -> float:
            norm = self._varying_norm(condensed, trace)
            full = norm if self._row_sums is None else self.norm(condensed, trace)
            return norm * max(0.99 * rtol - self._roundoff(trace, full), 0.01 * rtol) / (1 + rtol)

        result = self.iterate(condensed, boundary, target)
        norm = self.norm(condensed, result.trace)
        relative = relative_bound(result.error, norm - result.error)
        return Iterate(
            result.trace, relative + self._roundoff(result.trace, norm), result.iterations
        )

    def iterate(
        self, condensed: Condensed, start: Floats, target: Callable[[Floats], float]
    ) -> Iterate:
        """Improve a trace until its absolute error is at most ``target(trace)``."""
        loads = balanced(self.skeleton, condensed, self.floating)

        def unbalanced(trace: Floats) -> Floats:
            return self._free * residual(self.skeleton, self.local, loads, trace)

        start = start + self.coarse.correction(unbalanced(start))
        run = _Run(self, start, target)
        trace = run.solve(unbalanced(start), self._max_iterations)
        # CG updates its residual by recurrence, which round-off lets drift from the true one.
        drift = self._error_of(unbalanced(trace) - run.residual, run.lower_bound)
        return Iterate(trace, run.bound + drift, len(run.steps))

    def _error_of(self, load: Floats, lower_bound: float) -> float:
        """A bound on the energy norm of the solution for a load."""
        coarse = self.coarse.correction(load)
        rest = load - self.multiply(coarse)
        smooth = self.dot(rest, self.split.smooth(rest))
        return float(np.sqrt(abs(self.dot(load, coarse)) + abs(smooth) / lower_bound))


def relative_bound(error: float, least_norm: float) -> float:
    return 0.0 if error == 0 else error / least_norm if least_norm > 0 else np.inf


class _Run:
    """One call of PETSc's CG: its operator, its preconditioner and its stopping test."""

    def __init__(self, solver: FineSolver, start: Floats, target: Callable[[Floats], float]):
        self._solver, self._start, self._target = solver, start, target
        self._index = solver.skeleton.index
        self._goal = target(start)
        self._products: list[float] = []
        self.steps: list[float] = []
        self.lower_bound, self.bound = solver.split.lower_bound, 0.0
        self.residual = np.zeros(self._index.num_owned)

    def solve(self, load: Floats, max_iterations: int) -> Floats:
        comm, size = self._index.comm, (len(load), self._index.size_global)
        operator = PETSc.Mat().createPython((size, size), self, comm)
        x, b = operator.createVecs()
        b.array[:] = load
        ksp = PETSc.KSP().create(comm)
        ksp.setOperators(operator)
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(max_it=max_iterations)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(self)
        ksp.setConvergenceTest(self._test)
        try:
            with progress_bar("Iterating") as self._progress:
                ksp.solve(b, x)
            return self._trace(x)
        finally:
            for handle in (ksp, operator, x, b):
                handle.destroy()

    def _trace(self, x: PETSc.Vec) -> Floats:
        return self._start + self._index.spread(x.array_r)

    def mult(self, _: PETSc.Mat, p: PETSc.Vec, out: PETSc.Vec) -> None:
        out.array[:] = self._solver.multiply(self._index.spread(p.array_r))
        self._curvature = p.dot(out)

    def apply(self, _: PETSc.PC, r: PETSc.Vec, out: PETSc.Vec) -> None:
        self.residual = r.array_r.copy()
        out.array[:] = self._solver.precondition(self.residual)[: len(self.residual)]

    def _test(self, ksp: PETSc.KSP, iteration: int, natural_norm: float) -> int:
        if iteration:
            self.steps.append(self._products[-1] / self._curvature)
            self._progress()
        self._products.append(natural_norm**2)
        while (bound := _gauss_radau(self._products, self.steps, self.lower_bound)) is None:
            self.lower_bound /= 2
        self.bound = bound
        if iteration and (bound <= self._goal or iteration % 16 == 0):
            self._goal = self._target(self._trace(ksp.getSolution()))
        exhausted = natural_norm**2 <= 1e-30 * self._products[0]
        return PETSc.KSP.ConvergedReason.CONVERGED_ATOL if bound <= self._goal or exhausted else 0


def _gauss_radau(products: list[float], steps: list[float], lower_bound: float) -> float | None:
    """The bound on CG's energy error; ``None`` if CG has found an eigenvalue below the bound's.

    Args:
        products: The preconditioned residual times the residual, in each iteration.
        steps: The step lengths.
    """
    factor = 1 / lower_bound
    for before, after, length in zip(products, products[1:], steps, strict=False):
        if factor <= length and lower_bound > 1e-16:
            return None
        factor = abs(factor - length) / (lower_bound * abs(factor - length) + after / before)
    return float(np.sqrt(factor * products[-1]))


class FineSolvers:
    """Keeps the solver of the latest coefficient, for all solutions of one problem."""

    def __init__(self, model: Model, options: SolverOptions):
        self._model = model
        self._max_iterations = int(options.options.get("ksp_max_it", 2000))
        self._latest: FineSolver | None = None

    @cached_property
    def _globs(self) -> Globs:
        return Globs(self._model.fine.skeleton)

    def solver(self, local: LocalSolver) -> FineSolver:
        """Collective."""
        if self._latest is None or self._latest.local is not local:
            self._latest = None
            self._latest = FineSolver(self._globs, local, self._max_iterations)
        return self._latest
