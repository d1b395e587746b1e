"""Whether the sources of a pure Neumann problem balance, as they must for a solution to exist."""

from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.map_dag import map_expr_dag

from mh2m_dolfinx.condensation.condensed import Condensed
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.forms.loads import Load
from mh2m_dolfinx.forms.weak_form import WeakForm
from mh2m_dolfinx.global_system.grounding import FloatingComponentsError, sources_by_component
from mh2m_dolfinx.skeleton.skeleton import Skeleton

# Quadrature leaves a small imbalance in data that balance exactly.
IMBALANCE = 1e-4
# The operations that give no negative result for positive operands.
_POSITIVE = (classes.Sum, classes.Product, classes.Conditional, classes.Conj)


def require_balance(weak_form: WeakForm, condensed: Condensed) -> None:
    """Raise unless L(1) is zero, but for the errors of quadrature and round-off. Collective.

    Args:
        weak_form: The problem.
        condensed: One of its loads, with today's data.
    """
    load = condensed.load
    comm = weak_form.partition.comm
    total, whole_size = comm.allreduce(np.array([condensed.vectors.sum(), condensed.sizes.sum()]))
    size = whole_size
    if load.has_gradient_terms:
        total, size = comm.allreduce(load.source_sums(weak_form.element).sum(axis=1))
    if abs(total) <= IMBALANCE * size + 64 * np.finfo(float).eps * whole_size:
        return
    if abs(total) <= _roundoff(weak_form, load):
        return
    raise unbalanced(total)


def require_balanced_components(
    error: FloatingComponentsError, skeleton: Skeleton, load: Load
) -> None:
    """Raise if the sources of a floating component do not balance, as no solver can help then.

    Args:
        error: The refusal of a mesh with such components. It was raised on all ranks.
        skeleton: That of the problem.
        load: Its right-hand side.
    """
    components = skeleton.null_space.components
    total, size = sources_by_component(skeleton, load)
    if components.number_of(error.is_floating & (np.abs(total) > IMBALANCE * size)):
        raise InputError(str(error)) from None


def unbalanced(total: complex) -> InputError:
    """The error for a pure Neumann problem whose sources do not balance.

    Args:
        total: Their sum.
    """
    return InputError(
        "This pure Neumann problem has no solution: the sources and the boundary fluxes add "
        f"up to {total:.6g}, where they must balance. Subtract the mean from the source, or "
        "add a Dirichlet condition."
    )


def _roundoff(weak_form: WeakForm, load: Load) -> float:
    """What is left of f - mean(f) for a uniform f: n ε ∫ (|f| + |mean|), for a sum over n cells."""
    form = expand_derivatives(load.data.form.ufl)
    magnitude = map_integrands(lambda term: map_expr_dag(_magnitude, expand_indices(term)), form)
    scale = weak_form.compile(magnitude).snapshot().integral()
    return max(weak_form.partition.num_cells, 64) * np.finfo(float).eps * scale


def _magnitude(node: Any, *operands: Any) -> Any:
    """A scalar expression for v = 1, with each summand replaced by its absolute value."""
    if isinstance(node, ufl.Argument):
        return ufl.as_ufl(1.0)
    if isinstance(node, classes.MultiIndex | classes.Condition) or node.ufl_shape:
        return node
    if isinstance(node, _POSITIVE):
        return node._ufl_expr_reconstruct_(*operands)
    if isinstance(node, classes.Division):
        return operands[0] / classes.Abs(node.ufl_operands[1])
    is_gradient_of_v = bool(ufl.algorithms.extract_arguments(node))
    return classes.Zero() if is_gradient_of_v else classes.Abs(node)
