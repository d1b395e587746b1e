"""The user's Dirichlet conditions, checked and in one form."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import cpp, fem

from mh2m_dolfinx.errors import InputError, NotSupportedError, format_point, whole_number
from mh2m_dolfinx.skeleton.conditions.periodic import PeriodicBC
from mh2m_dolfinx.support.arrays import Floats, Ints, unrolled
from mh2m_dolfinx.support.attributes import FixedAttributes
from mh2m_dolfinx.support.masks import unmasked, with_mask
from mh2m_dolfinx.support.parallel.collective import shared_errors

type PointValues = Callable[[Floats], npt.ArrayLike]


class FineBC(FixedAttributes):
    """A Dirichlet condition on named facets, or with values finer than the forms' space can hold.

    Give either ``dofs`` or ``facets``. On a coarse mesh, dofs may not tell which facets are meant.

    Args:
        values: A function of the points ``x``, of shape ``(3, n)``, that returns ``(n,)``, or for a
            vector ``(component, n)``. Each solve evaluates it at the trace's nodes. With
            ``facets``, it can also be a number, a vector of numbers, a ``fem.Constant``, or a
            ``fem.Function`` in the forms' space.
        dofs: The dofs that one would pass to ``dolfinx.fem.dirichletbc``.
        facets: Facets of the forms' mesh, as from ``locate_entities_boundary`` or ``tags.find``.
        component: With ``facets``, the only component of a vector that gets the scalar ``values``.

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

    _fixed_names = "values value g dofs facets component"
    _how_to_change = (
        "Give FineBC a fem.Constant, a fem.Function or a function of x, and change what that gives."
    )

    def __init__(
        self,
        values: PointValues | npt.ArrayLike | fem.Constant | fem.Function,
        dofs: npt.ArrayLike | None = None,
        *,
        facets: npt.ArrayLike | None = None,
        component: int | None = None,
    ):
        if (dofs is None) == (facets is None):
            raise InputError("Give FineBC either dofs or facets=, and not both.")
        if component is not None and facets is None:
            raise InputError("component= goes with facets=. For dofs, use fem.dirichletbc.")
        entries = (
            values if isinstance(values, tuple | list | np.ndarray) and np.ndim(values) else [None]
        )
        is_vector = all(isinstance(entry, Real) for entry in entries)
        is_data = isinstance(values, Real | fem.Constant | fem.Function)
        is_nodal = facets is not None and (is_data or is_vector)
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
        self._component = None if component is None else whole_number(component, "component", 0)
        self._names_facets = facets is not None
        self._indices = indices.astype(np.int64)


@dataclass(frozen=True)
class SideBC:
    """A Dirichlet condition on the two sides of each sample that are normal to an axis.

    Attributes:
        values: Those on the low side and on the high one.
        component: The only component of a vector that it fixes.
        is_optional: Whether it is off until :meth:`Skeleton.switched_on`. Its values are zero.
    """

    axis: int
    values: tuple[float, float] = (0.0, 0.0)
    component: int | None = None
    is_optional: bool = False


type Condition = fem.DirichletBC | FineBC | PeriodicBC | SideBC


@dataclass(frozen=True)
class CheckedCondition:
    """A condition on the forms' space. It has either ``nodal`` or ``function``.

    Attributes:
        dofs: Its local dofs.
        facets: Its facets, if the user named them.
        nodal: Holds its values at those dofs.
        function: Gives its values at any points.
        value_shape: The shape of one value of ``function``.
        component: The only component that it fixes, if the user named one.
    """

    dofs: Ints
    facets: Ints | None = None
    nodal: fem.DirichletBC | None = None
    function: PointValues | None = None
    value_shape: tuple[int, ...] = ()
    component: int | None = None

    def at(self, x: Floats, components: Ints) -> Floats:
        """Evaluate ``function``, and check what it returns.

        Args:
            x: The points, of shape ``(n, 3)``.
            components: The component that is wanted at each point.

        Returns:
            A flat array of n values.
        """
        assert self.function is not None
        values = with_mask(self.function(x.T))
        shape = self.value_shape or (1,)
        shapes = (self.value_shape, (*self.value_shape, len(x)), (*shape, len(x)))
        if values.dtype.kind not in "biuf" or values.shape not in shapes:
            what = f"{shape[0]} real values" if self.value_shape else "a real value"
            raise InputError(
                f"The function of a FineBC must return {what} for each of the {len(x)} "
                f"points, not {values.dtype} of shape {values.shape}."
            )
        if np.ma.is_masked(values):
            point = format_point(x[np.argmax(values.mask) % len(x)], 3)
            raise InputError(
                f"The function of a FineBC returns a masked value at {point}. Give it a value, "
                "as with .filled(value), or leave those facets out of the condition."
            )
        table = np.broadcast_to(values.data.reshape(*shape, -1), (*shape, len(x)))
        return table[components % shape[0], np.arange(len(x))].astype(np.float64)

    def on_component(self, component: int, block_size: int) -> "CheckedCondition":
        """Where it holds for one component, with nodes in place of dofs."""
        nodes, own = np.divmod(self.dofs, block_size)
        facets = self.facets if self.component in (None, component) else None
        return CheckedCondition(nodes[own == component], facets)


def num_nodes(V: fem.FunctionSpace) -> int:
    """The number of nodes on this rank, owned and ghost.

    Args:
        V: A scalar or a vector space.
    """
    return V.dofmap.index_map.size_local + V.dofmap.index_map.num_ghosts


def kind_of(bc: Any) -> Hashable:
    """What all ranks must agree on, for :func:`checked` to make the same collective calls."""
    if isinstance(bc, FineBC):
        return bc._is_nodal, bc._names_facets, bc._component
    return isinstance(bc, PeriodicBC)


