"""The three fields of a solve, and what can be read from them."""

import os
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
import numpy.typing as npt
from dolfinx import fem, mesh

from mh2m_dolfinx.elements.kinds import require_scalar
from mh2m_dolfinx.engine.engine import Engine
from mh2m_dolfinx.engine.global_solver import Outcome
from mh2m_dolfinx.errors import ConvergenceError, InputError, whole_number
from mh2m_dolfinx.estimates.estimate import ErrorEstimate, estimate_error
from mh2m_dolfinx.forms.data.fine_field import HasField
from mh2m_dolfinx.global_system.state import SolveState
from mh2m_dolfinx.results import flow, fluxes, functions, norms, paraview
from mh2m_dolfinx.results.outflows import balanced_outflows
from mh2m_dolfinx.results.points import values_at
from mh2m_dolfinx.results.raviart_thomas import velocity_function
from mh2m_dolfinx.results.spaces import ResultSpaces
from mh2m_dolfinx.results.transfer import transferred
from mh2m_dolfinx.submeshes.nodal_field import NodalField
from mh2m_dolfinx.support.arrays import Floats, flatten
from mh2m_dolfinx.support.attributes import FixedAttributes
from mh2m_dolfinx.support.masks import unmasked
from mh2m_dolfinx.support.parallel.collective import shared_errors
from mh2m_dolfinx.support.system.timing import step


