"""A UFL form, compiled once by FFCx and run on any batch of submeshes."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import basix
import numpy as np
import numpy.typing as npt
import ufl
from basix.finite_element import FiniteElement
from dolfinx import fem, mesh

from mh2m_dolfinx.arrays import Bools, Floats, Ints, flatten
from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.local.checks import is_zero
from mh2m_dolfinx.local.compiler import Compiler
from mh2m_dolfinx.local.fine_field import FineField
from mh2m_dolfinx.native import Record, contiguous, library
from mh2m_dolfinx.parallel.collective import any_rank, require
from mh2m_dolfinx.reference_cells import pull_back, tabulate
from mh2m_dolfinx.submeshes.batch import Batch
from mh2m_dolfinx.submeshes.meshes import exterior_bits, facet_bits, num_owned_cells, pair_bits
from mh2m_dolfinx.submeshes.submeshes import Layout

CELLS_PER_CHUNK = 2**16


@dataclass(frozen=True)
class Terms:
    """A choice of integrals: those over cells, and those over all or some boundary facets."""

    cells: bool
    facets: bool | Bools


ALL_TERMS, CELL_TERMS = Terms(True, True), Terms(True, False)


@dataclass(frozen=True)
class _Integral:
    """A kernel. ``active`` has bits by parent; without it, it runs on all cells or on ``ds``."""

    address: int
    on_facets: bool
    active: list[Ints] | None


class LocalForm:
    """The kernels of a form, and where each one runs. Collective."""

    def __init__(self, form: ufl.Form, layout: Layout, compiler: Compiler):
        self.layout = layout
        self.integrals: list[_Integral] = []
        self.coefficients: list[Any] = []
        self.constants: list[fem.Constant] = []
        if is_zero(form):
            return
        self._compiled = compiler.compile(layout.comm, form)
        ufcx, ffi = self._compiled.ufcx_form, self._compiled.module.ffi
        positions = [ufcx.original_coefficient_positions[i] for i in range(ufcx.num_coefficients)]
        self.coefficients = [form.coefficients()[position] for position in positions]
        self.constants = list(form.constants())
        for coefficient in self.coefficients:
            _check_coefficient(coefficient, layout)
        for number, kind in enumerate((fem.IntegralType.cell, fem.IntegralType.exterior_facet)):
            for i in range(*(ufcx.form_integral_offsets[number + side] for side in (0, 1))):
                address = ffi.cast("uintptr_t", ufcx.form_integrals[i].tabulate_tensor_float64)
                active = self._subdomain(form, kind, ufcx.form_integral_ids[i])
                self.integrals.append(_Integral(int(address), number == 1, active))

    def _subdomain(self, form: ufl.Form, kind: fem.IntegralType, tag: int) -> list[Ints] | None:
        if tag == -1:
            return None
        domain, on_cells = self.layout.mesh, kind == fem.IntegralType.cell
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
        elif tags.dim != self.layout.dim - (not on_cells):
            raise InputError(f"The tags of {measure} mark entities of dimension {tags.dim}.")
        else:
            entities = tags.find(tag)

        if on_cells:
            bits = pair_bits(domain, np.column_stack([entities, np.zeros_like(entities)]))
        elif isinstance(tags, list):
            bits = pair_bits(domain, entities)
            require(
                self.layout.comm,
                not (bits & ~exterior_bits(domain)).any(),
                f"{measure} lists facets inside the mesh. Local problems take boundary facets.",
            )
        else:
            bits = facet_bits(domain, entities)
        return self.layout.from_parents(bits)

    def snapshot(self) -> "FormData":
        """The form with today's constants and coefficients. Collective."""
        return FormData(self)

    def _state(self) -> list[Any]:
        fields = [c._arrays if isinstance(c, FineField) else c.x.array for c in self.coefficients]
        return [*(constant.value for constant in self.constants), *fields]


def _check_coefficient(coefficient: Any, layout: Layout) -> None:
    if isinstance(coefficient, FineField):
        if coefficient._layout is not layout:
            raise InputError("A FineField belongs to other submeshes. Build it from these.")
        return
    if not isinstance(coefficient, fem.Function):
        raise InputError("A coefficient has no values. Use a fem.Function or a FineField.")
    element = coefficient.ufl_element()
    usable = not coefficient.function_space.element.needs_dof_transformations
    if usable and not layout.agglomerated:
        usable = not (element.is_mixed or element.is_quadrature)
        usable = usable and element.map_type == basix.MapType.identity
        usable = usable and element.basix_element.interpolation_is_identity
    if not usable:
        raise InputError(
            f"The coefficient '{coefficient.name}' uses {element}, which the submeshes cannot "
            "take. Interpolate it into a Lagrange or a DG space."
        )