def checked(bc: Any, V: fem.FunctionSpace) -> CheckedCondition:
    """Check one of the user's conditions against the forms' space V, and convert it. Collective."""
    comm = V.mesh.comm
    if isinstance(bc, PeriodicBC):
        return CheckedCondition(np.empty(0, np.int32))
    if not isinstance(bc, FineBC):
        with shared_errors(comm):
            check_dolfinx_condition(bc, V)
        return CheckedCondition(bc.dof_indices()[0], nodal=bc)
    shape = V.ufl_element().reference_value_shape
    block_size = V.dofmap.bs
    if not bc._names_facets:
        with shared_errors(comm):
            nodes = _in_range(bc._indices, num_nodes(V), "dofs", "function space")
        return CheckedCondition(unrolled(nodes, block_size), None, None, bc._values, shape)

    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    facet_map = topology.index_map(topology.dim - 1)
    with shared_errors(comm):
        count = facet_map.size_local + facet_map.num_ghosts
        facets = _in_range(bc._indices, count, "facets", "mesh")
    nodes = fem.locate_dofs_topological(V, topology.dim - 1, facets)
    dofs = unrolled(nodes, block_size)
    if (component := bc._component) is not None:
        if not shape or component >= block_size:
            raise InputError(f"A FineBC names the component {component}, which u does not have.")
        dofs = dofs[component::block_size].copy()
        shape = ()
    condition = CheckedCondition(dofs, facets, value_shape=shape, component=component)
    if not bc._is_nodal:
        return replace(condition, function=bc._values)
    if isinstance(bc._values, fem.Function):
        with shared_errors(comm):
            if component is not None:
                raise InputError("With component=, give FineBC a number or a function of x.")
            _check_space(_is_same_space(bc._values.function_space._cpp_object, V))
            nodal = fem.dirichletbc(bc._values, nodes)
            check_dolfinx_condition(nodal, V)
        return replace(condition, nodal=nodal)
    with shared_errors(comm):
        value = _constant(bc._values, shape)
        if not V.element.interpolation_ident:
            # DOLFINx takes constant values only for dofs that are values at points.
            return replace(condition, function=lambda x: float(value))
        where = (nodes, V) if component is None else (dofs, V.sub(component))
        nodal = fem.dirichletbc(value, *where)
        check_dolfinx_condition(nodal, V)
    return replace(condition, nodal=nodal)


def _constant(given: Any, shape: tuple[int, ...]) -> Any:
    """A ``fem.Constant`` or an array of this shape. One number serves for all components."""
    if isinstance(given, Real):
        return np.full(shape, float(given))
    value: Any = (
        given if isinstance(given, fem.Constant) else unmasked(given, "a FineBC").astype(float)
    )
    if np.shape(getattr(value, "value", value)) != shape:
        what = f"a vector of {shape[0]} numbers" if shape else "a scalar"
        raise InputError(f"The fem.Constant or the value of this FineBC must be {what}.")
    return value


def as_dirichletbc(bc: Condition, V: fem.FunctionSpace) -> fem.DirichletBC:
    """A condition as DOLFINx can apply it, with today's values. Collective.

    Args:
        bc: One of the user's conditions.
        V: The forms' space, on the fine mesh.
    """
    if isinstance(bc, PeriodicBC):
        raise InputError("DOLFINx has no periodic conditions, so this problem has no A and no b.")
    if not isinstance(bc, FineBC):
        assert not isinstance(bc, SideBC)
        return bc
    condition = checked(bc, V)
    if condition.nodal is not None:
        return condition.nodal
    block_size = V.dofmap.bs
    nodes = np.unique(condition.dofs // block_size)
    cells = np.flatnonzero(np.isin(V.dofmap.list, nodes).any(axis=1)).astype(np.int32)

    def values(x: Floats) -> Floats:
        return np.array([condition.at(x.T, np.full(x.shape[1], i)) for i in range(block_size)])

    g = fem.Function(V)
    with shared_errors(V.mesh.comm):
        g.interpolate(values, cells)
    if (component := condition.component) is None:
        return fem.dirichletbc(g, nodes)
    scalar = g.sub(component).collapse()
    assert condition.facets is not None
    spaces = (V.sub(component), scalar.function_space)
    pairs = fem.locate_dofs_topological(spaces, V.mesh.topology.dim - 1, condition.facets)
    return fem.dirichletbc(scalar, pairs, spaces[0])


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
    """Refuse anything but a real ``fem.dirichletbc`` on the forms' space, or on a component of it.

    Args:
        bc: What the user passed.
        V: The space of the trial function.
    """
    if not isinstance(bc, fem.DirichletBC):
        raise InputError(
            f"bcs must hold fem.dirichletbc, FineBC or PeriodicBC, not {type(bc).__name__}."
        )
    if not isinstance(bc._cpp_object, cpp.fem.DirichletBC_float64):
        raise NotSupportedError("A Dirichlet value is complex or in single precision. Use float64.")
    space = bc._cpp_object.function_space
    _check_space(V._cpp_object.contains(space) or _is_same_space(space, V))


def _is_same_space(space: Any, V: fem.FunctionSpace) -> bool:
    # A subspace of a mixed space has the right element, but numbers its dofs in another way.
    return space is V._cpp_object or (
        space.mesh is V.mesh._cpp_object
        and np.array_equal(space.dofmap.map(), V.dofmap.list)
        and space.dofmap.bs == V.dofmap.bs
        and space.element == V.element._cpp_object
    )


def _check_space(is_right: bool) -> None:
    if not is_right:
        raise InputError(
            "A Dirichlet condition belongs to another function space than the forms. Build it "
            "on the space of the trial function."
        )
