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
from mh2m_dolfinx.parallel.collective import require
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
        return _energy_norms(state, [replace(other, values=values), other])
    else:
        reference = FineField(submeshes, reference)
    if norm == "energy" and state.local.a.is_stale():
        raise InputError(
            "a has changed since this solve, and its energy norm with it. Solve again."
        )
    u = FineField(submeshes, state)
    return _norm(state, u - reference, norm), _norm(state, reference, norm)


def _norm(state: State, w: ufl.core.expr.Expr, norm: str) -> float:
    domain = state.model.layout.mesh.ufl_domain()
    if not ufl.domain.extract_domains(w):
        w = fem.Constant(state.model.layout.mesh, float(w))
    if norm == "energy":
        a = state.model.bilinear_form
        form = ufl.replace(a, dict.fromkeys(a.arguments(), w))
    else:
        square = w**2 if norm == "L2" else ufl.inner(ufl.grad(w), ufl.grad(w))
        # UFL's estimate is far too high for a reference with sines or quotients.
        degree = min(estimate_total_polynomial_degree(square), 2 * state.u.element.degree + 6)
        form = square * ufl.dx(domain, degree=degree)
    return float(np.sqrt(abs(_integral(state, ufl.algorithms.expand_derivatives(form)))))


def _energy_norms(state: State, fields: list[NodalField]) -> tuple[float, float]:
    """Through the cell matrices of the solve itself, so that no form is compiled."""
    squares = np.zeros(len(fields))
    for batch in state.model.layout.batches:
        for _, part in batch.chunks(1 + CELLS_PER_CHUNK // batch.template.num_cells):
            squares += _cell_energies(state, part, [field.by_cell(part) for field in fields])
    error, size = np.sqrt(np.abs(state.model.layout.comm.allreduce(squares)))
    return float(error), float(size)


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


class Transferred:
    """A function on any mesh of the same domain, at the nodes of the submeshes. Collective."""

    def __init__(self, state: State, broken: fem.FunctionSpace, function: fem.Function):
        source = function.function_space
        if source.ufl_element().reference_value_shape:
            raise InputError("The reference must be a scalar.")
        cells = np.arange(len(broken.dofmap.list), dtype=np.int32)
        size = np.ptp(broken.mesh.geometry.x, axis=0).max() if len(cells) else 0.0
        data = fem.create_interpolation_data(broken, source, cells, padding=1e-9 * size)
        # DOLFINx gives zero at the points that it cannot find, so a constant comes along.
        ones, target = fem.Function(source), fem.Function(broken)
        ones.interpolate(lambda x: np.ones(x.shape[1]))
        target.interpolate_nonmatching(ones, cells, data)
        message = "The reference's mesh does not cover this one. Use a mesh of the same domain."
        require(broken.mesh.comm, np.allclose(target.x.array, 1), message)
        target.interpolate_nonmatching(function, cells, data)
        values, start = [], 0
        for batch, own in zip(state.model.layout.batches, state.u.values, strict=True):
            dofmap = batch.template.nodes(state.u.element).dofmap
            dofs = broken.dofmap.list[start : (start := start + len(batch) * len(dofmap))]
            values.append(np.empty_like(own))
            values[-1][:, dofmap] = target.x.array[dofs].reshape(len(batch), *dofmap.shape)
        self._field = replace(state.u, values=values)

    def _nodal_field(self) -> NodalField:
        return self._field
