"""Integrals of a solution over the submeshes."""

from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.local.checks import check_form
from mh2m_dolfinx.local.fine_field import FineField, HasField
from mh2m_dolfinx.model import Model
from mh2m_dolfinx.solvers.fields import Fields

NORMS = ("energy", "H1", "L2")


def with_zero_mean(model: Model, fields: Fields) -> Fields:
    """The same solution, shifted so that its integral is zero. Collective."""
    dx = ufl.dx(model.layout.mesh.ufl_domain())
    integral = _integral(model, FineField(model.submeshes, fields) * dx)
    volume = _integral(model, 1 * dx)
    return replace(fields, level=fields.level - integral / volume)


def _integral(model: Model, form: ufl.Form) -> float:
    check_form(form, "The reference", 0, model.layout)
    return model.compile(form).snapshot().integral()


def error_norms(model: Model, fields: Fields, reference: Any, norm: str) -> tuple[float, float]:
    """The broken norms of ``u - reference`` and of the reference. Collective."""
    if not isinstance(reference, HasField):
        try:
            reference = ufl.as_ufl(reference)
        except ValueError:
            raise InputError(
                "The reference must be a UFL expression, a Function or a Solution."
            ) from None
        if reference.ufl_shape:
            raise InputError("The reference must be a scalar.")
    elif norm == "energy" and (other := reference._nodal_field()).element == fields.u.element:
        if other.layout is not model.layout:
            raise InputError("The two solutions have different submeshes. Pass the other's u.")
        # Through the matrices of the solve itself, so that no form is compiled.
        difference = [a - b for a, b in zip(fields.u.values, other.values, strict=True)]
        error, size = np.sqrt(fields.local.fine_energies([difference, other.values])).tolist()
        return error, size
    else:
        reference = FineField(model.submeshes, reference)
    if norm == "energy" and fields.local.a.whole.is_stale():
        raise InputError(
            "a has changed since this solve, and its energy norm with it. Solve again."
        )
    u = FineField(model.submeshes, fields)
    is_discrete = isinstance(reference, ufl.Coefficient)
    return _norm(model, u - reference, norm, is_discrete), _norm(
        model, reference, norm, is_discrete
    )


def _degree(model: Model, integrand: ufl.core.expr.Expr) -> int:
    """UFL's estimate, which is far too high for sines or quotients, with a cap."""
    cap = 2 * model.conditions.element.degree + 6
    return min(estimate_total_polynomial_degree(integrand), cap)


def _accurate(model: Model, integral: ufl.Integral) -> ufl.Integral:
    own = integral.metadata().get("quadrature_degree", 0)
    degree = max(own, _degree(model, integral.integrand()))
    return integral.reconstruct(metadata={"quadrature_degree": degree})


def _norm(model: Model, w: ufl.core.expr.Expr, norm: str, is_discrete: bool) -> float:
    """The energy between discrete functions has the quadrature of ``a``; all else is accurate."""
    domain = model.layout.mesh
    if not ufl.domain.extract_domains(w):
        w = fem.Constant(domain, float(w))
    if norm == "energy":
        a = model.ufl_a
        form = ufl.replace(a, dict.fromkeys(a.arguments(), w))
        if not is_discrete and not any(c.ufl_element().is_quadrature for c in a.coefficients()):
            form = ufl.Form([_accurate(model, integral) for integral in form.integrals()])
    else:
        square = w**2 if norm == "L2" else ufl.inner(ufl.grad(w), ufl.grad(w))
        form = square * ufl.dx(domain.ufl_domain(), degree=_degree(model, square))
    return float(np.sqrt(abs(_integral(model, ufl.algorithms.expand_derivatives(form)))))
