"""The coarse elements of a problem that is posed on the fine mesh."""

from typing import Any

import ufl
from dolfinx import fem

from mh2m_dolfinx.errors import InputError, NotSupportedError
from mh2m_dolfinx.submeshes.agglomerated.agglomerate import Agglomeration, agglomerate
from mh2m_dolfinx.submeshes.agglomerated.labels import default_labels
from mh2m_dolfinx.submeshes.submeshes import Submeshes, partition_of


def submeshes_for(a: Any, given: Submeshes | None) -> Submeshes:
    """The coarse elements for a form on the fine mesh: the user's, or default ones. Collective.

    Args:
        a: What the user passed as the bilinear form. It is checked here.
        given: What the user passed as ``submeshes``, or ``None``.
    """
    if isinstance(a, list | tuple):
        raise NotSupportedError("a is a list of forms. The unknown must be one scalar field.")
    if not isinstance(a, ufl.Form):
        raise NotSupportedError("a must be a bilinear UFL form. Leave out fem.form.")
    if len(a.arguments()) != 2:
        raise InputError("a must be bilinear, with a trial and a test function.")
    if given is None:
        V = a.arguments()[1].ufl_function_space()
        if not isinstance(V, fem.FunctionSpace):
            raise NotSupportedError("The space of a must come from fem.functionspace.")
        return agglomerate(V.mesh, default_labels(V))
    if not isinstance(given, Submeshes) or not isinstance(partition_of(given), Agglomeration):
        raise InputError(
            "submeshes must come from agglomerate(), as the forms are on the fine mesh here. For "
            "subdivide() or remesh(), use MultiscaleProblem."
        )
    return given
