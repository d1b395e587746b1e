"""The user's problem, checked and compiled: what every method starts from."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import ufl
from dolfinx.common import Timer

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.local.checks import check_load, trial_space
from mh2m_dolfinx.local.forms import Compiler, FormData, LocalForm
from mh2m_dolfinx.local.loads import Load, PointSource, PointSources
from mh2m_dolfinx.local.solver import Chunk, LocalSolver, plan_chunks
from mh2m_dolfinx.parallel.collective import shared_errors
from mh2m_dolfinx.parallel.threads import serial_blas
from mh2m_dolfinx.skeleton.dirichlet import Condition, Conditions
from mh2m_dolfinx.skeleton.skeleton import Skeleton, fine_skeleton
from mh2m_dolfinx.submeshes.submeshes import Submeshes


@contextmanager
def step(name: str) -> Iterator[None]:
    """A stage of the method, as ``dolfinx.common.list_timings`` shows it."""
    with Timer(f"MH2M: {name}"), serial_blas():
        yield


class Stage:
    """A skeleton, and the local problems condensed onto it for the latest state of ``a``."""

    def __init__(self, skeleton: Skeleton, keep_factors: bool):
        self.skeleton, self._keep_factors = skeleton, keep_factors
        self._local: LocalSolver | None = None

    @cached_property
    def _chunks(self) -> list[Chunk]:
        with step("symbolic factorisation"), shared_errors(self.skeleton.layout.comm):
            return plan_chunks(self.skeleton.groups)

    def local(self, a: FormData) -> LocalSolver:
        """Collective."""
        if self._local is None or self._local.a is not a:
            self._local = None
            self._local = LocalSolver(self.skeleton.groups, self._chunks, a, self._keep_factors)
        return self._local


class Model:
    """The forms and the conditions on the submeshes. All methods are collective."""

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        bcs: Sequence[Condition] | None,
        submeshes: Submeshes,
        point_sources: Sequence[PointSource],
        compiler: Compiler,
        keep_factors: bool,
    ):
        if not isinstance(submeshes, Submeshes):
            raise InputError("submeshes must come from subdivide(), remesh() or agglomerate().")
        if not isinstance(bcs, Sequence | None):
            raise InputError("bcs must be a list, also when it holds one condition.")
        self.submeshes, self.layout = submeshes, submeshes._layout
        self.compiler, self.keep_factors, self.bilinear_form = compiler, keep_factors, a
        self.V = trial_space(a, self.layout)
        with step("forms"):
            self._a = self.compile(a)
            self.L = self.compile_load(L)
            self.conditions = Conditions(self.layout, self.V, list(bcs or []))
            self._sources = PointSources(self.layout, self.conditions.element, point_sources)
        self._operator: FormData | None = None

    def compile(self, form: ufl.Form) -> LocalForm:
        return LocalForm(form, self.layout, self.compiler)

    def compile_load(self, L: ufl.Form) -> LocalForm:
        check_load(L, self.V, self.layout)
        return self.compile(L)

    def operator(self) -> FormData:
        """Today's ``a``: the same object for as long as its data stay the same."""
        self.layout.check_unmoved()
        if self._operator is None or self._operator.is_stale():
            self._operator = self._a.snapshot()
        return self._operator

    def load(self, L: LocalForm) -> Load:
        """Today's right-hand side."""
        return Load(L.snapshot(), self._sources.hits, self._sources.rates())

    @cached_property
    def fine(self) -> Stage:
        """The conforming problem on the same fine cells."""
        if not self.layout.matching:
            raise InputError(
                "The submeshes of remesh() need not match, so there is no conforming fine problem. "
                "For rtol, estimates, adapted traces or FineProblem, use subdivide() or "
                "agglomerate()."
            )
        with step("skeleton"):
            return Stage(fine_skeleton(self.conditions), self.keep_factors)
