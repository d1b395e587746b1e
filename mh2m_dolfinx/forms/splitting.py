"""Telling the terms of a form apart by which of u and v they differentiate.

A term's *orders* say for each argument whether it appears by its value, 0, or by derivatives, 1.
The test function comes first, so diffusion has (1, 1), advection (0, 1), and a source (0,).
"""

import itertools
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.map_dag import map_expr_dag

type Orders = tuple[int, ...]

# For each summand, the number and the order of each of its arguments; and its sign.
type _Summands = frozenset[tuple[tuple[tuple[int, int], ...], int]]

_POSITIVE: _Summands = frozenset({((), 1)})
# The operations that give a negative result if all their operands are negative.
_KEEP_SIGN = (
    classes.Sum,
    classes.IndexSum,
    classes.Indexed,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Conj,
)


def orders_in(form: ufl.Form) -> set[Orders]:
    """The orders of all terms of a form.

    Args:
        form: A form that is not zero.
    """
    rank = len(form.arguments())
    if not rank or not ufl.algorithms.extract_type(form, classes.Derivative):
        return {(0,) * rank}
    return {orders for orders, _ in signed_orders_in(form)}


def signed_orders_in(form: ufl.Form) -> set[tuple[Orders, int]]:
    """The orders of all terms, each with the sign that its numbers and scalar constants give it.

    The sign is a guess, as functions and most operations count as positive.

    Args:
        form: A linear or a bilinear form.
    """
    integrands = (integral.integrand() for integral in expand_derivatives(form).integrals())
    summands = itertools.chain(*(map_expr_dag(_summands, term, False) for term in integrands))
    return {(tuple(order for _, order in sorted(arguments)), sign) for arguments, sign in summands}


def _summands(node: Any, *operands: _Summands) -> _Summands:
    if isinstance(node, ufl.Argument):
        return frozenset({(((node.number(), 0),), 1)})
    if isinstance(node, classes.MultiIndex | classes.Zero):
        return frozenset()
    if isinstance(node, classes.RealValue | fem.Constant) and not node.ufl_shape:
        return frozenset({((), -1 if float(node) < 0 else 1)})
    if isinstance(node, classes.Product | classes.Division):
        pairs = itertools.product(*operands)
        return frozenset((left + right, s * t) for (left, s), (right, t) in pairs)
    found = frozenset().union(*operands)
    with_arguments = frozenset(summand for summand in found if summand[0])
    if not with_arguments:
        return found if isinstance(node, _KEEP_SIGN) and len(found) == 1 else _POSITIVE
    if isinstance(node, classes.Grad):
        return frozenset((((number, 1),), sign) for ((number, _),), sign in with_arguments)
    return with_arguments


def with_switches(form: ufl.Form, domain: mesh.Mesh) -> tuple[ufl.Form, fem.Constant]:
    """The same form with a factor on the value and on the gradient of each argument.

    Setting factors to zero selects terms. As forms of their own, the terms would each get another
    quadrature rule from FFCx, and would not add up to what DOLFINx assembles.

    Returns:
        The form, and the factors, which are ones of shape ``(argument, order)``.
    """
    switches = fem.Constant(domain, np.ones((len(form.arguments()), 2)))
    switched = {}
    for number, argument in enumerate(form.arguments()):
        switched[argument] = switches[number, 0] * argument
        switched[ufl.grad(argument)] = switches[number, 1] * ufl.grad(argument)
    return ufl.replace(expand_derivatives(form), switched), switches
