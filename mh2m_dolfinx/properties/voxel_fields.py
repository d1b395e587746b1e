"""The solutions of the load cases as means on the voxels, for pictures and files."""

from collections.abc import Iterator

from mpi4py import MPI

import numpy as np

from mh2m_dolfinx.homogenization.load_cases import PAIRS
from mh2m_dolfinx.media.material import Material
from mh2m_dolfinx.properties.sample import Sample
from mh2m_dolfinx.submeshes.nodal_field import NodalField
from mh2m_dolfinx.support.arrays import Floats, Ints, flatten

_VOXELS_AT_ONCE = 2**18


class VoxelFields:
    """Each rank keeps the share of its own cells. All methods are collective.

    Voxels go by their *places* in a file, where x runs fastest.

    Attributes:
        components: The number of them in each field, by its name.
        of_material: The name of the first field, which has the material itself.
    """

    def __init__(self, comm: MPI.Intracomm, material: Material):
        self.comm = comm
        self.material = material
        self.of_material = "youngs_modulus" if material.is_solid else "conductivity"
        is_scalar = material.is_solid or material.table.shape[1] == 1
        self.components = {self.of_material: 1 if is_scalar else 3}
        self._places: Ints = np.empty(0, np.int64)
        self._shares: dict[str, Ints] = {}

    def read(self, sample: Sample, case: int, u: NodalField) -> None:
        """Keep a load case. A conductor gets a drop of the potential, and so a positive flux."""
        material = self.material
        dim = len(material.shape)
        first, second, places = [], [], []
        for cells in sample.cells():
            dofs = cells.dofs(u)
            gradients = cells.gradients(u.element, dofs)
            voxels = np.unravel_index(cells.voxels, material.shape)
            volumes = np.prod(
                [h[at] for h, at in zip(material.widths, voxels, strict=True)], axis=0
            )
            shares = (cells.volumes / volumes)[:, None]
            means = cells.means(u.element, dofs)
            if material.is_solid:
                values = means, cells.von_mises(gradients)[:, None]
            else:
                values = -means, cells.constants * gradients[:, 0].mean(axis=-1)
            first.append(np.float32(shares * values[0]))
            second.append(np.float32(shares * values[1]))
            places.append(np.ravel_multi_index(voxels, material.shape, order="F"))
        self._places, rows = np.unique(flatten(places, np.int64), return_inverse=True)
        sizes = (dim, 1) if material.is_solid else (1, dim)
        for name, parts, size in zip(self.names(case), (first, second), sizes, strict=True):
            columns = flatten(parts, np.float32).reshape(-1, size).T
            self._shares[name] = np.array([np.bincount(rows, c) for c in columns], np.float32).T
            # ParaView's vectors have three components.
            self.components[name] = 3 if size > 1 else 1

    def names(self, case: int) -> tuple[str, str]:
        """Those of the two fields of a load case."""
        if not self.material.is_solid:
            return f"potential_{'xyz'[case]}", f"flux_{'xyz'[case]}"
        strain = "".join("xyz"[axis] for axis in PAIRS[len(self.material.shape)][case])
        return f"displacement_{strain}", f"von_mises_{strain}"

    def _constants(self, places: Ints) -> Floats:
        """The conductivity or Young's modulus of some voxels, ``(voxel, component)``."""
        shape = self.material.shape
        rows = self.material.at(np.ravel_multi_index(np.unravel_index(places, shape, "F"), shape))
        if not self.material.is_solid:
            return np.pad(rows, ((0, 0), (0, int(rows.shape[1] == 2))))
        lame, mu = rows.T
        return (mu * (3 * lame + 2 * mu) / np.where(mu > 0, lame + mu, 1))[:, None]

    def gathered(self, name: str, places: Ints) -> Floats:
        """On rank 0, a field at some voxels, ``(voxel, component)``. It is zero in holes."""
        if name == self.of_material:
            return self._constants(places)
        values = np.zeros((len(places), self.components[name]))
        if len(self._places):
            rows = np.minimum(np.searchsorted(self._places, places), len(self._places) - 1)
            is_own = self._places[rows] == places
            shares = self._shares[name][rows[is_own]]
            values[is_own, : shares.shape[1]] = shares
        self.comm.Reduce(values if self.comm.rank else MPI.IN_PLACE, values)
        return values

    def parts(self) -> Iterator[Ints]:
        """All places in turn, a few at a time."""
        count = int(np.prod(self.material.shape))
        for start in range(0, count, _VOXELS_AT_ONCE):
            yield np.arange(start, min(start + _VOXELS_AT_ONCE, count))
