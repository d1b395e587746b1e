"""A UFL form, compiled once by FFCx and run on any batch of submeshes."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, mesh

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.local.checks import is_zero
from mh2m_dolfinx.local.compiler import Compiler
from mh2m_dolfinx.local.fine_field import FineField
from mh2m_dolfinx.local.wide_kernels import wide_kernels
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.meshes import exterior_bits, facet_bits, num_owned_cells, pair_bits
from mh2m_dolfinx.submeshes.partition import Partition, Restriction
from mh2m_dolfinx.support.arrays import Bools, Floats, Ints, flatten
from mh2m_dolfinx.support.collective import any_rank, require
from mh2m_dolfinx.support.gather import gather
from mh2m_dolfinx.support.native import Struct, contiguous, library_for

CELLS_PER_TILE = 2**16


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
    active: list[Ints] | None


class LocalForm:
    """The kernels of a form, and where each one runs. Collective."""

    def __init__(self, form: ufl.Form, partition: Partition, compiler: Compiler):
        self.partition = partition
        self.integrals: list[_Integral] = []
        self.coefficients: list[Any] = []
        self.restrictions: list[Restriction | None] = []
        self.constants: list[fem.Constant] = []
        if is_zero(form):
            return
        self._compiled = compiler.compile(partition.comm, form)
        ufcx = self._compiled.ufcx_form
        ffi = self._compiled.module.ffi
        positions = [ufcx.original_coefficient_positions[i] for i in range(ufcx.num_coefficients)]
        self.coefficients = [form.coefficients()[position] for position in positions]
        self.constants = list(form.constants())
        self.restrictions = [_restriction(c, partition) for c in self.coefficients]
        wide = wide_kernels(form, self._compiled, partition, compiler)
        for number, kind in enumerate((fem.IntegralType.cell, fem.IntegralType.exterior_facet)):
            for i in range(*(ufcx.form_integral_offsets[number + side] for side in (0, 1))):
                address = ffi.cast("uintptr_t", ufcx.form_integrals[i].tabulate_tensor_float64)
                active = self._subdomain(form, kind, ufcx.form_integral_ids[i])
                self.integrals.append(_Integral(int(address), wide.get(i, 0), number == 1, active))

    def _subdomain(self, form: ufl.Form, kind: fem.IntegralType, tag: int) -> list[Ints] | None:
        if tag == -1:
            return None
        domain = self.partition.mesh
        on_cells = kind == fem.IntegralType.cell
        given = [
            data for data in form.subdomain_data()[form.ufl_domain()][kind.name] if data is not None
        ]
        measure = f"{'dx' if on_cells else 'ds'}({tag})"
        if not given or any(data is not given[0] for data in given):
            raise InputError(f"{measure} needs one set of tags: ufl.Measure(subdomain_data=tags).")
        tags = given[0]
        if isinstance(tags, list):
            entities = np.asarray(dict(tags).get(tag, []), np.int64)
        elif (
            not isinstance(tags, mesh.MeshTags) or tags.topology is not domain.topology._cpp_object
        ):
            raise InputError(f"The subdomain_data of {measure} must be tags of the forms' mesh.")
        elif tags.dim != self.partition.dim - (not on_cells):
            raise InputError(f"The tags of {measure} mark entities of dimension {tags.dim}.")
        else:
            entities = tags.find(tag)

        if on_cells:
            bits = pair_bits(domain, np.column_stack([entities, np.zeros_like(entities)]))
        elif isinstance(tags, list):
            bits = pair_bits(domain, entities)
            require(
                self.partition.comm,
                not (bits & ~exterior_bits(domain)).any(),
                f"{measure} lists facets inside the mesh. Local problems take boundary facets.",
            )
        else:
            bits = facet_bits(domain, entities)
        return self.partition.from_parents(bits)

    def snapshot(self) -> "FormData":
        """The form with today's constants and coefficients. Collective."""
        return FormData(self)

    def _state(self) -> list[Any]:
        fields = [c._version if isinstance(c, FineField) else c.x.array for c in self.coefficients]
        return [*(constant.value for constant in self.constants), *fields]


