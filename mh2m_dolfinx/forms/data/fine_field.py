"""Data that vary on the scale of the submeshes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import basix
import basix.ufl
import numpy as np
import numpy.typing as npt
import ufl
from basix.finite_element import FiniteElement

from mh2m_dolfinx.errors import InputError, format_point, warn, whole_number
from mh2m_dolfinx.forms.data.grid_checks import lost_detail, rank_difference
from mh2m_dolfinx.forms.data.grid_picks import grid_picks
from mh2m_dolfinx.meshes.reference_cells import midpoint, tabulate
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.nodal_field import NodalField
from mh2m_dolfinx.submeshes.partition import Partition
from mh2m_dolfinx.submeshes.submeshes import Submeshes, partition_of
from mh2m_dolfinx.support.arrays import Floats, Ints
from mh2m_dolfinx.support.attributes import FixedAttributes
from mh2m_dolfinx.support.masks import with_mask
from mh2m_dolfinx.support.native.gather import gather
from mh2m_dolfinx.support.parallel.collective import shared_errors

_UNMASK = "Give it a value, as with .filled(value), or leave those cells out of the mesh."


class HasField(ABC):
    """A solution, as a ``FineField`` can take it."""

    @abstractmethod
    def _nodal_field(self) -> NodalField: ...


@dataclass(frozen=True)
class _Dofs:
    shape: tuple[int, ...]
    arrays: list[Floats]


type FieldValues = Callable[[Floats], npt.ArrayLike] | npt.ArrayLike | HasField | _Dofs


# FFCx knows a coefficient by its first base class.
class FineField(ufl.Coefficient, FixedAttributes):
    """A coefficient for the forms, with its own polynomial in each fine cell. Collective.

    Args:
        submeshes: The submeshes of the problems that will use it.
        values: One of

            - a function of the points ``x``, of shape ``(3, n)``, that returns ``(*shape, n)``;
            - an array ``(nx, ny[, nz], *shape)`` of the cell values of a uniform grid over the
              mesh's bounding box; each fine cell takes the value at its midpoint, and a
              warning tells if that loses detail, or if the array differs between ranks;
            - a solution on the same submeshes, such as the last time step. One of a higher degree
              is projected in L², which keeps the mean of each cell;
            - a number.
        degree: The degree in each fine cell. By default it is a solution's own, 0 for an array,
            and 1 otherwise.

    Example:
        >>> from mpi4py import MPI
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mh2m_dolfinx import FineField, MultiscaleProblem, subdivide
        >>> coarse = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
        >>> submeshes = subdivide(coarse, 4)
        >>> A = FineField(submeshes, [[1.0], [3.0], [1.0], [3.0]])  # four layers along x
        >>> V = fem.functionspace(coarse, ("Lagrange", 1))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = A * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        >>> L = fem.Constant(coarse, 1.0) * v * ufl.dx
        >>> bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
        >>> solution = MultiscaleProblem(a, L, bcs=[bc], submeshes=submeshes).solve(rtol=1e-6)
        >>> print(solution.eval([[1.0, 0.5]]).round(1))  # the integral of (1 - x) / A is 3/8
        [0.4]
    """

    _fixed_names = "submeshes values value x degree"
    _how_to_change = "Call assign(values), or build a new FineField."

    def __init__(self, submeshes: Submeshes, values: FieldValues, *, degree: int | None = None):
        if not isinstance(submeshes, Submeshes):
            raise InputError("The first argument of FineField must be the submeshes.")
        self._partition = partition = partition_of(submeshes)
        _refuse_ufl(values)
        shape: tuple[int, ...] = ()
        natural = 1
        if isinstance(values, HasField):
            natural = values._nodal_field().element.degree
            shape = values._nodal_field().element.value_shape
        elif isinstance(values, _Dofs):
            shape = values.shape
        elif callable(values):
            shape = self._shape_of(values)
        elif np.ndim(values):
            natural = 0
            shape = np.shape(values)[partition.dim :]
        self._has_chosen_degree = degree is not None
        degree = natural if degree is None else whole_number(degree, "degree", 0)
        element = basix.ufl.element("DG", partition.cell_type, degree, shape=shape or None)
        super().__init__(ufl.FunctionSpace(partition.mesh.ufl_domain(), element))
        self._points = np.asarray(element.basix_element.points)
        self._has_warned = False
        self.assign(values)

    def _shape_of(self, function: Callable[[Floats], npt.ArrayLike]) -> tuple[int, ...]:
        partition = self._partition
        shape = None
        with shared_errors(partition.comm):
            for batch in partition.batches[:1]:
                centre = batch.submesh.cell_sites(midpoint(partition.cell_type)[None])[:1]
                shape = np.shape(function(batch[:1].positions(centre)[0, 0].T))[:-1]
        return next(found for found in partition.comm.allgather(shape) if found is not None)

    def assign(self, values: FieldValues) -> None:
        """Take new values of the same shape. The next solve uses them. Collective.

        Args:
            values: As for the constructor.
        """
        partition = self._partition
        _refuse_ufl(values)
        doubt = None
        if isinstance(values, HasField):
            field = values._nodal_field()
            if field.partition is not partition or self.ufl_shape != field.element.value_shape:
                kind = "vector" if field.element.value_shape else "scalar"
                raise InputError(
                    f"This solution fits only a {kind} FineField on its own submeshes."
                )
            element = self.ufl_element().basix_element
            if field.element.degree <= element.degree:
                basis = field.element.tabulate(self._points).T
            else:
                basis = _projection(field.element.basix_element, element).T
                if not (self._has_chosen_degree or self._has_warned):
                    doubt = (
                        f"This FineField has degree {element.degree}, so it loses a part of the "
                        "solution, and time steps are smeared. Make it with "
                        f"degree={field.element.degree}."
                    )
            arrays = [field.mapped(batch, basis) for batch in partition.batches]
        elif isinstance(values, _Dofs):
            arrays = values.arrays
        else:
            low, high = partition.bounding_box
            grid = None
            with shared_errors(partition.comm):
                if callable(values):
                    arrays = [self._sample(batch, values) for batch in partition.batches]
                else:
                    given = self._checked_grid(values)
                    picks = grid_picks(partition, given.shape[: partition.dim])
                    arrays = [self._pick(given, flat) for flat in picks]
                    grid = (
                        np.where(given.mask, np.nan, given.data) if given.mask.any() else given.data
                    )
            if not self._has_warned:
                doubt = rank_difference(partition.comm, grid)
                if doubt is None and grid is not None:
                    doubt = lost_detail(partition, grid, picks, low, high)
        self._take(arrays)
        if doubt:
            self._has_warned = True
            warn(doubt)

    def _take(self, arrays: list[Floats]) -> None:
        # Never changed in place, so a solve can keep the arrays without a copy.
        self._arrays = [
            np.ascontiguousarray(array, np.float64).reshape(len(batch), batch.submesh.num_cells, -1)
            for batch, array in zip(self._partition.batches, arrays, strict=True)
        ]

    def _sample(self, batch: Batch, function: Callable[[Floats], npt.ArrayLike]) -> Floats:
        parts = []
        for _, part in batch.split(1 + 2**18 // (batch.submesh.num_cells * len(self._points))):
            x = part.cell_positions(self._points).reshape(-1, 3).T
            values = _real(function(x))
            if values.shape not in ((*self.ufl_shape, x.shape[1]), ()):
                raise InputError(
                    f"For x of shape {x.shape}, the function of this FineField must return the "
                    f"shape {(*self.ufl_shape, x.shape[1])}, not {values.shape}."
                )
            if np.ma.is_masked(values):
                point = x[:, np.argmax(values.mask) % x.shape[1]]
                raise InputError(
                    "The function of this FineField returns a masked value at "
                    f"{format_point(point, self._partition.dim)}. {_UNMASK}"
                )
            parts.append(
                np.moveaxis(np.broadcast_to(values.data, (*self.ufl_shape, x.shape[1])), -1, 0)
            )
        return np.concatenate(parts)

    def _checked_grid(self, values: Any) -> np.ma.MaskedArray:
        grid = _real(values)
        dim = self._partition.dim
        if grid.ndim == 0:
            return np.ma.resize(grid, (1,) * dim + self.ufl_shape)
        if grid.ndim < dim or grid.shape[dim:] != self.ufl_shape or not grid.size:
            raise InputError(
                f"This FineField needs an array with {dim} grid axes, x first, and then the shape "
                f"{self.ufl_shape}. The array has the shape {grid.shape}."
            )
        return grid

    def _pick(self, grid: np.ma.MaskedArray, flat: Ints) -> Floats:
        shape = grid.shape[: self._partition.dim]
        if np.ma.is_masked(grid):
            is_masked = grid.mask.reshape(math.prod(shape), -1).any(axis=1)
            for entry in flat[is_masked[flat]][:1]:
                index = [int(i) for i in np.unravel_index(entry, shape)]
                raise InputError(
                    f"A fine cell takes entry {index} of this FineField's array, which is masked. "
                    f"{_UNMASK}"
                )
        picked = gather(grid.data.reshape(math.prod(shape), 1, -1), flat.ravel())
        return np.broadcast_to(picked, (len(picked), len(self._points), picked.shape[2]))


def partition_of_field(field: FineField) -> Partition:
    """The coarse elements that a field lies on."""
    return field._partition


def arrays_of(field: FineField) -> list[Floats]:
    """By batch, a field's dofs ``(element, cell, dof)``. They are replaced, and never changed."""
    return field._arrays


