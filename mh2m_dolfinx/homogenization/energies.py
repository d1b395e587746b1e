"""The effective tensor, from the energies of the load cases.

For a mean gradient or strain E_i, the field u_i = E_i x + w_i has the least energy that the
conditions on w allow. Then T_ij = a(u_i, u_j) / V. Fields with the errors e_i give
T_ij + a(e_i, e_j) / V, so the tensor's error is of second order, and of one sign.

With a uniform flux the loads L_i are given, and the inverse of T is  a(u_i, u_j) / V.  Inexact
fields give that, less a(e_i, e_j) / V, by  (L_i(u_j) + L_j(u_i) - a(u_i, u_j)) / V.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import ufl

from mh2m_dolfinx.engine.engine import Engine
from mh2m_dolfinx.engine.global_solver import Outcome, Tolerance
from mh2m_dolfinx.errors import ConvergenceError, InputError
from mh2m_dolfinx.forms.compilation.compiler import Compiler
from mh2m_dolfinx.forms.loads import Load
from mh2m_dolfinx.forms.weak_form import WeakForm
from mh2m_dolfinx.global_system.options import SolverOptions
from mh2m_dolfinx.global_system.state import SolveState
from mh2m_dolfinx.homogenization.load_cases import Cell, Group
from mh2m_dolfinx.submeshes.submeshes import Submeshes
from mh2m_dolfinx.support.arrays import Bools, Floats, by_node, flatten
from mh2m_dolfinx.support.native.gather import gather

_EPSILON = float(np.finfo(float).eps)
# A blocked direction has no energy to be relative to. Its error is held against this share of the
# energy norm of E x.
_BLOCKED = 1e-6
_LEAST_RTOL = 1e-10


@dataclass(frozen=True)
class Energies:
    """What some load cases give in each sample.

    Attributes:
        cases: Their numbers.
        products: V times their block of the tensor, or of its inverse: ``(sample, case, case)``.
        errors: By case, a bound on the energy norm of the error in all samples together.
        roundoff: That of the diagonal of ``products``, of shape ``(sample, case)``.
    """

    cases: list[int]
    products: Floats
    errors: Floats
    roundoff: Floats


@dataclass(frozen=True)
class Tensors:
    """The tensor of each sample. All arrays have the shape ``(sample, case, case)``.

    Attributes:
        errors: For each entry, a bound on its distance to that of an exact solve.
        least: A matrix below the tensor of an exact solve, as a quadratic form.
        most: One above it.
    """

    values: Floats
    errors: Floats
    least: Floats
    most: Floats


class LoadCases:
    """Solves the load cases of a cell, group by group. All methods are collective.

    Args:
        a: A diffusion or an elastic form.
        submeshes: The coarse elements.
        cell: Their conditions.
        keep_factors: As for :class:`Engine`.
    """

    def __init__(self, a: ufl.Form, submeshes: Submeshes, cell: Cell, keep_factors: bool = True):
        self._a = a
        self._submeshes = submeshes
        self._cell = cell
        self._keep_factors = keep_factors
        self._compiler = Compiler()
        self._engines: dict[int, Engine] = {}

    def solve(
        self, rtol: float, is_open: Bools | None = None
    ) -> Iterator[tuple[Energies, list[SolveState]]]:
        """The energies and the solutions of each group. These keep their factors alive.

        Args:
            rtol: The relative energy error of each load case in each sample.
            is_open: Which of those are known to have energy, of shape ``(sample, case)``. A case
                that has none anywhere is left out.
        """
        if is_open is None:
            is_open = np.ones((len(self._cell.volumes), len(self._cell.gradients)), bool)
        for group in self._cell.groups():
            if cases := [case for case in group.cases if is_open[:, case].any()]:
                yield self._solve(Group(cases, group.bcs, group.switch), rtol, is_open[:, cases])

    def _engine(self, group: Group) -> Engine:
        if id(group.bcs) not in self._engines:
            # The last one goes first, so that two sets of factors never take memory together.
            self._engines.clear()
            form = WeakForm(self._a, ufl.Form([]), group.bcs, self._submeshes, (), self._compiler)
            engine = Engine(form, SolverOptions(), self._keep_factors, may_float=True)
            self._engines[id(group.bcs)] = engine
        return self._engines[id(group.bcs)]

    def _solve(
        self, group: Group, rtol: float, is_open: Bools
    ) -> tuple[Energies, list[SolveState]]:
        engine = self._engine(group)
        weak_form = engine.weak_form
        route = engine.tolerance_route
        local = engine.local_problems(route)
        if weak_form.element.value_shape and not local.a.motions.are_rigid:
            raise InputError(
                "homogenize takes a vector form only if it is elastic: u has a component for each "
                "axis, and a depends on sym(grad(u)) alone."
            )
        if self._cell.kind == "neumann":
            loads = local.condense(self._cell.uniform_fluxes(weak_form))
        else:
            x = local.skeleton.site_positions() - local.a.motions.centre
            gradients = self._cell.gradients[group.cases]
            imposed = np.array([(x[:, : weak_form.partition.dim] @ E.T).ravel() for E in gradients])
            del x
            loads = local.impose(Load(weak_form.L.snapshot()), imposed)
        skeleton = None if group.switch is None else local.skeleton.switched_on(group.switch)

        def solved(tolerance: Tolerance) -> tuple[Energies, list[SolveState]]:
            outcomes = list(engine.solve_condensed(route, local, loads, tolerance, skeleton))
            return _measured(group.cases, outcomes, rtol), [each.state for each in outcomes]

        energies, states = solved(Tolerance(rtol))
        if len(is_open) == 1:
            return energies, states
        # The error is known only for all samples together, and must suit the one with least energy.
        own = np.abs(np.einsum("sii->si", energies.products))
        least = own.min(axis=0, where=is_open, initial=np.inf)
        if (energies.errors <= rtol * np.sqrt(least)).all():
            return energies, states
        needed = 0.5 * rtol * float(np.sqrt(least / own.sum(axis=0)).min())
        return solved(Tolerance(max(needed, _LEAST_RTOL), required=rtol))


def _measured(cases: list[int], outcomes: list[Outcome], rtol: float) -> Energies:
    """The energies of some solutions, which have either imposed values or loads on the skeleton."""
    states = [outcome.state for outcome in outcomes]
    schur = states[0].schur
    index = schur.index
    skeleton = schur.skeleton
    samples = flatten([skeleton.partition.samples(c.batch) for c in skeleton.couplings], np.int64)
    count = len(skeleton.partition.sample_boxes)

    def by_sample(terms: Iterable[Floats]) -> Floats:
        """The sums of some arrays on the dofs of all elements, of shape ``(sample, array)``."""
        by_element = (np.add.reduceat(own, index.row_starts[:-1]) for own in terms)
        sums = np.column_stack([np.bincount(samples, own, count) for own in by_element])
        return schur.comm.allreduce(sums.astype(np.float64))

    def products(left: Iterable[Floats], right: Floats) -> Floats:
        return np.stack([by_sample(one * other for other in right) for one in left], axis=1)

    traces = np.array(
        [gather(state.trace, index.flat) + state.condensed.imposed_or_zero for state in states]
    )
    forces = schur.local.multiply(traces, False)
    # The forces on an element sum to zero, so any translation can be taken from its trace.
    starts = index.row_starts // skeleton.block_size
    by_site = by_node(traces, skeleton.block_size)
    relative = by_site - np.repeat(by_site[:, starts[:-1]], np.diff(starts), axis=1)
    energies = products(relative.reshape(traces.shape), forces)
    energies = (energies + energies.mT) / 2
    imposed = np.abs(by_sample(state.condensed.imposed_energies for state in states))
    if states[0].condensed.imposed is None:
        work = products((state.condensed.vectors for state in states), traces)
        energies = work + work.mT - energies
    for outcome, scale in zip(outcomes, np.sqrt(imposed.sum(axis=0)), strict=True):
        if outcome.failure and not outcome.error <= rtol * _BLOCKED * scale:
            raise ConvergenceError(outcome.failure)
    # The weak direction of a flat cell has the round-off of its strong one.
    roundoff = 16 * _EPSILON * (imposed + schur.worst[1] * np.abs(np.einsum("sii->si", energies)))
    return Energies(cases, energies, np.array([outcome.error for outcome in outcomes]), roundoff)


def tensors_of(cell: Cell, groups: list[Energies]) -> Tensors:
    """Put the tensors together. The rows of load cases that were left out are zero.

    Args:
        cell: The samples and their conditions.
        groups: The energies of each group of load cases.
    """
    size = len(cell.gradients)
    energies, errors, roundoff = np.zeros((3, len(cell.volumes), size, size))
    for group in groups:
        block = (slice(None), *np.ix_(group.cases, group.cases))
        energies[block] = group.products
        errors[block] = _outer(np.sqrt(group.errors**2 + group.roundoff))
        roundoff[block] = _outer(np.sqrt(group.roundoff))
    energies, errors, roundoff = (
        np.array([energies, errors, roundoff]) / cell.volumes[:, None, None]
    )
    # A matrix whose entries are at most these is, as a quadratic form, at most the diagonal one.
    excess, noise = (np.eye(size) * own.sum(axis=2, keepdims=True) for own in (errors, roundoff))
    if cell.kind != "neumann":
        return Tensors(energies, errors, energies - excess, energies + noise)
    # A sample that is all hole has no loads.
    is_empty = ~energies.any(axis=(1, 2), keepdims=True)
    values, least, most = (
        ~is_empty * np.linalg.inv(np.where(is_empty, np.eye(size), own))
        for own in (energies, energies + excess, energies - noise)
    )
    return Tensors(
        values, _outer(np.sqrt(np.abs(np.einsum("sii->si", values - least)))), least, most
    )


def _outer(rows: Floats) -> Floats:
    return rows[:, :, None] * rows[:, None]
