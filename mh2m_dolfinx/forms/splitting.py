"""Telling the terms of a form apart by which of u and v they differentiate.

A term's *orders* say for each argument whether it appears by its value, 0, or by derivatives, 1.
The test function comes first, so diffusion has (1, 1), advection (0, 1), and a source (0,).
"""

import itertools
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl.algorithms import expand_derivatives
from ufl.corealg.map_dag import map_expr_dag

type Orders = tuple[int, ...]

# For each summand, the number and the order of each of its arguments.
type _Summands = frozenset[tuple[tuple[int, int], ...]]


def orders_in(form: ufl.Form) -> set[Orders]:
    """The orders of all terms of a form."""
    rank = len(form.arguments())
    if not rank or not ufl.algorithms.extract_type(form, ufl.classes.Derivative):
        return {(0,) * rank}
    integrands = (integral.integrand() for integral in expand_derivatives(form).integrals())
    summands = itertools.chain(*(map_expr_dag(_summands, term, False) for term in integrands))
    return {tuple(order for _, order in sorted(summand)) for summand in summands}


def _summands(node: Any, *operands: _Summands) -> _Summands:
    if isinstance(node, ufl.Argument):
        return frozenset({((node.number(), 0),)})
    if isinstance(node, ufl.classes.Grad):
        return frozenset(((number, 1),) for ((number, _),) in operands[0])
    if isinstance(node, ufl.classes.Product) and all(operands):
        return frozenset(left + right for left, right in itertools.product(*operands))
    return frozenset().union(*operands)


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
