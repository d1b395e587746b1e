"""A UFL form, compiled once by FFCx and run on any batch of submeshes."""

import copy
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from mh2m_dolfinx.errors import NotSupportedError
from mh2m_dolfinx.forms.checks import is_zero
from mh2m_dolfinx.forms.compilation.compiler import Compiler
from mh2m_dolfinx.forms.compilation.integer_arithmetic import with_real_literals
from mh2m_dolfinx.forms.compilation.wide_kernels import wide_kernels
from mh2m_dolfinx.forms.data.coefficients import FieldCopy, FunctionCopy, restriction_of
from mh2m_dolfinx.forms.splitting import Orders, orders_in, with_switches
from mh2m_dolfinx.forms.subdomains import subdomain_bits
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.partition import Partition, Restriction
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints, flatten
from mh2m_dolfinx.support.native.bindings import Struct, contiguous, library_for
from mh2m_dolfinx.support.parallel.collective import any_rank

CELLS_PER_TILE = 2**16
# Forms that have only these terms are never split: diffusion, a source, and a functional.
_UNSPLIT: set[Orders] = {(1, 1), (0,), ()}
_DIFFERENT_RANKS = (
    "A number or a Constant in the forms differs between ranks, and coarse elements do not stay on "
    "the ranks of their cells. Give all ranks the same value, or use a fem.Function."
)


@dataclass(frozen=True)
class Terms:
    """A choice of integrals: those over cells, and those over all or some boundary facets."""

    cells: bool
    facets: bool | Bools


ALL_TERMS = Terms(True, True)
CELL_TERMS = Terms(True, False)


@dataclass(frozen=True)
class _Integral:
    """A kernel. ``active`` has bits by parent; without it, it runs on all cells or on ``ds``."""

    address: int
    wide_address: int
    on_facets: bool
    tag: int
    active: list[Ints] | None


class LocalForm:
    """The kernels of a form, and where each one runs. Collective.

    Args:
        form: A form that ``check_form`` has passed.
        partition: The coarse elements.
        compiler: The user's options for compiling.

    Attributes:
        ufl: The form as it was given.
        orders: Those of its terms, as in ``splitting.py``.
    """

    def __init__(self, form: ufl.Form, partition: Partition, compiler: Compiler):
        self.partition = partition
        self.ufl = form
        self.orders: set[Orders] = set()
        self.switches: fem.Constant | None = None
        self.integrals: list[_Integral] = []
        self.coefficients: list[Any] = []
        self.restrictions: list[Restriction | None] = []
        self.constants: list[fem.Constant] = []
        if not is_zero(form):
            self.orders = orders_in(form)
            form = with_real_literals(form)
        if self.orders - _UNSPLIT:
            form, self.switches = with_switches(form, partition.mesh)
        _require_alike(form, partition)
        if is_zero(form):
            return
        self._compiled = compiler.compile(partition.comm, form)
        ufcx = self._compiled.ufcx_form
        ffi = self._compiled.module.ffi
        positions = [ufcx.original_coefficient_positions[i] for i in range(ufcx.num_coefficients)]
        self.coefficients = [form.coefficients()[position] for position in positions]
        self.constants = list(form.constants())
        self.restrictions = [restriction_of(c, partition) for c in self.coefficients]
        wide = wide_kernels(form, self._compiled, partition, compiler)
        for number, kind in enumerate((fem.IntegralType.cell, fem.IntegralType.exterior_facet)):
            for i in range(*(ufcx.form_integral_offsets[number + side] for side in (0, 1))):
                address = ffi.cast("uintptr_t", ufcx.form_integrals[i].tabulate_tensor_float64)
                tag = ufcx.form_integral_ids[i]
                self.integrals += [
                    _Integral(int(address), wide.get(i, 0), number == 1, tag, active)
                    for active in self._subdomains(form, kind, tag)
                ]

    def _subdomains(self, form: ufl.Form, kind: fem.IntegralType, tag: int) -> list[Any]:
        if tag == -1:
            return [None]
        all_bits = subdomain_bits(form, self.partition.mesh, kind, tag)
        return list(map(self.partition.from_parents, all_bits))

    def snapshot(self) -> "FormSnapshot":
        """The form with today's constants and coefficients. Collective."""
        copies = [
            FieldCopy(c) if restriction is None else FunctionCopy(c, self.partition, restriction)
            for c, restriction in zip(self.coefficients, self.restrictions, strict=True)
        ]
        return FormSnapshot(self, copies)

    def reach(self, constant: fem.Constant) -> list[Bools]:
        """By batch, the elements on which some integral with this constant runs."""
        reached = [np.zeros(len(batch), bool) for batch in self.partition.batches]
        for term in self.ufl.integrals():
            if constant not in ufl.Form([term]).constants():
                continue
            tags = term.subdomain_id()
            for integral in self.integrals:
                is_alike = integral.on_facets == (term.integral_type() == "exterior_facet")
                if not is_alike or not (isinstance(tags, str) or integral.tag in np.ravel(tags)):
                    continue
                for flags, batch in zip(reached, self.partition.batches, strict=True):
                    if integral.active is not None:
                        flags |= integral.active[batch.number].any(axis=1)
                    else:
                        flags |= batch.exterior.any(axis=1) if integral.on_facets else True
        return reached


