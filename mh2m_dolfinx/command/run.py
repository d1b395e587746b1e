"""Running a command, so that it ends on every rank if one fails."""

import importlib
import os
import sys
from argparse import Namespace

from mpi4py import MPI

from mh2m_dolfinx.command.failures import Stranded, raise_advice
from mh2m_dolfinx.support.system.environment import check_build_for
from mh2m_dolfinx.support.system.form_cache import usable_form_cache
from mh2m_dolfinx.support.system.memory import process_headroom
from mh2m_dolfinx.support.system.threads import num_threads

check_build_for("mh2m")

# A thread reserves some 140 MB of addresses, and OpenBLAS ends the process if it gets none.
_HEADROOM_PER_THREAD = 1e9


def run(options: Namespace) -> None:
    """Run a command. An error ends it on all ranks. Collective.

    Args:
        options: The command line, as the parser gives it.
    """
    command = importlib.import_module(f"mh2m_dolfinx.command.{options.module}")
    if (affordable := process_headroom() / _HEADROOM_PER_THREAD) < num_threads():
        os.environ.setdefault("OMP_NUM_THREADS", str(max(1, int(affordable))))
    try:
        try:
            with usable_form_cache():
                command.run(options)
        except Exception as error:
            raise_advice(error)
            raise
    except Stranded as stranded:
        print(f"mh2m: error: {stranded}", file=sys.stderr)
        MPI.COMM_WORLD.Abort(stranded.status)
