"""Integrals of a solution over the submeshes."""

from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree

from mh2m_dolfinx.arrays import Floats
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.local.checks import check_form
from mh2m_dolfinx.local.fine_field import FineField, HasField
from mh2m_dolfinx.local.forms import ALL_TERMS, CELLS_PER_CHUNK
from mh2m_dolfinx.results.state import State
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.nodal_field import NodalField

NORMS = ("energy", "H1", "L2")


def with_zero_mean(state: State) -> State:
    """The same solution, shifted so that its integral is zero. Collective."""
    dx = ufl.dx(state.model.layout.mesh.ufl_domain())
    mean = _integral(state, FineField(state.model.submeshes, state) * dx) / _integral(state, 1 * dx)
    return replace(state, trace=state.trace - mean)


def _integral(state: State, form: ufl.Form) -> float:
    check_form(form, "The reference", 0, state.model.layout)
    return state.model.compile(form).snapshot().integral()


def error_norms(state: State, reference: Any, norm: str) -> tuple[float, float]:
    """The broken norms of ``u - reference`` and of the reference. Collective."""
    submeshes = state.model.submeshes
    if not isinstance(reference, HasField):
        try:
            reference = ufl.as_ufl(reference)
        except ValueError:
            raise InputError(
                "The reference must be a UFL expression, a Function or a Solution."
            ) from None
        if reference.ufl_shape:
            raise InputError("The reference must be a scalar.")
    elif norm == "energy" and (other := reference._nodal_field()).element == state.u.element:
        if other.layout is not state.model.layout:
            raise InputError("The two solutions have different submeshes. Pass the other's u.")
        values = [a - b for a, b in zip(state.u.values, other.values, strict=True)]
        error, size = energy_norms(state, [replace(other, values=values), other])
        return error, size
    else:
        reference = FineField(submeshes, reference)
    if norm == "energy" and state.local.a.is_stale():
        raise InputError(
            "a has changed since this solve, and its energy norm with it. Solve again."
        )
    u = FineField(submeshes, state)
    discrete = isinstance(reference, ufl.Coefficient)
    return _norm(state, u - reference, norm, discrete), _norm(state, reference, norm, discrete)


def _degree(state: State, integrand: ufl.core.expr.Expr) -> int:
    """UFL's estimate, which is far too high for sines or quotients, with a cap."""
    return min(estimate_total_polynomial_degree(integrand), 2 * state.u.element.degree + 6)


def _accurate(state: State, integral: ufl.Integral) -> ufl.Integral:
    own = integral.metadata().get("quadrature_degree", 0)
    degree = max(own, _degree(state, integral.integrand()))
    return integral.reconstruct(metadata={"quadrature_degree": degree})


def _norm(state: State, w: ufl.core.expr.Expr, norm: str, discrete: bool) -> float:
    """The energy between discrete functions has the quadrature of ``a``; all else is accurate."""
    domain = state.model.layout.mesh.ufl_domain()
    if not ufl.domain.extract_domains(w):
        w = fem.Constant(state.model.layout.mesh, float(w))
    if norm == "energy":
        a = state.model.bilinear_form
        form = ufl.replace(a, dict.fromkeys(a.arguments(), w))
        if not discrete and not any(c.ufl_element().is_quadrature for c in a.coefficients()):
            form = ufl.Form([_accurate(state, integral) for integral in form.integrals()])
    else:
        square = w**2 if norm == "L2" else ufl.inner(ufl.grad(w), ufl.grad(w))
        form = square * ufl.dx(domain, degree=_degree(state, square))
    return float(np.sqrt(abs(_integral(state, ufl.algorithms.expand_derivatives(form)))))


def energy_norms(state: State, fields: list[NodalField]) -> list[float]:
    """Through the cell matrices of the solve itself, so that no form is compiled."""
    squares = np.zeros(len(fields))
    for batch in state.model.layout.batches:
        for _, part in batch.chunks(1 + CELLS_PER_CHUNK // batch.template.num_cells):
            squares += _cell_energies(state, part, [field.by_cell(part) for field in fields])
    return np.sqrt(np.abs(state.model.layout.comm.allreduce(squares))).tolist()


def _cell_energies(state: State, batch: Batch, fields: list[Floats]) -> list[float]:
    shape = fields[0].shape
    K = state.local.a.cell_tensors(batch, shape[2] ** 2, ALL_TERMS).reshape(*shape, -1)
    sums = K.sum(axis=3)
    # Round-off in the row sums would give a large constant part an energy of its own.
    sums[np.abs(sums) < 1e-14 * np.einsum("ecii->ec", K)[..., None]] = 0
    energies = []
    for w in fields:
        varying = w - w[..., :1]
        energy = np.einsum("eci,eci->", varying, np.einsum("ecij,ecj->eci", K, varying))
        energies.append(energy + np.einsum("ec,eci,eci->", w[..., 0], sums, w + varying))
    return energies
