"""The user's Dirichlet conditions, checked and in one form."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import cpp, fem

from mh2m_dolfinx.errors import InputError, NotSupportedError, format_point
from mh2m_dolfinx.support.arrays import Floats, Ints
from mh2m_dolfinx.support.attributes import FixedAttributes
from mh2m_dolfinx.support.masks import with_mask
from mh2m_dolfinx.support.parallel.collective import shared_errors

type PointValues = Callable[[Floats], npt.ArrayLike]


class FineBC(FixedAttributes):
    """A Dirichlet condition on named facets, or with values finer than the forms' space can hold.

    Give either ``dofs`` or ``facets``. On a coarse mesh, dofs may not tell which facets are meant.

    Args:
        values: A function of the points ``x``, of shape ``(3, n)``. Each solve evaluates it at the
            trace's nodes. With ``facets``, it can also be a number, a ``fem.Constant``, or a
            ``fem.Function`` in the forms' space.
        dofs: The dofs that one would pass to ``dolfinx.fem.dirichletbc``.
        facets: Facets of the forms' mesh, as from ``locate_entities_boundary`` or ``tags.find``.

    Example:
        >>> from mpi4py import MPI
        >>> import numpy as np
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mh2m_dolfinx import FineBC, MultiscaleProblem, Trace, subdivide
        >>> coarse = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> V = fem.functionspace(coarse, ("Lagrange", 1))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        >>> L = fem.Constant(coarse, 1.0) * v * ufl.dx
        >>> bottom = mesh.locate_entities_boundary(coarse, 1, lambda x: np.isclose(x[1], 0))
        >>> bc = FineBC(lambda x: np.sin(2 * np.pi * x[0]), facets=bottom)
        >>> submeshes = subdivide(coarse, 8)
        >>> problem = MultiscaleProblem(a, L, bcs=[bc], submeshes=submeshes, trace=Trace(1, 4))
        >>> problem.solve().eval([[0.25, 0.0]]).round(6).tolist()  # Between coarse vertices.
        [1.0]
    """

    _fixed_names = "values value g dofs facets"
    _how_to_change = (
        "Give FineBC a fem.Constant, a fem.Function or a function of x, and change what that gives."
    )

    def __init__(
        self,
        values: PointValues | float | fem.Constant | fem.Function,
        dofs: npt.ArrayLike | None = None,
        *,
        facets: npt.ArrayLike | None = None,
    ):
        if (dofs is None) == (facets is None):
            raise InputError("Give FineBC either dofs or facets=, and not both.")
        is_nodal = facets is not None and isinstance(values, Real | fem.Constant | fem.Function)
        if not is_nodal and (not callable(values) or isinstance(values, ufl.core.expr.Expr)):
            raise InputError(
                "FineBC takes a Python function of x. With facets=, it also takes a number, a "
                "fem.Constant or a fem.Function."
            )
        indices = with_mask(dofs if facets is None else facets)
        if indices.size and indices.dtype.kind not in "iu":
            raise InputError(
                "FineBC takes an array of dofs, as fem.locate_dofs_topological gives, or for "
                "facets= an array of facets, as tags.find gives."
            )
        self._values: Any = values
        self._is_nodal = is_nodal
        self._names_facets = facets is not None
        self._indices = indices.astype(np.int64)


type Condition = fem.DirichletBC | FineBC


@dataclass(frozen=True)
class CheckedCondition:
    """A condition on the forms' space. It has either ``nodal`` or ``function``.

    Attributes:
        dofs: Its local dofs.
        facets: Its facets, if the user named them.
        nodal: Holds its values at those dofs.
        function: Gives its values at any points.
    """

    dofs: Ints
    facets: Ints | None = None
    nodal: fem.DirichletBC | None = None
    function: PointValues | None = None

    def at(self, x: Floats) -> Floats:
        """Evaluate ``function``, and check what it returns.

        Args:
            x: The points, of shape ``(n, 3)``.

        Returns:
            A flat array of n values, or of one if the function returns a single number.
        """
        assert self.function is not None
        values = with_mask(self.function(x.T))
        if values.dtype.kind not in "biuf" or values.shape not in ((), (len(x),), (1, len(x))):
            raise InputError(
                f"The function of a FineBC must return a real value for each of the {len(x)} "
                f"points, not {values.dtype} of shape {values.shape}."
            )
        if np.ma.is_masked(values):
            point = format_point(x[np.argmax(values.mask)], 3)
            raise InputError(
                f"The function of a FineBC returns a masked value at {point}. Give it a value, "
                "as with .filled(value), or leave those facets out of the condition."
            )
        return np.array(values.data, np.float64).ravel()


def num_dofs(V: fem.FunctionSpace) -> int:
    """The number of dofs on this rank, owned and ghost.

    Args:
        V: A scalar space.
    """
    return V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts


def kind_of(bc: Any) -> tuple[bool, bool] | None:
    """What all ranks must agree on, for :func:`checked` to make the same collective calls."""
    return (bc._is_nodal, bc._names_facets) if isinstance(bc, FineBC) else None


def checked(bc: Any, V: fem.FunctionSpace) -> CheckedCondition:
    """Check one of the user's conditions against the forms' space V, and convert it. Collective."""
    comm = V.mesh.comm
    if not isinstance(bc, FineBC):
        with shared_errors(comm):
            check_dolfinx_condition(bc, V)
        return CheckedCondition(bc.dof_indices()[0], nodal=bc)
    if not bc._names_facets:
        with shared_errors(comm):
            dofs = _in_range(bc._indices, num_dofs(V), "dofs", "function space")
        return CheckedCondition(dofs, function=bc._values)

    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    facet_map = topology.index_map(topology.dim - 1)
    with shared_errors(comm):
        count = facet_map.size_local + facet_map.num_ghosts
        facets = _in_range(bc._indices, count, "facets", "mesh")
    dofs = fem.locate_dofs_topological(V, topology.dim - 1, facets)
    if not bc._is_nodal:
        return CheckedCondition(dofs, facets, function=bc._values)
    with shared_errors(comm):
        if isinstance(bc._values, fem.Function):
            nodal = _function_condition(bc._values, dofs, V)
        elif np.ndim(getattr(bc._values, "value", 0)):
            raise InputError("The fem.Constant of a FineBC must be a scalar.")
        else:
            value = bc._values if isinstance(bc._values, fem.Constant) else float(bc._values)
            if not V.element.interpolation_ident:
                # DOLFINx takes constant values only for dofs that are values at points.
                return CheckedCondition(dofs, facets, function=lambda x: float(value))
            nodal = fem.dirichletbc(value, dofs, V)
        check_dolfinx_condition(nodal, V)
    return CheckedCondition(dofs, facets, nodal=nodal)


def as_dirichletbc(bc: Condition, V: fem.FunctionSpace) -> fem.DirichletBC:
    """A condition as DOLFINx can apply it, with today's values. Collective.

    Args:
        bc: One of the user's conditions.
        V: The forms' space, on the fine mesh.
    """
    if not isinstance(bc, FineBC):
        return bc
    condition = checked(bc, V)
    if condition.nodal is not None:
        return condition.nodal
    cells = np.flatnonzero(np.isin(V.dofmap.list, condition.dofs).any(axis=1)).astype(np.int32)
    g = fem.Function(V)
    with shared_errors(V.mesh.comm):
        g.interpolate(lambda x: np.resize(condition.at(x.T), x.shape[1]), cells)
    return fem.dirichletbc(g, condition.dofs)


def _function_condition(g: fem.Function, dofs: Ints, V: fem.FunctionSpace) -> fem.DirichletBC:
    _check_space(g.function_space._cpp_object, V)
    return fem.dirichletbc(g, dofs)


def check_function(function: Any, V: fem.FunctionSpace, name: str) -> None:
    """Refuse anything but a real function in the forms' space.

    Args:
        function: What the user passed.
        V: The space of the trial function.
        name: The argument's name. It starts the error message.
    """
    is_real = isinstance(function, fem.Function) and function.x.array.dtype == np.float64
    if not is_real or not _is_same_space(function.function_space._cpp_object, V):
        raise InputError(f"{name} must be a real fem.Function in the space of the trial function.")


def _in_range(indices: Ints, count: int, what: str, where: str) -> Ints:
    if np.ma.is_masked(indices):
        raise InputError(f"Some {what} of a FineBC are masked. Drop them with .compressed().")
    if indices.ndim != 1 or np.any((indices < 0) | (indices >= count)):
        raise InputError(f"The {what} of a FineBC must be {what} of the forms' {where}.")
    return np.unique(np.asarray(indices)).astype(np.int32)


def check_dolfinx_condition(bc: Any, V: fem.FunctionSpace) -> None:
    """Refuse anything but a real ``fem.dirichletbc`` on the forms' space.

    Args:
        bc: What the user passed.
        V: The space of the trial function.
    """
    if not isinstance(bc, fem.DirichletBC):
        raise InputError(f"bcs must hold fem.dirichletbc or FineBC, not {type(bc).__name__}.")
    if not isinstance(bc._cpp_object, cpp.fem.DirichletBC_float64):
        raise NotSupportedError("A Dirichlet value is complex or in single precision. Use float64.")
    _check_space(bc._cpp_object.function_space, V)


def _is_same_space(space: Any, V: fem.FunctionSpace) -> bool:
    # A subspace of a mixed space has the right element, but numbers its dofs in another way.
    return space is V._cpp_object or (
        space.mesh is V.mesh._cpp_object
        and np.array_equal(space.dofmap.map(), V.dofmap.list)
        and space.dofmap.bs == 1
        and space.element == V.element._cpp_object
    )


def _check_space(space: Any, V: fem.FunctionSpace) -> None:
    if not _is_same_space(space, V):
        raise InputError(
            "A Dirichlet condition belongs to another function space than the forms. Build it "
            "on the space of the trial function."
        )
