"""The options of the ``mh2m`` command. This imports nothing heavy, so that ``--help`` is quick."""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from mh2m_dolfinx.errors import InputError

_GRIDS = (
    "SPE10, a table of numbers, .npy, .npz, an Eclipse deck, a MODFLOW array, NPF file or name "
    "file, an ESRI ASCII grid or a GSLIB grid"
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if found := re.match("argument (--phase|--elastic): expected one", message):
            message += f". Join a negative label to the option, as in {found[1]}=-1=0"
        raise InputError(f"{message}. See '{self.prog} --help'.")


def _positive(kind: type, most: float = math.inf) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            if 0 < (value := kind(text)) < most:
                return value
        except ValueError:
            pass
        wanted = "a positive whole number" if kind is int else "a positive number"
        limit = f" below {most:g}" if most < math.inf else ""
        raise argparse.ArgumentTypeError(f"expected {wanted}{limit}, not '{text}'")

    return parse


def _by_axis(kind: type) -> Callable[[str], tuple[Any, ...]]:
    def parse(text: str) -> tuple[Any, ...]:
        parts = re.split("[xX,×]", text)
        if len(parts) not in (2, 3):
            raise argparse.ArgumentTypeError(f"expected a form like 10x10 or 5x5x5, not '{text}'")
        return tuple(map(_positive(kind), parts))

    return parse


def _number(text: str) -> float:
    try:
        return int(text)
    except ValueError:
        return float(text)


def _assignment(example: str) -> Callable[[str], tuple[Any, Any]]:
    """``LABEL=VALUE`` or ``LOW:HIGH=VALUE``, with commas between several values."""

    def parse(text: str) -> tuple[Any, Any]:
        try:
            name, values = text.split("=")
            numbers = tuple(map(float, values.split(",")))
            value = numbers[0] if len(numbers) == 1 else numbers
            if len(ends := re.split(r":|\.\.|(?<=\d)-", name)) == 1:
                return _number(name), value
            low, high = ends
            return (_number(low or "-inf"), _number(high or "inf")), value
        except ValueError:
            raise argparse.ArgumentTypeError(
                f"expected a form like {example}, not '{text}'"
            ) from None

    return parse


def _crop(text: str) -> tuple[slice, ...]:
    parts = [re.fullmatch(r"\s*(?:(\d*):)?(\d*)\s*", part) for part in re.split("[xX,×]", text)]
    # Among ranges, a lone number could mean a count or one slice.
    is_mixed = 0 < text.count(":") < len(parts)
    if len(parts) not in (2, 3) or is_mixed or not all(p and p[0].strip() for p in parts):
        raise argparse.ArgumentTypeError(
            f"expected a form like 64x64x64 or 0:64,32:96,:, not '{text}'"
        )
    return tuple(slice(*(int(end) if end else None for end in p.groups())) for p in parts if p)


def command_line() -> argparse.ArgumentParser:
    """The parser. Its option ``module`` names the module of this folder that has the command."""
    about = "Effective properties of rough materials, by the multiscale method MH²M."
    parser = _Parser(prog="mh2m", description=about)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, about: str, module: str) -> argparse.ArgumentParser:
        own = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        own.set_defaults(module=module)
        return own

    about = "solve a built-in rough medium, and compare with plain DOLFINx"
    demo = command("demo", about, "darcy")
    demo.add_argument(
        "-o", "--output", type=Path, default=Path("output"), metavar="DIR", help="default: output"
    )
    demo.set_defaults(file=None, layer=None, refine=6, block=(8, 8), direction="y")
    demo.set_defaults(segments=None, rtol=0.01, compare=True, json=False, gap=None, bounds=True)

    about = "bound the effective conductivity, tortuosity or stiffness of an image"
    _add_homogenize(command("homogenize", about, "homogenize"))
    about = "write a coarse reservoir grid, with bounds on the permeability of each block"
    _add_upscale(command("upscale", about, "upscale"))
    about = "find the effective permeability of a file, at a unit pressure drop"
    _add_darcy(command("darcy", about, "darcy"))
    return parser


