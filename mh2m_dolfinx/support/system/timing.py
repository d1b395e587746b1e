"""The steps of the method, as ``dolfinx.common.list_timings`` shows them."""

from collections.abc import Iterator
from contextlib import contextmanager

from dolfinx.common import Timer

from mh2m_dolfinx.support.system.threads import serial_blas


@contextmanager
def step(name: str) -> Iterator[None]:
    """Time a block, and keep BLAS to one thread in it.

    Args:
        name: The timer's name, which is listed after "MH2M: ".
    """
    with Timer(f"MH2M: {name}"), serial_blas():
        yield
