"""The effective tensor, from the energies of the load cases.

For a mean gradient or strain E_i, the field u_i = E_i x + w_i has the least energy that the
conditions on w allow. Then T_ij = a(u_i, u_j) / V. Fields with the errors e_i give
T_ij + a(e_i, e_j) / V, so the tensor's error is of second order, and of one sign.

With a uniform flux the loads L_i are given, and the inverse of T is  a(u_i, u_j) / V.  Inexact
fields give that, less a(e_i, e_j) / V, by  (L_i(u_j) + L_j(u_i) - a(u_i, u_j)) / V.
"""

from dataclasses import dataclass

import numpy as np
import ufl

from mh2m_dolfinx.condensation.reconstruction import work_on_bubbles
from mh2m_dolfinx.engine.engine import Engine
from mh2m_dolfinx.engine.global_solver import Outcome, Tolerance
from mh2m_dolfinx.errors import ConvergenceError, InputError, fraction, warn
from mh2m_dolfinx.forms.checks import trial_space
from mh2m_dolfinx.forms.compilation.compiler import Compiler
from mh2m_dolfinx.forms.loads import Load
from mh2m_dolfinx.forms.splitting import orders_in
from mh2m_dolfinx.forms.weak_form import WeakForm
from mh2m_dolfinx.global_system.options import SolverOptions
from mh2m_dolfinx.homogenization.effective_tensor import EffectiveTensor
from mh2m_dolfinx.homogenization.load_cases import Cell, Group, unit_gradients
from mh2m_dolfinx.homogenization.lower_bound import obstacle_to_bound
from mh2m_dolfinx.results.spaces import ResultSpaces
from mh2m_dolfinx.skeleton.conditions.periodic import PeriodicBC
from mh2m_dolfinx.submeshes.agglomerated.of_space import submeshes_for
from mh2m_dolfinx.submeshes.nodal_field import NodalField
from mh2m_dolfinx.submeshes.submeshes import Submeshes, partition_of
from mh2m_dolfinx.support.arrays import Floats, by_node
from mh2m_dolfinx.support.native.gather import gather
from mh2m_dolfinx.support.parallel.collective import require, shared_errors

_EPSILON = float(np.finfo(float).eps)
# A blocked direction has no energy to be relative to. Its error is held against this share of the
# energy norm of E x.
_BLOCKED = 1e-6


def homogenize(
    a: ufl.Form,
    *,
    boundary: str | PeriodicBC = "periodic",
    rtol: float = 0.01,
    submeshes: Submeshes | None = None,
) -> EffectiveTensor:
    """The effective conductivity or stiffness of the material of a form. Collective.

    The mesh's bounding box is the cell, so holes count in the volume.

    Args:
        a: A diffusion or an elastic form, with no other terms.
        boundary: The conditions on the cell's sides: ``"periodic"``, ``"dirichlet"``, ``"neumann"``
            or ``"mixed"``. For a cell that is no box, a :class:`PeriodicBC` with its periods.
        rtol: The relative energy error of each load case. The tensor's is its square.
        submeshes: From :func:`agglomerate` or :func:`subdivide`. By default a rule chooses them.

    Raises:
        InputError: The form or the mesh does not suit these conditions.
        ConvergenceError: ``rtol`` was not reached.

    Example:
        >>> from mpi4py import MPI
        >>> import ufl
        >>> from dolfinx import fem, mesh
        >>> from mh2m_dolfinx import homogenize
        >>> domain = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
        >>> V = fem.functionspace(domain, ("Lagrange", 1))
        >>> u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
        >>> layers = ufl.conditional(x[0] < 0.5, 1.0, 3.0)
        >>> result = homogenize(layers * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
        >>> print(result.tensor.diagonal().round(3))  # the harmonic and the arithmetic mean
        [1.5 2. ]
    """
    submeshes = submeshes_for(a, None) if submeshes is None else submeshes
    partition = partition_of(submeshes)
    comm = partition.comm
    with shared_errors(comm):
        rtol = fraction(rtol, "rtol")
    V = trial_space(a, partition)
    if orders_in(a) != {(1, 1)} or a.integrals_by_type("exterior_facet"):
        raise InputError(
            "homogenize takes the diffusion or the stiffness term alone, over dx. Leave out mass, "
            "Robin and all other terms."
        )
    given = (rtol, str(boundary) if isinstance(boundary, str) else None)
    require(comm, given == comm.bcast(given), "Give the same rtol and boundary on every rank.")
    is_solid = bool(V.value_shape)
    cell = Cell(partition, boundary, is_solid)

    size = len(unit_gradients(partition.dim, is_solid))
    energies, errors = np.zeros((2, size, size))
    fields: dict[int, NodalField] = {}
    compiler = Compiler()
    for group in cell.groups():
        weak_form = WeakForm(a, ufl.Form([]), group.bcs, submeshes, (), compiler)
        solved = _solve(weak_form, cell, group, rtol)
        block = np.ix_(group.cases, group.cases)
        energies[block] = solved.energies / cell.volume
        errors[block] = np.outer(solved.errors, solved.errors) / cell.volume
        fields |= zip(group.cases, solved.fields, strict=True)
    # A matrix whose entries are at most these is, as a quadratic form, at most this diagonal one.
    excess = np.diag(errors.sum(axis=1))

    tensor, least = energies, energies - excess
    if cell.kind == "neumann":
        tensor, least = np.linalg.inv(energies), np.linalg.inv(energies + excess)
        errors = np.sqrt(np.outer(*[np.abs(np.diag(tensor - least))] * 2))
    lower_bound = None
    if weak_form.element.conserves_mass:
        if obstacle := obstacle_to_bound(weak_form):
            warn(f"homogenize proves no lower bound, as {obstacle}.")
        else:
            lower_bound = least
    in_order = [fields[case] for case in range(size)]
    return EffectiveTensor(
        tensor, errors, lower_bound, cell.kind, in_order, V, ResultSpaces(partition)
    )