def _restriction(coefficient: Any, partition: Partition) -> Restriction | None:
    """How a coefficient gets to the fine cells. A ``FineField`` is there already."""
    if isinstance(coefficient, FineField):
        if coefficient._partition is not partition:
            raise InputError("A FineField belongs to other submeshes. Build it from these.")
        return None
    if not isinstance(coefficient, fem.Function):
        raise InputError("A coefficient has no values. Use a fem.Function or a FineField.")
    element = coefficient.ufl_element()
    restriction = None
    if not coefficient.function_space.element.needs_dof_transformations:
        restriction = partition.restriction(element)
    if restriction is None:
        raise InputError(
            f"The coefficient '{coefficient.name}' uses {element}, which the submeshes cannot "
            "take. Interpolate it into a Lagrange or a DG space."
        )
    return restriction


class FormData:
    """A form with its data copied, so that later changes do not reach it. Collective."""

    def __init__(self, form: LocalForm):
        self.form = form
        self._state = [np.copy(values) for values in form._state()]
        self._values = dict(zip(form.constants, self._state, strict=False))
        self._packers = [
            _packer(coefficient, restriction, form.partition)
            for coefficient, restriction in zip(form.coefficients, form.restrictions, strict=True)
        ]

    def with_value(self, constant: fem.Constant, value: npt.ArrayLike) -> "FormData":
        """The same form and data, but for one constant."""
        other = copy.copy(self)
        other._values = self._values | {constant: np.asarray(value)}
        return other

    def is_stale(self) -> bool:
        """Whether the form's data have changed on some rank. Collective."""
        same = map(np.array_equal, self._state, self.form._state())
        return any_rank(self.form.partition.comm, not all(same))

    def struct(self, batch: Batch, terms: Terms = ALL_TERMS) -> Struct:
        """The ``Form`` of ``native.h``, for some elements."""
        submesh = batch.submesh
        packed = [pack(batch) for pack in self._packers] or [np.empty((0, 0, 0))]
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
        self, batch: Batch, positions: Ints, size: int, terms: Terms = ALL_TERMS, num_rows: int = 1
    ) -> Floats:
        """For each element, the sum of its cells' tensors, each at its row of ``positions``.

        Args:
            num_rows: Each tensor has this many rows, which are summed first.
        """
        out = np.zeros((len(batch), size))
        if self.form.integrals:
            library_for(len(batch)).assemble(
                form=self.struct(batch, terms),
                num_rows=num_rows,
                size=positions.shape[1],
                positions=contiguous(positions, np.int32),
                out_size=size,
                out=out,
            )
        return out

    def cell_tensors(self, batch: Batch, size: int, terms: Terms) -> Floats:
        """The flat tensor of each cell, shaped ``(element, cell, size)``."""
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


def _active(integral: _Integral, batch: Batch, terms: Terms) -> Ints | None:
    if integral.active is None:
        return batch.cell_bits(batch.exterior & terms.facets) if integral.on_facets else None
    bits = integral.active[batch.number][batch.rows]
    if integral.on_facets:
        return batch.cell_bits(batch.boundary_bits(bits) & terms.facets)
    return contiguous(np.broadcast_to(bits, (len(batch), batch.submesh.num_cells)), np.uint8)


def _packer(
    coefficient: Any, restriction: Restriction | None, partition: Partition
) -> Callable[[Batch], Floats]:
    """Gives a copy of today's dofs of a coefficient, as ``(element, cell, dof)``. Collective."""
    if restriction is None:
        arrays = coefficient._arrays
        return lambda batch: arrays[batch.number][batch.rows]
    dofmap = coefficient.function_space.dofmap
    values = coefficient.x.array.reshape(-1, dofmap.bs)
    owned = dofmap.list[: num_owned_cells(partition.mesh)]
    by_parent = partition.from_parents(gather(values, owned))

    def pack(batch: Batch) -> Floats:
        fine = restriction(batch, by_parent[batch.number][batch.rows])
        return fine.reshape(len(batch), batch.submesh.num_cells, -1)

    return pack
