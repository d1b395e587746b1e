"""SciPy's BLAS and LAPACK, for the C loops. They need no library of their own that way."""

import ctypes
import functools

from scipy.linalg import cython_blas, cython_lapack

from mh2m_dolfinx.support.native.bindings import Struct

_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_pointer_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@functools.cache
def blas_struct() -> Struct:
    """The ``Blas`` of ``native.h``, from the functions that SciPy exports to Cython."""
    exported = cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__
    fields = {}
    for name in ("dgemm", "dsyrk", "dtrsm", "dpotrf"):
        signature = _name_of(exported[name])
        if b" int *" not in signature:
            raise RuntimeError("Adapted traces need a SciPy whose BLAS has 32-bit integers.")
        fields[name] = _pointer_in(exported[name], signature)
    return Struct("Blas", fields)