class FormSnapshot:
    """A form with its data copied, so that later changes do not reach it. Collective.

    Args:
        form: The compiled form. Its constants are copied here.
        copies: A copy of each of its coefficients.
    """

    def __init__(self, form: LocalForm, copies: list[Any]):
        self.form = form
        self._values = {constant: np.copy(constant.value) for constant in form.constants}
        self._copies = copies
        comm = form.partition.comm
        if comm.size > 1 and form.partition.has_moved_cells and self._values:
            own = flatten(list(self._values.values()), np.float64)
            if any_rank(comm, not np.allclose(own, comm.bcast(own), 1e-12, 0, equal_nan=True)):
                raise NotSupportedError(_DIFFERENT_RANKS)

    def with_orders(self, *orders: int | None) -> "FormSnapshot":
        """Only the terms that have some orders.

        Args:
            orders: One for each argument. ``None`` allows both.
        """
        if (switches := self.form.switches) is None:
            return self
        factors = [[order != 1, order != 0] for order in orders]
        other = copy.copy(self)
        other._values = self._values | {switches: np.array(factors, float)}
        return other

    def renewed(self) -> "FormSnapshot":
        """The form with today's data: this very object if no rank's have changed. Collective."""
        flags = [not np.array_equal(c.value, value) for c, value in self._values.items()]
        is_stale = np.array([*(old.is_stale() for old in self._copies), any(flags)])
        self.form.partition.comm.Allreduce(MPI.IN_PLACE, is_stale, MPI.LOR)
        if not is_stale.any():
            return self
        pairs = zip(self._copies, is_stale, strict=False)
        return FormSnapshot(self.form, [old.renewed() if stale else old for old, stale in pairs])

    def differences(self, other: "FormSnapshot") -> Bools:
        """For each of this rank's elements, whether another copy of the form has other data.

        Args:
            other: A snapshot of the same form.
        """
        pairs = zip(self._copies, other._copies, strict=True)
        found = [mine.differences(theirs) for mine, theirs in pairs if mine is not theirs]
        for constant, value in self._values.items():
            if not np.array_equal(value, other._values[constant]):
                found.append(self.form.reach(constant))
        partition = self.form.partition
        differs = np.zeros(partition.size, bool)
        for by_batch in found:
            differs[flatten(partition.indices, np.int64)] |= flatten(by_batch, bool)
        return differs

    def struct(self, batch: Batch, terms: Terms = ALL_TERMS) -> Struct:
        """The ``Form`` of ``native.h``, for some elements.

        Args:
            batch: Some elements of one batch.
            terms: The integrals to take.
        """
        submesh = batch.submesh
        packed = [values.pack(batch) for values in self._copies] or [np.empty((0, 0, 0))]
        coefficients = packed[0] if len(packed) == 1 else np.concatenate(packed, axis=2)
        integrals = [
            {
                "kernel": i.address,
                "wide_kernel": i.wide_address,
                "on_facets": i.on_facets,
                "active": _active(i, batch, terms),
            }
            for i in self.form.integrals
            if (np.any(terms.facets) if i.on_facets else terms.cells)
        ]
        fields = {
            "num_elements": len(batch),
            "num_cells": submesh.num_cells,
            "cell_size": submesh.cells.shape[1],
            "num_vertices": submesh.num_vertices,
            "num_anchors": batch.anchors.shape[1],
            "width": coefficients.shape[2],
            "num_integrals": len(integrals),
            "cells": self.form.partition.kernel_cells(submesh),
            "anchors": contiguous(batch.anchor_x, np.float64),
            "weights": submesh.weights,
            "coefficients": contiguous(coefficients, np.float64),
            "constants": flatten([self._values[c] for c in self.form.constants], np.float64),
            "integrals": Struct("Integral", *integrals),
        }
        return Struct("Form", fields)

    def assemble(
        self, batch: Batch, positions: Ints, size: int, terms: Terms = ALL_TERMS
    ) -> Floats:
        """For each element, the sum of its cells' tensors, of shape ``(element, size)``.

        Args:
            batch: Some elements of one batch.
            positions: Where each entry of each cell's tensor goes: ``(cell, entry)``.
            size: The number of positions.
            terms: The integrals to take.
        """
        return self._assemble(batch, positions, np.zeros((len(batch), size)), terms, None)

    def tested(self, batch: Batch, dofmap: Ints, tests: Floats, terms: Terms = ALL_TERMS) -> Floats:
        """A bilinear form's a(φ_j, z) for some functions z, in the shape of ``tests``.

        Args:
            batch: Some elements of one batch.
            dofmap: The dofs of each cell.
            tests: Each z, of shape ``(element, function, dof)``.
            terms: The integrals to take.
        """
        return self._assemble(batch, dofmap, np.zeros(tests.shape), terms, tests)

    def _assemble(
        self, batch: Batch, positions: Ints, out: Floats, terms: Terms, tests: Floats | None
    ) -> Floats:
        if self.form.integrals:
            library_for(len(batch)).assemble(
                form=self.struct(batch, terms),
                size=positions.shape[1],
                positions=contiguous(positions, np.int32),
                num_tests=0 if tests is None else tests.shape[1],
                tests=tests,
                out_size=out.shape[-1],
                out=out,
            )
        return out

    def cell_tensors(self, batch: Batch, size: int, terms: Terms) -> Floats:
        """The flat tensor of each cell, shaped ``(element, cell, size)``.

        Args:
            batch: Some elements of one batch.
            size: The number of entries of a tensor.
            terms: The integrals to take.
        """
        positions = np.arange(batch.submesh.num_cells * size).reshape(-1, size)
        flat = self.assemble(batch, positions, positions.size, terms)
        return flat.reshape(len(batch), -1, size)

    def integral(self) -> float:
        """The value of a functional. Collective."""
        total = 0.0
        for batch in self.form.partition.batches:
            positions = np.zeros((batch.submesh.num_cells, 1), np.int32)
            for _, part in batch.split(1 + CELLS_PER_TILE // len(positions)):
                total += self.assemble(part, positions, 1).sum()
        return self.form.partition.comm.allreduce(total)


def _require_alike(form: ufl.Form, partition: Partition) -> None:
    """UFL drops a term that has the factor 0.0, so a number can change the terms of one rank."""
    comm = partition.comm
    if comm.size == 1:
        return
    has_moved_cells = partition.has_moved_cells
    outline: Any = None
    if not is_zero(form):
        measures = {(i.integral_type(), i.subdomain_id()) for i in form.integrals()}
        outline = form.signature() if has_moved_cells else (measures, len(form.coefficients()))
    if any_rank(comm, outline != comm.bcast(outline)):
        raise NotSupportedError(_DIFFERENT_RANKS)


def _active(integral: _Integral, batch: Batch, terms: Terms) -> Ints | None:
    if integral.active is None:
        return batch.cell_bits(batch.exterior & terms.facets) if integral.on_facets else None
    bits = integral.active[batch.number][batch.rows]
    if integral.on_facets:
        return batch.cell_bits(batch.boundary_bits(bits) & terms.facets)
    return contiguous(np.broadcast_to(bits, (len(batch), batch.submesh.num_cells)), np.uint8)
