"""The files of ``-o``."""

import json
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from mh2m_dolfinx.command import picture
from mh2m_dolfinx.command.report import warn
from mh2m_dolfinx.command.solve import Result
from mh2m_dolfinx.support.parallel.collective import shared_errors
from mh2m_dolfinx.support.parallel.output import replacing_together

_PICTURE, _FIELDS, _FLOWS, _REPORT = "solution.png", "solution.bp", "flows.npz", "result.json"


def write(comm: MPI.Intracomm, folder: Path, result: Result, report: dict[str, Any]) -> list[str]:
    """Replace all files of an earlier run, and return the names of the new ones. Collective."""
    names = [_PICTURE, _FIELDS] if result.solved is not None else []
    names += [_FLOWS, _REPORT] if result.face_flows is not None else [_REPORT]
    stale = []
    for name in (_PICTURE, _FIELDS, _FLOWS):
        if comm.rank == 0 and name not in names and (folder / name).exists():
            if _is_ours(folder / name):
                stale.append(name)
            else:
                warn(
                    f"{folder / name} is not from mh2m, so it stays. It is no part of this result."
                )
    with replacing_together(comm, folder, stale + names) as scratch:
        if result.solved is not None:
            flow, solution = result.solved
            solution.write(scratch / _FIELDS)
            picture.draw(flow, solution, result.disagreement, scratch / _PICTURE)
        with shared_errors(comm):
            if comm.rank == 0:
                if result.face_flows is not None:
                    np.savez(scratch / _FLOWS, **result.face_flows)  # type: ignore[arg-type]
                (scratch / _REPORT).write_text(json.dumps(report, indent=2) + "\n")
    return names


def _is_ours(path: Path) -> bool:
    with suppress(OSError, zipfile.BadZipFile):
        if path.name == _FLOWS:
            with zipfile.ZipFile(path) as archive:
                return {name.rpartition("_")[0] for name in archive.namelist()} == {"flow", "edges"}
        if path.name == _FIELDS:
            return any(b"coarse_element" in part.read_bytes() for part in path.glob("*md.0"))
        image = path.read_bytes()
        # Earlier releases gave the picture no title, but always wrote it with the fields.
        is_older = b"Matplotlib" in image and _is_ours(path.with_name(_FIELDS))
        return is_older or picture.TITLE.encode() in image
    return False
