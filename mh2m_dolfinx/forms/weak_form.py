"""The user's problem, checked and compiled: what every method starts from."""

from collections.abc import Sequence
from functools import cached_property

import ufl
from dolfinx import fem

from mh2m_dolfinx.elements.kinds import element_of
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.forms.checks import check_load, trial_space
from mh2m_dolfinx.forms.compilation.compiler import Compiler
from mh2m_dolfinx.forms.loads import GivenVectors, Load, PointLoads, PointSource, PointSources
from mh2m_dolfinx.forms.local_form import FormSnapshot, LocalForm
from mh2m_dolfinx.forms.motions import Motions
from mh2m_dolfinx.skeleton.conditions.given import Condition
from mh2m_dolfinx.skeleton.polynomial.faces import faces_of
from mh2m_dolfinx.skeleton.skeleton import Skeleton, fine_skeleton
from mh2m_dolfinx.submeshes.submeshes import Submeshes, partition_of
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.memo import Memo
from mh2m_dolfinx.support.parallel.collective import any_rank, load_library
from mh2m_dolfinx.support.system.timing import step


class WeakForm:
    """The forms and the conditions on the submeshes. All methods are collective.

    Args:
        a: The bilinear form.
        L: The linear form.
        bcs: The Dirichlet conditions.
        submeshes: The coarse elements.
        point_sources: Pairs of a point and a rate.
        compiler: The user's options for compiling.

    Attributes:
        ufl_a: The bilinear form as the user wrote it.
        V: Its function space.
        element: The element of that space.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        bcs: Sequence[Condition] | None,
        submeshes: Submeshes,
        point_sources: Sequence[PointSource],
        compiler: Compiler,
    ):
        self.partition = partition_of(submeshes)
        if not isinstance(bcs, Sequence | None):
            raise InputError("bcs must be a list, also when it holds one condition.")
        self.submeshes = submeshes
        self.ufl_a = a
        self.V = trial_space(a, self.partition)
        self.element = element_of(self.V)
        self._compiler = compiler
        self._inertias: Memo[tuple[LocalForm, fem.Constant, fem.Constant]] = Memo()
        with step("forms"):
            load_library(self.partition.comm)
            self.a = self.compile(a)
            self.L = self.compile_load(L)
            self.faces = faces_of(self.partition, self.V, list(bcs or []))
            self.conditions = self.faces.conditions
            self._sources = PointSources(self.partition, self.element, point_sources)

    def compile(self, form: ufl.Form) -> LocalForm:
        """Compile any form on the mesh.

        Args:
            form: It is not checked.
        """
        return LocalForm(form, self.partition, self._compiler)

    def compile_load(self, L: ufl.Form) -> LocalForm:
        """Check and compile a load.

        Args:
            L: A linear form that goes with a.
        """
        check_load(L, self.V, self.partition)
        return self.compile(L)

    def point_loads(self, sources: Sequence[PointSource] | None = None) -> PointLoads | None:
        """The loads of the point sources at today's rates.

        Args:
            sources: In place of the problem's own.
        """
        if not any_rank(self.partition.comm, sources is not None):
            return self._sources.snapshot()
        return PointSources(self.partition, self.element, sources).snapshot()  # type: ignore[arg-type]

    def given_load(self, vectors: list[Floats]) -> Load:
        """A load that has no form.

        Args:
            vectors: Its vectors F, by batch as ``(element, node)``.
        """
        return Load(self._no_source, given=GivenVectors(vectors, vectors))

    @cached_property
    def _no_source(self) -> FormSnapshot:
        return self.compile(ufl.Form([])).snapshot()

    def inertia(self, motions: Motions, coefficients: Floats, slot: int) -> LocalForm:
        """The integral of z · v for a motion z = Z c. For a scalar, that of a constant times v.

        Args:
            motions: Z.
            coefficients: c.
            slot: Calls with the same number share one form, whose constants they overwrite.
        """
        domain = self.partition.mesh
        v = self.ufl_a.arguments()[0]
        t, G = motions.affine(coefficients)

        def build() -> tuple[LocalForm, fem.Constant, fem.Constant]:
            translation = fem.Constant(domain, t.reshape(v.ufl_shape))
            gradient = fem.Constant(domain, G)
            z = (
                translation + gradient * ufl.SpatialCoordinate(domain)
                if v.ufl_shape
                else translation
            )
            return (
                self.compile(ufl.inner(z, v) * ufl.dx(domain.ufl_domain())),
                translation,
                gradient,
            )

        form, translation, gradient = self._inertias.get(slot, build)
        translation.value = t.reshape(v.ufl_shape)
        gradient.value = G
        return form

    @cached_property
    def fine_skeleton(self) -> Skeleton:
        """The skeleton of the conforming problem on the same fine cells."""
        with step("skeleton"):
            return fine_skeleton(self.conditions)

    @cached_property
    def lean_skeleton(self) -> Skeleton:
        """The same for an iteration, with as few dofs as may be."""
        # A Robin or Nitsche term on the walls could spoil the factors of the interiors.
        drops_walls = not self.ufl_a.integrals_by_type("exterior_facet")
        with step("skeleton"):
            return fine_skeleton(self.conditions, is_lean=True, drops_walls=drops_walls)
