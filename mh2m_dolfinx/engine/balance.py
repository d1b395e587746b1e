"""Whether the sources of a pure Neumann problem balance, as they must for a solution to exist."""

from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.map_dag import map_expr_dag

from mh2m_dolfinx.condensation.condensed import Condensed
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.forms.loads import Load
from mh2m_dolfinx.forms.local_form import CELLS_PER_TILE
from mh2m_dolfinx.forms.weak_form import WeakForm

# Quadrature leaves a small imbalance in data that balance exactly.
_IMBALANCE = 1e-4
# The operations that give no negative result for positive operands.
_POSITIVE = (
    *(classes.Sum, classes.Product, classes.Conditional, classes.Conj, classes.Variable),
    *(classes.Indexed, classes.IndexSum, classes.ListTensor, classes.ComponentTensor),
)


def require_balance(weak_form: WeakForm, condensed: Condensed) -> None:
    """Raise unless L(1) is zero, but for the errors of quadrature and round-off. Collective.

    Args:
        weak_form: The problem.
        condensed: One of its loads, with today's data.
    """
    load = condensed.load
    comm = weak_form.partition.comm
    # A term such as gravity, g . grad(v), adds nothing to L(1), however large it is.
    if (1,) in load.data.form.orders:
        own = _total_and_size(weak_form, load)
    else:
        own = np.array([condensed.vectors.sum(), condensed.sizes.sum()])
    total, size = comm.allreduce(own)
    if abs(total) <= _IMBALANCE * size or abs(total) <= _roundoff(weak_form, load):
        return
    raise InputError(
        "This pure Neumann problem has no solution: the sources and the boundary fluxes add "
        f"up to {total:.6g}, where they must balance. Subtract the mean from the source, or "
        "add a Dirichlet condition."
    )


def _total_and_size(weak_form: WeakForm, load: Load) -> Any:
    """Σ F and Σ |F| on this rank, for the terms that do not differentiate v."""
    sources = Load(load.data.with_orders(0), load.points)
    sums = np.zeros(2)
    for batch in weak_form.partition.batches:
        layout = batch.submesh.layout(weak_form.element)
        for _, part in batch.split(1 + CELLS_PER_TILE // batch.submesh.num_cells):
            F = sources.vectors(part, layout)
            sums += F.sum(), np.abs(F).sum()
    return sums


def _roundoff(weak_form: WeakForm, load: Load) -> float:
    """What is left of f - mean(f) for a uniform f: n ε ∫ (|f| + |mean|), for a sum over n cells."""
    form = expand_derivatives(load.data.form.ufl)
    magnitude = map_integrands(lambda term: map_expr_dag(_magnitude, term), form)
    scale = weak_form.compile(magnitude).snapshot().integral()
    return max(weak_form.partition.num_cells, 64) * np.finfo(float).eps * scale


def _magnitude(node: Any, *operands: Any) -> Any:
    """The expression for v = 1, with each summand replaced by its absolute value."""
    if isinstance(node, ufl.Argument):
        return ufl.as_ufl(1.0)
    if isinstance(node, classes.Grad) and ufl.algorithms.extract_arguments(node):
        return classes.Zero(node.ufl_shape)
    if isinstance(node, classes.MultiIndex | classes.Label | classes.Condition):
        return node
    if isinstance(node, _POSITIVE):
        return node._ufl_expr_reconstruct_(*operands)
    if isinstance(node, classes.Division):
        return operands[0] / classes.Abs(node.ufl_operands[1])
    return classes.Abs(node)
