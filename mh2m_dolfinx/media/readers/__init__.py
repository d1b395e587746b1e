"""Read a permeability file in any of the formats described in ``docs/formats.md``."""

import math
import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mh2m_dolfinx.errors import InputError
from mh2m_dolfinx.media.medium import Medium, Shape
from mh2m_dolfinx.media.readers.arrays import is_numpy, numpy_values
from mh2m_dolfinx.media.readers.doubts import undeclared_no_data, warn_of_logarithms
from mh2m_dolfinx.media.readers.eclipse.deck import read_deck
from mh2m_dolfinx.media.readers.eclipse.scanner import is_deck
from mh2m_dolfinx.media.readers.esri import is_esri, read_esri
from mh2m_dolfinx.media.readers.files import decode, naming, read_bytes
from mh2m_dolfinx.media.readers.gslib.grid import read_gslib
from mh2m_dolfinx.media.readers.gslib.header import is_gslib
from mh2m_dolfinx.media.readers.modflow.conductivity import is_modflow, read_modflow
from mh2m_dolfinx.media.readers.rows import first_data_line
from mh2m_dolfinx.media.readers.table import read_table

__all__ = ["read_permeability"]


def read_permeability(
    path: str | os.PathLike[str],
    *,
    shape: Sequence[int] | None = None,
    spacing: Sequence[float] | None = None,
) -> Medium:
    """Read a table, a NumPy file, an Eclipse deck, a MODFLOW model, or an ESRI or GSLIB grid.

    The format is recognised from the content, and the file may be gzipped. Whatever is
    ignored although it would change the flow is reported with ``warnings.warn``.

    Args:
        path: The file.
        shape: The numbers of cells, ``(nx, ny)`` or ``(nx, ny, nz)``. Needed when the file does not
            give them; checked against the file when it does.
        spacing: The cell widths, ``(dx, dy)`` or ``(dx, dy, dz)``. They replace those of the file.
            The default is 20 x 10 x 2 for SPE10, and otherwise 1.

    Returns:
        The medium, with the permeabilities and the cell widths in the units of the file.

    Raises:
        InputError: The file is missing, invalid, ambiguous, unsupported or too large.

    Example:
        >>> import numpy as np
        >>> from mh2m_dolfinx.darcy import read_permeability
        >>> np.save("rock.npy", np.array([[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]]))
        >>> medium = read_permeability("rock.npy", spacing=(20, 10))
        >>> medium.shape, float(medium.permeability[0, 2, 1, 0])
        ((3, 2, 1), 6.0)
    """
    file = Path(path)
    cells = None if shape is None else checked_shape(shape)
    widths = None if spacing is None else checked_spacing(spacing)
    with naming(file):
        return read_grid(file, cells, widths)


def read_grid(file: Path, cells: Shape | None, widths: tuple[float, ...] | None) -> Medium:
    """:func:`read_permeability` for checked arguments. Its errors do not name the file."""
    medium = _read(file, cells, widths)
    if doubt := undeclared_no_data(medium):
        warnings.warn(doubt, stacklevel=2)
    return medium


def _read(file: Path, cells: Shape | None, widths: tuple[float, ...] | None) -> Medium:
    data = read_bytes(file)
    if is_numpy(data):
        return Medium(*numpy_values(data, cells, widths))
    text = decode(data)
    del data
    lines = text.split("\n")
    warn_of_logarithms(lines[: first_data_line(lines)])
    if is_esri(lines):  # Before decks, since its dx and dy look like their keywords.
        return read_esri(lines, cells, widths)
    if is_deck(text):
        return read_deck(file, lines, cells, widths)
    if is_modflow(lines):
        return read_modflow(file, lines, cells, widths)
    if is_gslib(lines):
        return read_gslib(lines, cells, widths)
    return read_table(lines, cells, widths)


def checked_shape(shape: Sequence[int]) -> Shape:
    counts = list(shape) if np.iterable(shape) else []
    if len(counts) not in (2, 3) or not all(
        isinstance(n, int | np.integer) and n > 0 for n in counts
    ):
        raise InputError(f"The shape must be 2 or 3 positive whole numbers, not {shape!r}.")
    nx, ny, nz = map(int, [*counts, 1][:3])
    return nx, ny, nz


def checked_spacing(spacing: Sequence[float]) -> tuple[float, ...]:
    widths = list(spacing) if np.iterable(spacing) else []
    if len(widths) not in (2, 3) or not all(
        isinstance(h, int | float | np.integer | np.floating) and 0 < h < math.inf for h in widths
    ):
        raise InputError(f"The spacing must be 2 or 3 positive numbers, not {spacing!r}.")
    return tuple(map(float, widths))
