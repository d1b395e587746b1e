"""Keeping FFCx from computing with integers.

FFCx declares a temporary as ``int`` when all its operands are integers. So it cuts
``exp(conditional(c, 1, 3))`` to a whole number, and a large product overflows. UFL folds
expressions of plain literals, which leaves the operations that choose between them as the cause.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

_CHOICES = (classes.Conditional, classes.MinValue, classes.MaxValue)
_CONTAINERS = (classes.Indexed, classes.ComponentTensor, classes.ListTensor, classes.IndexSum)
# Of the values that an expression can take, so many of the lowest and the highest are followed.
_VALUES_FOLLOWED = 8


def with_real_literals(form: ufl.Form) -> ufl.Form:
    """An equal form for which FFCx computes in floating point.

    Args:
        form: Any form.
    """
    if not _may_have_integers(form):
        return form
    return map_integrands(lambda term: map_expr_dag(_as_real, term), expand_derivatives(form))


def is_miscomputed(form: ufl.Form) -> bool:
    """Whether FFCx's integers can change the value of the form as it is written."""
    if not _may_have_integers(form):
        return False
    integrals = expand_derivatives(form).integrals()
    return any(map_expr_dag(_integers, i.integrand(), False).is_cut for i in integrals)


def _may_have_integers(form: ufl.Form) -> bool:
    nodes = (node for i in form.integrals() for node in unique_pre_traversal(i.integrand()))
    return any(isinstance(node, _CHOICES) or _is_too_long_for_c(node) for node in nodes)


def _is_too_long_for_c(node: Any) -> bool:
    return isinstance(node, classes.IntValue) and abs(int(node)) >= 2**63


def _as_real(node: Any, *operands: Any) -> Any:
    if isinstance(node, classes.IntValue):
        return classes.FloatValue(float(node))
    if isinstance(node, classes.Identity):
        return ufl.as_matrix(np.eye(node.ufl_shape[0]).tolist())
    if not operands:
        return node
    # A whole exponent sets the quadrature degree, and C's Bessel functions take a whole order.
    if isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.IntValue):
        operands = (operands[0], node.ufl_operands[1])
    elif isinstance(node, classes.BesselFunction):
        operands = (node.ufl_operands[0], operands[1])
    return node._ufl_expr_reconstruct_(*operands)


@dataclass(frozen=True)
class _Integers:
    """What FFCx makes of an expression.

    Attributes:
        values: The integers that it, or one of its components, can be. A real number has none.
        is_temporary: Whether C computes them, and not UFL.
        is_cut: Whether it, or a part of it, loses a fraction or overflows.
    """

    values: tuple[int, ...] = ()
    is_temporary: bool = False
    is_cut: bool = False


def _integers(node: Any, *operands: _Integers) -> _Integers:
    if isinstance(node, classes.IntValue):
        return _Integers((int(node),), is_cut=_is_too_long_for_c(node))
    if isinstance(node, classes.Identity):
        return _Integers((1,))
    is_cut = any(operand.is_cut for operand in operands)
    is_temporary = isinstance(node, _CHOICES) or any(operand.is_temporary for operand in operands)
    results = _results(node, [operand.values for operand in operands])
    whole = sorted({int(value) for value in results if value % 1 == 0})
    if is_temporary:
        is_cut |= any(value % 1 != 0 or abs(value) >= 2**31 for value in results)
    followed = {*whole[:_VALUES_FOLLOWED], *whole[-_VALUES_FOLLOWED:]}
    return _Integers(tuple(followed), is_temporary and bool(followed), is_cut)


def _results(node: Any, operands: list[tuple[int, ...]]) -> list[float]:
    """The true values of a node, for all integers that its operands can be."""
    if isinstance(node, (*_CONTAINERS, classes.Variable)):
        return list(itertools.chain(*operands))
    if isinstance(node, classes.Conditional):
        return [*operands[1], *operands[2]] if operands[1] and operands[2] else []
    if isinstance(node, classes.Condition) or not operands:
        return []
    return [_evaluated(node, values) for values in itertools.product(*operands)]


def _evaluated(node: Any, values: tuple[int, ...]) -> float:
    try:
        return float(node._ufl_expr_reconstruct_(*map(ufl.as_ufl, values)))
    except (ArithmeticError, TypeError, ValueError):
        return np.nan
