"""What ``mh2m homogenize`` does."""

import json
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

from mh2m_dolfinx.command.reading import COMM, from_rank_zero
from mh2m_dolfinx.command.report import announcer, plain_warnings
from mh2m_dolfinx.errors import ConvergenceError, InputError
from mh2m_dolfinx.media.material import Material, name_of
from mh2m_dolfinx.media.readers.doubts import likely_labels
from mh2m_dolfinx.media.readers.images import is_image, read_image
from mh2m_dolfinx.media.readers.words import format_shape
from mh2m_dolfinx.media.writers import vtk
from mh2m_dolfinx.properties.homogenize_image import ImageJob, materials_of
from mh2m_dolfinx.properties.image_properties import as_json
from mh2m_dolfinx.properties.voxel_fields import VoxelFields
from mh2m_dolfinx.support.parallel.collective import shared_errors
from mh2m_dolfinx.support.parallel.output import check_writable, replacing_together

_PICTURE, _FIELDS, _REPORT = "slices.png", "fields", "result.json"


def run(options: Namespace) -> None:
    """Read the image, solve, and report. Collective."""
    settings = (options.boundary, options.rtol, options.refine, options.gap, options.low_memory)
    job = ImageJob(COMM, *settings, announcer(), wants_fields=options.output is not None)
    materials = from_rank_zero(lambda: _read(options))
    if options.output:
        check_writable(COMM, options.output)
    shortfall = None
    try:
        with plain_warnings():
            result = job.run(materials)
    except ConvergenceError as error:
        if error.solution is None:
            raise
        result, shortfall = error.solution, str(error)

    spacing = [own.mean() for own in materials[0].widths]
    report = {"shape": list(materials[0].shape), "spacing": spacing} | as_json(result)
    written = []
    try:
        if options.output:
            written = _write(options.output, job.fields, report)
    finally:
        # The figures outlive a failure to write them.
        if COMM.rank == 0:
            size = " x ".join(f"{h:.4g}" for h in spacing)
            lines = [f"{format_shape(materials[0].shape)} voxels of {size}", str(result)]
            lines += [f"Wrote {', '.join(map(str, written))}"] * bool(written)
            print(json.dumps(report) if options.json else "\n".join(lines))
    if shortfall:
        raise ConvergenceError(shortfall)


def _read(options: Namespace) -> list[Material]:
    phases, elastic = _once_each(options.phase), _once_each(options.elastic)
    file: Path = options.file
    image = read_image(file, shape=options.shape, spacing=options.spacing, dtype=options.dtype)
    if options.crop:
        image = image.cropped(options.crop)
    materials = materials_of(image, phases, elastic)
    if not phases and not elastic:
        # ImageJ saves labels as floats too.
        is_scan = file.is_dir() or (file.is_file() and is_image(file))
        if doubt := likely_labels(image.values, is_scan):
            warnings.warn(doubt, stacklevel=2)
    return materials


def _once_each(pairs: list[tuple[Any, Any]] | None) -> dict[Any, Any] | None:
    values: dict[Any, Any] = {}
    for label, value in pairs or ():
        if values.setdefault(label, value) != value:
            raise InputError(f"The label {name_of(label)} was given two values. Keep one.")
    return values or None


def _write(folder: Path, all_fields: list[VoxelFields], report: dict[str, Any]) -> list[Path]:
    """Replace all files of an earlier run, and return the new ones. Collective."""
    from mh2m_dolfinx.command import picture

    voxels = _FIELDS + vtk.suffix_for(all_fields[0].material.widths)
    names = [_PICTURE, voxels, _REPORT]
    others = {_FIELDS + suffix for suffix in vtk.SUFFIXES} - {voxels}
    stale = [name for name in others if vtk.is_ours(folder / name)]
    with replacing_together(COMM, folder, stale + names) as scratch:
        _write_voxels(scratch / voxels, all_fields)
        picture.draw_slices(all_fields, scratch / _PICTURE)
        with shared_errors(COMM):
            if COMM.rank == 0:
                (scratch / _REPORT).write_text(json.dumps(report, indent=2) + "\n")
    return [folder / name for name in names]


def _write_voxels(path: Path, all_fields: list[VoxelFields]) -> None:
    arrays: dict[str, int] = {}
    for fields in all_fields:
        arrays |= fields.components
    with shared_errors(COMM):
        if COMM.rank == 0:
            file = vtk.VoxelFile(path, all_fields[0].material.widths, arrays)
    for fields in all_fields:
        for name in fields.components:
            for places in fields.parts():
                values = fields.gathered(name, places)
                with shared_errors(COMM):
                    if COMM.rank == 0:
                        file.append(values)
