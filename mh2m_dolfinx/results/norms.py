"""Integrals of a solution over the submeshes."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering

from mh2m_dolfinx.bounds.distance import energy_distance
from mh2m_dolfinx.elements.element import Element
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.forms.checks import check_form
from mh2m_dolfinx.forms.data.fine_field import FineField
from mh2m_dolfinx.forms.weak_form import WeakForm
from mh2m_dolfinx.global_system.state import SolveState
from mh2m_dolfinx.support.parallel.collective import any_rank

NORMS = ("energy", "H1", "L2")


def _integral(weak_form: WeakForm, form: ufl.Form) -> float:
    check_form(form, "The reference", 0, weak_form.partition)
    return weak_form.compile(form).snapshot().integral()


def error_norms(
    weak_form: WeakForm, state: SolveState, reference: Any, norm: str
) -> tuple[float, float]:
    """The broken norms of ``u - reference`` and of the reference. Collective.

    Args:
        weak_form: The problem's forms.
        state: The solution u.
        reference: A UFL expression, or a :class:`SolveState` on the same submeshes.
        norm: One of ``NORMS``.
    """
    if not isinstance(reference, SolveState):
        try:
            reference = ufl.as_ufl(reference)
        except ValueError:
            raise InputError(
                "The reference must be a UFL expression, a Function or a Solution."
            ) from None
        require_shape(reference.ufl_shape, weak_form.element)
    elif norm == "energy" and reference.skeleton.element is weak_form.element:
        if reference.skeleton.partition is not weak_form.partition:
            raise InputError("The two solutions have different submeshes. Pass the other's u.")
        # Through the matrices of the solve itself, so that no form is compiled.
        energies = state.local.energies_of_values(*reference.split_for(state.schur))
        return energy_distance(state, reference), float(np.sqrt(state.schur.total(energies)))
    else:
        require_shape(reference.skeleton.element.value_shape, weak_form.element)
        reference = FineField(weak_form.submeshes, reference)
    a = state.local.a.whole
    if norm == "energy" and any_rank(state.schur.comm, a.renewed().differences(a).any()):
        raise InputError(
            "a has changed since this solve, and its energy norm with it. Solve again."
        )
    u = FineField(weak_form.submeshes, state)
    is_discrete = isinstance(reference, ufl.Coefficient)
    return _norm(weak_form, u - reference, norm, is_discrete), _norm(
        weak_form, reference, norm, is_discrete
    )


def require_shape(shape: tuple[int, ...], element: Element) -> None:
    """Refuse a reference whose values have another shape than those of u.

    Args:
        shape: That of the reference.
        element: The finite element of u.
    """
    if shape != element.value_shape:
        kind = f"a vector of {element.block_size} components" if element.value_shape else "a scalar"
        raise InputError(f"The reference must be {kind}.")


def _degree(weak_form: WeakForm, integrand: ufl.core.expr.Expr) -> int:
    """UFL's estimate, which is far too high for sines or quotients, with a cap."""
    cap = 2 * weak_form.element.degree + 6
    return min(estimate_total_polynomial_degree(apply_algebra_lowering(integrand)), cap)


def _accurate(weak_form: WeakForm, integral: ufl.Integral) -> ufl.Integral:
    own = integral.metadata().get("quadrature_degree", 0)
    degree = max(own, _degree(weak_form, integral.integrand()))
    return integral.reconstruct(metadata={"quadrature_degree": degree})


def _norm(weak_form: WeakForm, w: ufl.core.expr.Expr, norm: str, is_discrete: bool) -> float:
    """The energy between discrete functions has the quadrature of ``a``; all else is accurate."""
    domain = weak_form.partition.mesh
    if not ufl.domain.extract_domains(w):
        numbers = [float(w[index] if index else w) for index in np.ndindex(w.ufl_shape)]
        w = fem.Constant(domain, np.reshape(numbers, w.ufl_shape))
    if norm == "energy":
        a = weak_form.ufl_a
        form = ufl.replace(a, dict.fromkeys(a.arguments(), w))
        if not is_discrete and not any(c.ufl_element().is_quadrature for c in a.coefficients()):
            form = ufl.Form([_accurate(weak_form, integral) for integral in form.integrals()])
    else:
        square = ufl.inner(w, w) if norm == "L2" else ufl.inner(ufl.grad(w), ufl.grad(w))
        form = square * ufl.dx(domain.ufl_domain(), degree=_degree(weak_form, square))
    return float(np.sqrt(abs(_integral(weak_form, ufl.algorithms.expand_derivatives(form)))))