def _add_shared(parser: argparse.ArgumentParser, formats: str) -> None:
    add = parser.add_argument
    add("file", type=Path, help=formats)
    about = "the numbers of cells, if the file does not give them"
    add("--shape", type=_by_axis(int), metavar="NXxNY[xNZ]", help=about)
    add("--spacing", type=_by_axis(float), metavar="DXxDY[xDZ]", help="the widths of the cells")
    add(
        "--refine",
        type=_positive(int),
        default=1,
        metavar="R",
        help="cut each cell R times an axis",
    )
    add("--json", action="store_true", help="print one JSON object and nothing else")


def _add_rtol(add: Callable[..., Any]) -> None:
    about = "the relative energy error to reach (default: 0.01)"
    add("--rtol", type=_positive(float, 1), default=0.01, metavar="T", help=about)


def _add_gap(add: Callable[..., Any]) -> None:
    about = "refine until the upper bound is within this share of the lower one, such as 0.05"
    add("--gap", type=_positive(float), metavar="G", help=about)


def _add_boundary(add: Callable[..., Any]) -> None:
    kinds = ["mixed", "periodic", "dirichlet", "neumann"]
    about = (
        "the conditions on the sides (default: mixed, a drop along one axis with the rest sealed)"
    )
    add("--boundary", choices=kinds, type=str.lower, default="mixed", help=about)


def _add_homogenize(parser: argparse.ArgumentParser) -> None:
    images = "a TIFF stack, a folder of slices, a raw, NRRD or MetaImage file, or any grid of darcy"
    add = parser.add_argument
    about = "the conductivity of a label, or of a range LOW:HIGH; 0 for a hole. Repeat it for each"
    kind = _assignment("85=1.5 or 0:99=0")
    add("--phase", type=kind, action="append", metavar="LABEL=VALUE", help=about)
    about = "Young's modulus and Poisson's ratio of a label or a range, for the stiffness"
    kind = _assignment("85=210,0.3 or 0:99=0")
    add("--elastic", type=kind, action="append", metavar="LABEL=E,NU", help=about)
    _add_boundary(add)
    _add_shared(parser, images)
    add("--dtype", metavar="TYPE", help="that of a raw file, such as uint16 or '>f4', if in doubt")
    about = "keep the first NXxNYxNZ voxels, or the box X0:X1,Y0:Y1,Z0:Z1, from 0 and without X1"
    add("--crop", type=_crop, metavar="BOX", help=about)
    _add_rtol(add)
    _add_gap(add)
    about = "take less memory and more time, as is done anyway if memory is short"
    add("--low-memory", action="store_true", help=about)
    about = "write the JSON, a picture of slices with their flux, and a ParaView file"
    add("-o", "--output", type=Path, metavar="DIR", help=about)


def _add_upscale(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    about = "the cells of a block, which need not divide the grid"
    add("--block", type=_by_axis(int), required=True, metavar="BXxBYxBZ", help=about)
    _add_boundary(add)
    _add_shared(parser, _GRIDS)
    _add_rtol(add)
    about = "which permeability to write (default: mean, the geometric mean of the bounds)"
    add("--value", choices=["mean", "lower", "upper"], default="mean", help=about)
    about = "also solve the whole fine and coarse grids, and tell how far their flows lie apart"
    add("--compare", action="store_true", help=about)
    about = "write coarse.grdecl, bounds.npz, a picture, and the JSON"
    add("-o", "--output", type=Path, required=True, metavar="DIR", help=about)


def _add_darcy(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_shared(parser, _GRIDS)
    add("--layer", type=int, metavar="N", help="solve one layer in 2D; layers count from 1")
    about = "the coarse element, in data cells (by default a rule chooses it)"
    add("--block", type=_by_axis(int), metavar="BXxBY[xBZ]", help=about)
    accuracy = parser.add_mutually_exclusive_group().add_argument
    about = "a P1 trace on S segments, a P0 flux on 2S"
    accuracy("--segments", type=_positive(int), metavar="S", help=about)
    _add_rtol(accuracy)
    bounds = parser.add_mutually_exclusive_group().add_argument
    _add_gap(bounds)
    about = "skip the second solve, which gives the range of the true value"
    bounds("--no-bounds", dest="bounds", action="store_false", help=about)
    add("--direction", choices=["x", "y", "z"], type=str.lower, default="y", help="default: y")
    add("--compare", action="store_true", help="also solve the same cells with plain DOLFINx")
    about = "write a picture, a ParaView file, the flow through each face, and the JSON"
    add("-o", "--output", type=Path, metavar="DIR", help=about)
