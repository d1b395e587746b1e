"""What the functions on arrays share in their checks and their errors."""

import zlib
from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

import numpy as np

from mh2m_dolfinx.bounds.roundoff import TOO_MUCH_CONTRAST
from mh2m_dolfinx.errors import ConvergenceError, InputError
from mh2m_dolfinx.support.parallel.collective import require

_LESS_CONTRAST = "Bring the values closer together, and give an insulator or a pore the value 0."


def require_same(comm: MPI.Intracomm, settings: Any, arrays: Iterable[Any]) -> None:
    """Refuse arguments that differ between the ranks. Collective."""
    if comm.size > 1:
        own = (settings, [(a.shape, zlib.crc32(np.ascontiguousarray(a).data)) for a in arrays])
        require(
            comm, own == comm.bcast(own), "Give the same whole array and arguments on every rank."
        )


class in_own_words:
    """Reword the engine's advice on contrast, which speaks of forms and meshes."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        if isinstance(error, InputError | ConvergenceError):
            error.args = (str(error).replace(TOO_MUCH_CONTRAST, _LESS_CONTRAST),)
