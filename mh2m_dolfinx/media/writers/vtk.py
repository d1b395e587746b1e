"""Values on voxels, in VTK's XML formats with appended raw data."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from mh2m_dolfinx.support.arrays import Floats

_MARK = "<!-- Voxels by mh2m -->"
SUFFIXES = (".vti", ".vtr")


def suffix_for(widths: Sequence[Floats]) -> str:
    """That of image data, or of a rectilinear grid if the voxels differ in size."""
    return SUFFIXES[any(np.ptp(own) > 1e-9 * own[0] for own in widths)]


def is_ours(path: Path) -> bool:
    """Whether a :class:`VoxelFile` has written this."""
    with suppress(OSError), path.open("rb") as file:
        return _MARK.encode() in file.read(256)
    return False


class VoxelFile:
    """Takes one array after another, a part at a time, so that none need be whole in memory.

    Args:
        path: With the suffix of :func:`suffix_for`.
        widths: Those of the voxels, along two or three axes.
        arrays: The name of each array, and its number of components.
    """

    def __init__(self, path: Path, widths: Sequence[Floats], arrays: dict[str, int]):
        self._path = path
        self._sizes = [4 * n * math.prod(map(len, widths)) for n in arrays.values()]
        planes = [np.append(0.0, np.cumsum(own)) for own in [*widths, np.empty(0)][:3]]
        extent = " ".join(f"0 {len(own) - 1}" for own in planes)
        offsets = np.cumsum([0, *(size + 8 for size in self._sizes)])
        cell_data = "".join(
            f'<DataArray type="Float32" Name="{name}" NumberOfComponents="{components}" '
            f'format="appended" offset="{offset}"/>\n'
            for (name, components), offset in zip(arrays.items(), offsets, strict=False)
        )
        if path.suffix == ".vti":
            steps = " ".join(str(own[0]) for own in (*widths, widths[0])[:3])
            kind, geometry, coordinates = "ImageData", f' Origin="0 0 0" Spacing="{steps}"', ""
        else:
            kind, geometry = "RectilinearGrid", ""
            coordinates = f"<Coordinates>\n{''.join(map(_as_text, planes))}</Coordinates>\n"
        path.write_text(
            f'<?xml version="1.0"?>\n{_MARK}\n'
            f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" '
            f'header_type="UInt64">\n<{kind} WholeExtent="{extent}"{geometry}>\n'
            f'<Piece Extent="{extent}">\n<CellData>\n{cell_data}</CellData>\n{coordinates}'
            f'</Piece>\n</{kind}>\n<AppendedData encoding="raw">\n_'
        )
        self._left = 0

    def append(self, values: Floats) -> None:
        """Write the next voxels ``(voxel, component)`` of the present array, with x fastest."""
        with self._path.open("ab") as file:
            if not self._left:
                self._left = self._sizes.pop(0)
                file.write(self._left.to_bytes(8, "little"))
            self._left -= file.write(values.astype("<f4").tobytes())
            if not self._left and not self._sizes:
                file.write(b"\n</AppendedData>\n</VTKFile>\n")


def _as_text(values: Iterable[float]) -> str:
    return f'<DataArray type="Float64" format="ascii">{" ".join(map(str, values))}</DataArray>\n'
