"""The terms of a load that only DOLFINx can assemble, such as those over ``dS`` or ``dP``."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from mh2m_dolfinx.errors import NotSupportedError
from mh2m_dolfinx.forms.checks import check_load, is_zero
from mh2m_dolfinx.forms.compilation.compiler import Compiler
from mh2m_dolfinx.forms.data.coefficients import restriction_of
from mh2m_dolfinx.forms.loads import GivenVectors
from mh2m_dolfinx.forms.splitting import orders_in, with_switches
from mh2m_dolfinx.forms.weak_form import WeakForm
from mh2m_dolfinx.submeshes.agglomerated.node_dofs import NodeDofs
from mh2m_dolfinx.submeshes.partition import Partition
from mh2m_dolfinx.support.arrays import Floats
from mh2m_dolfinx.support.system.timing import step


def split_load(
    L: ufl.Form, V: fem.FunctionSpace, partition: Partition
) -> tuple[ufl.Form, ufl.Form | None]:
    """The integrals that the local problems can take, and the rest if there is any.

    Those of one kind stay together, as FFCx chooses one quadrature rule for their sum.

    Args:
        L: A linear form.
        V: The space of the trial function.
        partition: Coarse elements from ``agglomerate``.
    """
    if is_zero(L):
        return L, None
    local, rest = [], []
    for kind in dict.fromkeys(integral.integral_type() for integral in L.integrals()):
        integrals = L.integrals_by_type(kind)
        try:
            check_load(ufl.Form(integrals), V, partition)
            for coefficient in ufl.Form(integrals).coefficients():
                restriction_of(coefficient, partition)
            local += integrals
        except NotSupportedError:
            rest += integrals
    return (ufl.Form(local), ufl.Form(rest)) if rest else (L, None)


class AssembledLoad:
    """A linear form that DOLFINx assembles on the fine mesh. All methods are collective.

    Args:
        L: The form.
        weak_form: The problem to which it belongs.
        compiler: The user's options for compiling.
        entity_maps: As for ``fem.form``.
    """

    def __init__(self, L: ufl.Form, weak_form: WeakForm, compiler: Compiler, entity_maps: Any):
        V = weak_form.V
        if [v.ufl_function_space() for v in L.arguments()] != [V]:
            raise NotSupportedError("L has another test space than a.")
        self._has_facet_terms = bool(L.integrals_by_type("exterior_facet"))
        self._switches = None
        if (1,) in orders_in(L):
            L, self._switches = with_switches(L, V.mesh)
        self._form = fem.form(
            L,
            form_compiler_options=dict(compiler.form_options),
            jit_options=compiler.jit_options,
            entity_maps=entity_maps,
        )
        self._nodes = NodeDofs(weak_form.partition, V)
        self._shares = self._nodes.shares()

    def vectors(self) -> GivenVectors:
        """The load with today's data. The elements around a dof share its entry equally."""
        with step("assembly"):
            whole = sources = self._assemble()
            if self._switches is not None:
                self._switches.value[0, 1] = 0
                try:
                    sources = self._assemble()
                finally:
                    self._switches.value[0, 1] = 1
        return GivenVectors(whole, sources, self._has_facet_terms)

    def _assemble(self) -> list[Floats]:
        b = fem.assemble_vector(self._form)
        b.scatter_reverse(la.InsertMode.add)
        return self._nodes.to_nodes(self._shares * np.asarray(b.array[: len(self._shares)]))