def field_with_dofs(
    submeshes: Submeshes, degree: int, shape: tuple[int, ...], arrays: list[Floats]
) -> FineField:
    """A field with given dofs.

    Args:
        submeshes: Where it lives.
        degree: Its degree in each fine cell.
        shape: That of its values.
        arrays: As from :func:`arrays_of`.
    """
    return FineField(submeshes, _Dofs(shape, arrays), degree=degree)


def _projection(source: FiniteElement, target: FiniteElement) -> Floats:
    """The L² projection on the reference cell, (φ, φ)⁻¹ (φ, ψ), of shape ``(target, source)``."""
    points, weights = map(np.asarray, basix.make_quadrature(source.cell_type, 2 * source.degree))
    phi, psi = tabulate(target, points), tabulate(source, points)
    tested = phi.T * weights
    return np.linalg.solve(tested @ phi, tested @ psi)


def _refuse_ufl(values: Any) -> None:
    if isinstance(values, ufl.core.expr.Expr):
        raise InputError(
            "A FineField takes a Python function of x, an array, a number, or a solution itself "
            "(not solution.u or to_function()). UFL expressions, Constants and Functions on the "
            "forms' mesh go straight into the forms."
        )


def _real(values: Any) -> np.ma.MaskedArray:
    array = with_mask(values)
    if array.dtype.kind not in "biuf":
        raise InputError(f"The values of a FineField must be real numbers, not {array.dtype}.")
    return array
