"""The files of a MODFLOW 6 flow model, found from its name file or from its NPF file."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.readers.files import naming
from mh2m_dolfinx.media.readers.modflow.blocks import Blocks, read_blocks
from mh2m_dolfinx.media.readers.modflow.control import quoted_words

_GRID_TYPES = ("DIS", "DISV", "DISU")


@dataclass(frozen=True)
class Model:
    """The files that describe the medium.

    Attributes:
        root: The folder of the simulation, from which the paths in its files start.
        grids: The files that could hold the grid. A name file gives exactly one.
        is_certain: Whether the names of the files tie the grid to the NPF file.
        has_barriers: Whether the model has an HFB package.
    """

    root: Path
    npf: Path
    grids: list[Path]
    is_certain: bool = True
    has_barriers: bool = False


def find_model(blocks: Blocks) -> Model:
    """Return the model of a simulation's name file, a model's name file or an NPF file."""
    if "MODELS" in blocks.inside:
        return _from_simulation(blocks)
    if "PACKAGES" in blocks.inside:
        return _from_name_file(blocks, *_folders_up(blocks.path))
    return _from_npf(blocks.path)


def locate(name: str, *folders: Path) -> Path:
    """Find a file in the first folder that has it. Models made on Windows may differ in case."""
    paths = [folder / name.replace("\\", "/") for folder in folders]
    for path in paths:
        with suppress(OSError):
            if path.exists():
                return path
        for other in _files_in(path.parent):
            if other.name.lower() == path.name.lower():
                return other
    return paths[0]


def _from_simulation(blocks: Blocks) -> Model:
    names = _listed(blocks, "MODELS", "GWF")
    if len(names) != 1:
        raise InputError(
            f"The simulation has {len(names)} flow models. Give the name file of one flow model"
            f"{': ' * bool(names)}{' or '.join(names)}."
        )
    root = blocks.path.parent
    path = locate(names[0], root)
    with naming(path):
        return _from_name_file(read_blocks(path), root)


def _from_name_file(blocks: Blocks, *roots: Path) -> Model:
    npf = _listed(blocks, "PACKAGES", "NPF")
    grids = _listed(blocks, "PACKAGES", *_GRID_TYPES)
    if len(npf) != 1 or len(grids) != 1:
        raise InputError(
            f"PACKAGES lists {len(npf)} NPF6 and {len(grids)} DIS6 files. "
            "Give the name file of a flow model, with one of each."
        )
    root = next((root for root in roots if os.path.isfile(locate(npf[0], root))), roots[0])
    has_barriers = bool(_listed(blocks, "PACKAGES", "HFB"))
    return Model(root, locate(npf[0], root), [locate(grids[0], root)], has_barriers=has_barriers)


def _from_npf(path: Path) -> Model:
    """Ask the name files nearby, then look for a grid of the same name, then for a spare."""
    models = []
    for file in (file for folder in _folders_up(path) for file in _files_in(folder)):
        if _name_and_type(file)[1] == "NAM":
            with suppress(InputError):  # That of a simulation, or of another kind of model.
                models.append(_from_name_file(read_blocks(file), *_folders_up(file)))
    if own := [model for model in models if model.npf.resolve() == path.resolve()]:
        grids = sorted({model.grids[0].resolve() for model in own})
        has_barriers = any(model.has_barriers for model in own)
        return Model(own[0].root, path, [*filter(os.path.isfile, grids)], has_barriers=has_barriers)

    files = {file: _name_and_type(file) for file in _files_in(path.parent)}
    grids = [file for file, (_, kind) in files.items() if kind in _GRID_TYPES and _is_grid(file)]
    if namesakes := [grid for grid in grids if files[grid][0] == _name_and_type(path)[0]]:
        return Model(path.parent, path, namesakes)
    owners = {name for name, kind in files.values() if kind in ("NPF", "NAM")}
    taken = {model.grids[0].resolve() for model in models}
    spare = [grid for grid in grids if files[grid][0] not in owners and grid.resolve() not in taken]
    return Model(path.parent, path, spare, is_certain=False)


def _listed(blocks: Blocks, block: str, *kinds: str) -> list[str]:
    """Return the names of the files of some types, from lines such as ``NPF6 model.npf``."""
    entries = map(quoted_words, blocks.inside.get(block, {}).values())
    return [e[1] for e in entries if len(e) > 1 and e[0].upper().removesuffix("6") in kinds]


def _is_grid(path: Path) -> bool:
    """Tell a grid of MODFLOW 6 from one of MODFLOW-2005, which has the same extension."""
    try:
        return bool(read_blocks(path).inside)
    except InputError:
        return True  # The fault is reported when the grid is read.


def _name_and_type(path: Path) -> tuple[str, str]:
    name, _, kind = path.name.upper().removesuffix(".GZ").rpartition(".")
    return (name, kind.removesuffix("6")) if name else (kind, "")


def _folders_up(path: Path) -> list[Path]:
    """Return the folder of a file and the one above, where a simulation of many models starts."""
    return [path.parent, path.parent.resolve().parent]


def _files_in(folder: Path) -> list[Path]:
    try:
        return sorted(filter(os.path.isfile, folder.iterdir()))
    except OSError:
        return []
