"""Naming the terms of a form that the method cannot take."""

import ufl
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

_LONGEST = 200


def advection_terms(a: ufl.Form) -> list[str]:
    """The cell terms that differentiate only one of u and v.

    Args:
        a: A bilinear form.
    """
    return [text for text, orders in _terms(a) if len(orders) == 1]


def reaction_terms(a: ufl.Form) -> list[str]:
    """The cell terms that differentiate neither.

    Args:
        a: A bilinear form.
    """
    return [text for text, orders in _terms(a) if not orders]


def _terms(a: ufl.Form) -> list[tuple[str, set[int]]]:
    """Each summand of the cell integrals as text, and the arguments that it differentiates."""
    found = []
    for integral in a.integrals_by_type("cell"):
        for term in _summands(integral.integrand()):
            nodes = unique_pre_traversal(expand_derivatives(term))
            inner = [node.ufl_operands[0] for node in nodes if isinstance(node, ufl.classes.Grad)]
            text = str(term).replace("v_1", "u").replace("v_0", "v")
            text = text if len(text) <= _LONGEST else f"{text[:_LONGEST]}..."
            found.append((text, {x.number() for x in inner if isinstance(x, ufl.Argument)}))
    return found


def _summands(expression: ufl.core.expr.Expr) -> list[ufl.core.expr.Expr]:
    if not isinstance(expression, ufl.classes.Sum):
        return [expression]
    return [term for operand in expression.ufl_operands for term in _summands(operand)]
