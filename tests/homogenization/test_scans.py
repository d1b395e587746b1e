"""Effective tensors of real scans, against the values of other programs."""

import numpy as np
import pytest
from dolfinx import fem, mesh
from helpers import COMM, data_file, forms

from mh2m_dolfinx import homogenize, homogenize_image, read_image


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


@pytest.mark.long
def test_the_image_of_cast_iron():
    """The values are those of FANS 0.6.2. The stiffness takes 8 GB."""
    image = read_image(data_file("images/ggg40_100.raw"), shape=(100, 100, 100))
    K = homogenize_image(image, phases={87: 129, 182: 80.4}, boundary="periodic", rtol=1e-4)
    assert K.upper_bound.diagonal() == pytest.approx([85.24925, 85.16646, 85.03290], abs=1e-5)
    assert K.upper_bound[0, 1] == pytest.approx(0.04308, abs=1e-5)
    moduli = {87: (39.7, 0.2225), 182: (210, 0.3)}
    C = homogenize_image(image, elastic=moduli, boundary="periodic", rtol=1e-3).stiffness
    assert [*C.diagonal()[:3], C[0, 1]] == pytest.approx(
        [234.688, 233.161, 230.575, 94.196], abs=1e-3
    )