@dataclass(frozen=True)
class _Solved:
    """The load cases of one group.

    Attributes:
        energies: V times their block of the tensor, or of its inverse.
        errors: A bound on the energy norm of each error, with the round-off of ``energies``.
        fields: Each u.
    """

    energies: Floats
    errors: Floats
    fields: list[NodalField]


def _solve(weak_form: WeakForm, cell: Cell, group: Group, rtol: float) -> _Solved:
    engine = Engine(weak_form, SolverOptions(), may_float=True)
    route = engine.tolerance_route
    local = engine.local_problems(route)
    is_solid = bool(weak_form.element.value_shape)
    if is_solid and not local.a.motions.are_rigid:
        raise InputError(
            "homogenize takes a vector form only if it is elastic: u has a component for each "
            "axis, and a depends on sym(grad(u)) alone."
        )
    dim = weak_form.partition.dim
    if cell.kind == "neumann":
        L, mean = cell.uniform_flux(weak_form.ufl_a.arguments()[0])
        form = weak_form.compile_load(L)
        fluxes = []
        for flux in unit_gradients(dim, is_solid, shear=1):
            mean.value = flux.reshape(mean.ufl_shape)
            fluxes.append(Load(form.snapshot()))
        loads = local.condense(fluxes)
    else:
        x = (local.skeleton.site_positions() - local.a.motions.centre)[:, :dim]
        imposed = [(x @ E.T).ravel() for E in unit_gradients(dim, is_solid)[group.cases]]
        loads = local.impose(Load(weak_form.L.snapshot()), np.array(imposed))
    outcomes = list(engine.solve_condensed(route, local, loads, Tolerance(rtol)))
    return _measured(outcomes, rtol)


def _measured(outcomes: list[Outcome], rtol: float) -> _Solved:
    """The energies of some solutions, which have either imposed values or loads."""
    states = [outcome.state for outcome in outcomes]
    schur = states[0].schur
    index = schur.index
    traces = np.array(
        [gather(state.trace, index.flat) + state.condensed.imposed_or_zero for state in states]
    )
    forces = schur.local.multiply(traces, False)
    # The forces on an element sum to zero, so any translation can be taken from its trace.
    starts = index.row_starts // schur.skeleton.block_size
    by_site = by_node(traces, schur.skeleton.block_size)
    relative = by_site - np.repeat(by_site[:, starts[:-1]], np.diff(starts), axis=1)
    energies = schur.comm.allreduce(relative.reshape(traces.shape) @ forces.T)
    energies = (energies + energies.T) / 2
    scales = np.sqrt([schur.total(state.condensed.imposed_energies) for state in states])
    if states[0].condensed.imposed is None:
        loads = [state.condensed for state in states]
        work = np.array([load.vectors for load in loads]) @ traces.T
        bubbles = [[work_on_bubbles(schur.local, i, j) for j in loads] for i in loads]
        energies = schur.comm.allreduce(work + work.T + bubbles) - energies
    for outcome, scale in zip(outcomes, scales, strict=True):
        if outcome.failure and not outcome.error <= rtol * _BLOCKED * scale:
            raise ConvergenceError(outcome.failure)
    norms = np.sqrt(np.abs(np.diag(energies)))
    # The weak direction of a flat cell has the round-off of its strong one.
    roundoff = 16 * _EPSILON * (scales**2 + schur.worst[1] * norms**2)
    errors = np.sqrt(np.array([outcome.error for outcome in outcomes]) ** 2 + roundoff)
    return _Solved(energies, errors, [state.u for state in states])
