"""Refusing, by name, the forms that the method cannot take."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from mh2m_dolfinx.elements.conservative import refuse_distorted_cells
from mh2m_dolfinx.elements.kinds import element_of
from mh2m_dolfinx.errors import InputError, NotSupportedError, NotSymmetricError, warn
from mh2m_dolfinx.forms.compilation.integer_arithmetic import is_miscomputed
from mh2m_dolfinx.submeshes.partition import Partition

_MEASURES = {"interior_facet": "dS", "vertex": "dP", "ridge": "dr"}


def trial_space(a: Any, partition: Partition) -> fem.FunctionSpace:
    """The space of the bilinear form ``a``."""
    check_form(a, "a", 2, partition)
    if is_zero(a):
        raise InputError("a is zero. It must hold a term such as inner(A * grad(u), grad(v)) * dx.")
    V = common_space(a)
    if element_of(V).conserves_mass:
        if not partition.is_conforming:
            raise NotSupportedError(
                "conservative_element needs submeshes that match. Use subdivide() or agglomerate()."
            )
        refuse_distorted_cells(partition.mesh)
    return V


def common_space(a: ufl.Form) -> fem.FunctionSpace:
    """The space of both arguments, which must have an element that the method knows.

    Args:
        a: A bilinear form.
    """
    test, trial = (argument.ufl_function_space() for argument in a.arguments())
    element_of(trial)
    if test.ufl_element() != trial.ufl_element():
        raise NotSymmetricError(
            "a is not symmetric: its test and trial spaces differ. Use one space."
        )
    return trial


def check_load(L: Any, V: fem.FunctionSpace, partition: Partition) -> None:
    check_form(L, "L", 1, partition)
    if not is_zero(L) and L.arguments()[0].ufl_element() != V.ufl_element():
        raise InputError("L has another test space than a. Use the same test function in both.")


def is_zero(form: Any) -> bool:
    """UFL simplifies ``0 * v * dx`` to a form without a test function.

    Args:
        form: A form, or anything else.
    """
    if not isinstance(form, ufl.Form):
        return isinstance(form, ufl.ZeroBaseForm)
    return all(isinstance(i.integrand(), ufl.classes.Zero) for i in form.integrals())


def check_form(form: Any, name: str, rank: int, partition: Partition) -> None:
    """Refuse a form that the local problems cannot take.

    Args:
        form: What the user gave.
        name: What to call it in a message.
        rank: The number of arguments that it must have.
        partition: The coarse elements.
    """
    if is_zero(form):
        return
    if not isinstance(form, ufl.Form):
        raise NotSupportedError(
            f"{name} must be a UFL form, not {type(form).__name__}. Leave out fem.form."
        )
    if len(form.arguments()) != rank:
        kind = ("a functional", "linear", "bilinear")[rank]
        raise InputError(f"{name} must be {kind}, but it has {len(form.arguments())} arguments.")
    check_integrals(form, name)
    if meshes_of(form) != {partition.mesh.ufl_domain()}:
        raise NotSupportedError(
            f"{name} uses another mesh than the one passed to {partition.maker}(). Write the "
            "forms on that mesh, and put finer data, or a Solution, in a FineField."
        )
    if not all(isinstance(constant, fem.Constant) for constant in form.constants()):
        raise InputError(f"{name} has a ufl.Constant, which has no value. Use fem.Constant.")
    warn_of_integers(form, name)


def meshes_of(form: ufl.Form) -> set[ufl.Mesh]:
    """The meshes of a form's integrals, arguments and coefficients.

    Args:
        form: Any form.
    """
    terminals = [*form.arguments(), *form.coefficients()]
    return {*form.ufl_domains(), *(t.ufl_function_space().ufl_domain() for t in terminals)}


def check_integrals(form: ufl.Form, name: str) -> None:
    """Refuse the measures and the types of number that the local problems cannot take.

    Args:
        form: Any form.
        name: What to call it in a message.
    """
    for integral in form.integrals():
        if (kind := integral.integral_type()) not in ("cell", "exterior_facet"):
            raise NotSupportedError(
                f"{name} has an integral over {_MEASURES.get(kind, kind)}. Local problems take dx "
                "and ds only. Wells go in point_sources."
            )
    data = [*form.constants(), *form.coefficients()]
    types = {np.dtype(getattr(item, "dtype", np.float64)) for item in data}
    if types - {np.dtype(np.float64)} or ufl.algorithms.extract_type(
        form, ufl.classes.ComplexValue
    ):
        raise NotSupportedError(f"{name} is complex or in single precision. Use real float64 data.")


def warn_of_integers(form: ufl.Form, name: str) -> bool:
    """Warn if plain DOLFINx would get a form wrong by computing with integers, and say whether.

    Args:
        form: Any form.
        name: What to call it in the warning.
    """
    if not is_miscomputed(form):
        return False
    warn(
        f"{name} computes with whole numbers, as from ufl.conditional(c, 1, 3). They are taken "
        "as real numbers here, but plain DOLFINx would round the result or let it overflow. "
        "Write 3.0 in place of 3."
    )
    return True
