"""Effective tensors of real scans, against the values of other programs."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers import COMM, data_file, forms

from mh2m_dolfinx import homogenize


def iron(graphite, metal):
    """For each pair of values, a coefficient on the 100³ voxels of cast iron."""
    labels = np.fromfile(data_file("images/ggg40_100.raw"), np.uint8).reshape(100, 100, 100).T
    domain = mesh.create_unit_cube(COMM, 100, 100, 100, mesh.CellType.hexahedron)
    found = [fem.Function(fem.functionspace(domain, ("DG", 0))) for _ in graphite]
    for function, *pair in zip(found, graphite, metal, strict=True):
        function.interpolate(
            lambda x, p=pair: np.where(labels[tuple((100 * x).astype(int))] == 87, *p)
        )
    return domain, found


@pytest.mark.long
def test_the_conductivity_of_cast_iron():
    """The values are those of FANS 0.6.2."""
    domain, (A,) = iron([129.0], [80.4])
    tensor = homogenize(forms(domain, 1, A)[1], rtol=1e-4).tensor
    assert np.diag(tensor) == pytest.approx([85.24925, 85.16646, 85.03290], abs=1e-5)
    assert tensor[0, 1] == pytest.approx(0.04308, abs=1e-5)
