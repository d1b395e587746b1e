"""Which kind of element a function space has."""

import functools

import basix
from basix import CellType
from basix.finite_element import FiniteElement
from dolfinx import fem

from mh2m_dolfinx.elements.conservative import ConservativeElement, ufl_element_on
from mh2m_dolfinx.elements.element import Element, LagrangeElement
from mh2m_dolfinx.errors import NotSupportedError
from mh2m_dolfinx.meshes.reference_cells import lagrange


def element_of(V: fem.FunctionSpace) -> Element:
    """The element of a space.

    Args:
        V: The space of the trial function.

    Raises:
        NotSupportedError: It is of no kind that the method knows.
    """
    given = V.ufl_element()
    shape = given.reference_value_shape
    if given.is_mixed or len(shape) > 1 or shape == (1,):
        raise NotSupportedError(
            "The forms are mixed or tensor-valued. The unknown must be one scalar, or one vector "
            "of several components."
        )
    if given.element_family != basix.ElementFamily.P and given == ufl_element_on(given.cell_type):
        return _element(ConservativeElement, given.basix_element, 1)
    if given.element_family != basix.ElementFamily.P or given.discontinuous:
        family = given.family_name if given.family_name != "custom" else "custom or enriched"
        used = "a discontinuous space" if given.discontinuous else f"a {family} element"
        raise NotSupportedError(
            f'The forms use {used}. Use a continuous ("Lagrange", k) space, or '
            "conservative_element(mesh)."
        )
    if not given.basix_element.interpolation_is_identity:
        raise NotSupportedError(
            f"The forms use the {given.basix_element.lagrange_variant.name} variant of Lagrange, "
            "whose dofs are not values at points. Use the default variant of Lagrange."
        )
    return _element(LagrangeElement, given.basix_element, given.block_size)


def require_scalar(element: Element, what: str, instead: str = "solve(rtol=...)") -> None:
    """Refuse a vector unknown.

    Args:
        element: The forms' element.
        what: The feature that was asked for. It starts the message.
        instead: What serves for a vector.
    """
    if element.value_shape:
        raise NotSupportedError(
            f"{what} is for a scalar unknown only. For a vector, use {instead}."
        )


def lagrange_element(cell: CellType, degree: int) -> Element:
    """The scalar, continuous Lagrange element.

    Args:
        cell: The type of cell.
        degree: The polynomial degree, at least 1.
    """
    return _element(LagrangeElement, lagrange(cell, degree), 1)


@functools.cache
def _element(kind: type[Element], basix_element: FiniteElement, block_size: int) -> Element:
    return kind(basix_element, block_size)