class FormData:
    """A form with its data copied, so that later changes do not reach it. Collective."""

    def __init__(self, form: LocalForm):
        self.form = form
        self._state = [s if isinstance(s, list) else s.copy() for s in form._state()]
        self._values = dict(zip(form.constants, self._state, strict=False))
        self._packers = {c: _packer(c, form.layout) for c in form.coefficients}

    def with_value(self, constant: fem.Constant, value: npt.ArrayLike) -> "FormData":
        """The same form and data, but for one constant."""
        other = copy.copy(self)
        other._values = self._values | {constant: np.asarray(value)}
        return other

    def is_stale(self) -> bool:
        """Whether the form's data have changed on some rank. Collective."""
        same = (
            old is new if isinstance(old, list) else np.array_equal(old, new)
            for old, new in zip(self._state, self.form._state(), strict=True)
        )
        return any_rank(self.form.layout.comm, not all(same))

    def record(self, batch: Batch, terms: Terms = ALL_TERMS) -> Record:
        """The ``Form`` of ``assemble.c``."""
        template = batch.template
        packed = [np.empty((len(batch), template.num_cells, 0))]
        packed += [self._packers[coefficient](batch) for coefficient in self.form.coefficients]
        coefficients = packed[1] if len(packed) == 2 else np.concatenate(packed, axis=2)
        integrals = [
            (integral.address, integral.on_facets, _active(integral, batch, terms))
            for integral in self.form.integrals
            if (np.any(terms.facets) if integral.on_facets else terms.cells)
        ]
        return Record(
            len(batch),
            *template.cells.shape,
            template.num_vertices,
            batch.anchors.shape[1],
            coefficients.shape[2],
            len(integrals),
            contiguous(template.cells[:, self.form.layout.vertex_of_node], np.int32),
            contiguous(batch.anchor_x, np.float64),
            template.weights,
            contiguous(coefficients, np.float64),
            flatten([self._values[constant] for constant in self.form.constants], np.float64),
            Record(*(item for integral in integrals for item in integral)),
        )

    def assemble(
        self, batch: Batch, positions: Ints, size: int, terms: Terms = ALL_TERMS
    ) -> Floats:
        """For each element, the sum of its cells' tensors, each at its row of ``positions``."""
        out = np.zeros((len(batch), size))
        if self.form.integrals:
            record, at = self.record(batch, terms), contiguous(positions, np.int32)
            library().call("assemble", record, at.shape[1], at, size, out)
        return out

    def cell_tensors(self, batch: Batch, size: int, terms: Terms) -> Floats:
        """The flat tensor of each cell, shaped ``(element, cell, size)``."""
        positions = np.arange(batch.template.num_cells * size).reshape(-1, size)
        flat = self.assemble(batch, positions, positions.size, terms)
        return flat.reshape(len(batch), -1, size)

    def integral(self) -> float:
        """The value of a functional. Collective."""
        total = 0.0
        for batch in self.form.layout.batches:
            positions = np.zeros((batch.template.num_cells, 1), np.int32)
            for _, part in batch.chunks(1 + CELLS_PER_CHUNK // len(positions)):
                total += self.assemble(part, positions, 1).sum()
        return self.form.layout.comm.allreduce(total)


def _active(integral: _Integral, batch: Batch, terms: Terms) -> Ints | None:
    if integral.active is None:
        return batch.cell_bits(batch.exterior & terms.facets) if integral.on_facets else None
    bits = integral.active[batch.number][batch.rows]
    if integral.on_facets:
        return batch.cell_bits(batch.boundary_bits(bits) & terms.facets)
    return contiguous(np.broadcast_to(bits, (len(batch), batch.template.num_cells)), np.uint8)


def _packer(coefficient: Any, layout: Layout) -> Callable[[Batch], Floats]:
    """A function that gives the coefficient's dofs in each fine cell of a batch. Collective."""
    if isinstance(coefficient, FineField):
        arrays = coefficient._arrays
        return lambda batch: arrays[batch.number][batch.rows]
    dofmap = coefficient.function_space.dofmap
    values = coefficient.x.array.reshape(-1, dofmap.bs)
    by_parent = layout.from_parents(np.take(values, dofmap.list[: num_owned_cells(layout.mesh)], 0))
    restrictions, element = [], coefficient.ufl_element()
    for batch in [] if layout.agglomerated else layout.batches:
        points = batch.template.cell_sites(element.basix_element.points).points
        restrictions.append(tabulate(element.basix_element, points.reshape(-1, layout.dim)))

    def pack(batch: Batch) -> Floats:
        fine = dofs = by_parent[batch.number][batch.rows]
        if layout.kind == "remesh" and element.embedded_superdegree > 1 and not batch.is_affine():
            fine = _restriction(batch, element.basix_element) @ dofs[:, 0]
        elif restrictions:
            fine = restrictions[batch.number] @ dofs[:, 0]
        return fine.reshape(len(batch), batch.template.num_cells, -1)

    return pack


def _restriction(batch: Batch, element: FiniteElement) -> Floats:
    """The coarse basis at the fine nodes, where a bilinear map does not commute with Gmsh's."""
    dim = batch.template.dim
    x = batch.cell_positions(np.asarray(element.points))[..., :dim].reshape(len(batch), -1, dim)
    corners = np.repeat(batch.anchor_x[..., :dim], x.shape[1], axis=0)
    return tabulate(
        element, pull_back(element.cell_type, corners, x.reshape(-1, dim)).reshape(x.shape)
    )
