"""FFCx's cell kernels, compiled a second time to work on a vector register of cells."""

import functools
import math
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import cffi
import ffcx
import numpy as np
import ufl
from ffcx.analysis import analyze_ufl_objects
from ffcx.codegeneration.backend import FFCXBackend
from ffcx.codegeneration.common import integral_data
from ffcx.codegeneration.integral_generator import IntegralGenerator
from ffcx.ir.representation import compute_ir

from mh2m_dolfinx.forms.compilation import wide_formatter
from mh2m_dolfinx.forms.compilation.compiler import Compiler
from mh2m_dolfinx.submeshes.partition import Partition
from mh2m_dolfinx.support.memo import Memo
from mh2m_dolfinx.support.native.bindings import library
from mh2m_dolfinx.support.native.build import built_source
from mh2m_dolfinx.support.parallel.collective import shared_errors

# The entries of all cells' tensors. With fewer, a solve gains next to nothing from the compile.
LEAST_ENTRIES = 500_000

_KERNEL = """
static void kernel_{number}(wide *restrict A, const wide *restrict w, const double *restrict c,
                            const wide *restrict coordinate_dofs) {{
{body}
}}
"""
# By the name that FFCx has given the form. They stay loaded.
_libraries: Memo[Any] = Memo()


def wide_kernels(
    form: ufl.Form, compiled: Any, partition: Partition, compiler: Compiler
) -> dict[int, int]:
    """The addresses of the wide kernels, by the position of their integrals in ``compiled``.

    There are none if the problem is small, or if they cannot be built. Collective.
    """
    comm = partition.comm
    tensor_size = math.prod(argument.ufl_element().dim for argument in form.arguments())
    count = compiled.ufcx_form.form_integral_offsets[1]
    if partition.num_cells * tensor_size < LEAST_ENTRIES or not count:
        return {}
    addresses: dict[int, int] = {}
    for my_turn in (comm.rank == 0, comm.rank > 0):
        # The scalar kernels give the same tensors, so nothing that fails here need stop a solve.
        with shared_errors(comm), suppress(NotImplementedError, RuntimeError):
            if my_turn:
                name = compiled.module.__name__
                kernels = _libraries.get(name, partial(_library, form, name, compiler)).kernels
                addresses = {number: kernels[number] for number in range(count)}
    return addresses


@functools.cache
def _ffi() -> Any:
    ffi = cffi.FFI()
    ffi.cdef("extern const uintptr_t kernels[];")
    return ffi


def _library(form: ufl.Form, name: str, compiler: Compiler) -> Any:
    generator = "".join(Path(file).read_text() for file in (__file__, wide_formatter.__file__))
    # A fused multiply-add could move a point across a jump, where DOLFINx would not.
    has_jumps = ufl.algorithms.extract_type(form, ufl.classes.Conditional)
    flags = [f"-DWIDTH={library().lanes}", *["-ffp-contract=off"] * bool(has_jumps)]
    write = partial(_source, form, compiler)
    with built_source("a form for vector registers", name + generator, write, flags) as path:
        return _ffi().dlopen(str(path))


def _source(form: ufl.Form, compiler: Compiler) -> str:
    """The cell kernels in the order of ``ufcx_form.form_integrals``, and a table of them."""
    options = ffcx.get_options({**compiler.form_options, "scalar_type": np.float64})
    ir = compute_ir(analyze_ufl_objects([form], np.float64), {}, "wide", options, False)
    by_name = {integral.expression.name: integral for integral in ir.integrals}
    data = integral_data(ir.forms[0])
    count = data.offsets[1]
    parts = ['#include "wide_math.h"']
    for number in range(count):
        integral = by_name[data.names[number]]
        (cell_type,) = data.domains[number]
        tree = IntegralGenerator(integral, FFCXBackend(integral, options)).generate(cell_type)
        parts.append(_KERNEL.format(number=number, body=wide_formatter.WideFormatter()(tree)))
    table = ", ".join(f"(uintptr_t)kernel_{number}" for number in range(count))
    return "\n".join([*parts, f"const uintptr_t kernels[] = {{{table}}};\n"])