class Solution(FixedAttributes, HasField):
    """What ``solve`` returns. Later solves and later changes of the data leave it as it is.

    Fields are built on first use. Everything but the three attributes is collective.

    Args:
        engine: The engine that has found it. Only ``solve`` calls this constructor.
        spaces: The meshes and spaces that all of the problem's solutions share.
        outcome: The result of the solve.

    Attributes:
        num_global_dofs: The size of the global system; with ``rtol``, of its coarse level.
        iterations: The Krylov iterations of this solve.
        error_bound: With ``rtol``, the bound that was reached on the relative energy error.

    Example:
        >>> from mpi4py import MPI
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mh2m_dolfinx import MultiscaleProblem, subdivide
        >>> coarse = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
        >>> V = fem.functionspace(coarse, ("Lagrange", 1))
        >>> u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        >>> a = fem.Constant(coarse, 1.0) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
        >>> L = fem.Constant(coarse, 1.0) * v * ufl.dx
        >>> bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
        >>> problem = MultiscaleProblem(a, L, bcs=[bc], submeshes=subdivide(coarse, 4))
        >>> solution = problem.solve(rtol=1e-6)
        >>> print(solution.eval([[0.5, 0.5]]).round(3))  # u = x - x²/2
        [0.375]
        >>> left = mesh.locate_entities_boundary(coarse, 1, lambda x: x[0] < 1e-9)
        >>> print(round(solution.flow(left), 6))  # all of the source leaves here
        1.0
    """

    _fixed_names = "u trace flux velocity conservative_velocity"
    _how_to_change = "A solution does not change. For values of your own, use to_function()."

    def __init__(self, engine: Engine, spaces: ResultSpaces, outcome: Outcome):
        self._engine = engine
        self._weak_form = engine.weak_form
        self._partition = engine.weak_form.partition
        self._spaces = spaces
        self._state = outcome.state
        self.num_global_dofs = outcome.num_global_dofs
        self.iterations = outcome.iterations
        self.error_bound = outcome.error_bound

    def _nodal_field(self) -> NodalField:
        return self._state.u

    @cached_property
    def u(self) -> fem.Function:
        """The solution on the broken fine mesh, which has all submeshes side by side.

        All solutions of one problem share that mesh and the space.
        """
        values = map(self._state.u.by_cell, self._partition.batches)
        with step("solution.u"):
            function = self._spaces.on_broken_mesh(self._weak_form.V.ufl_element())
            return functions.filled(function, values, "u")

    @cached_property
    def trace(self) -> fem.Function:
        """ρ, on a facet mesh of the skeleton."""
        if not self._state.skeleton.has_trace:
            raise InputError("MHM has no trace. Read solution.u or solution.flux.")
        return functions.trace_function(self._state, self._spaces)

    @cached_property
    def flux(self) -> fem.Function:
        """λ = A grad(u) . n, outward, on a facet mesh with each element's own boundary.

        For a solid it is the traction.
        """
        return functions.flux_function(self._state.skeleton, self._fitted_fluxes, self._spaces)

    @cached_property
    def velocity(self) -> fem.Function:
        """The mean Darcy velocity -A grad(u) of each fine cell, on the mesh of :attr:`u`."""
        require_scalar(self._weak_form.element, "velocity", "UFL on to_function() for the stress")
        function = self._spaces.on_broken_mesh(("DG", 0, (self._partition.dim,)))
        state = self._state.whole()
        values = (fluxes.cell_velocities(state, batch) for batch in self._partition.batches)
        return functions.filled(function, values, "velocity")

    @cached_property
    def conservative_velocity(self) -> fem.Function:
        """-A grad(u) as a Raviart-Thomas function that balances each fine cell to round-off.

        The forms must use :func:`conservative_element`. It lies on ``submeshes.fine_mesh``.
        """
        require_scalar(self._weak_form.element, "conservative_velocity", "flux for the traction")
        return velocity_function(self._partition, self._spaces, self._outflows)

    @cached_property
    def _outflows(self) -> list[Floats]:
        return balanced_outflows(self._engine, self._state)

    @cached_property
    def _fitted_fluxes(self) -> list[fluxes.FittedFlux]:
        self._state.condensed.load.require_facets_apart("The flux")
        state = self._state.whole()
        pairs = zip(state.skeleton.couplings, fluxes.left_on_cuts(state), strict=True)
        return [fluxes.fit_flux(state, *pair) for pair in pairs]

    def nodal_values(self) -> Floats:
        """The values at this rank's fine nodes, without building a mesh. Read-only.

        The shape is ``(n,)``, or for a vector ``(n, component)``.
        """
        values = self._state.u.values
        flat = values[0].ravel() if len(values) == 1 else flatten(values, np.float64)
        flat.flags.writeable = False
        return flat.reshape(-1, *self._weak_form.element.value_shape)

    def nodal_coordinates(self) -> Floats:
        """The points of :meth:`nodal_values`, of shape ``(n, 3)``."""
        element = self._state.skeleton.element
        points = [batch.node_positions(element) for batch in self._partition.batches]
        return flatten(points, np.float64).reshape(-1, 3)

    def to_function(self, V: fem.FunctionSpace | fem.Function | None = None) -> fem.Function:
        """The solution on ``submeshes.fine_mesh``, averaged where it jumps.

        Args:
            V: A Lagrange or DG space on that mesh. By default it has the forms' element, and with
                :func:`agglomerate` it is their space. A ``Function`` is filled and returned.
        """
        if V is None:
            V = self._spaces.like(self._weak_form.V)
        state = self._state
        return functions.averaged_function(state.u, V, self._spaces, state.skeleton.is_fine)

    def eval(self, points: npt.ArrayLike) -> Floats:
        """The values of u at some points. All ranks give and get them all.

        On the skeleton, the value is the mean over the elements that meet there. Only the elements
        that hold a point get their fine values.

        Args:
            points: Of shape ``(n, dim)``.

        Returns:
            An array of shape ``(n,)``, or for a vector ``(n, component)``.
        """
        return values_at(self._state, points)

    def along_line(
        self, start: npt.ArrayLike, end: npt.ArrayLike, n: int = 200
    ) -> tuple[Floats, Floats]:
        """The values of u at evenly spaced points on a line segment.

        Args:
            start: The first point.
            end: The last point.
            n: The number of points, at least 2.

        Returns:
            The points, of shape ``(n, dim)``, and the values there.
        """
        if np.shape(start) != np.shape(end):
            raise InputError("start and end must have the same number of coordinates.")
        points = np.linspace(
            np.asarray(start, float), np.asarray(end, float), whole_number(n, "n", 2)
        )
        return points, self.eval(points)

    def error(
        self,
        reference: Any,
        norm: Literal["energy", "H1", "L2"] = "energy",
        *,
        relative: bool = True,
    ) -> float:
        """The distance to an exact or a fine solution, taken element by element.

        Args:
            reference: A UFL expression on the forms' mesh, a solution on the same submeshes, or
                a ``fem.Function``. One on another mesh is interpolated in each fine cell.
            norm: The norm of the form ``a``, the H¹ seminorm, or the L² norm.
            relative: Divide by the norm of the reference.
        """
        if norm not in norms.NORMS:
            raise InputError(f"norm must be one of {', '.join(norms.NORMS)}, not {norm!r}.")
        if (
            isinstance(reference, fem.Function)
            and reference.function_space.mesh is not self._partition.mesh
        ):
            reference = transferred(self._weak_form, self._spaces.broken_mesh, reference)
        elif isinstance(reference, Solution):
            reference = reference._state
        error, size = norms.error_norms(self._weak_form, self._state, reference, norm)
        if relative and size == 0:
            raise InputError("The norm of the reference is zero. Pass relative=False.")
        return error / size if relative else error

    def estimate(self) -> ErrorEstimate:
        """Bound the energy error against the fine solution, and show where the error lies."""
        return estimate_error(self._engine, self._state)

    def flow(
        self, facets: mesh.MeshTags | npt.ArrayLike, tag: int | Sequence[int] | None = None
    ) -> float:
        """The flow out through a part of the boundary: the integral of -A grad(u) . n.

        Args:
            facets: Facet tags of the forms' mesh, or an array of its facets.
            tag: The value, or values, to choose among the tags. By default, all of them.
        """
        require_scalar(self._weak_form.element, "flow", "reaction()")
        return float(self._outflow(facets, tag, "flow")[0])

    def reaction(
        self, facets: mesh.MeshTags | npt.ArrayLike, tag: int | Sequence[int] | None = None
    ) -> Floats:
        """The force that acts on a solid through a part of its boundary: the integral of σ n.

        On a support it is the reaction, and elsewhere what the ``ds`` terms exert.

        Args:
            facets: Facet tags of the forms' mesh, or an array of its facets.
            tag: The value, or values, to choose among the tags. By default, all of them.
        """
        if not self._weak_form.element.value_shape:
            raise InputError("reaction is for a vector unknown. For a scalar, use flow().")
        return 0.0 - self._outflow(facets, tag, "reaction")

    def _outflow(self, facets: Any, tag: int | Sequence[int] | None, name: str) -> Floats:
        """The flow of each component, for the arguments of the method of that name."""
        partition = self._partition
        with shared_errors(partition.comm):
            if isinstance(facets, mesh.MeshTags):
                if (
                    facets.dim != partition.dim - 1
                    or facets.topology is not partition.mesh.topology._cpp_object
                ):
                    raise InputError(f"{name} needs tags of the facets of the forms' mesh.")
                facets = facets.indices[
                    np.isin(facets.values, facets.values if tag is None else tag)
                ]
            elif tag is not None or (np.size(facets) and np.asarray(facets).dtype.kind not in "iu"):
                raise InputError(
                    f"{name} takes facet tags and a tag, or an array of facet indices."
                )
            chosen = unmasked(facets, "the facets").astype(np.int32)
        gauges = self._spaces.gauges(self._state.skeleton, chosen)
        return np.array([flow.boundary_flow(self._state, gauge) for gauge in gauges])

    def balance(self) -> Floats:
        """For each of this rank's elements, inflow plus source less reaction: round-off.

        For a solid, each element has a row: the net force, and then the net moment about the centre
        of the mesh. Any other vector has the work on each of its motions without energy.
        """
        batches = [coupling.batch for coupling in self._state.skeleton.couplings]
        values = [flux.imbalance for flux in self._fitted_fluxes]
        rows = self._partition.by_element(batches, values, (len(self._state.local.a.motions),))
        return rows if self._weak_form.element.value_shape else rows[:, 0]

    def write(self, path: str | os.PathLike[str], *, names: Sequence[str] | None = None) -> None:
        """Write u, ``coarse_element`` and, for a scalar, -A grad(u), for ParaView.

        For a time series, give DOLFINx's ``VTXWriter`` a function that :meth:`to_function` fills.

        Args:
            path: A name that ends in ``.bp``. An older result stays until the new one is whole.
            names: The names of the fields. By default they are ``("pressure", "velocity")``, or for
                a vector ``("displacement",)``.
        """
        element = self._weak_form.element
        fields = [self.u] if element.value_shape else [self.u, self.velocity]
        if names is None:
            names = ("displacement",) if element.value_shape else ("pressure", "velocity")
        paraview.write_vtx(self._partition, element, self._spaces, fields, Path(path), names)


def checked_solution(engine: Engine, spaces: ResultSpaces, outcome: Outcome) -> Solution:
    """The user's view of an outcome.

    Args:
        engine: The engine that has found it.
        spaces: The meshes and spaces that all of the problem's solutions share.
        outcome: The result of the solve.

    Raises:
        ConvergenceError: The solve has failed.
    """
    solution = Solution(engine, spaces, outcome)
    if outcome.failure:
        raise ConvergenceError(outcome.failure, None if outcome.error_bound is None else solution)
    return solution


def state_of(solution: Solution) -> SolveState:
    """The engine's view of a solution.

    Args:
        solution: What a solve has returned.
    """
    return solution._state


def outflows_of(solution: Solution) -> list[Floats]:
    """The balanced flow out of each fine cell, by batch as ``(element, cell, facet)``. Collective.

    Args:
        solution: A solution with the conservative element.
    """
    return solution._outflows
