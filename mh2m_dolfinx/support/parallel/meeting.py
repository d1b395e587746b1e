"""Explaining a wait, where a script may take a collective call for a local one."""

import time

from mpi4py import MPI

from mh2m_dolfinx.errors import warn

_PATIENCE = 20.0


class Meeting:
    """A barrier on a communicator of its own, so that other calls cannot be taken for it.

    Args:
        comm: The ranks.
    """

    def __init__(self, comm: MPI.Intracomm):
        self._comm = comm.Dup()

    def wait(self, message: str) -> None:
        """Wait for all ranks, and warn if that takes long. Collective.

        Args:
            message: The likely cause, and its remedy.
        """
        request = self._comm.Ibarrier()
        start = time.monotonic()
        while not request.Test():
            if time.monotonic() - start > _PATIENCE:
                warn(f"This rank has waited {_PATIENCE:g} s for the others. {message}")
                request.Wait()


_meetings: dict[int, Meeting] = {}


def meeting_of(comm: MPI.Intracomm) -> Meeting:
    """The one meeting of some ranks. Collective.

    Args:
        comm: From ``lasting``.
    """
    if id(comm) not in _meetings:
        _meetings[id(comm)] = Meeting(comm)
    return _meetings[id(comm)]
