"""The coarse elements of a problem that is posed on the fine mesh."""

from collections.abc import Sequence
from typing import Any

import ufl
from dolfinx import fem
from ufl.classes import CompoundDerivative

from mh2m_dolfinx.errors import InputError, NotSupportedError
from mh2m_dolfinx.submeshes.agglomerated.agglomerate import Agglomeration, agglomerate
from mh2m_dolfinx.submeshes.agglomerated.labels import default_labels
from mh2m_dolfinx.submeshes.submeshes import Submeshes, partition_of


def fine_space(a: Any) -> fem.FunctionSpace:
    """The space of the trial function.

    Args:
        a: What the user passed as the bilinear form. It is checked here.
    """
    if isinstance(a, Sequence):
        raise NotSupportedError(
            "a is a list of forms. The unknown must be one scalar or vector field."
        )
    if not isinstance(a, ufl.Form):
        raise NotSupportedError("a is compiled, or is no UFL form. Leave out fem.form.")
    if len(a.arguments()) != 2:
        raise InputError("a must be bilinear, with a trial and a test function.")
    V = a.arguments()[1].ufl_function_space()
    if not isinstance(V, fem.FunctionSpace):
        raise NotSupportedError("The space of a must come from fem.functionspace.")
    return V


def _suits_large_elements(a: ufl.Form) -> bool:
    """A Nitsche term makes a whole interface coarse."""
    on_facets = a.integrals_by_type("exterior_facet")
    return not any(ufl.algorithms.extract_type(term, CompoundDerivative) for term in on_facets)


def submeshes_for(a: Any, given: Submeshes | None) -> Submeshes:
    """The coarse elements for a form on the fine mesh: the user's, or default ones. Collective.

    Args:
        a: What the user passed as the bilinear form. It is checked here.
        given: What the user passed as ``submeshes``, or ``None``.
    """
    V = fine_space(a)
    if given is None:
        return agglomerate(V.mesh, default_labels(V, _suits_large_elements(a)))
    if not isinstance(given, Submeshes) or not isinstance(partition_of(given), Agglomeration):
        raise InputError(
            "submeshes must come from agglomerate(), as the forms are on the fine mesh here. For "
            "subdivide() or remesh(), use MultiscaleProblem."
        )
    return given
