"""Calling the package's C loops through cffi, by the declarations in ``native.h``."""

import functools
import operator
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import cffi
import numpy as np
import numpy.typing as npt
from scipy import sparse

from mh2m_dolfinx.support.arrays import Floats, Keys, flatten
from mh2m_dolfinx.support.native.build import built_library

_HEADER = Path(__file__).with_name("native.h").read_text()
# The folders whose loops work on packs of elements.
WITH_LANES = ["forms", "cholesky", "condensation"]
_DTYPES = {
    "double": np.float64,
    "float": np.float32,
    "int32_t": np.int32,
    "int64_t": np.int64,
    "uint8_t": np.uint8,
    "uint64_t": np.uint64,
}


@functools.cache
def _ffi() -> Any:
    ffi = cffi.FFI()
    # To Python, a packed array is one of doubles.
    ffi.cdef("typedef double lanes;" + _HEADER)
    return ffi


class Struct:
    """A C array of structs of ``native.h``. It keeps the arrays that they point to alive.

    Args:
        name: The type's name in ``native.h``.
        *items: The fields of each struct. All must be given; ``None`` is a null pointer.
    """

    def __init__(self, name: str, *items: dict[str, Any]):
        self._name = name
        self._items = items
        converters = _field_converters(name)
        values = [_converted(name, item, converters) for item in items]
        self.pointer = _ffi().new(f"{name}[]", values)
        self._converters = converters

    def replaced(self, **fields: Any) -> "Struct":
        """A copy of the first struct, with other values for some fields."""
        return Struct(self._name, self._items[0] | fields)

    def set(self, **fields: Any) -> None:
        """Change some fields of the first struct.

        Args:
            **fields: The new values, by the names in ``native.h``.
        """
        self._items[0].update(fields)
        for name, value in fields.items():
            setattr(self.pointer[0], name, self._converters[name](value))


class Library:
    """The compiled loops. Its attributes are the functions and the constants of ``native.h``.

    A function takes keyword arguments, and runs without the GIL.

    Attributes:
        lanes: The number of elements in a pack.
    """

    def __init__(self, path: Path):
        self._library = _ffi().dlopen(str(path))
        self.lanes: int = self._library.num_lanes()

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._library, name)
        setattr(self, name, self._by_keywords(name, member) if callable(member) else member)
        return getattr(self, name)

    def _by_keywords(self, name: str, function: Any) -> Callable[..., int]:
        (declaration,) = re.findall(
            rf"^int64_t {name}\((.*?)\);", _HEADER, re.MULTILINE | re.DOTALL
        )
        names = re.findall(r"(\w+)\s*(?:,|$)", declaration)
        kinds = _ffi().typeof(function).args
        converters = {key: _converter(key, kind) for key, kind in zip(names, kinds, strict=True)}

        def call(**arguments: Any) -> int:
            result = function(*_converted(name, arguments, converters))
            if result == self.OUT_OF_MEMORY:
                raise MemoryError("The local problems do not fit in memory.")
            return result

        return call


type _Converters = dict[str, Callable[[Any], Any]]


@functools.cache
def _field_converters(struct: str) -> _Converters:
    return {name: _converter(name, field.type) for name, field in _ffi().typeof(struct).fields}


def _converted(owner: str, given: dict[str, Any], converters: _Converters) -> list[Any]:
    """The values for C, in the order of their declaration."""
    if given.keys() != converters.keys():
        raise TypeError(f"{owner} takes {list(converters)}, not {list(given)}.")
    return [convert(given[name]) for name, convert in converters.items()]


def _converter(name: str, kind: Any) -> Callable[[Any], Any]:
    ffi = _ffi()
    if kind.kind != "pointer":
        return float if kind.cname == "double" else operator.index
    if kind.item.kind == "struct":
        return lambda value: ffi.NULL if value is None else value.pointer
    dtype = np.dtype(_DTYPES[kind.item.cname])
    array_kind = ffi.typeof(f"{kind.item.cname}[]")

    def convert(value: Any) -> Any:
        if value is None:
            return ffi.NULL
        if value.dtype == dtype:
            try:
                return ffi.from_buffer(array_kind, value)
            except ValueError:
                pass
        raise TypeError(f"{name} must be a C-ordered array of {kind.item.cname}.")

    return convert


def contiguous(array: npt.ArrayLike, dtype: npt.DTypeLike = np.int64) -> npt.NDArray[Any]:
    """An array in C order and of a given type. It is copied only if need be.

    Args:
        array: The values.
        dtype: The type that the C function declares.
    """
    return np.ascontiguousarray(array, dtype)


def addresses(arrays: Sequence[Floats | None]) -> Keys:
    """Pointers to arrays, as 64-bit integers. The caller must keep the arrays alive.

    Args:
        arrays: C-ordered arrays of doubles. ``None`` gives a null pointer.
    """
    if not all(a is None or (a.dtype == np.float64 and a.flags.c_contiguous) for a in arrays):
        raise TypeError("C takes only C-ordered arrays of doubles by their addresses.")
    return np.array([0 if a is None else a.ctypes.data for a in arrays], np.uint64)


def row_addresses(arrays: Sequence[Floats]) -> Keys:
    """Pointers to each row ``array[i]`` of each array, end to end.

    Args:
        arrays: C-ordered arrays of doubles, which the caller must keep alive.
    """
    steps = [np.arange(len(a), dtype=np.uint64) * np.uint64(a[:1].nbytes) for a in arrays]
    return flatten([a + s for a, s in zip(addresses(arrays), steps, strict=True)], np.uint64)


def sparse_struct(matrix: sparse.csr_array) -> Struct:
    """A SciPy matrix as the ``Sparse`` of ``native.h``.

    Args:
        matrix: The matrix. Its arrays are shared where their types allow.
    """
    return pattern_struct(matrix.indptr, matrix.indices, matrix.data)


def pattern_struct(
    starts: npt.NDArray[Any], columns: npt.NDArray[Any], values: npt.ArrayLike | None = None
) -> Struct:
    """The ``Sparse`` of ``native.h``, from the arrays of a CSR matrix.

    Args:
        starts: Where each row starts in ``columns``, and then the end.
        columns: The column of each entry.
        values: The entries. They are needed only if C reads them.
    """
    fields = {
        "num_rows": len(starts) - 1,
        "starts": contiguous(starts, np.int32),
        "columns": contiguous(columns, np.int32),
        "values": None if values is None else contiguous(values, np.float64),
    }
    return Struct("Sparse", fields)


def library(packed: bool = True) -> Library:
    """The package's C loops, which are compiled on first use.

    Args:
        packed: Whether they work on one element in each lane of a vector register. If not, they
            work on one element at a time, and only the folders ``WITH_LANES`` are included.
    """
    return _library(packed)


def library_for(num_elements: int) -> Library:
    """The C loops that suit a batch: the packed ones, unless half the lanes would be idle.

    Args:
        num_elements: The number of elements that share a topology.
    """
    return library(packed=2 * num_elements > library().lanes)


@functools.cache
def _library(packed: bool) -> Library:
    variant = ([""], []) if packed else (WITH_LANES, ["-DLANES=1", f"-DWIDTH={library().lanes}"])
    with built_library(*variant) as path:
        return Library(path)
