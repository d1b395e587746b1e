"""Whether the loads on a free body balance, as they must for a solution to exist."""

from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.map_dag import map_expr_dag

from mh2m_dolfinx.condensation.condensed import Condensed
from mh2m_dolfinx.condensation.schur import SchurComplement
from mh2m_dolfinx.errors import InputError, format_point
from mh2m_dolfinx.forms.loads import Load
from mh2m_dolfinx.forms.motions import Motions
from mh2m_dolfinx.forms.weak_form import WeakForm
from mh2m_dolfinx.global_system.grounding import FloatingComponentsError, sources_by_component
from mh2m_dolfinx.skeleton.components import of_only_component
from mh2m_dolfinx.support.arrays import Floats

# Quadrature leaves a small imbalance in data that balance exactly.
IMBALANCE = 1e-4
# So does round-off in the coordinates, for the moment of a stress.
_LOST = 1e-10
# The operations that give no negative result for positive operands.
_POSITIVE = (classes.Sum, classes.Product, classes.Conditional, classes.Conj)


def require_balance(
    weak_form: WeakForm, schur: SchurComplement, floating: Floats, condensed: Condensed
) -> None:
    """Raise unless L(z) is zero for each floating z, but for quadrature and round-off. Collective.

    Args:
        weak_form: The problem.
        schur: Its global operator, on one connected component.
        floating: The motions z, as :attr:`Grounding.floating`.
        condensed: One of its loads, with today's data.
    """
    load = condensed.load
    whole_size = schur.total(condensed.sizes)
    if schur.skeleton.block_size == 1 and not load.has_gradient_terms:
        # The condensed load has the same sum, which spares an assembly.
        total, allowed = np.array([schur.total(condensed.vectors)]), IMBALANCE * whole_size
    else:
        sums = sources_by_component(schur, load, floating).swapaxes(0, 1)
        total, size, gross = of_only_component(schur.comm, sums)
        allowed = IMBALANCE * size + _LOST * gross + 64 * np.finfo(float).eps * whole_size
    if (np.abs(total) <= allowed).all():
        return
    excess = total * (np.abs(total) > np.maximum(allowed, _roundoff(weak_form, load)))
    if excess.any():
        basis = of_only_component(schur.comm, floating)
        raise _unbalanced_motion(schur.local.a.motions, excess, basis)


def require_balanced_components(
    error: FloatingComponentsError, schur: SchurComplement, load: Load
) -> None:
    """Raise if the sources of a floating component do not balance, as no solver can help then.

    Args:
        error: The refusal of a mesh with such components. It was raised on all ranks.
        schur: The global operator of the problem.
        load: Its right-hand side.
    """
    total, size, gross = sources_by_component(schur, load, error.floating)
    if schur.skeleton.components.number_of(np.abs(total) > IMBALANCE * size + _LOST * gross):
        raise InputError(str(error)) from None


def _unbalanced_motion(motions: Motions, excess: Floats, floating: Floats) -> InputError:
    """The error for loads that do the work ``excess`` on the columns of ``floating``."""
    if not motions.element.value_shape:
        return unbalanced(excess[0])
    dim = motions.element.node_points.shape[1]
    parts = []
    for work, coefficients in zip(excess, floating.T, strict=True):
        t, G = motions.affine(coefficients)
        if not work:
            continue
        if np.abs(G).max() * motions.length < 1e-6 * np.abs(t).max():
            size = np.linalg.norm(t)
            parts.append(f"a force of {work / size:.6g} along {_rounded(t / size, 1)}")
        elif motions.are_rigid:
            size = np.linalg.norm(coefficients[dim:])
            centre = motions.centre[:dim]
            centre = centre - np.linalg.pinv(G, 1e-9) @ (t + G @ centre)
            axis = f"the axis {_rounded(coefficients[dim:] / size, 1)} through " if dim == 3 else ""
            moment = work * motions.length / size
            parts.append(f"a moment of {moment:.6g} about {axis}{_rounded(centre, motions.length)}")
        else:
            parts.append(f"the work {work:.6g} on a motion without energy")
    return InputError(
        "This problem has no solution: the supports leave the body free to move, and the loads do "
        f"not balance. They add up to {' and '.join(parts)}. Add a support against that motion, or "
        "balance the loads."
    )


def _rounded(x: Floats, scale: float) -> str:
    return format_point(np.where(np.abs(x) > 1e-9 * scale, x, 0.0), len(x))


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
    is_component = isinstance(node, classes.Indexed) and isinstance(
        node.ufl_operands[0], ufl.Argument
    )
    if is_component or (isinstance(node, ufl.Argument) and not node.ufl_shape):
        return ufl.as_ufl(1.0)
    if isinstance(node, classes.MultiIndex | classes.Condition) or node.ufl_shape:
        return node
    if isinstance(node, _POSITIVE):
        return node._ufl_expr_reconstruct_(*operands)
    if isinstance(node, classes.Division):
        return operands[0] / classes.Abs(node.ufl_operands[1])
    is_gradient_of_v = bool(ufl.algorithms.extract_arguments(node))
    return classes.Zero() if is_gradient_of_v else classes.Abs(node)
